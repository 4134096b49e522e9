"""Formatting names and reasons for errors and warnings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

_MAX_LISTED = 12  # This is enough for each weight of a transformer's block.


def listed(names: Sequence[str]) -> str:
    """Return the names as a list that stays readable however many there are."""
    rest = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + rest


def shortened(names: Iterable[object], length: int) -> list[str]:
    """Return each name as one line of plain text, of about this length at most.

    What cannot be printed is escaped. A longer name loses its middle, unless only that tells it from another.
    """
    texts = ["".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(name)) for name in names]
    cut = [text if len(text) <= length else f"{text[: length // 2 - 1]}…{text[-length // 2 :]}" for text in texts]
    alike = defaultdict(set)
    for text, short in zip(texts, cut, strict=True):
        alike[short].add(text)
    starts = {short: max(_shared_length(own) - length // 4, 0) for short, own in alike.items()}
    return [
        short if len(alike[short]) == 1 else f"…{text[starts[short] :][: length - 2]}…"
        for text, short in zip(texts, cut, strict=True)
    ]


def _shared_length(texts: Iterable[str]) -> int:
    return next((place for place, letters in enumerate(zip_longest(*texts)) if len(set(letters)) > 1), 0)


def by_reason(reasons: Mapping[str, str]) -> str:
    """Return an indented line for each reason, with the names that it is given for."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return "".join(f"\n  {listed(alike)}: {reason}" for reason, alike in names.items())
