"""One-shot pruning of pretrained models, against figures recorded for SparseGPT and ALPS."""

import copy
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoTokenizer,
    BertConfig,
    Dinov2Config,
    DistilBertConfig,
    GPT2Config,
    LlamaConfig,
    ResNetConfig,
    T5Config,
)

from examples.benchmarks.tools.harness import has_text, table, timed
from examples.prune_pretrained import perplexity as measure_perplexity
from examples.prune_pretrained import sequences
from torch_spge import param_groups, pruning
from torch_spge.pruning import _one_shot, _unstructured

MODEL, RESNET, BERT = "distilbert/distilgpt2", "microsoft/resnet-50", "distilbert/distilbert-base-uncased"
T5, DINO = "google-t5/t5-small", "facebook/dinov2-small"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
# With --tiny these stand in, untrained, with bytes for tokens.
TINY = {
    MODEL: GPT2Config(vocab_size=256, n_embd=16, n_layer=4, n_head=2, bos_token_id=0, eos_token_id=0),
    SMOLLM: LlamaConfig(
        vocab_size=256, hidden_size=16, intermediate_size=32, num_hidden_layers=1, num_attention_heads=2
    ),
    RESNET: ResNetConfig(embedding_size=4, hidden_sizes=[16, 16], depths=[1, 1]),
    BERT: DistilBertConfig(vocab_size=256, dim=16, hidden_dim=32, n_layers=1, n_heads=2),
    SST2: DistilBertConfig(vocab_size=256, dim=16, hidden_dim=32, n_layers=1, n_heads=2),
    MINILM: BertConfig(
        vocab_size=256, hidden_size=16, intermediate_size=32, num_hidden_layers=1, num_attention_heads=4
    ),
    T5: T5Config(vocab_size=256, d_model=16, d_kv=8, d_ff=32, num_layers=1, num_heads=2),
    DINO: Dinov2Config(hidden_size=16, num_hidden_layers=1, num_attention_heads=2),
}
SETTINGS = {"50%": (0.5, None), "70%": (0.7, None), "2:4": (0.5, "2:4")}
# Recorded with the peers' own code, as (SparseGPT, ALPS): neither is a package.
ERRORS = {
    "h.1.attn.c_attn": {"70%": (0.009157, 0.003501), "2:4": (0.006019, 0.002382)},
    "h.2.attn.c_proj": {"70%": (0.1002, 0.05304), "2:4": (0.06161, 0.03683)},
    "h.3.mlp.c_fc": {"70%": (0.03260, 0.01854), "2:4": (0.01784, 0.01081)},
}
PERPLEXITIES = {"50%": (87.8, 80.1), "70%": (281.4, 124.0), "2:4": (95.7, 86.2)}
TIMES = "Pruning, s", "Recovery, s"
LANGUAGE_COLUMNS = "Zeros", "Perplexity", "With recover=2", "Solves, in units", *TIMES


def load(name: str, options: Namespace, kind: Any = AutoModel) -> Any:
    """Return the model of this name, the same each time."""
    torch.manual_seed(0)
    model = (
        kind.from_config(copy.deepcopy(TINY[name])).eval()
        if options.tiny
        else kind.from_pretrained(name, dtype=torch.float32)
    )
    return model.to(options.device)


def wikitext(name: str, part: str, options: Namespace) -> Tensor:
    """Return a part of WikiText-2 as rows of this model's tokens."""
    path = options.data / f"wikitext2_{part}.txt"
    return torch.tensor(list(path.read_bytes()[: 64 * 16])).view(64, 16) if options.tiny else sequences(name, path)


@cache
def photographs() -> Tensor:
    """Return scikit-learn's two photographs, scaled about as for ImageNet."""
    photos = torch.stack([torch.tensor(image.copy()) for image in load_sample_images().images]).permute(0, 3, 1, 2)
    return (photos / 255 - 0.45) / 0.225


def padded_lines(part: str, count: int, options: Namespace) -> list[dict[str, Tensor]]:
    """Return paragraphs of WikiText-2 for T5, eight to a padded batch. The decoder is given each one's next."""
    text = (options.data / f"wikitext2_{part}.txt").read_text(encoding="utf-8")
    if options.tiny:
        lines = [list(text[start : start + 8 + start % 9].encode()) for start in range(count + 1)]
    else:
        paragraphs = [line.strip() for line in text.splitlines() if line.strip()[:1] not in ("", "=")]
        lines = AutoTokenizer.from_pretrained(T5)(paragraphs[: count + 1], truncation=True, max_length=192).input_ids
    # T5 pads with 0, and starts its decoder with it.
    ids = nn.utils.rnn.pad_sequence([torch.tensor(line) for line in lines], batch_first=True).to(options.device)
    shifted = ids[1:].roll(1, 1).index_fill(1, ids.new_zeros(1), 0)
    columns = ids[:-1], (ids[:-1] != 0).long(), shifted, (ids[1:] != 0).long()
    names = "input_ids", "attention_mask", "decoder_input_ids", "decoder_attention_mask"
    return [dict(zip(names, batch, strict=True)) for batch in zip(*(x.split(8) for x in columns), strict=True)]


