"""AdaSPGE's latent weights z, and the way from them to the parameters. The optimizer and its scheduler share it.

A parameter's state holds its "latent". A dense parameter of at least float32 has none: it is its own latent.

A weight has been edited if it is not what its latent and its last cut give. State of format 1 has no last cut but a
copy of the weights, under "written", which serves until the parameter is next written.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import sharding
from .._core.box import Box, project_
from .._core.wrappers import reusable
from .._thresholds.patterns import Lines, Pattern, as_pattern
from ._batch import Batch, batches, wide
from ._groups import Group, is_pruned, named
from ._ledger import Cut, Ledger

State = dict[Tensor, dict[str, Any]]

_LEAST_HALF = 2.0**-24  # float16's smallest positive number.
_ROUNDINGS = 16  # How far another device or a compiler may move a magnitude, in epsilons. A long row's norm takes few.


def group_pattern(group: Group) -> Pattern:
    """Return the group's pattern."""
    return as_pattern(group["pattern"], group["transposed"], group.get("stacked", False))


def check_pattern(group: Group, position: int) -> None:
    """Refuse a weight that cannot take the pattern of the group at `position`. A frozen one need not, yet."""
    if group["pattern"] is None:
        return
    pattern = group_pattern(group)
    if is_pruned(group):
        for name, param in named(group, position):
            if param.requires_grad and param.numel():
                pattern.check(name, param.shape)


def group_batches(group: Group, params: Sequence[Tensor]) -> list[Batch]:
    """Return batches in which each parameter keeps its shape if the pattern needs it."""
    if is_pruned(group) and group["pattern"]:
        return [Batch([param]) for param in params]
    return batches(params)


def started(state: State, ledger: Ledger, group: Group, batch: Batch) -> list[dict[str, Any]]:
    """Return the state of each of the batch's parameters, having made what it still lacks."""
    return [_started(state[param], ledger, group, param) for param in batch.params]


def cut_to_check(states: list[dict[str, Any]], ledger: Ledger, group: Group, batch: Batch) -> Cut | None:
    """Return the cut that last wrote the batch. If no single one did, take in its edits now, and return None."""
    if not any("written" in own for own in states) and (cut := ledger.last_cut(batch)):
        return cut
    for own, param in zip(states, batch.params, strict=True):
        _take_edits(own, ledger, group, param)
    return None


def read_latents(states: list[dict[str, Any]], batch: Batch, last: Cut | None, box: Box | None) -> Tensor:
    """Return the joined latents. Weights that are not as the `last` cut left them take the place of their own."""
    if "latent" not in states[0]:
        return batch.join(batch.params)
    z = batch.join([own["latent"] for own in states])
    if last is None:
        return z
    expected, x = _expected(batch, z, last), batch.join(batch.params, widen=False)
    may_look = x.is_cpu and not torch.compiler.is_compiling()  # As a rule all is as it was, which is quick to see.
    if may_look and not torch.ne(_rounded(expected, last, x), x, out=torch.empty_like(x)).sum():
        return z
    return torch.where(_is_unedited(x, expected, z, last, box), z, x, out=reusable(z))


def write_latents(states: list[dict[str, Any]], batch: Batch, z: Tensor, cut: Cut, box: Box | None) -> None:
    """Store the joined latents, and write their firm threshold to the parameters. The ledger must be told."""
    if "latent" not in states[0]:
        batch.write_(z, batch.params)
        return
    batch.write_(z, [own["latent"] for own in states])
    x = z if cut.thresholds is None else _thresholded(batch, z, cut, batch.each(cut.thresholds))
    batch.write_(project_(x, box), batch.params)


def _thresholded(batch: Batch, z: Tensor, cut: Cut, threshold: float | Tensor) -> Tensor:
    """Return the weights that `cut` makes of z, before they are rounded. A joined `threshold` is overwritten."""
    pattern, param = as_pattern(*cut.pattern), batch.params[0]
    if pattern.needs_whole(param):
        x = sharding.share(pattern.threshold(sharding.assemble(z, param), threshold, cut.cap), param)
    else:
        out = reusable(threshold) if isinstance(threshold, Tensor) and threshold.ndim == 1 else None
        x = pattern.threshold(z, threshold, cut.cap, param, out)
    if cut.dtype == "float16":  # Rounding must not add zeros.
        x = x.sign().mul_(x.abs_().clamp_(min=_LEAST_HALF))
    return x


