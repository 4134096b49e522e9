"""Inspecting, exporting and one-shot pruning of a model's linear and convolution layers."""

from ._export import masks, report, to_sparse
from ._layer_solver import prune_layer
from ._one_shot import prune_model
from ._shrink import shrink

__all__ = ["masks", "prune_layer", "prune_model", "report", "shrink", "to_sparse"]
