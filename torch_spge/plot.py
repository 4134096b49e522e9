"""Pictures of fits and of pruned models. Each function draws on `ax`, or on a new figure, and returns the axes."""

import math
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import nn

from ._core.messages import shortened
from .pruning import report
from .regression.solution import Solution

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError("torch_spge.plot needs matplotlib: pip install matplotlib, or torch_spge[plot]") from error

__all__ = ["cv", "path", "sparsity"]

_SIZE = 7.5, 4.5  # Of a new figure, in inches.
_LINE = 0.19  # The height that a name needs, in inches.
_COLUMN_NAME, _LAYER_NAME = 32, 56  # In characters. Longer ones lose their middle.
_COLOURS = [*(f"C{place}" for place in range(10) if place != 7), "black"]  # Of named columns. C7 is the others' grey.
_TALLEST = 24.0  # Inches. A model with more layers than fit has only some named.


def path(solutions: Iterable[Solution], ax: Axes | None = None) -> Axes:
    """Draw the coefficients of `solve_path` against the size. The ten largest columns are named, and the rest grey.

    Each coefficient is multiplied by its column's deviation, so that columns in any units compare. A category's line is
    the deviation of its levels' coefficients over the rows. With several outputs or classes, a line is their root mean
    square.
    """
    fits = sorted(_as_path(solutions), key=lambda fit: len(fit.selected))
    ax, sizes = _axes(ax), [len(fit.selected) for fit in fits]
    effects = [fit._effects for fit in fits if fit._effects is not None]
    is_scaled = len(effects) == len(fits)  # A Solution that an earlier release saved has only its coefficients.
    if not is_scaled:
        effects = [{column: float(fit.x[column]) for column in fit.support.tolist()} for fit in fits]
    lines = {column: [own.get(column, 0.0) for own in effects] for column in sorted(set().union(*effects))}
    columns = sorted(lines, key=lambda column: -np.abs(lines[column]).sum())

    for column in columns[len(_COLOURS) :]:
        ax.plot(sizes, lines[column], color="0.8", linewidth=0.8)
    named, names = [], fits[0]._names
    for column, colour in zip(columns, _COLOURS, strict=False):
        name = str(names[column]) if names else f"x[{column}]"
        named += ax.plot(sizes, lines[column], ".-", color=colour, label=name)
    _name_ends(ax, named)
    label = "Coefficient times the column's deviation" if is_scaled else "Coefficient"
    ax.set(
        xlabel="Columns",
        ylabel=label if fits[0].x.ndim == 1 else f"{label}\n(root mean square over outputs or classes)",
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    if len(columns) > len(named):
        ax.set_title(f"The {len(named)} largest of the {len(columns)} columns on the path are named", fontsize="medium")
    return ax


def cv(solution_or_estimator: Any, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss against the size, from `solve_cv` or a fitted CV estimator, and mark the size returned."""
    sizes, losses, means, returned = _curve(solution_or_estimator)
    ax, folds = _axes(ax), losses.shape[1]
    ax.plot(sizes, means, "o-", markersize=4, label=f"Mean of {folds} folds" if folds > 1 else "One split")
    if folds > 1:
        error, label = losses.std(1, ddof=1) / math.sqrt(folds), "Its standard error"
        if error.min() > np.ptp(means) > 0:  # The folds differ more than the sizes do, as with counts.
            error = (losses - losses[means.argmin()]).std(1, ddof=1) / math.sqrt(folds)
            label = "Standard error of its gap to the best"
        ax.fill_between(sizes, means - error, means + error, alpha=0.2, label=label)
    ax.axvline(returned, color="C1", linestyle="--", label=f"Size returned: {returned}")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    if sizes[-1] > 30:  # Large sizes are tried in growing steps.
        ax.set_xscale("symlog", linthresh=2, linscale=0.5)
        ax.xaxis.set_major_locator(ticker.SymmetricalLogLocator(base=10, linthresh=1, subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xlim(left=sizes[0] - 0.3)
    if means.max() > 10 * means.min() > 0:  # The first few columns would flatten the rest.
        ax.set_yscale("log")
    ax.set(xlabel="Columns", ylabel="Held-out loss")
    ax.legend()
    return ax


def sparsity(model: nn.Module, ax: Axes | None = None) -> Axes:
    """Draw the share of zeros in each layer, as `pruning.report` counts it."""
    zeros = report(model)
    if not zeros.layers:
        raise ValueError(f"model ({type(model).__name__}) has no layer that can be pruned; see pruning.report(model)")
    names = [name.removesuffix(".weight") for name in zeros.layers]
    shares = [1 - nonzeros / shape.numel() if shape.numel() else 0.0 for shape, nonzeros in zeros.layers.values()]
    ax = _axes(ax, min(1.5 + 1.3 * _LINE * len(names), _TALLEST))
    step = math.ceil(len(names) * _LINE / (ax.bbox.height / ax.figure.dpi))
    ax.barh(range(len(names)), shares, height=0.8 if step == 1 else 1.0)
    labels = shortened(names[::step], _LAYER_NAME)
    ax.set_yticks(range(0, len(names), step), labels, fontsize="small", parse_math=False)
    ax.axvline(zeros.sparsity, color="C1", linestyle="--")
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.4, -0.6), xlabel="Zeros")
    ax.set_ylabel("Layer" if step == 1 else f"Layer (1 in {step} is named)")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    others = len(zeros.skipped.keys() - zeros.layers.keys())
    skipped = f"\nOther matrices, which are not pruned: {others}" if others else ""
    ax.set_title(f"Dashed: {zeros.sparsity:.1%} zeros over these layers{skipped}", fontsize="medium")
    return ax


def _axes(ax: Axes | None, height: float = _SIZE[1]) -> Axes:
    if ax is None:
        return pyplot.subplots(figsize=(_SIZE[0], height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}")
    return ax


def _as_path(solutions: Any) -> list[Solution]:
    fits = list(solutions) if isinstance(solutions, Iterable) else []
    if not fits or not all(isinstance(fit, Solution) for fit in fits):
        raise TypeError(f"solutions must be a list of Solutions, as from solve_path; got {reprlib.repr(solutions)}")
    if any(len(fit.x) != len(fits[0].x) or repr(fit._names) != repr(fits[0]._names) for fit in fits):
        raise ValueError("solutions are fits to different columns; draw each table's path on axes of its own")
    return fits


def _curve(source: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the sizes, their (sizes, folds) losses, the means of those, and the size returned."""
    if isinstance(source, Solution) and (held_out := source.cv) is not None:
        sizes, losses, means = (
            part.numpy(force=True) for part in (held_out.sizes, held_out.losses, held_out.mean_losses)
        )
        return sizes, losses, means, held_out.n_nonzero
    if hasattr(source, "cv_losses_"):
        return source.sizes_, source.cv_losses_, source.cv_losses_.mean(1), source.n_nonzero_
    raise ValueError(
        f"solution_or_estimator ({type(source).__name__}) has no held-out losses; pass the result of solve_cv, or a "
        "fitted L0RegressorCV or L0ClassifierCV, which in a pipeline is pipeline[-1]"
    )


def _name_ends(ax: Axes, lines: list[Line2D]) -> None:
    """Write the lines' labels beside the axes, evenly spaced in the order of the ends that they point to."""
    lines = sorted(lines, key=lambda line: np.asarray(line.get_ydata())[-1])
    names = shortened([str(line.get_label()) for line in lines], _COLUMN_NAME)
    for place, (line, name) in enumerate(zip(lines, names, strict=True)):
        colour = line.get_color()
        ax.annotate(
            name,
            tuple(np.asarray(line.get_xydata())[-1]),
            (1.05, (place + 0.5) / len(lines)),
            textcoords="axes fraction",
            color=colour,
            verticalalignment="center",
            parse_math=False,
            arrowprops={"arrowstyle": "-", "color": colour, "linestyle": ":", "linewidth": 0.8, "relpos": (0, 0.5)},
        )
