"""`solve`, `lipschitz` and `predict` on an operator, against the same matrix stored."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from examples.benchmarks.optimizer.operators import PartialDct
from examples.benchmarks.tools.counting import temporary_bytes
from tests.oracles import events, planted, series, support
from torch_spge import TensorBoardLogger, lipschitz, losses, solve, solve_cv, solve_path
from torch_spge.sklearn import L0Regressor

A, b, x = planted(120, 40, 3, noise=0.2)
OPERATOR = aslinearoperator(A)


def bare(matrix=A, **changes):
    return SimpleNamespace(
        **{"shape": matrix.shape, "matvec": matrix.__matmul__, "rmatvec": matrix.T.__matmul__} | changes
    )


NOISE = np.random.default_rng(0).logistic(size=120)
TARGETS = {
    "l1": b,
    "squared": b,
    "huber": b + 50 * (NOISE > 2),
    "censored": b.clip(0),
    "poisson": np.exp(b / 2).round(),
    "logistic": b + NOISE > 0,
    "hinge": b + NOISE > 0,
    losses.QuantileLoss(0.8): b,
}


@pytest.mark.parametrize("loss", TARGETS, ids=str)
def test_each_loss_gives_the_stored_matrixs_fit(loss):
    fit, stored = (solve(own, TARGETS[loss], loss, n_nonzero=3, intercept=True) for own in (OPERATOR, A))
    assert fit.selected == stored.selected == support(x)
    assert fit.converged and not fit.optimal
    assert fit.loss == pytest.approx(stored.loss, rel=0.2 if loss == "huber" else 2e-3)  # Its delta is an estimate.
    np.testing.assert_allclose(fit.x, stored.x, rtol=0.05)
    np.testing.assert_allclose(fit.predict(OPERATOR), fit.predict(A))
    np.testing.assert_allclose(stored.predict(bare(rmatvec=None)), stored.predict(A))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_nonzero": 3, "bounds": (-1.2, np.full(40, 1.2))},
        {"n_nonzero": 3, "sample_weight": np.arange(120) % 4, "offset": np.linspace(0, 0.1, 120)},
        {"n_nonzero": 2, "keep": [0, support(x)[0]], "intercept": True},
        {"n_nonzero": 0, "intercept": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(options):
    fit, stored = (solve(own, b, "squared", **options) for own in (bare(), A))
    assert fit.selected == stored.selected
    assert [*fit.x.tolist(), fit.intercept, fit.loss] == pytest.approx(
        [*stored.x.tolist(), stored.intercept, stored.loss], abs=1e-4
    )
    assert fit.residual < 1e-4


def test_a_complex_target_is_refused_and_not_cast():
    with pytest.raises(ValueError, match="b must be real"):
        solve(A, b + 1j)


def test_an_operator_on_tensors_gets_them_and_keeps_its_dtype(device):
    matrix, target = torch.tensor(A, device=device).float(), torch.tensor(b + 1e6, device=device)
    operator = bare(matrix, dtype=torch.float32, matvec=matrix.mv, rmatvec=matrix.T.mv)
    with torch.inference_mode(), torch.device("meta"):
        fit = solve(operator, target, n_nonzero=3, intercept=True)
        prediction, constant = fit.predict(operator), lipschitz(operator, "l1", target)
    assert {(own.dtype, own.device) for own in (fit.x, prediction)} == {(torch.float32, matrix.device)}
    assert fit.loss == pytest.approx(solve(A, b, n_nonzero=3, intercept=True).loss, rel=2e-3)
    assert constant == pytest.approx(np.linalg.norm(A, 2) ** 2 / 120, rel=2e-3)


def test_an_operator_may_work_in_place_and_nothing_of_the_callers_changes():
    buffer, target, loss = np.empty((120, 1)), b.copy(), losses.L1Loss(mu=0.3)

    def matvec(vector):
        np.matmul(A, vector[:, None], out=buffer)
        vector[:] = np.nan
        return buffer

    assert torch.equal(solve(bare(matvec=matvec), target, loss, n_nonzero=3).x, solve(bare(), b, n_nonzero=3).x)
    assert (target == b).all() and (loss.mu, loss.reduction) == (0.3, "mean")


def test_a_transform_takes_memory_for_a_few_vectors():
    rng, truth, fits = np.random.default_rng(0), np.zeros(8192), []
    operator = PartialDct(rng.permutation(8192)[:2048], 8192)
    truth[rng.choice(8192, 200, replace=False)] = rng.uniform(1, 2, 200)
    target = operator @ truth + rng.normal(0, 0.005, 2048) + 3 * (rng.random(2048) < 0.1)
    assert temporary_bytes(lambda: fits.append(solve(operator, target, n_nonzero=200))) < 40 * 8 * (8192 + 2048)
    assert fits[0].selected == support(truth)


def test_the_logger_and_max_iter(tmp_path):
    with TensorBoardLogger(tmp_path) as logger:
        fit = solve(OPERATOR, b, n_nonzero=3, logger=logger)
    log = events(tmp_path)
    last = [series(log, tag)[-1] for tag in ("loss", "solve/nonzeros", "solve/n_iter", "sparsity/total")]
    assert last == pytest.approx([fit.loss, 3, fit.n_iter, 37 / 40])
    with pytest.warns(RuntimeWarning, match="max_iter=25") as said:
        short = solve(OPERATOR, b, n_nonzero=2, max_iter=25)
    assert (short.converged, short.n_iter, len(short.support)) == (False, 25, 2)
    assert [warning.filename for warning in said] == [__file__]


def nearly(vector):
    return A.T @ vector * np.r_[1.1, np.ones(39)]


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (aslinearoperator(A * 1j), "complex operator"),
        (bare(matvec=lambda vector: A @ vector + 0j), "complex operator"),
        (bare(rmatvec=np.linalg.pinv(A).__matmul__), "not the adjoint"),
        (bare(rmatvec=nearly), "not the adjoint"),
        (bare(matvec=lambda vector: A @ vector + 1), "not the adjoint"),
        (bare(rmatvec=None), "has no rmatvec"),
        (LinearOperator(A.shape, A.__matmul__), "has no rmatvec"),
        (bare(matvec=lambda vector: vector), r"must return 120 values, got shape \(40,\)"),
        (bare(A * np.nan), "NaN"),
        (bare(shape=None), "needs a shape"),
        (bare(dtype=torch.half), "too few digits"),
    ],
)
def test_a_faulty_operator_is_refused(operator, message):
    for call in (lambda: solve(operator, b), lambda: lipschitz(operator, "l1")):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("name", "call"),
    [
        *(
            (name, lambda own={name: value}: solve(OPERATOR, b, **own))
            for name, value in {
                "lam": 0.1,
                "ridge": 0.1,
                "groups": [0] * 40,
                "x0": x,
                "process_group": object(),
            }.items()
        ),
        ("MultinomialLoss", lambda: solve(OPERATOR, b > 0, "multinomial")),
        ("CoxLoss", lambda: solve(OPERATOR, np.ones((120, 2)), "cox")),
        ("b with 2 columns", lambda: solve(OPERATOR, np.ones((120, 2)))),
        ("keep with every column", lambda: solve(OPERATOR, b, keep=range(40))),
        ("solve_path", lambda: solve_path(OPERATOR, b, n_nonzero=[1])),
        ("solve_cv", lambda: solve_cv(OPERATOR, b)),
        ("L0Regressor", lambda: L0Regressor().fit(OPERATOR, b)),
    ],
)
def test_what_needs_a_stored_matrix_is_refused_by_name(name, call):
    with pytest.raises(ValueError, match=f"is an operator.*{name}"):
        call()
