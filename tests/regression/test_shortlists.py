"""Cross-validation on a large table: few scans, and the fits that it makes without shortlists."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch

from tests.oracles import planted
from tests.regression.problems import KINDS, drawn, problem_of
from torch_spge import solve_cv
from torch_spge.regression import _costs
from torch_spge.regression._data.blocks import RowsInTurn
from torch_spge.regression._data.dense import DenseMatrix
from torch_spge.regression._selection.fold_paths import Grower


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("huber", {"loss": "squared", "sample_weight": np.arange(120) % 4, "keep": [7]}),
        ("huber", {"loss": "l1", "bounds": (-0.5, 9)}),
        ("outputs", {"groups": np.arange(700) // 2, "keep": [699]}),
        ("multinomial", {}),
        ("cox", {"intercept": False}),
    ],
)
def test_shortlists_change_no_fit(kind, options, request):
    A, b = drawn(kind, 120, 700)
    options = {"loss": KINDS[kind], "intercept": True, "n_nonzero": [1, 2, 3, 5], "cv": 2} | options
    plain = solve_cv(A, b, **options)
    request.getfixturevalue("small_is_large")
    with patch.object(Grower, "promising", autospec=True, side_effect=Grower.promising) as scouting:
        listed = solve_cv(A, b, **options)
    assert scouting.call_count >= 4
    assert listed.selected == plain.selected
    torch.testing.assert_close((listed.x, listed.cv.losses), (plain.x, plain.cv.losses), rtol=0.02, atol=0.01)


def test_a_column_that_shows_only_beside_another_is_listed(small_is_large):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 2000))
    signal = A[:, 0].copy()
    A[:, 0] += 1.5 * A[:, 1]  # So column 1 has nothing in common with b.
    assert solve_cv(A, signal + 0.1 * rng.normal(size=300), "squared", n_nonzero=3, cv=3).cv.mean_losses[2] < 0.01


@pytest.mark.parametrize(("columns", "loss"), [(30, "logistic"), (3000, "squared")])
def test_all_paths_share_a_scan(columns, loss, monkeypatch):
    monkeypatch.setattr(_costs, "_CPU", replace(_costs._CPU, small_entries=2**16))  # Each path has a copy in turn.
    A, b, _ = planted(800, columns, 2)
    scans = []
    for sizes in ([1, 2], [1, 2, 3, 4]):
        with patch.object(DenseMatrix, "correlate", autospec=True, side_effect=DenseMatrix.correlate) as scanning:
            solve_cv(A, b > 0 if loss == "logistic" else b, loss, n_nonzero=sizes)
        scans.append(sum(call.args[0].n == columns and len(call.args[1]) >= 10 for call in scanning.call_args_list))
    assert scans == [2, 4]


def test_columns_too_large_to_hold_have_a_copys_products(small_is_large):
    A, b, _ = planted(3000, 9)
    problem = problem_of(A + 5, b, "squared", sample_weight=np.arange(3000) % 3)
    index = problem.terms.index([1, 4, 5, 8])
    pieces, whole = problem.design.uncopied(index), problem.design.block(index)
    x, values = torch.randn(2, 5).double(), torch.rand(2, 2000).double()
    assert isinstance(pieces, RowsInTurn)
    torch.testing.assert_close(*([own.combine(x), own.collect(values), own.gram(values[0])] for own in (pieces, whole)))


def test_a_tall_table_needs_no_copy_for_its_grams(request):
    A, b, _ = planted(1500, 20, 10, noise=3.0)
    plain = solve_cv(A, b, "squared", intercept=True)
    request.getfixturevalue("small_is_large")
    torch.testing.assert_close(solve_cv(A, b, "squared", intercept=True).cv.losses, plain.cv.losses)
