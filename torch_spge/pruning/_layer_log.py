"""Logging the error and the sparsity of the layers that have just been pruned."""

from torch import Tensor

from .._core.recorder import Recorder
from ._layers.find import Layer


def relative_error(dense: Tensor, sparse: Tensor, gram: Tensor) -> float:
    """Return `|X @ (sparse - dense).T|**2 / |X @ dense.T|**2`, for (..., out, in) weights and `gram = X.T @ X`."""

    def squared_norm(matrices: Tensor) -> float:
        return float(((matrices @ gram) * matrices).sum())

    dense = dense.to(gram.dtype)
    whole = squared_norm(dense)
    return squared_norm(sparse - dense) / whole if whole else 0.0


def record_layers(logger: Recorder | None, errors: dict[Layer, float | None]) -> None:
    """Log each layer's sparsity and error under its own name, and the last layer's also under "prune/"."""
    if logger is None:
        return
    weights = {layer.name: layer.storage.read() for layer in errors}
    scalars: dict[str, float | None] = {}
    for (name, weight), error in zip(weights.items(), errors.values(), strict=True):
        sparsity = 1 - int(weight.count_nonzero()) / weight.numel()
        scalars |= {f"error/{name}": error, f"sparsity/{name}": sparsity}
        scalars |= {"prune/error": error, "prune/sparsity": sparsity}
    logger.record(scalars, weights)
