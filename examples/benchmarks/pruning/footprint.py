"""The peak memory of one-shot pruning, on a Llama in the proportions of one with 7 billion weights."""

from argparse import Namespace
from typing import Any

import torch
from transformers import AutoModel, LlamaConfig

from examples.benchmarks.tools.harness import peak_memory, table
from torch_spge import pruning

MB = 2**20
WAYS = {"sensitivity=False": {"sensitivity": False}, "Default": {}, "recover=1": {"recover": 1}}


def footprint(options: Namespace) -> None:
    width, inner, blocks, tokens = (16, 43, 1, 32) if options.tiny else (256, 688, 32, 1024)
    config = LlamaConfig(
        vocab_size=64, hidden_size=width, intermediate_size=inner, num_hidden_layers=blocks, num_attention_heads=2
    )

    def peak(length: int, **settings: Any) -> float:
        torch.manual_seed(0)
        model, batch = AutoModel.from_config(config).to(options.device), torch.randint(64, (tokens // length, length))
        return peak_memory(options.device, pruning.prune_model, model, [batch], 0.5, **settings) / MB

    weights = sum(param.nbytes for param in AutoModel.from_config(config).parameters()) / MB
    table(
        ("Tokens a sequence", *(f"{way}, MB" for way in WAYS), "The weights, MB"),
        ([length, *(peak(length, **way) for way in WAYS.values()), weights] for length in (tokens // 8, tokens // 2)),
    )
    weight, x = torch.randn(width, inner, device=options.device), torch.randn(tokens, inner, device=options.device)
    gram = x.T @ x
    solve = gram.nbytes + peak_memory(options.device, pruning.prune_layer, weight, gram, 0.5)
    print(f"\nThe solve of the widest layer, with its Gram: {solve / MB:.1f} MB")
