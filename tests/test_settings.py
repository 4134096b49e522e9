"""Autocast's cache, and settings of the whole process, which every call must leave as it found them."""

import copy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch
from torch import nn

from tests.optim.rig import Rig, network
from tests.oracles import planted
from torch_spge import lipschitz, losses, pruning, solve, solve_cv, solve_path, stationarity
from torch_spge._core.precision import full_precision
from torch_spge._core.settings import ignoring
from torch_spge.sklearn import L0Regressor

backends = torch.backends
WAYS_TO_LOWER = {
    "none": lambda: None,
    "highest": lambda: torch.set_float32_matmul_precision("highest"),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "flag": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "all": lambda: setattr(backends, "fp32_precision", "tf32"),
    "all of cuDNN's": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "products": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "all and products": lambda: [setattr(own, "fp32_precision", "tf32") for own in (backends, backends.cuda.matmul)],
}


def reset_precision():
    torch.set_float32_matmul_precision("highest")
    for own in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
        own.fp32_precision = "none"


@pytest.fixture
def precision():
    reset_precision()
    yield
    reset_precision()


def readings():
    found = [own.fp32_precision for own in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul)]
    for older in (lambda: backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision):
        try:
            found.append(older())
        except RuntimeError:
            found.append("mixed")
    return found


@pytest.mark.filterwarnings("ignore:Please use the new API")
@pytest.mark.parametrize("way", WAYS_TO_LOWER)
def test_tf32_is_off_and_then_just_as_it_was(way, precision):
    def history(interlude):
        reset_precision()
        WAYS_TO_LOWER[way]()
        interlude()
        found = [readings()]
        for parent in (backends, backends.cudnn):  # These show which entries still inherit.
            parent.fp32_precision = "ieee"
            found.append(readings())
        return found

    def compute():
        with full_precision(torch.device("cuda")):
            assert set(readings()[2:4]) <= {"none", "ieee"}
            assert readings()[4:] == [False, "highest"]

    assert history(compute) == history(lambda: None)


def overlap(call):
    """Run `call(pause)` in two threads, so that the first ends while the second is inside. Return both results."""
    inside, may_end = [threading.Event(), threading.Event()], [threading.Event(), threading.Event()]
    with ThreadPoolExecutor(2) as pool:
        futures = []
        for entered, released in zip(inside, may_end, strict=True):
            futures.append(pool.submit(call, lambda a=entered, b=released: (a.set(), b.wait(30))))
            assert entered.wait(30)
        return [(released.set(), future.result())[1] for released, future in zip(may_end, futures, strict=True)]


@pytest.mark.filterwarnings("ignore:Please use the new API")
def test_two_solves_at_once_both_keep_tf32_off(precision):
    def call(pause):
        seen = set()

        class Spy(losses.SquaredLoss):
            def smoothed(self, prediction, target, mu):
                pause()
                seen.add(backends.mkldnn.matmul.fp32_precision)
                return super().smoothed(prediction, target, mu)

        solve(*planted()[:2], Spy(), n_nonzero=1)
        return seen

    torch.set_float32_matmul_precision("high")
    before = readings()
    assert overlap(call) == [{"ieee"}] * 2
    assert readings() == before


@pytest.mark.parametrize("work", [lambda model, x: pruning.prune_model(model, [x], 0.5), pruning.shrink])
def test_two_models_at_once_leave_the_compiler_and_cudnn_on(work):
    graphs = []
    double = torch.compile(lambda x: 2 * x, backend=lambda graph, _: graphs.append(graph) or graph)

    def call(pause):
        model = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4))
        model.register_forward_pre_hook(lambda *_: pause() and None)
        work(model, torch.randn(8, 4))

    overlap(call)
    double(torch.ones(1))
    assert len(graphs) == 1
    assert backends.cudnn.enabled


