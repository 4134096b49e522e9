"""Pretrained models without some of their hidden units or heads, beside Torch-Pruning at the same widths."""

import copy
import importlib.util
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import (
    AutoModelForCausalLM,
    AutoModelForImageClassification,
    AutoModelForSequenceClassification,
    AutoTokenizer,
)

from examples.benchmarks.pruning.one_shot import (
    MINILM,
    MODEL,
    RESNET,
    SMOLLM,
    SST2,
    before_and_after_recovery,
    load,
    photographs,
    wikitext,
)
from examples.benchmarks.tools.harness import has_text, megabytes, milliseconds, table, timed
from examples.prune_pretrained import perplexity
from torch_spge import pruning

Batch = dict[str, Tensor]
COLUMNS = (
    *("Model", "Without", "Measure", "Dense", "Ours", "With recover=2", "Torch-Pruning, magnitude", "Taylor"),
    *("Size", "Times faster", "Ours, s", "Recovery, s", "Magnitude, s", "Taylor, s"),
)


@dataclass(frozen=True)
class Case:
    """A dense model, what is to go from it, and how to judge the result.

    Attributes:
        shares: For each pattern, in order.
        makers: For Torch-Pruning, the names of the layers that make each pattern's units. None if it cannot take them.
        loss: What Torch-Pruning's Taylor importance differentiates, if the model has a loss that needs no labels.
    """

    name: str
    dense: Any
    batches: list[Batch]
    shares: dict[str, float]
    measure: str
    score: Callable[[Any], float]
    makers: dict[str, list[str]] | None = None
    loss: Callable[[Any, Batch], Tensor] | None = None
    exclude: tuple[str, ...] = ()


def by_torch_pruning(case: Case, with_gradients: bool) -> nn.Module:
    """Return a copy with the same widths, by the peer's importance of each group of coupled channels."""
    import torch_pruning as peer

    model, example = copy.deepcopy(case.dense), {key: values[:1] for key, values in case.batches[0].items()}
    importance = (
        peer.importance.GroupTaylorImportance() if with_gradients else peer.importance.GroupMagnitudeImportance()
    )
    for batch in case.batches if with_gradients else ():
        case.loss(model, batch).backward()
    with warnings.catch_warnings(action="ignore"):
        graph = peer.DependencyGraph().build_dependency(model, example, output_transform=lambda outputs: outputs[0])
    chosen = []
    for pattern, share in case.shares.items():
        for name, layer in model.named_modules():
            if any(fnmatchcase(name, maker) for maker in case.makers[pattern]):
                prune, rows = graph.get_pruner_of_module(layer).prune_out_channels, torch.arange(len(layer.weight))
                rows = rows.view(model.config.num_attention_heads if pattern == "heads" else len(rows), -1)
                scores = importance(graph.get_pruning_group(layer, prune, rows.flatten().tolist())).cpu()
                chosen.append((layer, prune, rows[scores[rows].sum(1).argsort()[: round(share * len(rows))]].flatten()))
    for layer, prune, rows in chosen:
        graph.get_pruning_group(layer, prune, rows.tolist()).prune()
    return model


def shrunk(model: nn.Module, batch: Batch) -> nn.Module:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the config of")
        return pruning.shrink(model, {key: values[:2] for key, values in batch.items()})


def row(case: Case) -> list[Any]:
    model, plain, seconds = copy.deepcopy(case.dense), copy.deepcopy(case.dense), torch.zeros(2, device="cpu")
    is_single = len(case.shares) == 1  # Then one call gives the figures with and without recovery.
    for pattern, share in case.shares.items():
        pruned = model.base_model if model.can_generate() else model
        score = partial(case.score, model)
        ours, recovered, *own = before_and_after_recovery(pruned, case.batches, share, score, pattern, case.exclude)
        seconds += torch.tensor(own, device="cpu")
        if not is_single:
            ours = case.score(pruning.prune_model(plain, case.batches, share, pattern=pattern, exclude=case.exclude))
    shrunk(model, case.batches[0])
    slow, fast = milliseconds([partial(each, **case.batches[0]) for each in (case.dense, model)])
    peers: list[Any] = [(None, None)] * 2
    if case.makers and importlib.util.find_spec("torch_pruning"):
        for with_gradients in (False, True)[: 1 + bool(case.loss)]:
            time, theirs = timed(by_torch_pruning, case, with_gradients)
            assert megabytes(theirs) == megabytes(model)
            peers[with_gradients] = f"{case.score(theirs):.4g}", time
    removed = " and ".join(f"{share:.0%} of {pattern}" for pattern, share in case.shares.items())
    scores = [f"{score:.4g}" for score in (case.score(case.dense), ours, recovered)]
    size = f"{megabytes(model) / megabytes(case.dense):.0%}"
    qualities, times = zip(*peers, strict=True)
    return [
        case.name.partition("/")[2],
        removed,
        case.measure,
        *scores,
        *qualities,
        size,
        slow / fast,
        *seconds.tolist(),
        *times,
    ]