@torch.no_grad()
def by_magnitude(model: nn.Module, sparsity: float) -> nn.Module:
    """Return a copy without the smallest weights of each layer that `prune_model` takes, and of each expert."""
    pruned, masks = copy.deepcopy(model), {}
    with warnings.catch_warnings(action="ignore"):
        stacks = {name for group in param_groups(pruned) if group.get("stacked") for name in group["layer_names"]}
    for name in pruning.masks(pruned):
        holder, _, attribute = name.rpartition(".")
        weight = getattr(pruned.get_submodule(holder), attribute)
        sizes = weight.abs().reshape(len(weight) if name in stacks else 1, -1)
        masks[name] = (sizes > sizes.kthvalue(round(sparsity * sizes.shape[1]), keepdim=True).values).view(weight.shape)
    return pruning.apply_masks(pruned, masks)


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


def before_and_after_recovery(
    model: nn.Module,
    batches: Any,
    sparsity: float,
    score: Callable[[], float],
    pattern: str | None = None,
    exclude: Any = (),
) -> tuple[float, float, float, float]:
    """Prune with `recover=2`. Return the score before the recovery and after it, and the seconds of each part.

    The model is the same before its recovery as with `recover=0`, so one call serves for both.
    """
    scores, recovering, scoring = [], [], []

    class Clocked(_one_shot.Recovery):
        def __init__(self, *args: Any) -> None:
            recovering.append(timed(super().__init__, *args)[0])

        def run(self, *args: Any) -> None:
            seconds, before = timed(score)
            scoring.append(seconds)
            scores.append(before)
            recovering.append(timed(super().run, *args)[0])

    with patch.object(_one_shot, "Recovery", Clocked):
        seconds, _ = timed(pruning.prune_model, model, batches, sparsity, pattern=pattern, exclude=exclude, recover=2)
    return scores[0], score(), seconds - sum(recovering) - sum(scoring), sum(recovering)


def language_row(name: str, setting: str, options: Namespace) -> list[Any]:
    """Return the perplexities before and after recovery, and the times."""
    calibration, test = (
        wikitext(name, "valid", options)[: 4 if options.tiny else 32],
        wikitext(name, "test", options)[:64],
    )
    solve_layer, threads = _unstructured.solve_layer, torch.get_num_threads()
    spent, unit = [], []

    def clocked(weight: Tensor, gram: Tensor, *rest: Any) -> Tensor:
        torch.set_num_threads(1)
        unit.append(median(timed(torch.mm, weight[0], gram[0])[0] for _ in range(3)))
        seconds, result = timed(solve_layer, weight, gram, *rest)
        torch.set_num_threads(threads)
        spent.append(seconds)
        return result

    model, (sparsity, pattern) = load(name, options, AutoModelForCausalLM), SETTINGS[setting]
    with patch.object(_unstructured, "solve_layer", clocked):
        before, after, *seconds = before_and_after_recovery(
            model.base_model, calibration.split(4), sparsity, partial(measure_perplexity, model, test), pattern
        )
    return [setting, f"{before:.1f}", f"{after:.1f}", sum(spent) / sum(unit), *seconds]


def perplexity(options: Namespace) -> None:
    if has_text(options):
        rows = ([*language_row(MODEL, setting, options), *map(str, PERPLEXITIES[setting])] for setting in SETTINGS)
        table((*LANGUAGE_COLUMNS, "SparseGPT", "ALPS"), rows)


def smollm(options: Namespace) -> None:
    if not has_text(options):
        return
    try:
        load(SMOLLM, options)
    except OSError as error:
        print(f"Skipping: {SMOLLM} cannot be downloaded ({type(error).__name__}).")
        return
    table(LANGUAGE_COLUMNS, [language_row(SMOLLM, "70%", options)])


@torch.no_grad()
def families(options: Namespace) -> None:
    if not has_text(options):
        return
    # Calibration sees random crops of the left part of each photograph, and the test those of the right.
    photos, generator = photographs(), torch.Generator().manual_seed(0)

    def crops(count: int, left: int) -> Tensor:
        corners = torch.randint(200, (count, 2), generator=generator).tolist()
        return torch.cat([photos[:, :, y : y + 224, left + x // 3 :][..., :224] for y, x in corners])

    def row(name: str, calibration: list[dict[str, Tensor]], test: dict[str, Tensor]) -> list[Any]:
        dense = load(name, options)
        ours, test = copy.deepcopy(dense), {key: values.to(options.device) for key, values in test.items()}
        real = test["decoder_attention_mask"] != 0 if name == T5 else ...
        wanted = dense(**test).last_hidden_state[real]

        def change(model: nn.Module) -> float:
            return float((model(**test).last_hidden_state[real] - wanted).norm() / wanted.norm())

        default, recovered, *seconds = before_and_after_recovery(ours, calibration, 0.5, partial(change, ours))
        return [name, default, recovered, change(by_magnitude(dense, 0.5)), *seconds]

    few = 8 if options.tiny else 1  # Recovery takes a step for each sample.
    pictures = [{"pixel_values": batch} for batch in crops(16 // few, 0).split(8)], {"pixel_values": crops(4, 345)}
    *text, held_out = (
        {"input_ids": batch} for batch in wikitext(BERT, "valid", options)[: 16 if options.tiny else 40].split(8)
    )
    cases = {
        RESNET: pictures,
        DINO: pictures,
        BERT: (text, held_out),
        T5: (padded_lines("valid", 64 // few, options), padded_lines("test", 8, options)[0]),
    }
    table(
        ("Model at 50%", "Change in outputs", "With recover=2", "Magnitude pruning's", *TIMES),
        (row(name, *case) for name, case in cases.items()),
    )
