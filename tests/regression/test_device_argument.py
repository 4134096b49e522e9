"""The `device` argument: A is sent once or streamed, and the results come home."""

import pickle
from collections import defaultdict
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import torch.distributed as dist
from scipy.sparse.linalg import aslinearoperator

from examples.benchmarks.problems.genotypes import LOSSES, Genotypes
from examples.benchmarks.tools import pretend_gpu
from examples.benchmarks.tools.counting import counting
from examples.benchmarks.tools.pretend_gpu import GPU, PretendGpu
from tests.regression.problems import houses
from torch_spge import solve, solve_cv, solve_path
from torch_spge.regression._data.dense import DenseMatrix
from torch_spge.regression._data.sparse import SparseMatrix
from torch_spge.regression._data.stream import StreamedMatrix
from torch_spge.regression._search import memory
from torch_spge.sklearn import L0Classifier, L0ClassifierCV, L0Regressor, L0RegressorCV

pytestmark = pytest.mark.filterwarnings("ignore:Sparse ")

PROBLEM = Genotypes(400, 2000, 3, noise=0.3)
TABLE = PROBLEM.table()
B = PROBLEM.target(TABLE)
TOO_LITTLE = TABLE.nbytes * 1.5  # Enough for a search, but not for A beside it.


@pytest.fixture(params=["pretended", "cuda"])
def card(request):
    """Gives a context in which the GPU has so many bytes free, and which lists the matrices that a solve scans."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")

    @contextmanager
    def with_free(free=8e10):
        scanned, correlate = set(), DenseMatrix.correlate

        def listed(self, vectors):
            scanned.add((type(self), self.device, self.stored_dtype))
            return correlate(self, vectors)

        real = patch.object(memory, "_available", lambda device: free)
        with (
            real if request.param == "cuda" else PretendGpu().card(free),
            patch.object(DenseMatrix, "correlate", listed),
        ):
            yield scanned

    return with_free


def assert_same(there, here, tolerance=1e-4):
    assert (there.x.device, there.support.device, there.x.dtype) == (here.x.device, here.x.device, here.x.dtype)
    assert there.selected == here.selected
    torch.testing.assert_close((there.x, there.intercept), (here.x, here.intercept), atol=tolerance, rtol=0)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_streamed_gives_the_plain_result(loss, card):
    b = PROBLEM.target(TABLE, loss)
    options = {"ridge": 0.01} if loss == "hinge" else {}
    with card(TOO_LITTLE * (2 if loss == "multinomial" else 1)) as scanned:
        there = PROBLEM.solve(TABLE, b, loss, device="cuda", **options)
    assert scanned == {(StreamedMatrix, GPU, torch.int8)}
    assert_same(there, PROBLEM.solve(TABLE.astype(float), b, loss, **options), 1e-2)


FORMS = {
    "int8": lambda: TABLE,
    "bool": lambda: TABLE > 0,
    "uint16": lambda: TABLE.astype(np.uint16),
    "by columns": lambda: np.asfortranarray(TABLE, np.float16),
    "bfloat16": lambda: torch.from_numpy(TABLE).bfloat16(),
    "far means": lambda: TABLE.astype(np.float32) + 3000,
    "big-endian": lambda: TABLE.astype(">i2"),
    "with gaps": lambda: np.repeat(TABLE, 2, axis=1)[:, ::2],
    "frame": lambda: pd.DataFrame(TABLE),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("free", "kind"), [(8e10, DenseMatrix), (TOO_LITTLE, StreamedMatrix)], ids=["sent", "streamed"]
)
def test_each_form_of_a_crosses_in_its_own_dtype(form, free, kind, card, small_is_large):
    A, options = FORMS[form](), {"sample_weight": np.arange(400) % 3, "bounds": (-1, 0.7), "offset": 0.5}
    with card(free) as scanned:
        there = PROBLEM.solve(A, B, device=GPU, **options)
    ((found, device, dtype),) = scanned
    assert (found, device, dtype.itemsize) == (kind, GPU, (A.values if form == "frame" else A).itemsize)
    assert_same(there, PROBLEM.solve(A, B, **options), 1e-2 if form == "far means" else 1e-4)


def test_a_tall_memory_map_is_streamed_and_sampled(card, tmp_path):
    problem = Genotypes(20_000, 400, 2)
    with problem.mapped(tmp_path, np.float32) as A:
        with card(A.nbytes) as scanned:
            there = problem.solve(A, b := problem.target(A), device="cuda")
        assert scanned == {(StreamedMatrix, GPU, torch.float32)}
        assert problem.is_found(there)
        assert_same(there, problem.solve(np.array(A), b))


@pytest.mark.parametrize("options", [{}, {"ridge": 0.0}], ids=str)
def test_a_path_and_a_cross_validation_come_home(options, card, small_is_large):
    A = TABLE.astype(np.float32)
    calls = [
        lambda **on: solve_cv(A, B, "squared", n_nonzero=[2, 3], cv=2, intercept=True, **options, **on),
        lambda **on: solve_path(A, B, "squared", n_nonzero=[1, 3], intercept=True, **options, **on)[1],
    ]
    with card(A.nbytes) as scanned:
        validated, on_path = (call(device="cuda") for call in calls)
        assert {own.device.type for own in vars(validated.cv).values() if torch.is_tensor(own)} == {"cpu"}
    assert (StreamedMatrix, GPU, torch.float32) in scanned
    assert_same(pickle.loads(pickle.dumps(validated)), calls[0]())
    assert_same(on_path, calls[1]())


def test_results_lie_where_a_does_and_b_may_lie_on_either_side(card):
    A, b = torch.from_numpy(TABLE[:, :50]), torch.from_numpy(B)
    with card():
        fits = [PROBLEM.solve(A.to(GPU), b, device="cpu"), PROBLEM.solve(A, b.to(GPU), device=GPU)]
        assert [(fit.x.device.type, fit.support.device.type) for fit in fits] == [("cuda", "cuda"), ("cpu", "cpu")]
        torch.testing.assert_close(fits[0].x.cpu(), fits[1].x)


@pytest.mark.parametrize("model", [L0Regressor, L0RegressorCV, L0Classifier, L0ClassifierCV])
def test_the_estimators_stream_too(model, card):
    A, y = TABLE.astype(np.float64), B > 0 if hasattr(model, "predict_proba") else B
    options = {"n_nonzero": 3} | ({"cv": 2} if model.__name__.endswith("CV") else {})
    with card(A.nbytes) as scanned:
        there = model(device="cuda", **options).fit(A, y)
    assert (StreamedMatrix, GPU, torch.float64) in scanned
    np.testing.assert_allclose(there.predict(A), model(**options).fit(A, y).predict(A), atol=1e-3)


def test_an_estimators_several_fits_send_a_once():
    with PretendGpu().card() as card, counting(card) as counts:
        model = L0Classifier("logistic", n_nonzero=1, device="cuda").fit(TABLE, PROBLEM.target(TABLE, "multinomial"))
    assert len(model.coef_) == 3
    assert 1 <= counts.sent / TABLE.nbytes < 1.5


def test_a_streamed_a_makes_few_trips_and_leaves_little_on_the_device():
    problem, largest = Genotypes(1000, 20_000, 5), []
    A, mark = problem.table(), PretendGpu.mark

    def measured(self, result):
        largest.append(result.untyped_storage().nbytes() if torch.is_tensor(result) else 0)
        return mark(self, result)

    with patch.object(PretendGpu, "mark", measured), PretendGpu().card(A.nbytes) as card, counting(card) as counts:
        fit = problem.solve(A, problem.target(A), device="cuda")
    assert problem.is_found(fit)
    assert 2 < counts.sent / A.nbytes <= 5
    assert max(largest) < A.nbytes / 8


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("share", [0.3, 1.05, 1.4, 1.7])
def test_cuda_does_not_run_out_of_memory_around_the_size_of_a(share):
    problem = Genotypes(10_000, 25_000, 5)
    A = problem.table().astype(np.float32)
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + share * A.nbytes
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        assert problem.is_found(problem.solve(A, problem.target(A), device="cuda"))
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


def test_sparse_tables_and_frames_are_sent_or_refused_by_name(card):
    frame, b = houses()
    A = scipy.sparse.csr_array(TABLE)
    with card(), patch.object(SparseMatrix, "to", autospec=True, side_effect=SparseMatrix.to) as sending:
        fits = PROBLEM.solve(A, B, device="cuda"), solve(frame, b, n_nonzero=2, device="cuda")
    assert sending.call_args_list[0].args[0].stored_dtype == torch.int8
    assert_same(fits[0], PROBLEM.solve(TABLE, B))
    assert_same(fits[1], solve(frame, b, n_nonzero=2))
    with card(1e6), pytest.raises(ValueError, match=r"sparse .* cannot be streamed.* 2\.7 MB.* 1\.0 MB free; pass"):
        PROBLEM.solve(A, B, device="cuda")


@pytest.mark.parametrize("order", "CF")
def test_streaming_through_a_second_device(order, second_device):
    A = np.array(TABLE[:70, :130], order=order)
    matrix, plain = StreamedMatrix(DenseMatrix(A), second_device, room=1), torch.from_numpy(A).double()
    vectors = torch.rand(2, 70, dtype=torch.float64)
    there = vectors.to(second_device)
    found = matrix.correlate(there), matrix.moments(there[0]), matrix.columns(torch.tensor([7, 2]).to(second_device))
    assert len(matrix._tiles(matrix._tile_entries)) > 2
    assert {own.device for own in found} == {second_device}
    expected = vectors @ plain, torch.stack([vectors[0] @ plain, vectors[0] @ plain**2]), plain.T[[7, 2]]
    torch.testing.assert_close([own.cpu().double() for own in found], list(expected))


class RaceDetector(PretendGpu):
    """Fails on a copy that real streams might run before an earlier one of the same memory has ended."""

    def __init__(self):
        super().__init__()
        self.accesses, self.crossings = defaultdict(list), []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ == "copy_":
            actor = self.stream if any(map(self.has, args[:2])) else self.host
            actor.clock |= self.host.clock
            actor.clock[actor] += 1
            for tensor, writes in zip(args, (True, False), strict=False):
                earlier = self.accesses[pretend_gpu.memory(tensor)]
                assert all(actor.clock[other] >= time for other, time, wrote in earlier if wrote or writes), "a race"
                earlier.append((actor, actor.clock[actor], writes))
            if self.has(args[0]) and not self.has(args[1]):
                assert kwargs["non_blocking"] and pretend_gpu.memory(args[1]) in self.pinned
                self.crossings.append(actor.clock.copy())
        return super().__torch_function__(func, types, args, kwargs)


def scan_under(detector):
    with detector.card():
        matrix = StreamedMatrix(DenseMatrix(TABLE[:, :60]), GPU, room=1)
        return matrix.correlate(torch.ones(1, 400).to(GPU)).cpu()


def test_copies_overlap_with_the_products_and_never_race():
    np.testing.assert_array_equal(scan_under(detector := RaceDetector())[0], TABLE[:, :60].sum(0))
    # A tile sets out once the last but one has been read, and so while the last one is.
    assert [clock[detector.stream] for clock in detector.crossings] == [0, 0, 1, 2, 3, 4]


@pytest.mark.parametrize("broken", [(pretend_gpu.Stream, "wait_event"), (pretend_gpu.Event, "synchronize")])
def test_the_detector_sees_a_missing_wait(broken):
    with patch.object(*broken), pytest.raises(AssertionError, match="a race"):
        scan_under(RaceDetector())


@pytest.mark.parametrize("device", ["gpu", "cuda:99", "CUDA", "", "xla", 1.5, ["cuda"]], ids=repr)
def test_a_device_that_is_missing_or_misspelt_is_refused_before_a_is_read(device):
    for call in (solve, solve_cv, lambda *args, **on: solve_path(*args, n_nonzero=[1], **on)):
        with pytest.raises(ValueError, match=r"device=.* cannot be used here \(.+\); .*pass None"):
            call("not even a table", B, device=device)


def test_what_cannot_work_on_a_device_is_refused_by_name(card):
    with pytest.raises(ValueError, match="device='meta' holds no values"):
        solve(TABLE, B, device="meta")
    operator = aslinearoperator(TABLE[:, :5].astype(float))
    with card(), pytest.raises(ValueError, match="A is an operator, and device='cuda' needs a stored matrix"):
        solve(operator, B, device="cuda")


def on_own_rows(device):
    rows = slice(dist.get_rank(), None, 2)
    try:
        return PROBLEM.solve(
            TABLE[rows], B[rows], device=device[dist.get_rank()], process_group=dist.group.WORLD
        ).selected
    except ValueError as error:
        return str(error)


def test_ranks_take_a_device_and_refuse_one_together(both):
    assert both(on_own_rows, ["cpu", None]) == [PROBLEM.truth.nonzero()[0].tolist()] * 2
    assert [text[:44] for text in both(on_own_rows, ["cpu", "gpu"])] == [
        "on rank 1: device='gpu' cannot be used here "
    ] * 2