def tokenised(name: str, lines: list[str], size: int, options: Namespace) -> list[Batch]:
    """Return lines in padded batches, cut to 64 tokens."""
    if options.tiny:
        ids = torch.tensor([list(line.encode().ljust(8)[:8]) for line in lines[:8]], device=options.device)
        return [{"input_ids": part} for part in ids.split(size)]
    tokenise = partial(AutoTokenizer.from_pretrained(name), truncation=True, max_length=64, padding=True)
    batches = (tokenise(lines[start : start + size], return_tensors="pt") for start in range(0, len(lines), size))
    return [{key: batch[key].to(options.device) for key in ("input_ids", "attention_mask")} for batch in batches]


def paragraphs(part: str, options: Namespace) -> list[str]:
    text = (options.data / f"wikitext2_{part}.txt").read_text(encoding="utf-8")
    return [line for line in text.splitlines() if len(line) > 400]


def minilm(shares: dict[str, float], options: Namespace) -> Case:
    dense = load(MINILM, options)
    dense.pooler = None
    calibration, test = (
        tokenised(MINILM, paragraphs(part, options)[:512:4], 16, options) for part in ("valid", "test")
    )

    @torch.no_grad()
    def embeddings(model: Any) -> Tensor:
        return torch.cat([model(**batch)[0].mean(1) for batch in test])

    wanted = embeddings(dense)

    def cosine(model: Any) -> float:
        return float(torch.cosine_similarity(embeddings(model), wanted).mean())

    makers = {"rows": ["*.intermediate.dense"], "heads": ["*.self.query"]}
    return Case(MINILM, dense, calibration, shares, "Cosine", cosine, makers)


def classifier(name: str, dense: Any, calibration: list[Batch], test: list[Batch], share: float, **rest: Any) -> Case:
    @torch.no_grad()
    def answers(model: Any) -> Tensor:
        return torch.cat([model(**batch).logits.argmax(1) for batch in test])

    def loss(model: Any, batch: Batch) -> Tensor:
        logits = model(**batch).logits
        return functional.cross_entropy(logits, logits.argmax(1))

    wanted = answers(dense)

    def agreement(model: Any) -> float:
        return float((answers(model) == wanted).float().mean())

    return Case(name, dense, calibration, {"rows": share}, "Agreement", agreement, loss=loss, **rest)