def _expected(batch: Batch, z: Tensor, last: Cut) -> Tensor:
    """Return what the last cut wrote, before it was rounded. That is z itself if nothing was cut."""
    if last.thresholds is None:
        return z
    threshold = batch.each(last.thresholds)
    if last.cap == 1 and isinstance(as_pattern(*last.pattern), Lines):
        # A hard threshold sits on a line's norm, which may now round to its other side. The weights tell which it was.
        is_kept = batch.join(batch.params).sign().abs_()
        threshold = threshold * (1 + _slack(last, z) * (1 - 2 * is_kept))
    return _thresholded(batch, z, last, threshold)


def _is_unedited(x: Tensor, expected: Tensor, z: Tensor, last: Cut, box: Box | None) -> Tensor:
    """Return where x is `expected`, which this overwrites, up to rounding and the box."""
    if expected is z:
        rounded = _rounded(z, last, x)
        at_most, at_least = x <= rounded, x >= rounded
    else:
        # Only weights that the threshold changes get slack, so the smallest edit of the others is seen.
        slack = _slack(last, z)
        end = _rounded(expected.addcmul_(z, expected != z, value=-slack), last, x)
        at_most, at_least = x <= end, x >= end
        del end
        end = _rounded(expected.addcmul_(z, expected != z, value=2 * slack), last, x)
        at_most |= x <= end
        at_least |= x >= end
    lower, upper = box or (None, None)
    if lower is not None:
        at_most |= x == lower
    if upper is not None:
        at_least |= x == upper
    return at_most.logical_and_(at_least)


def _slack(cut: Cut, z: Tensor) -> float:
    """Return the share of its latent by which rounding may move a weight. The threshold's slope multiplies it."""
    epsilon = max(torch.finfo(wide(getattr(torch, cut.dtype))).eps, torch.finfo(z.dtype).eps)
    return _ROUNDINGS * epsilon * (1 if cut.cap == 1 else cut.cap / (cut.cap - 1))


def _rounded(values: Tensor, last: Cut, x: Tensor) -> Tensor:
    """Round as the cut did, and then as the model did if it has changed its dtype since."""
    dtype = getattr(torch, last.dtype)
    return values if values.dtype == dtype == x.dtype else values.to(dtype).to(x.dtype)


def _take_edits(own: dict[str, Any], ledger: Ledger, group: Group, param: Tensor) -> None:
    """Let the edited weights of one parameter replace their latents."""
    if "written" in own:
        own["latent"].copy_(own["latent"].where(param == own.pop("written"), param))
    else:
        batch = Batch([param])
        read_latents([own], batch, ledger.last_cut(batch), batch.box(group["bounds"]))


def _started(own: dict[str, Any], ledger: Ledger, group: Group, param: Tensor) -> dict[str, Any]:
    dtype = wide(param.dtype)
    if "step" not in own:
        own["step"] = 0
        own["exp_avg"] = torch.zeros_like(param, dtype=dtype)
        own["exp_avg_sq"] = torch.zeros_like(param, dtype=dtype)
    needs_latent = is_pruned(group) or param.dtype != dtype
    if needs_latent and "latent" not in own:
        own["latent"] = param.detach().to(dtype, copy=True)
        ledger.record(batch := Batch([param]), Cut.of(group, batch, None))
    elif "latent" in own and param not in ledger.cuts and "written" not in own:
        warnings.warn(
            "AdaSPGE's state came without the param_groups that were saved with it, which say how the weights were "
            "last cut, so pruned weights may lose their latents; load both, and change the options afterwards",
            stacklevel=1,
        )
        ledger.record(batch := Batch([param]), ledger.next_cut(group, batch))
    if not needs_latent and "latent" in own:  # It was pruned once, and now goes on from its latent.
        _take_edits(own, ledger, group, param)
        param.copy_(own.pop("latent"))
    return own
