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
_OPTIONAL_KEYS = {"differentiable", "average"}  # Defaults that a saved group may lack. torch adds the first on loading.


class CheckedOptimizer(torch.optim.Optimizer):
    """An optimizer that checks each group as it is added or loaded."""

    # Keys that each group starts with, beside the constructor's. They are all there from the start, since
    # torch.distributed.checkpoint loads only the keys that it finds.
    _initial: ClassVar[Group] = {}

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
        if group.get("pattern") != "rows":  # Format 1 has no such key, so only the groups that need it keep it.
            group.pop("followers", None)
        self.param_groups.append(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of `state_dict`, keeping float32 state in float32 beside half-precision parameters.

        If it has the same parameters in other groups, they are matched by name.
        """
        tensors: dict[Tensor, dict[str, Tensor]] = {}
        attributes: dict[str, Any] = {}

        def take_out(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            given = copy.deepcopy(given)
            saved, own = given["param_groups"], regrouped(given, self.param_groups)
            tensors.update(self._take_tensors(own))
            attributes.update(self._take_attributes(saved, own))
            return own | {"param_groups": [group | {"format": FORMAT} for group in own["param_groups"]]}

        def put_back(_: Any) -> None:
            vars(self).update(attributes)
            for param, saved in tensors.items():
                self.state[param].update({key: _fitted(value, param) for key, value in saved.items()})

        # torch would cast the tensors to their parameter's dtype. They go around it, inside of the user's own hooks.
        with self.register_load_state_dict_pre_hook(take_out), self.register_load_state_dict_post_hook(put_back, True):
            super().load_state_dict(state_dict)

    def _take_tensors(self, state_dict: dict[str, Any]) -> dict[Tensor, dict[str, Tensor]]:
        """Check `state_dict`, and take each parameter's tensors out of it."""
        keys = [*self._initial, *(key for key in self.defaults if key not in _OPTIONAL_KEYS)]
        tensors = {}
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=False):
            check_format(saved, self, keys)
            for index, param in zip(saved["params"], group["params"], strict=False):
                if state := state_dict["state"].get(index):
                    tensors[param] = {key: state.pop(key) for key in _checked_tensors(state, param)}
        return tensors

    def _take_attributes(self, saved: list[Group], state_dict: dict[str, Any]) -> dict[str, Any]:
        """Take out of `state_dict` what the optimizer keeps beside torch's state. `saved` are its groups as saved."""
        return {}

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
    """Return saved state on its parameter's device, and with its strides, which foreach operations need."""
    dtype = value.dtype if value.dtype == wide(param.dtype) else param.dtype
    if value.stride() == param.stride() or sharding.is_sharded(param):
        return value.to(param.device, dtype)
    return torch.empty_like(param, dtype=dtype).copy_(value)


def _checked_tensors(state: dict[str, Any], param: Tensor) -> dict[str, Tensor]:
    """Return the tensors in a parameter's saved state, which must have its shape."""
    tensors = {key: value for key, value in state.items() if isinstance(value, Tensor)}
    for key, value in tensors.items():
        if value.shape != param.shape:
            raise ValueError(
                f"state_dict holds {key!r} of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}; load it into an optimizer of the model that saved it"
            )
    return tensors
