"""`nn.MultiheadAttention`, which reads its four projections' weights itself."""

import inspect
from collections.abc import Iterator, Sequence

from torch import Tensor, nn

from .adapter import Inputs, LayerAdapter, register

_OUTPUT = "out_proj.weight"
# The arguments that each weight multiplies, a matrix for each.
_SOURCES = {
    "in_proj_weight": ("query", "key", "value"),
    "q_proj_weight": ("query",),
    "k_proj_weight": ("key",),
    "v_proj_weight": ("value",),
}


@register
class Attention(LayerAdapter):
    """A projection of the inputs, packed or alone, or that of the heads' outputs."""

    reads_first_argument = False

    @staticmethod
    def weight_names(module: nn.Module) -> Sequence[str]:
        return [*_SOURCES, _OUTPUT] if isinstance(module, nn.MultiheadAttention) else []

    @property
    def count(self) -> int:
        return 1 if self.name == _OUTPUT else len(_SOURCES[self.name])

    def rows(self, inputs: Inputs) -> Iterator[Sequence[Tensor]]:
        if self.name == _OUTPUT:
            sequences = [self._heads(inputs)]
        else:
            call = inspect.signature(nn.MultiheadAttention.forward).bind(self.module, *inputs.args, **inputs.kwargs)
            sequences = [call.arguments[source] for source in _SOURCES[self.name]]
        if not self.module.batch_first:
            sequences = [x.transpose(0, 1) if x.ndim == 3 else x for x in sequences]
        yield [inputs.tokens(x)[None] for x in sequences]

    def _heads(self, inputs: Inputs) -> Tensor:
        """Return what the module feeds its output projection, by running it with the identity in that place."""
        projection, weight = self.module.out_proj, self.weight
        identity = nn.Linear(len(weight), len(weight), device="meta").to_empty(device=weight.device).to(weight.dtype)
        nn.init.eye_(identity.weight)
        nn.init.zeros_(identity.bias)
        try:
            self.module.out_proj = identity
            return self.module.forward(*inputs.args, **inputs.kwargs)[0]
        finally:
            self.module.out_proj = projection
