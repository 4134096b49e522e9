"""Two ranks that round differently, and the devices that they may use. Each `on_*` function runs in both."""

import os
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import fields
from importlib import import_module
from unittest.mock import MagicMock, Mock, patch

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

from examples.benchmarks.tools import ranks
from torch_spge import solve, solve_path
from torch_spge.regression import _driver
from torch_spge.regression._data import design
from torch_spge.regression._problem.arguments import Arguments, Request

ROUNDED = {
    *("add", "sub", "mul", "div", "pow", "square", "sqrt", "rsqrt", "reciprocal", "log", "sigmoid", "softplus", "lerp"),
    *("addcmul", "addcdiv", "sum", "norm", "linalg_vector_norm", "matmul", "mm", "bmm", "mv", "addmv", "outer"),
    *("linalg_cholesky_ex", "cholesky_solve", "linalg_solve_triangular", "linalg_solve_ex", "linalg_svd", "randn"),
    *("exp", "_softmax", "_log_softmax", "linalg_eigh", "_linalg_eigh"),
}


class OtherRounding(TorchDispatchMode):
    """Moves each result of arithmetic at random: by a few ulps, or if `is_wild` by up to nine tenths of itself."""

    def __init__(self, is_wild):
        super().__init__()
        self.is_wild, self.rng = is_wild, np.random.default_rng(0)

    @classmethod
    def _should_skip_dynamo(cls):  # Nothing is compiled here, and importing the compiler takes seconds.
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if operation.overloadpacket.__name__.removesuffix("_") in ROUNDED:
            for values in result if isinstance(result, tuple) else [result]:
                if values.is_floating_point():
                    array, error = values.numpy(), 0.9 if self.is_wild else 2 * torch.finfo(values.dtype).eps
                    with np.errstate(over="ignore"):
                        array *= self.rng.uniform(1 - error, 1 + error, array.shape)
        return result


class PlainerSecond(ProcessPoolExecutor):
    """The first call starts a rank's process, so every later rank starts without the CPU's vector instructions."""

    def submit(self, *call):
        future = super().submit(*call)
        os.environ.update(ATEN_CPU_CAPABILITY="default", MKL_CBWR="COMPATIBLE")
        return future


@pytest.fixture(scope="module")
def both():
    with patch.object(ranks, "ProcessPoolExecutor", PlainerSecond), ranks.local_ranks(2, timeout=90) as submit:

        def call(*args):
            with patch.dict(os.environ):
                return [future.result(timeout=100) for future in submit(*args)]

        assert call(torch.backends.cpu.get_cpu_capability)[1] in ("DEFAULT", "NO AVX")
        yield call


