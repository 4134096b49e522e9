"""Run the benchmarks: `python -m examples.benchmarks [NAME ...]`."""

import argparse
import importlib
from pathlib import Path

import torch

from examples.benchmarks.problems.planted import PLANTED

# For each module, its benchmarks and what they measure. Each is a function of the options.
CONTENTS = {
    "optimizer.untuned": {
        "untuned": "a linear layer under ContinuationScheduler, beside solve",
        "small_nets": "small networks on real tables, beside AdaSPGE",
        "batches": "the zeros that SPGE keeps on mini-batches",
    },
    "optimizer.operators": {"operators": "a transform that is never stored, beside SPGL1"},
    "optimizer.paper": {"paper": "the paper's three examples, on the CPU"},
    "regression.speed": {
        "speed": "exact supports and time, beside four peers; a problem's name races it alone",
        "passes": "time and memory in each dtype and layout",
        "growth": "time and memory with ten times the rows or columns",
        "sparse": "a sparse matrix of a million columns",
    },
    "regression.races": {
        "races": "a size that is unknown, wrong or one of many, beside abess and OMP",
        "limits": "very tall and very large tables",
    },
    "regression.supports": {
        "sizes": "the size that the criterion chooses, under each kind of noise",
        "ablation": "the search without each of its parts",
        "phase": "exact supports against the rows and the outliers",
    },
    "regression.subsets": {
        "tables": "the fit on real tables, beside three peers",
        "optimum": "the fit beside that of trying every subset",
    },
    "regression.large_tables": {
        "dtypes": "int8, bfloat16 and memory maps, beside float32",
        "mapped": "a file of 10 GB",
    },
    "regression.yardstick": {"yardstick": "hundreds of random problems, beside an earlier run"},
    "prediction.sweep": {"sweep": "the CV estimators beside the lasso, on 300 public tables"},
    "prediction.wide_tables": {
        "prediction": "solve_cv beside the lasso, L0Learn and abess",
        "classes": "the same for two classes",
        "corrupted": "solve_cv beside the lasso, with outliers",
    },
    "prediction.other_targets": {
        "loss_speed": "several outputs, classes, counts and survival times, beside abess",
        "loss_sizes": "the size that the criterion chooses for them",
        "loss_tables": "their fit on real tables",
        "loss_prediction": "their held-out loss",
        "huber": "Huber's loss beside l1 and least squares",
    },
    "training.accuracy": {
        "mnist": "accuracy against sparsity, beside gradual magnitude pruning",
        "networks": "the same for a convolutional net and a transformer",
    },
    "training.finetuning": {
        "finetune": "five routes to a sparse distilgpt2",
        "queries": "T5, whose query weights are small by design",
    },
    "training.input_selection": {"inputs": "choosing a network's inputs, beside a forest and LassoNet"},
    "training.shrinking": {"rows": "a residual network trained to half its rows, and shrunk"},
    "training.step_costs": {"large_step": "the time, launches and bytes of a step on large layers"},
    "training.costs": {
        "steps": "the cost of each optimizer's step on many small layers",
        "export": "the size and speed of to_sparse and shrink",
    },
    "pruning.one_shot": {
        "layers": "the error of one layer, beside figures recorded for ALPS and SparseGPT",
        "perplexity": "the same for all of distilgpt2",
        "smollm": "the perplexity of a small Llama",
        "families": "a ResNet, DINOv2, DistilBERT and T5, beside magnitude pruning",
    },
    "pruning.units": {
        "units": "MiniLM and DistilBERT without some units or heads, beside Torch-Pruning",
        "language_units": "the same for distilgpt2 and a small Llama",
        "channels": "the same for ResNet-50",
        "onnx": "a shrunk MiniLM in ONNX Runtime and int8",
    },
    "pruning.footprint": {"footprint": "the peak memory of prune_model"},
    "pruning.zoo": {"zoo": "training, pruning, reports and saving on 31 architectures"},
    "devices.gpus": {
        "gpu": "time on a GPU beside the CPU's",
        "bill": "the bytes, launches and waits of a GPU, counted without one",
        "bill_at_scale": "the same at 100,000 x 100,000, which needs 40 GB of disk",
    },
    "devices.distributed": {"ranks": "two processes beside one"},
}
BENCHMARKS = {name: module for module, names in CONTENTS.items() for name in names}


def contents() -> str:
    """Return the list of the benchmarks, under the file that holds each."""
    lines = ["benchmarks, in examples/benchmarks/:"]
    for module, names in CONTENTS.items():
        lines += [f"  {module.replace('.', '/')}.py", *(f"    {name:17}{what}" for name, what in names.items())]
    return "\n".join([*lines, "", f"planted problems: {', '.join(PLANTED)}"])


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m examples.benchmarks",
        description=__doc__,
        epilog=contents(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="from the list below; by default all, in about four hours"
    )
    parser.add_argument("--data", type=Path, help="a folder of real data; docs/benchmarks.md says which files")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tiny", action="store_true", help="shrink the work to seconds, to see that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for plots and records")
    parser.add_argument("--draw", type=int, default=0, help="which set of problems the yardstick and the sweep take")
    parser.add_argument("--against", type=Path, help="the yardstick's record of an earlier run, to compare with")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS and name not in PLANTED]:
        parser.error(f"unknown benchmark {unknown[0]!r}; choose from {', '.join([*BENCHMARKS, *PLANTED])}")
    try:
        torch.empty(0, device=options.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"--device {options.device} cannot be used here: {error}")
    if options.tiny:
        print("These are tiny problems and untrained models: the figures say nothing about the real ones.")
    # A planted problem's name races that problem alone.
    options.problems = [name for name in options.names if name in PLANTED]
    for name in dict.fromkeys("speed" if name in PLANTED else name for name in options.names or BENCHMARKS):
        print(f"\n## {name}")
        getattr(importlib.import_module(f".{BENCHMARKS[name]}", __package__), name)(options)


if __name__ == "__main__":
    main()
