"""Why a matrix stays dense, and telling the user so."""

import re
import warnings
from dataclasses import dataclass

from ..._core.messages import by_reason
from .storage import Scripted, Storage, nonzeros_of

EMBEDDING = "it is an embedding, or tied to one"
TABLE = "it is a table of positions or tokens"
ROUTER = "it is taken for a router of experts"
EXCLUDED = "exclude names it"
ADAPTER = "it is a LoRA or like adapter, whose merge fills zeros in; merge first, or call apply_masks after"
STILL_DENSE = (
    "it is still dense, as when it is excluded, frozen, an output layer, reached by no batch, or the others were "
    "pruned instead"
)
DELIBERATE = EMBEDDING, TABLE, ROUTER, EXCLUDED  # These reasons need no warning.

_TABLE_NAMES = re.compile(r"(emb|embed|embeddings?|positions|tokens?|bias_table)$")
_SIGNIFICANT_SHARE = 0.05  # The biases and scales that models keep in two or more dimensions come to less than this.


@dataclass(frozen=True)
class Skipped:
    """A matrix that stays dense."""

    name: str
    storage: Storage
    reason: str


def unknown_kind(storage: Storage) -> str:
    """Return the reason for a parameter that no adapter knows."""
    if _TABLE_NAMES.search(storage.name):
        return TABLE
    holder = type(storage.module).__name__
    return f"it is a parameter of {holder}, and no known layer's weight; use an nn.Linear for it, or exclude it"


def warn_of_scripted(caller: str, left: list[Skipped], more: str = "") -> None:
    """Warn that `caller` ignores the zeros in TorchScript modules, and add the text `more` to the same warning."""
    scripted = [matrix for matrix in left if isinstance(matrix.storage, Scripted)]
    reasons = {each.name: each.reason for each in scripted if not nonzeros_of(each.name, each.storage).all()}
    own = f"{caller} leaves out the zeros of:{by_reason(reasons)}" if reasons else ""
    if own or more:
        warnings.warn(f"{own}\n{more}".strip(), stacklevel=3)


def skipped_message(caller: str, pruned: int, left: list[Skipped], failed: list[Skipped]) -> str | None:
    """Return a warning if a layer failed, or if a significant share of the weights stays dense.

    Args:
        caller: The name of the public function.
        pruned: The number of weights in the layers that are pruned.
        left: The matrices that the inventory has skipped.
        failed: The layers that could not be pruned.
    """

    def size(matrices: list[Skipped]) -> int:
        return sum(matrix.storage.parameter.numel() for matrix in matrices)

    total = pruned + size(failed) + size([matrix for matrix in left if matrix.reason != EMBEDDING])
    unwanted = [matrix for matrix in left if matrix.reason not in DELIBERATE]
    reported = failed + unwanted if size(unwanted) > _SIGNIFICANT_SHARE * total else failed
    lines = by_reason({matrix.name: matrix.reason for matrix in reported})
    return f"{caller} leaves {size(reported) / total:.1%} of the weights dense:{lines}" if reported else None
