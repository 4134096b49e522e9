"""Make a Hugging Face text model smaller and faster: `python -m examples.shrink_pretrained MODEL TEXT_FILE FOLDER`."""

import argparse
import copy
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from examples.benchmarks.tools.harness import megabytes, milliseconds
from examples.prune_pretrained import perplexity
from torch_spge import TensorBoardLogger, pruning


def load(name: str) -> Any:
    """Return the model with the output layer that it was saved with."""
    kind, *_ = transformers.AutoConfig.from_pretrained(name).architectures or ["AutoModel"]
    return getattr(transformers, kind, transformers.AutoModel).from_pretrained(name, dtype=torch.float32)


def sequences(tokenizer: Any, text: str, length: int) -> Tensor:
    """Return the text in rows of `length` tokens, each with the special ones that the model expects."""
    rows = tokenizer(text, truncation=True, max_length=length, return_overflowing_tokens=True).input_ids
    return torch.tensor([row for row in rows if len(row) == length], dtype=torch.long)


@torch.no_grad()
def quality(model: Any, dense: Any, rows: Tensor) -> tuple[str, float]:
    """Return the name and the value of a measure that suits the model's task, and needs no labels."""
    if model.can_generate():
        return "Perplexity", perplexity(model, rows)
    if type(model).__name__.endswith("Classification"):
        ours, theirs = (torch.cat([each(ids).logits for ids in rows.split(16)]) for each in (model, dense))
        if ours.shape[-1] == 1:
            return "Correlation with the dense scores", float(
                torch.stack([ours.flatten(), theirs.flatten()]).corrcoef()[0, 1]
            )
        return "Agreement with the dense answers", float((ours.argmax(-1) == theirs.argmax(-1)).float().mean())
    ours, theirs = (torch.cat([each.base_model(ids)[0].mean(1) for ids in rows.split(16)]) for each in (model, dense))
    return "Cosine to the dense embeddings", float(torch.cosine_similarity(ours, theirs).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a name such as sentence-transformers/all-MiniLM-L6-v2, or a folder")
    parser.add_argument("text", type=Path, help="its first tokens calibrate, and as many more are held out")
    parser.add_argument("folder", type=Path, help="a new folder for the small model")
    parser.add_argument("--units", type=float, default=0.5, help="the share of each MLP's units that goes")
    parser.add_argument("--heads", type=float, default=0.0, help="the share of each attention's heads that goes")
    parser.add_argument("--recover", type=int, default=0, help="passes of recovery, such as 2")
    parser.add_argument("--tokens", type=int, default=8192, help="how many calibrate")
    parser.add_argument("--length", type=int, default=128, help="tokens in a sequence")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if not (0 <= options.units < 1 and 0 <= options.heads < 1 and options.units + options.heads):
        parser.error(f"--units and --heads are shares below 1, not both 0, got {options.units} and {options.heads}")
    if options.folder.exists() and (options.folder.is_file() or any(options.folder.iterdir())):
        parser.error(f"{options.folder} is not an empty folder; name a new one")
    if not options.text.is_file():
        parser.error(f"{options.text} is not a file; name a text file in UTF-8")

    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    text = options.text.read_text(encoding="utf-8-sig")
    rows = sequences(tokenizer, text, options.length)[: 2 * options.tokens // options.length].to(options.device)
    if len(rows) < 2:
        parser.error(f"{options.text} or --tokens gives fewer than two sequences of {options.length}; give more")
    calibration, held_out = rows.chunk(2)
    try:
        dense = load(options.model).to(options.device)
    except OSError as error:
        parser.error(f"from_pretrained cannot load {options.model}: {error}")
    if dense.config.is_encoder_decoder:
        parser.error(f"{options.model} needs inputs for its decoder too; pass those to prune_model yourself")
    print(f"Calibrating on {calibration.numel():,} tokens.")

    model = copy.deepcopy(dense)
    for pattern, share in (("heads", options.heads), ("rows", options.units)):
        if share:
            with TensorBoardLogger(f"runs/shrink_pretrained/{pattern}") as logger:
                # The base model leaves out the output layers, whose widths no config holds.
                settings = {"pattern": pattern, "recover": options.recover, "logger": logger}
                pruning.prune_model(model.base_model, calibration.split(8), share, **settings)
    pruning.shrink(model, calibration[:2])
    model.save_pretrained(options.folder)
    tokenizer.save_pretrained(options.folder)

    # All is measured on the model as it comes back from the folder.
    transformers.logging.set_verbosity_error()
    try:
        small, recipe = load(options.folder), f"{type(model).__name__}.from_pretrained({str(options.folder)!r})"
    except RuntimeError:  # The config cannot hold the new widths, as shrink has said.
        torch.save(model.state_dict(), path := options.folder / "shrunk.pt")
        for unloadable in options.folder.glob("model*.safetensors*"):
            unloadable.unlink()
        small = pruning.load_shrunk(type(model)(model.config).eval(), torch.load(path, map_location="cpu"))
        config = f"AutoConfig.from_pretrained({str(options.folder)!r})"
        recipe = f"pruning.load_shrunk({type(model).__name__}({config}), torch.load({str(path)!r})).eval()"
    pair = dense, small.to(options.device)
    times = milliseconds([lambda each=each: each(held_out[:8]) for each in pair])
    (measure, before), (_, after) = (quality(each, dense, held_out) for each in pair)
    print(f"{'':34}{'Before':>9}{'After':>9}")
    print(f"{'Size, MB':34}{megabytes(dense):9.1f}{megabytes(small):9.1f}")
    print(f"{f'Time for {len(held_out[:8])} sequences, ms':34}{times[0]:9.1f}{times[1]:9.1f}")
    print(f"{measure:34}{before:9.3f}{after:9.3f}")
    print(f"Load it with {recipe}")


if __name__ == "__main__":
    main()
