"""The penalised parameters as one vector of standardised coefficients, whose support can be read and set."""

import torch
from torch import Tensor

from ..._core.box import Box, project_, with_infinities
from ..._core.device_box import device_box
from ..._core.devices import to_device
from .._closure import Point, assign, copy_of, total
from .._groups import is_penalised, trainable
from .._metric import Metric
from ..spge import SPGE, searched_groups


class Coefficients:
    """A view of an optimizer's parameters.

    Attributes:
        places: The positions of the groups whose nonzeros count.
        weights: Their trainable parameters.
        free: Those of the other groups.
        count: The number of entries in `weights`.
    """

    def __init__(self, optimizer: SPGE) -> None:
        self._optimizer = optimizer
        groups = searched_groups(optimizer)
        sparse = [place for place, group in groups.items() if group.get("sparse", True)]
        # A user who has set lam anywhere, to 0 or above, has said which groups are meant.
        priced = [place for place in sparse if is_penalised(groups[place])]
        self.places = priced or [place for place in sparse if not groups[place].get("lam_was_zero")] or sparse
        self._owners = {param: place for place, group in groups.items() for param in trainable(group)}
        self.weights = [param for param, place in self._owners.items() if place in self.places]
        self.free = [param for param, place in self._owners.items() if place not in self.places]
        self.count = sum(param.numel() for param in self.weights)
        if not self.count:
            raise ValueError(
                'the optimizer has no parameter to make sparse: each is frozen, or in a group with "sparse": False. '
                "param_groups keeps bare parameters dense, so pass those in a group of their own"
            )

    @property
    def params(self) -> list[Tensor]:
        return list(self._owners)

    @property
    def metric(self) -> Metric:
        return self._optimizer._line_search.metric

    @metric.setter
    def metric(self, metric: Metric) -> None:
        self._optimizer._line_search.metric = metric

    @property
    def unbounded(self) -> list[Tensor]:
        """The free parameters that have no box."""
        return [param for param in self.free if self._box(param) in (None, (None, None))]

    def require_unchanged(self) -> None:
        """Refuse to go on if the optimizer now trains other parameters."""
        now = [param for group in searched_groups(self._optimizer).values() for param in trainable(group)]
        if list(map(id, now)) != list(map(id, self._owners)):
            raise ValueError(
                f"the optimizer trains {len(now)} parameters, which are not the {len(self._owners)} that "
                "ContinuationScheduler was made with; make a new scheduler after adding or freezing any"
            )

    def sizes(self, point: Point | None = None) -> Tensor:
        """Return the size of each coefficient, now or at another point."""
        return self._joined([self.metric.scaled(p, (point[p] if point else p).detach()) for p in self.weights]).abs()

    def descent(self, gradient: Point) -> Tensor:
        """Return the negative gradient of each coefficient that is zero and that its box lets move, and 0 elsewhere."""
        centred, parts = self.metric.centred(gradient), []
        for param in self.weights:
            lower, upper = with_infinities(self._box(param))
            own = -centred[param] / self.metric.scales[param] if param in centred else torch.zeros_like(param)
            parts.append(own * ((param == 0) & (((own > 0) & (upper > 0)) | ((own < 0) & (lower < 0)))))
        return self._joined(parts)

    def rounding(self) -> Tensor:
        """Return about how far a rounding of each parameter moves a prediction."""
        sizes = (self.metric.scaled(p, p.detach()).norm() * torch.finfo(p.dtype).eps for p in self.params)
        return total(sizes)

    def restrict(self, mask: Tensor, seeds: Tensor | None = None) -> None:
        """Zero the coefficients outside of `mask`, and add `seeds` to those inside. The mean prediction stays."""
        start, offset = copy_of(self.params), 0
        end, seeds = dict(start), torch.zeros_like(mask, dtype=torch.float32) if seeds is None else seeds
        for param in self.weights:
            own, offset = slice(offset, offset + param.numel()), offset + param.numel()
            kept, seed = (to_device(joined[own], param.device).view(param.shape) for joined in (mask, seeds))
            end[param] = project_((start[param] + seed / self.metric.scales[param]).where(kept, 0), self._box(param))
        assign(self.metric.moved(start, end))

    def drop_all(self) -> None:
        """Zero all coefficients in the same way."""
        self.restrict(torch.zeros_like(self.sizes(), dtype=torch.bool))

    def clear(self, params: list[Tensor]) -> None:
        """Set these parameters to zero, or as near as their boxes allow."""
        assign({param: project_(torch.zeros_like(param), self._box(param)) for param in params})

    def _box(self, param: Tensor) -> Box | None:
        bounds = self._optimizer.param_groups[self._owners[param]]["bounds"]
        return bounds and device_box(bounds, param.device, param.dtype)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([to_device(part, parts[0].device).flatten() for part in parts])


def largest(sizes: Tensor, count: int, then: Tensor | None = None) -> Tensor:
    """Return the mask of the `count` largest sizes above 0. If there are fewer, the largest of `then` follow."""
    if then is not None:  # Zeros get keys in (-1, 0), in the order of `then`, or -1 where that is 0 too.
        sizes = sizes.where(sizes > 0, (then.abs() / (2 * then.abs().max())).nan_to_num(0) - 1)
    top = sizes.topk(min(count, len(sizes)), sorted=False)
    is_useful = top.values > (0 if then is None else -1)
    return torch.zeros_like(sizes, dtype=torch.bool).scatter(0, top.indices, is_useful)
