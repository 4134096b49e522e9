"""The progress bar of long work."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from . import checks, sharding

_DELAY = 1.0  # Seconds before a bar appears under `progress=None`.


def checked_progress(progress: bool | None) -> bool | None:
    """Return the `progress` argument of a public call."""
    return checks.choice("progress", progress, (None, True, False))


@contextmanager
def progress_bar(progress: bool | None, description: str, unit: str, total: int | None = None) -> Iterator[tqdm | None]:
    """Yield a bar, or None where none is wanted. `progress=None` wants one for slow work on a terminal."""
    automatic = progress is None and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not ((progress or automatic) and sharding.is_first_rank()):
        yield None
        return
    delay = _DELAY if automatic else 0.0
    with tqdm(desc=description, unit=unit, total=total, delay=delay, leave=not automatic, miniters=0) as bar:
        yield bar