def sentiment(options: Namespace) -> Case:
    def sentences(part: str, count: int) -> list[Batch]:
        lines = [
            f"{line.split(' . ')[place]} ." for place in (0, 1) for line in paragraphs(part, options) if " . " in line
        ]
        return tokenised(SST2, lines[:: max(len(lines) // count, 1)][:count], 16, options)

    dense = load(SST2, options, AutoModelForSequenceClassification)
    settings = {"makers": {"rows": ["*.ffn.lin1"]}, "exclude": ("pre_classifier",)}
    return classifier(SST2, dense, sentences("valid", 256), sentences("test", 512), 0.5, **settings)


def units(options: Namespace) -> None:
    if has_text(options):
        cases = (partial(minilm, {"rows": 0.5}), partial(minilm, {"rows": 0.5, "heads": 0.25}), sentiment)
        table(COLUMNS, (row(case(options)) for case in cases))


def language_units(options: Namespace) -> None:
    def rows() -> Iterator[list[Any]]:
        # Torch-Pruning does not know GPT-2's Conv1D.
        for name, share, makers in ((MODEL, 0.5, None), (SMOLLM, 0.25, {"rows": ["*.mlp.up_proj"]})):
            try:
                dense = load(name, options, AutoModelForCausalLM)
            except OSError as error:
                print(f"Skipping: {name} cannot be downloaded ({type(error).__name__}).")
                continue
            calibration = wikitext(name, "valid", options)[: 4 if options.tiny else 32].to(options.device)
            batches = [{"input_ids": ids} for ids in calibration.split(4)]
            score = partial(perplexity, rows=wikitext(name, "test", options)[:64])
            yield row(Case(name, dense, batches, {"rows": share}, "Perplexity", score, makers, next_token_loss))

    if has_text(options):
        table(COLUMNS, rows())


def next_token_loss(model: Any, batch: Batch) -> Tensor:
    return model(**batch, labels=batch["input_ids"]).loss


def channels(options: Namespace) -> None:
    photos = list(photographs())
    if not options.tiny:
        if not importlib.util.find_spec("skimage"):
            print("Skipping: this needs scikit-image, for its photographs.")
            return
        from skimage import data

        more = data.astronaut(), data.coffee(), data.chelsea(), data.rocket(), data.stereo_motorcycle()[0]
        photos += [(torch.tensor(photo).permute(2, 0, 1) / 255 - 0.45) / 0.225 for photo in more]
    generator, (count, side) = torch.Generator().manual_seed(0), (2, 32) if options.tiny else (56, 224)

    def crops(sources: list[Tensor], count: int) -> list[Batch]:
        """Return random squares, from half a photograph's height to all of it."""
        images = []
        for place, (size, top, left) in enumerate(torch.rand(count, 3, generator=generator).tolist()):
            photo = sources[place % len(sources)]
            size = int(min(photo.shape[1:]) * (1 + size) / 2)
            top, left = int(top * (photo.shape[1] - size)), int(left * (photo.shape[2] - size))
            images.append(
                functional.interpolate(photo[None, :, top : top + size, left : left + size], side, mode="area")
            )
        return [{"pixel_values": batch} for batch in torch.cat(images).to(options.device).split(8)]

    def case(calibration: list[Tensor], test: list[Tensor]) -> Case:
        makers = {"rows": ["*.embedder.convolution", "*.layer.[01].convolution"]}
        dense = load(RESNET, options, AutoModelForImageClassification)
        return classifier(RESNET, dense, crops(calibration, count), crops(test, 3 * count), 0.25, makers=makers)

    splits = {"The same photographs": (photos, photos), "Others": (photos[::2], photos[1::2])}
    table(("Tested on", *COLUMNS), ([name, *row(case(*split))] for name, split in splits.items()))


class _Embedder(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input_ids: Tensor) -> Tensor:
        return self.model(input_ids)[0].mean(1)


def onnx(options: Namespace) -> None:
    if not has_text(options):
        return
    import onnxruntime
    from onnxruntime.quantization import quantize_dynamic

    options = Namespace(**vars(options) | {"device": "cpu"})
    case = minilm({"rows": 0.5, "heads": 0.25}, options)
    models, small = {"Dense": case.dense}, copy.deepcopy(case.dense)
    for pattern, share in case.shares.items():
        small = shrunk(pruning.prune_model(small, case.batches, share, pattern=pattern), case.batches[0])
        models[f"Without {share:.0%} of {pattern}" + (" too" if len(models) > 1 else "")] = copy.deepcopy(small)
    if options.tiny:
        models = dict([models.popitem()])
    ids, settings = case.batches[0]["input_ids"], onnxruntime.SessionOptions()
    settings.intra_op_num_threads = torch.get_num_threads()
    settings.add_session_config_entry("session.intra_op.allow_spinning", "0")  # An idle session would slow the next.
    rows, calls = [], []
    with tempfile.TemporaryDirectory() as folder:
        paths = {kind: Path(folder) / f"{kind}.onnx" for kind in ("float32", "int8")}
        for name, model in models.items():
            program = torch.onnx.export(_Embedder(model).eval(), (ids,), dynamo=True, verbose=False).model_proto
            del program.graph.value_info[:]  # The quantiser transposes some weights, and trips over their old shapes.
            paths["float32"].write_bytes(program.SerializeToString())
            quantize_dynamic(paths["float32"], paths["int8"], per_channel=True)
            for kind, path in paths.items():
                run = partial(onnxruntime.InferenceSession(path, settings).run, None)

                def states(input_ids: Tensor, run: Any = run, **_: Tensor) -> tuple[Tensor]:
                    return (torch.tensor(run({"input_ids": input_ids.numpy()})[0])[:, None],)

                rows.append([name, kind, f"{case.score(states):.3f}", path.stat().st_size / 1e6])
                calls.append(partial(states, ids))
    times = milliseconds(calls, 3 if options.tiny else 31)
    table(
        ("Model", "Weights", "Cosine", "MB", "ms", "Times faster"),
        ([*own, time, times[0] / time] for own, time in zip(rows, times, strict=True)),
    )
