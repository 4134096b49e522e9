"""A Griffe extension, which puts what the source says into the terms that a user knows."""

import re
from collections.abc import Iterator
from typing import Any

import griffe

# Private types in public signatures, with what a user passes or gets.
TYPES = {
    "Box": "tuple",
    "HeldOut": "Solution.cv",
    "Recorder": "TensorBoardLogger",
    "Sparsity": "float | Mapping[str, float]",
    "ZeroKeeper": "handle",
}
PRIVATE = re.compile(rf"\b({'|'.join(TYPES)})\b")


class ForUsers(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        for member in _walk(pkg):
            if member.docstring:  # Only under the plural is a doctest shown as code.
                member.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", member.docstring.value)
            if isinstance(member, griffe.Attribute):
                member.annotation = _public(member.annotation)
            if isinstance(member, griffe.Function):
                member.returns = _public(member.returns)
                for parameter in member.parameters:
                    parameter.annotation = _public(parameter.annotation)
                    parameter.default = _value(parameter.default, pkg)


def _walk(parent: griffe.Object) -> Iterator[griffe.Object]:
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from _walk(member)


def _public(annotation: Any) -> Any:
    text, count = PRIVATE.subn(lambda match: TYPES[match[0]], str(annotation))
    return text if count else annotation


def _value(default: Any, package: griffe.Module) -> Any:
    """Return the value of a default that is one of the package's constants, such as `MAX_ITER`."""
    if isinstance(default, griffe.ExprName) and default.canonical_path.startswith(f"{package.name}."):
        constant = package.modules_collection[default.canonical_path]
        if constant.is_attribute:
            return constant.value
    return default
