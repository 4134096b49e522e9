"""Parts of messages."""

from collections.abc import Sequence

_SHOWN = 12  # Enough for each weight of a transformer's block.


def listed(names: Sequence[str]) -> str:
    """Return the names as a list that stays readable however many there are."""
    rest = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + rest
