"""Run the benchmarks: `python -m examples.benchmarks [NAME ...]`."""

import argparse
import importlib
from pathlib import Path

import torch

from .problems import PLANTED

# Each is a function of the options, in the module named.
BENCHMARKS = {
    "speed": "speed",
    "passes": "speed",
    "growth": "speed",
    "sparse": "speed",
    "dtypes": "large",
    "mapped": "large",
    "bill": "gpus",
    "bill_at_scale": "gpus",
    "gpu": "gpus",
    "untuned": "untuned",
    "small_nets": "untuned",
    "batches": "untuned",
    "operators": "transforms",
    "races": "races",
    "limits": "races",
    "yardstick": "yardstick",
    "ablation": "recovery",
    "phase": "recovery",
    "sizes": "recovery",
    "tables": "subsets",
    "optimum": "subsets",
    "sweep": "sweep",
    "prediction": "prediction",
    "classes": "prediction",
    "corrupted": "prediction",
    "loss_speed": "loss_races",
    "loss_sizes": "loss_races",
    "loss_tables": "loss_races",
    "loss_prediction": "loss_races",
    "huber": "loss_races",
    "mnist": "training",
    "networks": "training",
    "inputs": "input_selection",
    "finetune": "finetuning",
    "queries": "finetuning",
    "rows": "shrinking",
    "export": "costs",
    "steps": "costs",
    "large_step": "step_costs",
    "ranks": "distributed",
    "layers": "one_shot",
    "perplexity": "one_shot",
    "smollm": "one_shot",
    "families": "one_shot",
    "units": "units",
    "language_units": "units",
    "channels": "units",
    "onnx": "units",
    "footprint": "footprint",
    "zoo": "zoo",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join([*BENCHMARKS, *PLANTED])}; default: all")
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
