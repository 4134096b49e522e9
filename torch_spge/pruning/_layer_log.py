"""What a logger is told of the layers that have just been pruned."""

from torch import Tensor

from .._core.recorder import Recorder
from ._layers.find import Layer


def relative_error(dense: Tensor, sparse: Tensor, gram: Tensor) -> float:
    """Return the squared change in a layer's outputs, over their square."""

    def energy(matrices: Tensor) -> float:
        return float(((matrices @ gram) * matrices).sum())

    dense = dense.to(gram.dtype)
    whole = energy(dense)
    return energy(sparse - dense) / whole if whole else 0.0


def record_layers(logger: Recorder | None, errors: dict[Layer, float | None]) -> None:
    """Record each layer's share of zeros and any error under its own name, and the last as the run's next point."""
    if logger is None:
        return
    weights = {layer.name: layer.storage.read() for layer in errors}
    scalars: dict[str, float | None] = {}
    for (name, weight), error in zip(weights.items(), errors.values(), strict=True):
        sparsity = 1 - int(weight.count_nonzero()) / weight.numel()
        scalars |= {f"error/{name}": error, f"sparsity/{name}": sparsity}
        scalars |= {"prune/error": error, "prune/sparsity": sparsity}
    logger.record(scalars, weights)
