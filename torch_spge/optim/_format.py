"""The version of saved state. To change what is saved, raise it and migrate in `load_state_dict`."""

from collections.abc import Iterable
from typing import Any

FORMAT = 3


def check_format(saved: dict[str, Any], owner: object, keys: Iterable[str]) -> None:
    """Refuse saved state that another class, or a later release, wrote."""
    name = type(owner).__name__
    if missing := [key for key in ("format", *keys) if key not in saved]:
        raise ValueError(f"state_dict lacks {missing}, so no {name} saved it; load it into the class that did")
    if saved["format"] > FORMAT:
        raise ValueError(f"state_dict has format {saved['format']}, but this {name} reads {FORMAT}; upgrade torch_spge")
