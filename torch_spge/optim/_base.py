"""What both optimizers owe to PyTorch: checked groups, and state that loads whole."""

import copy
import difflib
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import sharding
from ._batch import wide
from ._format import FORMAT, check_format
from ._groups import Group
from ._regroup import regrouped

_NEAR_MISS = 0.8  # difflib's ratio: "lamda" and "beta" reach it, while "name" and "initial_lr" do not.
_MISNOMERS = {"lambda": "lam", "lamda": "lam", "lambd": "lam", "lambda_": "lam", "lmbda": "lam", "box": "bounds"}
_FOREIGN_KEYS = {"max_momentum", "base_momentum", "weight_decay"}  # Trainers' keys that look like ours.
# A saved group may lack these. torch adds the first on loading, and the others are not in every format.
_OPTIONAL_KEYS = {"differentiable", "average", "fused", "held_threshold", "choosing_inputs"}


class CheckedOptimizer(torch.optim.Optimizer):
    """An optimizer that checks each group as it is added or loaded."""

    # Keys that each group starts with, beside the constructor's. They are all there from the start, since
    # torch.distributed.checkpoint loads only the keys that it finds.
    _initial: ClassVar[Group] = {}
    _of_any_shape: ClassVar[tuple[str, ...]] = ()  # Keys of state that need not have its parameter's shape.

    def add_param_group(self, param_group: Group) -> None:
        """Check a group of parameters and add it. A refused group leaves the optimizer as it was."""
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict with the key 'params', got {type(param_group).__name__}")
        self._check_keys(param_group)
        super().add_param_group({**self._initial, "format": FORMAT, **param_group})
        group = self.param_groups.pop()  # It goes back once it has passed.
        _drop_repeats(group)
        for param in group["params"]:
            if param.is_complex():
                raise ValueError(f"params must be real, got {param.dtype}; optimise torch.view_as_real of it instead")
        self._check_group(group)
        self.param_groups.append(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, keeping float32 state in float32 beside half-precision parameters.

        If it has the same parameters in other groups, they are matched by name.
        """
        tensors: dict[Tensor, dict[str, Tensor]] = {}

        def take_out(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            given = copy.deepcopy(given)
            for saved in given["param_groups"]:
                check_format(
                    saved, self, [key for key in (*self._initial, *self.defaults) if key not in _OPTIONAL_KEYS]
                )
            self._migrate_(given)
            given = regrouped(given, self.param_groups)
            for saved, group in zip(given["param_groups"], self.param_groups, strict=False):
                self._adopt_(saved, group)
                for index, param in zip(saved["params"], group["params"], strict=False):
                    if state := given["state"].get(index):
                        tensors[param] = {
                            key: state.pop(key) for key in _checked_tensors(state, param, self._of_any_shape)
                        }
            return given

        def put_back(_: Any) -> None:
            for param, saved in tensors.items():
                self.state[param].update({key: _fitted(value, param) for key, value in saved.items()})

        # torch would cast the tensors to their parameter's dtype. They go around it, inside of the user's own hooks.
        with self.register_load_state_dict_pre_hook(take_out), self.register_load_state_dict_post_hook(put_back, True):
            super().load_state_dict(state_dict)

    def _migrate_(self, state_dict: dict[str, Any]) -> None:
        """Bring saved state of an older format to today's."""

    def _adopt_(self, saved: Group, group: Group) -> None:
        """Make a saved group ready to replace `group`. JSON and torch's full state dicts turn tuples into lists."""
        saved.update({key: tuple(saved[key]) for key in ("betas", "bounds") if isinstance(saved.get(key), list)})
        saved["format"] = FORMAT

    def _check_group(self, group: Group) -> None:
        """Check the group's options, and replace them with plain Python values."""
        raise NotImplementedError

    def _check_keys(self, group: Group) -> None:
        """Refuse a key that looks like a misspelt option. Others are the user's own, and stay."""
        options = [*self.defaults, "sparse"]
        for key in group.keys() - {*options, *self._initial} - _FOREIGN_KEYS:
            guess = _MISNOMERS.get(key, str(key).lower())
            if matches := difflib.get_close_matches(guess, options, n=1, cutoff=_NEAR_MISS):
                raise ValueError(f"a parameter group has the unknown key {key!r}; did you mean {matches[0]!r}?")


def _drop_repeats(group: Group) -> None:
    """Keep a tied parameter once, under its first name."""
    first_places: dict[int, int] = {}
    for place, param in enumerate(group["params"]):
        first_places.setdefault(id(param), place)
    for key in ("params", "param_names", "layer_names"):
        if key in group:
            group[key] = [group[key][place] for place in first_places.values()]


def _fitted(value: Tensor, param: Tensor) -> Tensor:
    """Return saved state on its parameter's device, sharded as that is, and with its strides."""
    dtype = value.dtype if value.dtype in (torch.bool, param.dtype) else wide(param.dtype)
    if value.shape != param.shape:
        return value.to(param.device, wide(param.dtype))
    if sharding.is_sharded(param):
        return (value if sharding.is_sharded(value) else sharding.distributed(value, param)).to(param.device, dtype)
    if value.stride() == param.stride():
        return value.to(param.device, dtype)
    return torch.empty_like(param, dtype=dtype).copy_(value)


def _checked_tensors(state: dict[str, Any], param: Tensor, exempt: tuple[str, ...]) -> dict[str, Tensor]:
    """Return the tensors in a parameter's saved state, which must have its shape unless they are `exempt`."""
    tensors = {key: value for key, value in state.items() if isinstance(value, Tensor)}
    for key, value in tensors.items():
        if value.shape != param.shape and key not in exempt:
            raise ValueError(
                f"state_dict holds {key!r} of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}; load it into an optimizer of the model that saved it"
            )
    return tensors