def twins(loss, rows=60, columns=24):
    """Each column comes twice, in other units, so every choice between columns is a tie."""
    rng = np.random.default_rng(0)
    half = rng.normal(size=(rows, columns // 2))
    b = half[:, :3].sum(1) + rng.normal(size=rows)
    targets = {"hinge": b > 0, "logistic": b > 0, "censored": b.clip(0), "poisson": b.clip(0).round()}
    targets |= {"multinomial": np.digitize(b, [-1, 1]), "outputs": np.column_stack([b, 9 * b[::-1]])}
    return np.hstack([half, 3 * half]), targets.get(loss, b)


def outcome(A, b, loss, options, cut):
    """Return every field of this rank's Solutions, its warnings, and the last loss."""
    own = slice(cut, None) if dist.get_rank() else slice(cut)
    options = {key: value[own] if key == "sample_weight" else value for key, value in options.items()}
    call = solve_path if isinstance(options.get("n_nonzero"), range) else solve
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = call(A[own], b[own], loss, intercept=True, process_group=dist.group.WORLD, **options)
    fits = fits if call is solve_path else [fits]
    values = [getattr(fit, field.name) for fit in fits for field in fields(fit)]
    plain = [value.tolist() if isinstance(value, torch.Tensor) else value for value in values]
    return repr(plain), [str(warning.message) for warning in caught], fits[-1].loss


def on_other_rounding(is_wild, *case):
    """Return the outcome, and then the columns whose products went into sums over the ranks."""
    columns, block = [], design.Design.block

    def noted_block(self, index, *rest):
        columns.append(index.tolist())
        return block(self, index, *rest)

    # Sparse columns then stay so, as on a large table.
    with (
        patch.object(design.Design, "stays_sparse", lambda self, size: self.is_sparse),
        patch.object(design.Design, "block", noted_block),
        OtherRounding(is_wild) if dist.get_rank() else nullcontext(),
    ):
        return *outcome(*case), columns


def case(name, loss, table=None, **options):
    return pytest.param(*(table or twins(loss)), loss, options, id=f"{loss}-{name}")


def sparse_twins():
    A, b = twins("squared")
    return scipy.sparse.csr_array(A.clip(0)), b


def twins_and_a_far_row():
    A, b = twins("poisson", columns=4)
    A[0, 0] = 1e3
    return A, b


def twins_and_a_category():
    A, b = twins("squared", columns=6)
    kinds = np.arange(len(b)) % 3
    return pd.DataFrame(A, columns=list("uvwxyz")).assign(kind=pd.Categorical(kinds)), b + 2 * kinds


@pytest.mark.parametrize(
    ("A", "b", "loss", "options"),
    [
        case("kicks", "squared", twins("squared", columns=24), n_nonzero=6),
        case("wide", "squared", twins("squared", 12, 90), n_nonzero=2),
        case("regrowth", "squared", twins("squared", 20, 500), n_nonzero=3),
        case("every proposer", "l1", twins("l1", 100, 60), n_nonzero=2, sample_weight=np.ones(100)),
        case("local minima", "censored", twins("censored", 30, 4), n_nonzero=0, keep=[0]),
        case("path", "squared", n_nonzero=range(4)),
        case("no size", "squared", twins("squared", columns=6), sample_weight=np.arange(60) % 4),
        case("heavy rows", "squared", twins("squared", columns=4), sample_weight=1 + 30 * (np.arange(60) < 6)),
        case("far row", "poisson", twins_and_a_far_row()),
        case("price", "squared", twins("squared", columns=6), lam=0.1, ridge=0.01, x0=np.ones(6)),
        case("groups", "squared", n_nonzero=2, groups=np.arange(24) // 2),
        case("sparse", "squared", sparse_twins(), n_nonzero=3, keep=[0, 12]),
        case("warning", "l1", n_nonzero=8, max_iter=5),
        case("bounds", "l1", twins("l1", columns=6), n_nonzero=1, bounds=(-0.3, 0.3)),
        case("dependent", "logistic", twins("logistic", columns=8), n_nonzero=1, keep=[0, 4]),
        case("early", "hinge", n_nonzero=3, max_iter=5),
        case("early", "censored", n_nonzero=3, max_iter=5),
        case("outputs", "squared", twins("outputs", columns=6), ridge=0.01),
        case("early", "multinomial", n_nonzero=3, max_iter=5),
        case("regrown", "poisson", twins("poisson", 30, 60), n_nonzero=2, groups=np.arange(60) // 2),
        case("own delta", "huber", twins("outputs", columns=4), n_nonzero=0, keep=[0]),
    ],
)
def test_a_rank_without_rows_follows_the_first_whatever_it_computes(both, A, b, loss, options):
    # It adds zeros to every sum, so its errors can be large enough to overturn any decision that it took for itself.
    first, second = both(on_other_rounding, True, A, b, loss, options, len(b))
    assert first == second
    assert bool(first[1]) == ("max_iter" in options)


@pytest.mark.parametrize(
    ("A", "b", "loss", "options"),
    [
        case("categories", "squared", twins_and_a_category(), n_nonzero=2),
        case("dependent", "l1", twins("l1", columns=4), n_nonzero=0, keep=[0, 2]),
        case("classes on one rank", "multinomial", (twins("l1", columns=4)[0], np.arange(60) // 20), n_nonzero=1),
    ],
)
def test_ranks_that_round_differently_return_the_same_bits(both, A, b, loss, options):
    first, second = both(on_other_rounding, False, A, b, loss, options, 20)
    assert first == second
    assert first[2] == pytest.approx(solve(A, b, loss, intercept=True, **options).loss)


def test_ranks_with_other_instructions_return_the_same_bits(both):
    first, second = both(outcome, *twins("logistic", columns=8), "logistic", {"n_nonzero": 2, "ridge": 0.1}, 30)
    assert first == second


def on_cox():
    with pytest.raises(ValueError) as error:
        solve(np.eye(3), np.ones((3, 2)), "cox", process_group=dist.group.WORLD)
    return str(error.value)


def test_cox_refuses_ranks(both):
    assert ["its risk sets couple them" in message for message in both(on_cox)] == [True, True]


def on_refusal(backends):
    A, b = twins("l1")
    arguments = Arguments.check(Request(A, b, "l1"))
    arguments.matrix.device = torch.device("cuda:1" if dist.get_rank() else "cpu")
    with (
        patch.object(Arguments, "check", return_value=arguments),
        patch.object(dist, "get_backend_config", return_value=backends),
        patch.object(dist, "all_reduce", side_effect=AssertionError("work began")),
        pytest.raises(ValueError) as error,
    ):
        solve(A, b, process_group=dist.group.WORLD)
    return str(error.value)


@pytest.mark.parametrize(
    ("backends", "message"),
    [
        ("cpu:gloo,cuda:nccl", "A's device must be the same on every rank, got cpu on rank 0 and cuda on rank 1"),
        ("cuda:nccl", "on rank 0: A is on cpu, for which process_group has no backend"),
    ],
)
def test_a_rank_on_the_cpu_is_refused_beside_one_on_a_gpu(both, backends, message):
    first, second = both(on_refusal, backends)
    assert first == second
    assert message in first


def test_ranks_may_have_different_gpus():
    arguments, summaries = Arguments.check(Request(*twins("l1"), "l1")), []
    for device in ("cuda:0", "cuda:1", "cpu"):
        arguments.matrix.device = torch.device(device)
        summaries.append(arguments.shared())
    assert summaries[0] == summaries[1] != summaries[2]


def test_the_ranks_agree_on_the_gpu_that_holds_their_rows():
    A, calls = Mock(torch.Tensor, is_cuda=True), MagicMock()
    calls.ranks.agree.side_effect = InterruptedError
    with (
        patch.object(torch.cuda, "device_of", calls.device_of),
        patch.object(_driver, "GroupRanks", return_value=calls.ranks),
        pytest.raises(InterruptedError),
    ):
        solve(A, None, process_group=object())
    assert [name for name, *_ in calls.mock_calls[:3]] == ["device_of", "device_of().__enter__", "ranks.agree"]
    calls.device_of.assert_called_once_with(A)


@pytest.fixture
def distributed():
    """The benchmark. It imports matplotlib, which the ranks need not wait for when they import this file."""
    return import_module("examples.benchmarks.devices.distributed")


@pytest.mark.parametrize(
    ("device", "gpus", "message"),
    [("cuda", 1, "need a GPU each, and this machine has 1"), ("cuda", 2, "need NCCL"), ("mps", 2, "got 'mps'")],
)
def test_the_benchmark_skips_a_device_that_it_cannot_use(distributed, monkeypatch, capsys, device, gpus, message):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: False)
    distributed.ranks(Namespace(device=device, tiny=True))
    (line,) = capsys.readouterr().out.splitlines()
    assert message in line
    with pytest.raises(ValueError, match=message), ranks.local_ranks(2, device=device):
        pass


def test_the_benchmark_gives_each_rank_a_gpu_and_nccl(distributed, monkeypatch):
    def executor(workers, context, join, arguments):  # It works in this process.
        join(*arguments)
        return nullcontext(Mock(submit=lambda call, *args: call(*args)))

    calls = Mock()
    calls.make_rows.side_effect = InterruptedError
    monkeypatch.setattr(ranks, "ProcessPoolExecutor", executor)
    monkeypatch.setattr(distributed, "make_rows", calls.make_rows)
    with (
        patch.dict(os.environ),
        patch.multiple(torch.cuda, device_count=lambda: 2, set_device=calls.set_device),
        patch.multiple(dist, is_nccl_available=lambda: True, init_process_group=calls.join, get_rank=lambda: 0),
        pytest.raises(InterruptedError),
    ):
        distributed.ranks(Namespace(device="cuda", tiny=True))
    firsts = [(name, args[0]) for name, args, _ in calls.mock_calls[:4]]
    assert firsts == [("set_device", 0), ("join", "nccl"), ("set_device", 1), ("join", "nccl")]
    assert calls.make_rows.call_args.args[-1] == torch.device("cuda")
