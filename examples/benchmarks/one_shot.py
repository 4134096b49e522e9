"""One-shot pruning of pretrained models, against figures recorded for SparseGPT and ALPS."""

import copy
from argparse import Namespace
from collections.abc import Iterator
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from transformers import AutoModel, AutoModelForCausalLM, DistilBertConfig, GPT2Config, ResNetConfig

from examples.prune_pretrained import perplexity as measure_perplexity
from examples.prune_pretrained import sequences
from torch_spge import param_groups, pruning
from torch_spge.pruning import _one_shot

from .harness import has_text, table, timed

MODEL, RESNET, BERT = "distilbert/distilgpt2", "microsoft/resnet-50", "distilbert/distilbert-base-uncased"
# With --tiny these stand in, untrained, with bytes for tokens.
TINY = {
    MODEL: GPT2Config(vocab_size=256, n_embd=16, n_layer=4, n_head=2, bos_token_id=0, eos_token_id=0),
    RESNET: ResNetConfig(embedding_size=4, hidden_sizes=[16, 16], depths=[1, 1]),
    BERT: DistilBertConfig(vocab_size=256, dim=16, hidden_dim=32, n_layers=1, n_heads=2),
}
SETTINGS = {"50%": (0.5, None), "70%": (0.7, None), "2:4": (0.5, "2:4")}
# Recorded with the peers' own code, as (SparseGPT, ALPS): neither is a package.
ERRORS = {
    "h.1.attn.c_attn": {"70%": (0.009157, 0.003501), "2:4": (0.006019, 0.002382)},
    "h.2.attn.c_proj": {"70%": (0.1002, 0.05304), "2:4": (0.06161, 0.03683)},
    "h.3.mlp.c_fc": {"70%": (0.03260, 0.01854), "2:4": (0.01784, 0.01081)},
}
PERPLEXITIES = {"50%": (87.8, 80.1), "70%": (281.4, 124.0), "2:4": (95.7, 86.2)}


def load(name: str, options: Namespace, kind: Any = AutoModel) -> Any:
    """Return the model of this name, the same each time."""
    torch.manual_seed(0)
    model = kind.from_config(TINY[name]).eval() if options.tiny else kind.from_pretrained(name)
    return model.to(options.device)


def wikitext(name: str, part: str, options: Namespace) -> Tensor:
    """Return a part of WikiText-2 as rows of this model's tokens."""
    path = options.data / f"wikitext2_{part}.txt"
    return torch.tensor(list(path.read_bytes()[: 64 * 16])).view(64, 16) if options.tiny else sequences(name, path)


@torch.no_grad()
def layers(options: Namespace) -> None:
    if not has_text(options):
        return
    model = load(MODEL, options)
    inputs: dict[str, Tensor] = {}
    for name in ERRORS:
        model.get_submodule(name).register_forward_pre_hook(lambda _, args, name=name: inputs.update({name: args[0]}))
    model(wikitext(MODEL, "test", options)[:32].to(options.device))

    def rows() -> Iterator[list[Any]]:
        for name, recorded in ERRORS.items():
            x, weight = inputs[name].flatten(0, 1), model.get_submodule(name).weight.T
            gram = x.T @ x / len(x)
            for setting, (sparsegpt, alps) in recorded.items():
                sparsity, pattern = SETTINGS[setting]
                change = pruning.prune_layer(weight, gram, sparsity, pattern=pattern) - weight
                error = float(((change @ gram) * change).sum() / ((weight @ gram) * weight).sum())
                yield [name, setting, error, error / alps, error / sparsegpt]

    table(("Layer", "Zeros", "Error", "Over ALPS's", "Over SparseGPT's"), rows())


def perplexity(options: Namespace) -> None:
    if not has_text(options):
        return
    calibration = wikitext(MODEL, "valid", options)[:32]
    test = wikitext(MODEL, "test", options)[:64]
    solve_layer, threads = _one_shot.solve_layer, torch.get_num_threads()

    def row(setting: str) -> list[Any]:
        spent, unit = [], []

        def clocked(weight: Tensor, gram: Tensor, *rest: Any) -> Tensor:
            torch.set_num_threads(1)
            unit.append(median(timed(torch.mm, weight[0], gram[0])[0] for _ in range(5)))
            seconds, result = timed(solve_layer, weight, gram, *rest)
            torch.set_num_threads(threads)
            spent.append(seconds)
            return result

        model, (sparsity, pattern) = load(MODEL, options, AutoModelForCausalLM), SETTINGS[setting]
        with patch.object(_one_shot, "solve_layer", clocked):
            seconds, _ = timed(pruning.prune_model, model.base_model, calibration.split(4), sparsity, pattern=pattern)
        return [
            setting,
            f"{measure_perplexity(model, test):.1f}",
            *map(str, PERPLEXITIES[setting]),
            sum(spent) / sum(unit),
            sum(spent),
            seconds,
        ]

    table(
        ("Zeros", "Perplexity", "SparseGPT", "ALPS", "Solves, in units", "Solves, s", "Whole call, s"),
        map(row, SETTINGS),
    )


@torch.no_grad()
def families(options: Namespace) -> None:
    if not has_text(options):
        return
    # Random crops of scikit-learn's two photographs. Calibration sees the left part of each, and the test the right.
    photos = torch.stack([torch.tensor(image.copy()) for image in load_sample_images().images]).permute(0, 3, 1, 2)
    photos, generator = (photos / 255 - 0.45) / 0.225, torch.Generator().manual_seed(0)

    def crops(count: int, left: int) -> Tensor:
        corners = torch.randint(200, (count, 2), generator=generator).tolist()
        return torch.cat([photos[:, :, y : y + 224, left + x // 3 :][..., :224] for y, x in corners])

    text = wikitext(BERT, "valid", options)

    def row(name: str, calibration: Tensor, test: Tensor) -> list[Any]:
        dense = load(name, options)
        ours, magnitude, test = copy.deepcopy(dense), copy.deepcopy(dense), test.to(options.device)
        seconds, _ = timed(pruning.prune_model, ours, calibration.split(8), 0.5)
        for weight in (weight for group in param_groups(magnitude) if group["sparse"] for weight in group["params"]):
            weight.mul_(weight.abs() > weight.abs().median())

        def change(model: nn.Module) -> float:
            return float((model(test).last_hidden_state - wanted).norm() / wanted.norm())

        wanted = dense(test).last_hidden_state
        return [name, change(ours), change(magnitude), seconds]

    cases = (RESNET, crops(16, 0), crops(4, 345)), (BERT, text[:32], text[32:40])
    table(("Model at 50%", "Change in outputs", "Magnitude pruning's", "Seconds"), (row(*case) for case in cases))
