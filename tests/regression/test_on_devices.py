"""Each way through the solver, on a GPU against the CPU."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.tools.pretend_gpu import GPU, PretendGpu
from tests.oracles import events, planted, series
from tests.regression.problems import KINDS, drawn, houses
from torch_spge import TensorBoardLogger, losses, plot, solve, solve_cv, solve_path
from torch_spge.regression._data import design
from torch_spge.regression._search import memory
from torch_spge.sklearn import L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV

pytestmark = pytest.mark.filterwarnings("ignore:Sparse ")


@pytest.fixture(params=["pretended", "cuda"])
def gpu(request):
    if request.param == "pretended":
        with PretendGpu():
            yield GPU
    elif torch.cuda.is_available():
        yield GPU
    else:
        pytest.skip("needs a GPU")


def table(*shape, target=lambda b: b, **options):
    A, b, _ = planted(*shape, **options)
    return torch.tensor(A), torch.tensor(target(b))


def powers():
    t = torch.linspace(1, 2, 60, dtype=torch.float64)
    return torch.stack([t**power for power in range(1, 9)], dim=1), (3 * t).sin()


def sparse():
    A, _, x = planted(200, 80, 3)
    A *= A > 0.5
    return torch.tensor(A).to_sparse_csr(), torch.tensor(A @ x + 0.1 * np.random.default_rng(0).normal(size=200))


GROUPS = [0] * 12 + list(range(1, 29))
PROBLEMS = {
    "every subset, squared": lambda: (*table(60, 10, 3), {"loss": "squared", "n_nonzero": 3}),
    "every subset, l1": lambda: (*table(60, 8, 2), {"n_nonzero": 2, "bounds": ({0: -0.5}, 9)}),
    "no size": lambda: (*table(), {"sample_weight": (1 + np.arange(80) % 3).tolist()}),
    "no size, weighted squares": lambda: (*table(), {"loss": "squared", "sample_weight": 1 + np.arange(80) % 3}),
    "a price": lambda: (*table(), {"loss": "squared", "lam": 0.05, "offset": 1.0}),
    "a far quantile": lambda: (*table(120, 40, 2), {"loss": losses.QuantileLoss(0.9), "n_nonzero": 2}),
    "censored": lambda: (*table(120, 30, 2, target=lambda b: b.clip(0)), {"loss": "censored"}),
    "logistic": lambda: (*table(150, 30, 2, target=lambda b: b > 0, noise=1), {"loss": "logistic", "ridge": 0.01}),
    "hinge": lambda: (*table(150, 12, 2, target=lambda b: b > 0, noise=1), {"loss": "hinge", "n_nonzero": 2}),
    "ill-conditioned": lambda: (*powers(), {"loss": "squared", "n_nonzero": 0, "keep": range(6)}),
    "uneven groups": lambda: (*table(), {"loss": "squared", "n_nonzero": 4, "groups": GROUPS, "x0": [1] * 40}),
    "a size in doubt": lambda: (*table(40, 600, 30), {"loss": "squared", "n_nonzero": 12}),
    "tall": lambda: (*table(20_000, 20, 3), {}),
    "sparse": lambda: (*sparse(), {"n_nonzero": 3, "sample_weight": np.arange(200) % 4}),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_solve(problem, gpu):
    A, b, options = PROBLEMS[problem]()
    with patch.object(
        design.Design, "stays_sparse", lambda self, size: self.is_sparse
    ):  # Sparse columns stay so, as on a large table.
        here, there = (solve(A.to(on), b.to(on), intercept=True, **options) for on in ("cpu", gpu))
    assert {there.x.device, there.support.device, there.predict(A.to(gpu)).device} == {gpu}
    if problem == "a size in doubt":  # Rounding may lead to another subset.
        assert there.loss < 2 * here.loss
    else:
        assert (there.selected, there.optimal) == (here.selected, here.optimal)
        assert there.loss == pytest.approx(here.loss, rel=1e-3)
    assert str(there).count("\n") == len(there.selected) + 2


def test_robust_outputs_with_a_delta_each(gpu):
    A, B = map(torch.tensor, drawn("robust outputs", 60, 3))
    here, there = (
        solve(A.to(on), B[:, :2].to(on), "huber", n_nonzero=0, keep=[0], intercept=True) for on in ("cpu", gpu)
    )
    torch.testing.assert_close((there.x.cpu(), there.intercept.cpu()), (here.x, here.intercept), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["outputs", "poisson", "multinomial", "cox"])
def test_each_kind_of_target(kind, gpu):
    A, b = map(torch.tensor, drawn(kind, 80, 6, strength=0.5))
    options = {"loss": KINDS[kind], "intercept": kind != "cox", "bounds": (-0.4, 9)}
    for call, own in ((solve, {}), (solve_cv, {"cv": 2, "n_nonzero": [2]})):
        here, there = (call(A.to(on), b.to(on), **options, **own) for on in ("cpu", gpu))
        assert {there.x.device, there.predict(A.to(gpu)).device} == {gpu}
        assert (there.selected, there.loss) == (here.selected, pytest.approx(here.loss, rel=1e-3))
        assert str(there).count("\n") == str(here).count("\n")


# What CUDA refuses in deterministic mode, by PyTorch's list, beside a running sum of floats.
NOT_DETERMINISTIC = {
    "median.dim",
    "nanmedian.dim",
    "kthvalue.default",
    "histc.default",
    "bincount.default",
    "put_.default",
}


class Refusing(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func.__name__ not in NOT_DETERMINISTIC
        assert not (func.__name__.startswith("cumsum") and args[0].is_floating_point())
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("problem", ["every subset, l1", "no size", "a far quantile", "uneven groups", "sparse"])
def test_deterministic_mode_would_refuse_nothing(problem):
    A, b, options = PROBLEMS[problem]()
    with Refusing():
        solve(A, b, intercept=True, **options)


@pytest.mark.parametrize("kind", ["multinomial", "cox"])
def test_deterministic_mode_would_refuse_no_coupled_loss(kind):
    with Refusing():
        solve(*drawn(kind, 40, 4), kind, n_nonzero=2)


def test_a_path_with_its_picture_and_log(gpu, tmp_path):
    A, b = table()
    with TensorBoardLogger(tmp_path) as logger:
        path = solve_path(A.to(gpu), b.to(gpu), "squared", n_nonzero=range(5), logger=logger)
    expected = [fit.loss for fit in solve_path(A, b, "squared", n_nonzero=range(5))]
    assert [fit.loss for fit in path] == pytest.approx(expected)
    assert series(events(tmp_path), "solve/nonzeros")[-1] == 4
    assert len(plot.path(path).lines) >= 4


@pytest.mark.parametrize("loss", ["squared", "l1", "logistic"])
@pytest.mark.parametrize(
    "options", [{"cv": 2}, {"cv": np.arange(80) % 2, "ridge": 0, "n_nonzero": 3}], ids=["", "plain"]
)
def test_solve_cv_with_its_picture_and_log(loss, options, gpu, tmp_path):
    A, b = table(80, 20, 12, noise=1.0, target=(lambda b: b > 0) if loss == "logistic" else lambda b: b)
    with TensorBoardLogger(tmp_path) as logger:
        there = solve_cv(A.to(gpu), b.to(gpu), loss, intercept=True, logger=logger, **options)
    assert there.loss == pytest.approx(solve_cv(A, b, loss, intercept=True, **options).loss, rel=0.05)
    assert series(events(tmp_path), "cv/loss") == pytest.approx(there.cv.mean_losses.tolist())
    assert plot.cv(there).lines
    assert "folds" in str(there)


@pytest.mark.parametrize(
    "model",
    [L0Regressor(), L0RegressorCV("squared", cv=2), L0Classifier(class_weight="balanced"), L0ClassifierCV(cv=2)],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("stays_sparse", [False, True])
def test_estimators_on_a_frame_with_categories(model, stays_sparse, gpu):
    frame, b = houses()
    y = b > np.median(b) if hasattr(model, "predict_proba") else b
    with patch.object(design.Design, "stays_sparse", lambda self, size: stays_sparse and self.is_sparse):
        scores = [model.set_params(device=on).fit(frame, y).score(frame, y) for on in (None, gpu)]
    assert scores[1] == pytest.approx(scores[0], abs=0.02)


def test_a_size_beyond_the_gpus_memory_is_refused(gpu, monkeypatch):
    if not torch.cuda.is_available():
        monkeypatch.setattr(memory, "_available", lambda device: 8e10)
    places = torch.arange(200_000).expand(2, -1)
    A = torch.sparse_coo_tensor(places, torch.ones(200_000), check_invariants=True).to(gpu)
    with pytest.raises(ValueError, match="and cuda:0 has"):
        solve(A, places[0].to(gpu), "squared", n_nonzero=150_000)


def test_the_pretence_is_as_strict_as_a_gpu(gpu):
    there = torch.ones(2).to(gpu)
    for mistake in (lambda: there + torch.ones(2), there.numpy, lambda: torch.ones(2)[there.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    assert (there[torch.tensor([0])] * torch.tensor(2)).cpu().numpy() == 2