def test_ignoring_a_warning_keeps_the_filters_of_other_threads():
    with warnings.catch_warnings(record=True) as shown:
        before = list(warnings.filters)
        with ignoring("Ours"):
            warnings.warn("Ours is not shown", stacklevel=1)
            warnings.filterwarnings("always", "Theirs")
        assert (shown, warnings.filters[1:]) == ([], before)
        assert warnings.filters[0][1].pattern == "Theirs"


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_csr, "frame"])
@pytest.mark.filterwarnings("ignore:Sparse ")
def test_autocast_changes_no_regression(layout, device):
    A, b, _ = (torch.tensor(array, device=device).float() for array in planted(120, 8, 2))
    if layout == "frame":
        A = pd.DataFrame(A.cpu().numpy()).assign(site=pd.Categorical([0, 1, 2] * 40)).rename(columns=str)
        b = b.cpu()
    elif layout != torch.strided:
        A = A.to_sparse(layout=layout)
    options = {"loss": "squared", "intercept": True, "sample_weight": (torch.arange(120) % 4).tolist()}

    def results():
        fits = solve(A, b, **options), solve_cv(A, b, cv=2, **options), *solve_path(A, b, n_nonzero=[1], **options)
        model = L0Regressor(n_nonzero=2).fit(A, b)
        return [fit.predict(A) for fit in fits], model.predict(A), lipschitz(A, "l1")

    expected = results()
    with torch.autocast(b.device.type, torch.bfloat16):
        torch.testing.assert_close(results(), expected)


def masked(rig):
    pruning.apply_masks(rig.model, {"0.weight": torch.rand(12, 8) < 0.5})


def stepped_with_zeros_kept(rig):
    optimizer = torch.optim.SGD(rig.model.parameters(), 0.1)
    pruning.keep_zeros(rig.model, optimizer)
    optimizer.step()


WRITERS = {
    "AdaSPGE": lambda rig: rig.optimizer.step(),
    "compiled": lambda rig: torch.compile(rig.optimizer.step, backend="eager")(),
    "SparsityScheduler": lambda rig: rig.scheduler.step(),
    "prune_model": lambda rig: pruning.prune_model(rig.model, [rig.inputs], 0.9),
    "apply_masks": masked,
    "keep_zeros": stepped_with_zeros_kept,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_autocast_sees_what_was_written(writer, device):
    rig = Rig("AdaSPGE", device, schedule={"start": 0, "end": 0})
    rig.closure()
    with torch.autocast(device.type, torch.bfloat16), torch.no_grad():
        before = rig.model(rig.inputs)
        WRITERS[writer](rig)
        after = rig.model(rig.inputs)
    with torch.autocast(device.type, torch.bfloat16):
        assert after.equal(rig.model(rig.inputs))
    assert not after.equal(before)


def test_a_closure_sees_y_under_autocast_and_the_next_pass_x(device):
    def run(cache):
        rig, seen = Rig("SPGE", device, restart=None), []
        with torch.autocast(device.type, torch.bfloat16, cache_enabled=cache):
            for _ in range(5):
                rig.optimizer.step(rig.closure)
                seen.append(stationarity(rig.optimizer, rig.closure))
        return rig.weights(), seen

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


def test_later_layers_are_fitted_to_the_pruned_ones_under_autocast(device):
    def run(cache):
        model, x = network().to(device), torch.randn(64, 8, device=device)
        with torch.autocast(device.type, torch.bfloat16, cache_enabled=cache):
            return pruning.prune_model(model, [x], 0.5).state_dict()

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


def test_shrink_allows_for_the_rounding_of_autocast(device):
    model = nn.Sequential(nn.Linear(8, 32), nn.Sigmoid(), nn.Linear(32, 4)).to(device)
    model[0].weight.data[::2] = 0
    model.register_forward_hook(lambda module, args, output: output.float())  # As accelerate does.
    dense, x = copy.deepcopy(model), torch.randn(16, 8, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        pruning.shrink(model, x)
    assert model[0].out_features == 16
    torch.testing.assert_close(model(x), dense(x), atol=0.01, rtol=0)


@pytest.mark.filterwarnings("ignore:Please use the new API")
def test_shrink_runs_the_model_without_tf32(precision):
    model, seen = network(), set()
    model.register_forward_pre_hook(lambda *_: seen.add((backends.cuda.matmul.allow_tf32, backends.cudnn.enabled)))
    backends.cuda.matmul.allow_tf32 = True
    pruning.shrink(model, torch.randn(4, 8))
    assert seen == {(False, False)}
    assert (backends.cuda.matmul.allow_tf32, backends.cudnn.enabled) == (True, True)
