"""Prune a Hugging Face language model in one shot: `python -m examples.prune_pretrained MODEL TEXT_FILE`."""

import argparse
import math
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_spge import TensorBoardLogger, pruning


def sequences(name: str, path: Path, length: int = 256) -> torch.Tensor:
    """Return the file's tokens, cut into rows of `length`."""
    tokens = AutoTokenizer.from_pretrained(name)(path.read_text(encoding="utf-8"), return_tensors="pt", verbose=False)
    ids = tokens.input_ids[0]
    return ids[: len(ids) // length * length].view(-1, length)


@torch.no_grad()
def perplexity(model: Any, rows: torch.Tensor) -> float:
    total = sum(float(model(batch, labels=batch).loss) * len(batch) for batch in rows.to(model.device).split(4))
    return math.exp(total / len(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a name such as distilbert/distilgpt2, or a folder")
    parser.add_argument("text", type=Path, help="its first sequences calibrate, and as many more are held out")
    parser.add_argument("--sparsity", type=float, default=0.5)
    parser.add_argument("--pattern", help="such as 2:4")
    parser.add_argument("--recover", type=int, default=0, help="passes of recovery, such as 2")
    parser.add_argument("--sequences", type=int, default=32)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--save", type=Path, help="a folder for the pruned model")
    options = parser.parse_args()

    rows = sequences(options.model, options.text)[: 2 * options.sequences]
    if len(rows) < 2:
        parser.error(f"{options.text} has fewer than 512 tokens; give a longer text")
    calibration, held_out = rows.chunk(2)
    model = AutoModelForCausalLM.from_pretrained(options.model).to(options.device)
    print(f"Perplexity before: {perplexity(model, held_out):.2f}")
    with TensorBoardLogger("runs/prune_pretrained") as logger:
        # The base model leaves out the output layer, which is too sensitive to prune.
        settings = {"pattern": options.pattern, "recover": options.recover, "logger": logger}
        pruning.prune_model(model.base_model, calibration.split(4), options.sparsity, **settings)
    print(pruning.report(model))
    print(f"Perplexity after: {perplexity(model, held_out):.2f}")
    if options.save:
        model.save_pretrained(options.save)


if __name__ == "__main__":
    main()
