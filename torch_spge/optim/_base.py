"""What both optimizers owe to PyTorch: checked groups, and state that loads whole."""

import copy
import difflib
from collections.abc import Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core.box import checked_box, require_zero
from ._batch import wide

Group = dict[str, Any]

_FORMAT = 1
_NEAR_MISS = 0.8  # difflib's ratio: "lamda" and "beta" reach it, while "name" and "initial_lr" do not.
_MISNOMERS = {"lambda": "lam", "lamda": "lam", "lambd": "lam", "lambda_": "lam", "lmbda": "lam", "box": "bounds"}
_FOREIGN_KEYS = {"max_momentum", "base_momentum", "weight_decay"}  # Trainers' keys that look like ours.


class CheckedOptimizer(torch.optim.Optimizer):
    """An optimizer that checks each group as it is added or loaded."""

    # Keys that each group starts with and that steps advance. They are all there from the start, since
    # torch.distributed.checkpoint loads only the keys that it finds.
    _counters: ClassVar[Group] = {}

    def add_param_group(self, param_group: Group) -> None:
        """Check a group of parameters and add it. A refused group leaves the optimizer as it was."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict with the key 'params', got {type(param_group).__name__}")
        self._check_keys(param_group)
        super().add_param_group({**self._counters, "format": _FORMAT, **param_group})
        group = self.param_groups.pop()
        # A tied parameter counts once.
        first = {id(param): index for index, param in reversed(list(enumerate(group["params"])))}
        for key in {"params", "param_names", "layer_names"} & group.keys():
            group[key] = [group[key][index] for index in sorted(first.values())]
        for param in group["params"]:
            if param.is_complex():
                raise ValueError(f"params must be real, got {param.dtype}; optimise torch.view_as_real of it instead")
        self._check_group(group)
        self.param_groups.append(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, keeping float32 state in float32 beside half-precision parameters."""
        state_dict = copy.deepcopy(state_dict)
        pairs = []
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=False):
            check_format(saved, self, [*self._counters, *(key for key in self.defaults if key != "differentiable")])
            for index, param in zip(saved["params"], group["params"], strict=False):
                tensors = {k: v for k, v in state_dict["state"].get(index, {}).items() if isinstance(v, Tensor)}
                for key, value in tensors.items():
                    if value.shape != param.shape:
                        raise ValueError(
                            f"state_dict holds {key!r} of shape {tuple(value.shape)} for a parameter of shape "
                            f"{tuple(param.shape)}; load it into an optimizer of the model that saved it"
                        )
                pairs.append((param, tensors))
        super().load_state_dict(state_dict)
        for param, tensors in pairs:
            for key, value in tensors.items():
                if value.dtype == wide(param.dtype):
                    self.state[param][key] = value.to(param.device)

    def _check_group(self, group: Group) -> None:
        """Check the group's options, and replace them with plain Python values."""
        raise NotImplementedError

    def _check_keys(self, group: Group) -> None:
        for key in group.keys() - self.defaults.keys() - self._counters.keys() - _FOREIGN_KEYS:
            guess = _MISNOMERS.get(key, str(key).lower())
            for match in difflib.get_close_matches(
                guess, [*self.defaults, *self._counters.keys() & {"sparse"}], n=1, cutoff=_NEAR_MISS
            ):
                raise ValueError(f"a parameter group has the unknown key {key!r}; did you mean {match!r}?")


def check_bounds(group: Group, *, hold_zero: bool) -> None:
    """Check a group's box against its parameters."""
    box = group["bounds"] = checked_box(group["bounds"])
    if hold_zero:
        require_zero(box)
    for bound in [side for side in box or () if isinstance(side, Tensor)]:
        for param in group["params"]:
            sizes = zip(reversed(bound.shape), reversed(param.shape), strict=False)
            if bound.ndim > param.ndim or any(ours not in (1, theirs) for ours, theirs in sizes):
                raise ValueError(
                    f"bounds of shape {tuple(bound.shape)} do not broadcast to a parameter of shape "
                    f"{tuple(param.shape)}; give that parameter a group of its own"
                )


def check_format(saved: Group, owner: object, keys: Iterable[str]) -> None:
    """Refuse saved state that another class, or a later release, wrote."""
    name = type(owner).__name__
    if missing := [key for key in ("format", *keys) if key not in saved]:
        raise ValueError(f"state_dict lacks {missing}, so no {name} saved it; load it into the class that did")
    if saved["format"] > _FORMAT:
        raise ValueError(
            f"state_dict has format {saved['format']}, but this {name} reads {_FORMAT}; upgrade torch_spge"
        )


def stamped(state: Group) -> Group:
    """Return a scheduler's state with the format's version."""
    return {"format": _FORMAT, **state}


def trainable(group: Group) -> list[Tensor]:
    """Return the group's parameters that are neither frozen nor empty."""
    return [param for param in group["params"] if param.requires_grad and param.numel()]


def gradients(params: Iterable[Tensor]) -> list[Tensor]:
    """Return the dense gradients of the parameters that have one."""
    found = (param.grad for param in params)
    return [grad if grad.layout == torch.strided else grad.to_dense() for grad in found if grad is not None]


def named(group: Group, position: int) -> list[tuple[str, Tensor]]:
    """Return the parameters of the group at `position` with their names, or with numbers if they have none."""
    numbers = (f"group{position}.{index}" for index in range(len(group["params"])))
    return list(zip(group.get("param_names") or group.get("layer_names") or numbers, group["params"], strict=True))


def unwrap(optimizer: Any) -> Any:
    """Return the optimizer inside a trainer's wrapper, such as Lightning's or Accelerate's."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return optimizer
