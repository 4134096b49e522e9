"""Tiny models of many architectures, with random weights, and batches for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModel

from examples.benchmarks.pruning.one_shot import photographs

Batch = dict[str, Tensor]

WIDTH, WORDS = 32, 64


@dataclass(frozen=True)
class Architecture:
    """How to make a model, and a batch for it."""

    kind: str
    build: Callable[[], nn.Module]
    batch: Callable[[], Batch]


def text() -> Batch:
    lengths = torch.randint(12, 25, (8, 1))
    return {"input_ids": torch.randint(3, WORDS, (8, 24)), "attention_mask": (torch.arange(24) < lengths).long()}


def pairs() -> Batch:
    return text() | {f"decoder_{name}": values for name, values in text().items()}


def images() -> Batch:
    corners = torch.randint(170, (4, 2)).tolist()
    return {"pixel_values": torch.cat([photographs()[:, :, y::8, x::8][..., :32, :32] for y, x in corners])}


def sound() -> Batch:
    return {"input_values": torch.randn(8, 200)}


def spectra() -> Batch:
    return {"input_features": torch.randn(8, 8, 48), "decoder_input_ids": text()["input_ids"]}


def sequences(*names: str) -> Batch:
    return {name: torch.randn(12, 16, WIDTH) for name in names}


def from_transformers(name: str, **settings: Any) -> Callable[[], nn.Module]:
    return lambda: AutoModel.from_config(AutoConfig.for_model(name, **settings))


class Routed(nn.Module):
    """Experts in a list, each of which gets the tokens that rank it first."""

    def __init__(self) -> None:
        super().__init__()
        self.router = nn.Linear(WIDTH, 4)
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.GELU(), nn.Linear(WIDTH, WIDTH)) for _ in range(4)
        )

    def forward(self, input: Tensor) -> Tensor:
        weights, choices = self.router(input).softmax(-1).max(-1)
        output = torch.zeros_like(input)
        for place, expert in enumerate(self.experts):
            output[choices == place] = expert(input[choices == place])
        return weights[..., None] * output


_SMALL = {"hidden_size": WIDTH, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 64}
_TEXT = _SMALL | {"vocab_size": WORDS, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_DECODER = _TEXT | {"num_key_value_heads": 2, "head_dim": 8}
_T5 = {"vocab_size": WORDS, "d_model": WIDTH, "d_kv": 8, "d_ff": 64, "num_layers": 2, "num_heads": 4}
_SIDES = {
    f"{side}_{name}": value
    for side in ("encoder", "decoder")
    for name, value in (("layers", 2), ("attention_heads", 4), ("ffn_dim", 64))
} | {"d_model": WIDTH, "vocab_size": WORDS, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_PATCHES = _SMALL | {"image_size": 32, "patch_size": 8}
_WAVES = _SMALL | {
    "conv_dim": (16, 16),
    "conv_stride": (3, 2),
    "conv_kernel": (5, 3),
    "num_conv_pos_embeddings": 8,
    "num_conv_pos_embedding_groups": 4,
    "layerdrop": 0.0,
}
_ROUTING = _DECODER | {"num_experts_per_tok": 2}
_MAMBA = {"vocab_size": WORDS, "hidden_size": WIDTH, "num_hidden_layers": 2, "state_size": 8}

# By transformers' names for them: the kind, the batch, and the settings that make one tiny.
_TRANSFORMERS: dict[str, tuple[str, Callable[[], Batch], dict[str, Any]]] = {
    "gpt2": ("language", text, _TEXT),
    "llama": ("language", text, _DECODER),
    "phi3": ("language", text, _DECODER),
    "falcon": ("language", text, _TEXT),
    "bert": ("language", text, _TEXT),
    "albert": ("language", text, _TEXT | {"embedding_size": 16}),
    "xlnet": ("language", text, {"vocab_size": WORDS, "d_model": WIDTH, "n_layer": 2, "n_head": 4, "d_inner": 64}),
    "t5": ("language", pairs, _T5),
    "bart": ("language", pairs, _SIDES),
    "vit": ("vision", images, _PATCHES),
    "dinov2": ("vision", images, _PATCHES),
    "swin": (
        "vision",
        images,
        {"image_size": 32, "embed_dim": 16, "depths": [1, 1], "num_heads": [2, 2], "window_size": 4},
    ),
    "resnet": ("vision", images, {"embedding_size": 8, "hidden_sizes": [32, 32], "depths": [1, 1]}),
    "convnext": ("vision", images, {"num_stages": 2, "hidden_sizes": [16, 32], "depths": [1, 1]}),
    "mobilenet_v1": ("vision", images, {"image_size": 32, "depth_multiplier": 0.0625, "initializer_range": 0.3}),
    "wav2vec2": ("speech", sound, _WAVES),
    "wavlm": ("speech", sound, _WAVES),
    "whisper": ("speech", spectra, _SIDES | {"num_mel_bins": 8, "max_source_positions": 24}),
    "mamba": ("state-space", text, _MAMBA | {"time_step_rank": 8}),
    "mamba2": ("state-space", text, _MAMBA | {"num_heads": 4, "head_dim": 16, "n_groups": 1, "chunk_size": 8}),
    "mixtral": ("experts", text, _ROUTING | {"num_local_experts": 4}),
    "qwen2_moe": (
        "experts",
        text,
        _ROUTING | {"num_experts": 4, "moe_intermediate_size": 32, "shared_expert_intermediate_size": 32},
    ),
    "gpt_oss": ("experts", text, _ROUTING | {"num_local_experts": 4}),
    "llama4_text": ("experts", text, _ROUTING | {"num_local_experts": 4, "intermediate_size_mlp": 64}),
    "switch_transformers": (
        "experts",
        pairs,
        _T5 | {"num_experts": 4, "encoder_sparse_step": 1, "num_sparse_encoder_layers": 2},
    ),
    "rwkv": ("recurrent", text, _TEXT),
}
_ONE_INPUT = partial(sequences, "input")

ARCHITECTURES = {
    name: Architecture(kind, from_transformers(name, **settings), batch)
    for name, (kind, batch, settings) in _TRANSFORMERS.items()
} | {
    "nn.LSTM": Architecture("recurrent", partial(nn.LSTM, WIDTH, 24, 2, bidirectional=True, proj_size=16), _ONE_INPUT),
    "nn.GRU": Architecture("recurrent", partial(nn.GRU, WIDTH, 16, 2, bidirectional=True), _ONE_INPUT),
    "nn.RNN": Architecture("recurrent", partial(nn.RNN, WIDTH, 16, 2, batch_first=True), _ONE_INPUT),
    "nn.Transformer": Architecture(
        "language", partial(nn.Transformer, WIDTH, 4, 2, 2, 64, batch_first=True), partial(sequences, "src", "tgt")
    ),
    "nn.ModuleList of experts": Architecture("experts", Routed, _ONE_INPUT),
}
