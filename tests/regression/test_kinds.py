"""Each kind of target with all that `solve` offers."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.oracles import events, series
from tests.regression.problems import KINDS, TRUTH, drawn
from torch_spge import TensorBoardLogger, plot, solve, solve_cv, solve_path
from torch_spge.regression._data import design


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def options_of(kind):
    return {"loss": KINDS[kind], "intercept": kind != "cox"}


def test_the_size_is_found_and_noise_has_none(kind, device):
    for strength, truth in ((1.0, TRUTH), (0.0, [])):
        A, b = drawn(kind, 200, 60 if truth else 12, strength=strength)
        fit = solve(torch.tensor(A, dtype=torch.float32, device=device), b, **options_of(kind))
        assert (fit.selected, fit.x.dtype, fit.x.device.type) == (truth, torch.float32, device.type)


def test_a_tall_table_is_searched_on_a_sample(kind):
    assert solve(*drawn(kind, 8200, 50), n_nonzero=3, **options_of(kind)).selected == TRUTH


def test_groups_kept_columns_bounds_and_a_start(kind):
    A, b = drawn(kind, 200, 8)
    options = options_of(kind) | {
        "n_nonzero": 2,
        "groups": [0, 0, 1, 1, 2, 2, 3, 4],
        "keep": [7],
        "bounds": (-0.4, 0.5),
    }
    fit = solve(A, b, **options)
    assert fit.selected == [0, 1, 2, 3, 7]
    assert fit.x.min() == -0.4 and fit.x.max() == 0.5
    assert solve(A, b, x0=fit.x, **options).loss == pytest.approx(fit.loss)


def test_sparse_columns_and_categories_give_what_dense_indicators_do(kind, monkeypatch):
    A, b = drawn(kind, 150, 4)
    levels = np.digitize(A[:, 0], [-0.5, 0.5])
    dense = np.column_stack([np.eye(3)[levels], A[:, 1:].clip(0)])
    frame = pd.DataFrame(dense[:, 3:]).assign(level=pd.Categorical(levels))
    options = options_of(kind) | {"n_nonzero": 3, "sample_weight": np.arange(150) % 3}
    expected = solve(dense, b, groups=[0, 0, 0, 1, 2, 3], **options)
    monkeypatch.setattr(design.Design, "stays_sparse", lambda self, size: self.is_sparse)
    fit = solve(frame, b, **options)
    assert (fit.selected, fit.loss) == ([0, 1, "level"], pytest.approx(expected.loss, rel=1e-3))
    sparse = solve(scipy.sparse.csr_array(dense), b, groups=[0, 0, 0, 1, 2, 3], **options)
    assert sparse.loss == pytest.approx(expected.loss, rel=1e-3)


def test_a_path_with_its_log_and_picture(kind, tmp_path):
    A, b = drawn(kind, 200, 8)
    with TensorBoardLogger(tmp_path) as logger:
        path = solve_path(A, b, n_nonzero=range(5), logger=logger, **options_of(kind))
    assert [len(fit.selected) for fit in path] == list(range(5))
    assert path[3].selected == TRUTH
    assert (np.diff([fit.loss for fit in path]) < 0).all()
    log = events(tmp_path)
    assert (series(log, "loss")[-1], series(log, "solve/nonzeros")[-1]) == (pytest.approx(path[-1].loss), 4)
    assert {line.get_label() for line in plot.path(path).lines} >= {f"x[{column}]" for column in TRUTH}


@pytest.mark.parametrize("options", [{}, {"ridge": 0.01, "n_nonzero": 3}], ids=["", "a given ridge"])
def test_cross_validation_finds_a_clear_truth(kind, options):
    fit = solve_cv(*drawn(kind, 200, 8), cv=2, **options, **options_of(kind))
    assert fit.selected == TRUTH
    assert fit.cv.mean_losses[fit.cv.sizes == 3] < fit.cv.mean_losses[0]


def test_a_projection_keeps_its_box_and_beats_no_columns(kind):
    A, b = drawn(kind, 150, 3, strength=0.5)
    A = A.repeat(4, axis=1) + np.random.default_rng(1).normal(size=(150, 12))  # No few of these are the truth.
    options = options_of(kind) | {"sample_weight": 1 + np.arange(150) % 2}
    fit = solve_cv(A, b, cv=2, bounds=(-0.05, 0.1), **options)
    assert len(fit.selected) > 3
    assert fit.x.min() >= -0.05 and fit.x.max() <= 0.1
    assert fit.loss < solve(A, b, n_nonzero=0, **options).loss
