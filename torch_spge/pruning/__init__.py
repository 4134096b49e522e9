"""Inspecting, exporting and one-shot pruning of a model's layers."""

from ._export import report, to_sparse
from ._layer_solver import prune_layer
from ._masks import apply_masks, keep_zeros, masks
from ._one_shot import prune_model
from ._shrink.load import load_shrunk
from ._shrink.shrink import shrink

__all__ = [
    "apply_masks",
    "keep_zeros",
    "load_shrunk",
    "masks",
    "prune_layer",
    "prune_model",
    "report",
    "shrink",
    "to_sparse",
]
