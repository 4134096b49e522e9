"""Training, one-shot pruning, reports and saving on many architectures, with the zeros counted independently."""

import copy
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from examples.benchmarks.problems.architectures import ARCHITECTURES, Architecture, Batch
from examples.benchmarks.pruning.one_shot import by_magnitude
from examples.benchmarks.tools.harness import table
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning

TARGET, STEPS = 0.5, 3
TINY = "gpt2", "resnet", "wavlm", "mamba", "mixtral", "nn.LSTM"  # One of each kind.
WARNED_SHARE = 0.05  # Of the weights. If more stay dense, a warning is due.


def matrices(model: nn.Module) -> dict[str, Tensor]:
    """Return each weight of two or more dimensions as its module uses it, except those of embeddings."""
    embeddings = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    found = {}
    for name, param in model.named_parameters():
        holder, is_computed, rest = name.partition(".parametrizations.")
        if is_computed:
            attribute = rest.partition(".")[0]
            found[f"{holder}.{attribute}"] = getattr(model.get_submodule(holder), attribute)
        elif param.ndim > 1 and id(param) not in embeddings:
            found[name] = param
    return found


def zeros(*weights: Tensor) -> float:
    return sum(int((weight == 0).sum()) for weight in weights) / sum(weight.numel() for weight in weights)


def faults(model: nn.Module, said: list[warnings.WarningMessage]) -> list[str]:
    """Return what the report and the warnings hide or get wrong."""
    weights, report = matrices(model), pruning.report(model)
    dense = {name: weight for name, weight in weights.items() if abs(zeros(weight) - TARGET) > 0.02}
    found = [f"{name} is skipped in silence" for name in dense if name not in report.skipped]
    if abs(report.overall - zeros(*weights.values())) > 1e-9:
        found.append(f"the report says {report.overall:.2%}")
    is_real_share = sum(map(Tensor.numel, dense.values())) > WARNED_SHARE * sum(map(Tensor.numel, weights.values()))
    if is_real_share and not any(name in str(warning.message) for warning in said for name in dense):
        found.append("no warning")
    return found


def output(model: nn.Module, batch: Batch) -> Tensor:
    result = model(**batch)
    return result if isinstance(result, Tensor) else result[0]


def train(model: nn.Module, batches: list[Batch]) -> None:
    optimizer = AdaSPGE(param_groups(model), lr=1e-3)
    scheduler = SparsityScheduler(optimizer, TARGET, STEPS, scope="layer")
    for batch in batches[:STEPS]:
        optimizer.zero_grad()
        (output(model, batch) - 1).square().mean().backward()
        optimizer.step()
        scheduler.step()


def reloaded(model: Any, architecture: Architecture) -> nn.Module:
    with tempfile.TemporaryDirectory() as folder:
        if hasattr(model, "save_pretrained"):
            model.save_pretrained(folder)
            return type(model).from_pretrained(folder)
        torch.save(model.state_dict(), Path(folder) / "model.pt")
        fresh = architecture.build()
        fresh.load_state_dict(torch.load(Path(folder) / "model.pt"))
        return fresh


def row(name: str, device: str) -> list[Any]:
    torch.manual_seed(0)
    architecture = ARCHITECTURES[name]
    dense = architecture.build().to(device)
    test, *batches = ({key: x.to(device) for key, x in architecture.batch().items()} for _ in range(5))
    trained, pruned = copy.deepcopy(dense), copy.deepcopy(dense)
    found = []
    for model, sparsify in ((trained, train), (pruned, lambda *args: pruning.prune_model(*args, TARGET))):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            sparsify(model, batches)
        found += faults(model, said)
        loaded = matrices(reloaded(model, architecture).to(device))  # Weight norm rounds otherwise elsewhere.
        if not all(torch.equal(weight, loaded[key]) for key, weight in matrices(model).items()):
            found.append("saving changes a weight")
    with torch.no_grad():
        wanted = output(dense.eval(), test)
        ours, theirs = ((output(model.eval(), test) - wanted).norm() for model in (pruned, by_magnitude(dense, TARGET)))
    shares = (f"{zeros(*matrices(model).values()):.1%}" for model in (trained, pruned))
    overall = f"{pruning.report(pruned).overall:.1%}"
    return [name, architecture.kind, *shares, overall, f"{ours / theirs:.2f}", "; ".join(found) or "none"]


def zoo(options: Namespace) -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    table(
        ("Architecture", "Kind", "Zeros, trained", "In one shot", "Reported", "Change over magnitude's", "Faults"),
        (row(name, options.device) for name in (TINY if options.tiny else ARCHITECTURES)),
    )
