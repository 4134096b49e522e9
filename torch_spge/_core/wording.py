"""Parts of messages."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

_SHOWN = 12  # Enough for each weight of a transformer's block.


def listed(names: Sequence[str]) -> str:
    """Return the names as a list that stays readable however many there are."""
    rest = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(names[:_SHOWN]) + rest


def by_reason(reasons: Mapping[str, str]) -> str:
    """Return an indented line for each reason, with the names that it is given for."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return "".join(f"\n  {listed(alike)}: {reason}" for reason, alike in names.items())
