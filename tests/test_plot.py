"""What the pictures show, and that their names fit."""

import pickle
import subprocess
import sys
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.text import Text
from torch import nn

from tests.oracles import planted
from torch_spge import plot, solve, solve_cv, solve_path
from torch_spge.sklearn import L0RegressorCV

LONG = "the price in $ of a square metre of land, less $ paid in tax, in year "


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")


def assert_legible(ax, texts):
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in texts]  # Without the line that an annotation has.
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_path_shows_standardised_coefficients_by_name():
    A, b, _ = planted(n=5)
    frame = pd.DataFrame(A * [1, 10, 100, 1000, 1e4], columns=list("abcde"))
    fits = solve_path(frame, b, "squared", n_nonzero=[5, 0, 2], intercept=True)
    ax = plot.path(fits)
    drawn = pd.DataFrame({line.get_label(): line.get_ydata() for line in ax.lines})[frame.columns]
    np.testing.assert_allclose(drawn, np.array([fits[i].x for i in (1, 2, 0)]) * frame.std(ddof=0).to_numpy())
    assert list(ax.lines[0].get_xdata()) == [0, 2, 5]
    assert [text.get_text() for text in ax.texts] == drawn.iloc[-1].sort_values().index.tolist()


def test_a_wide_path_names_the_largest_legibly():
    A, b, x = planted(n=500)
    ax = plot.path(solve_path(pd.DataFrame(A).add_prefix(LONG), b, "squared", n_nonzero=[1, 4, 15]))
    assert len(ax.texts) == 10 < len(ax.lines)
    assert set(np.flatnonzero(x)) < {int(text.get_text().split()[-1]) for text in ax.texts}
    assert_legible(ax, ax.texts)


def test_a_category_is_one_line():
    town = np.arange(30) % 4
    frame = pd.DataFrame({"town": pd.Categorical(town), "age": np.sin(np.arange(30))})
    ax = plot.path(solve_path(frame, town**2 - frame.age, "squared", n_nonzero=[1, 2], intercept=True))
    ends = {line.get_label(): line.get_ydata()[-1] for line in ax.lines}
    assert ends == pytest.approx({"town": np.std(town**2), "age": -np.std(frame.age)})


def test_long_names_that_differ_in_the_middle_stay_apart():
    A, b, _ = planted(n=4)
    frame = pd.DataFrame(A, columns=[f"{LONG}{year}, {LONG}" for year in range(1990, 1994)])
    ax = plot.path(solve_path(frame, b, "squared", n_nonzero=[4]))
    assert all(any(str(year) in text.get_text() for text in ax.texts) for year in range(1990, 1994))
    assert_legible(ax, ax.texts)


def test_a_solution_of_the_first_release_is_drawn_by_its_coefficients():
    fit = pickle.loads((Path(__file__).parent / "fixtures/format1_solution.pickle").read_bytes())["solution"]
    ax = plot.path([fit])
    drawn = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
    assert drawn == dict(zip(fit.selected, fit.x[fit.support].tolist(), strict=True))
    assert ax.get_ylabel() == "Coefficient"


def test_the_held_out_curve_of_a_solution_and_of_an_estimator():
    A, b, _ = planted()
    fit, model = solve_cv(A, b, "squared"), L0RegressorCV("squared").fit(A, b)
    for source, sizes, losses in [(fit, fit.cv.sizes, fit.cv.losses), (model, model.sizes_, model.cv_losses_)]:
        own = pyplot.subplots()[1]
        assert plot.cv(source, own) is own
        curve, mark = own.lines
        np.testing.assert_allclose(curve.get_data(), [np.asarray(sizes), np.asarray(losses).mean(1)])
        assert mark.get_xdata()[0] == 4


@pytest.mark.parametrize("count", [5, 500])
def test_each_layer_has_a_bar(count):
    model = nn.ModuleDict({f"{LONG}{i}": nn.Linear(4, 1) for i in range(count)})
    with torch.no_grad():
        for i, layer in enumerate(model.values()):
            layer.weight[0, : i % 4] = 0
    ax = plot.sparsity(model)
    assert [bar.get_width() for bar in ax.patches] == [i % 4 / 4 for i in range(count)]
    labels = ax.get_yticklabels()
    assert [int(label.get_text().split()[-1]) for label in labels] == ax.get_yticks().tolist()
    assert len(labels) >= min(count, 40)
    assert_legible(ax, labels)


def test_wrong_inputs_are_named_and_open_no_figure():
    A, b, _ = planted()
    fit = solve(A, b, "squared")
    for draw, source, message in [
        (plot.path, fit, "solutions must be a list of Solutions"),
        (plot.path, [fit, solve(A[:, :5], b, "squared")], "different columns"),
        (plot.cv, fit, "has no held-out losses"),
        (plot.cv, L0RegressorCV(), "fitted L0RegressorCV"),
        (plot.sparsity, nn.ReLU(), "no layer"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            draw(source)
    assert not pyplot.get_fignums()


def test_matplotlib_is_imported_on_first_use_and_named_if_it_is_missing():
    code = "import sys, torch_spge; assert sys.modules.setdefault('matplotlib', None) is None; torch_spge.plot"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(("shifts", "half_widths"), [([0, 0], [1, 0.5]), ([0, 100], [0.5, 0])])
def test_folds_that_differ_more_than_the_sizes_are_compared_with_their_best(shifts, half_widths):
    fitted = SimpleNamespace(sizes_=np.arange(2), cv_losses_=np.array([[5.0, 7], [1, 2]]) + shifts, n_nonzero_=1)
    band = plot.cv(fitted).collections[0].get_paths()[0].vertices
    assert [np.ptp(band[band[:, 0] == size, 1]) / 2 for size in (0, 1)] == pytest.approx(half_widths)
