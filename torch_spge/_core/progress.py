"""The progress bar of long work."""

import sys
from typing import Any

from tqdm import tqdm

from . import checks, sharding

_PATIENCE = 1.0  # Seconds before a bar appears unasked.


def progress_bar(progress: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """Return a tqdm bar, or None where none is wanted. `progress=None` wants one for slow work on a terminal."""
    checks.choice("progress", progress, (None, True, False))
    terminal = progress is None and getattr(sys.stderr, "isatty", bool)()
    if not ((progress or terminal) and sharding.is_first_rank()):
        return None
    return tqdm(desc=description, unit=unit, total=total, delay=_PATIENCE * terminal, leave=not terminal, miniters=0)
