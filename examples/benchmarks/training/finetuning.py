"""Sparse fine-tuning of pretrained language models."""

import copy
from argparse import Namespace
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM

from examples.benchmarks.pruning.one_shot import MODEL, T5, load, wikitext
from examples.benchmarks.tools.harness import has_text, table
from examples.benchmarks.training.accuracy import Method, adamw, magnitude, ours
from examples.prune_pretrained import perplexity
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning

TARGET, STEPS, RATE = 0.8, 200, 4e-4
FIRST_SENTINEL = 32099  # T5's token for the first gap in a text. Those of later gaps count down.


def kept_zeros(model: nn.Module, steps: int, lr: float) -> Any:
    optimizer, after_step = adamw(model, steps, lr)
    pruning.keep_zeros(model, optimizer)
    return optimizer, after_step


def moving_zeros(model: nn.Module, steps: int, lr: float) -> Any:
    optimizer = AdaSPGE(param_groups(model), lr, weight_decay=0.1)
    return optimizer, SparsityScheduler(optimizer, TARGET, steps, start=0, end=0).step


# Whether each route starts from `prune_model`, and how it trains.
ROUTES: dict[str, tuple[bool, Any]] = {
    "AdaSPGE": (False, partial(ours, target=TARGET)),
    "Gradual magnitude pruning": (False, partial(magnitude, target=TARGET)),
    "prune_model, then keep_zeros": (True, kept_zeros),
    "prune_model, then AdaSPGE": (True, moving_zeros),
}


def trained(model: Any, method: Method, batches: list[dict[str, Tensor]]) -> Any:
    """Return a copy after a step on each batch, without dropout and with its embedding frozen."""
    model = copy.deepcopy(model)
    model.get_input_embeddings().requires_grad_(False)
    optimizer, after_step = method(model, len(batches))
    warm_up = max(len(batches) // 20, 1)
    rates = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / warm_up, 1 - step / len(batches))
    )
    for batch in batches:
        optimizer.zero_grad()
        model(**batch).loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        rates.step()
        after_step()
    return model


def shuffled_text(options: Namespace) -> list[dict[str, Tensor]]:
    """Return a sequence of the validation text for each step."""
    text = wikitext(MODEL, "valid", options).to(options.device)
    order = torch.randperm(len(text), generator=torch.Generator().manual_seed(0))[: 10 if options.tiny else STEPS]
    return [{"input_ids": row, "labels": row} for row in text[order].split(1)]


def finetune(options: Namespace) -> None:
    if not has_text(options):
        return
    dense, batches = load(MODEL, options, AutoModelForCausalLM), shuffled_text(options)
    test = wikitext(MODEL, "test", options)[:64]

    @cache
    def pruned() -> Any:
        model = copy.deepcopy(dense)
        calibration = wikitext(MODEL, "valid", options)[: 4 if options.tiny else 32]
        pruning.prune_model(model.base_model, calibration.split(4), TARGET)
        return model

    def row(name: str, model: Any) -> list[Any]:
        return [name, f"{perplexity(model, test):.1f}", f"{pruning.report(model.base_model).sparsity:.1%}"]

    def rows() -> Iterator[list[Any]]:
        for name, (starts_pruned, method) in ROUTES.items():
            at_rate = partial(method, lr=0.01 if options.tiny else RATE)
            yield row(name, trained(pruned() if starts_pruned else dense, at_rate, batches))
        yield row("prune_model alone", pruned())

    table(("Route", "Perplexity", "Zeros"), rows())


def gapped(rows: Tensor, first_sentinel: int) -> dict[str, Tensor]:
    """Return T5's task of filling gaps, which are the last two of each 16 tokens."""
    runs = rows.unflatten(1, (-1, 16))
    sentinels = (first_sentinel - torch.arange(runs.shape[1], device=rows.device)).expand(len(rows), -1)[..., None]
    labels = torch.cat([sentinels, runs[..., 14:]], 2).flatten(1)
    return {
        "input_ids": torch.cat([runs[..., :14], sentinels], 2).flatten(1),
        "decoder_input_ids": nn.functional.pad(labels, (1, -1)),
        "labels": labels,
    }


def queries(options: Namespace) -> None:
    if not has_text(options):
        return
    dense, first_sentinel = load(T5, options, AutoModelForSeq2SeqLM), 255 if options.tiny else FIRST_SENTINEL
    train, test = (wikitext(T5, part, options).to(options.device) for part in ("valid", "test"))
    batches = [gapped(row, first_sentinel) for row in train[: 10 if options.tiny else 40].split(1)]
    methods = {
        "AdaSPGE": partial(ours, target=0.5),
        'AdaSPGE, scope="layer"': partial(ours, target=0.5, scope="layer"),
        "Gradual magnitude pruning": partial(magnitude, target=0.5),
    }

    def row(name: str) -> list[Any]:
        model = trained(dense, partial(methods[name], lr=1e-3), batches)
        with torch.no_grad():
            loss = float(model(**gapped(test[:16], first_sentinel)).loss)
        kept = {name: count / shape.numel() for name, (shape, count) in pruning.report(model).layers.items()}
        of_queries = [share for name, share in kept.items() if name.endswith(".q.weight")]
        return [name, loss, *(f"{share:.2%}" for share in (sum(of_queries) / len(of_queries), min(kept.values())))]

    table(("T5 at 50% zeros", "Test loss", "Queries keep", "The emptiest layer keeps"), map(row, methods))
