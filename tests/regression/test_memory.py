"""What cannot fit in the free memory is refused at once, and what grows fast is done in parts."""

import resource
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch

from examples.benchmarks.tools.counting import counting, temporary_bytes
from tests.regression.problems import drawn, problem_of
from torch_spge import solve, solve_cv, solve_path
from torch_spge._core import free_memory
from torch_spge.regression import _costs
from torch_spge.regression._data import design
from torch_spge.regression._data.blocks import DenseBlock
from torch_spge.regression._data.dense import DenseMatrix
from torch_spge.regression._search import memory
from torch_spge.regression._selection.survey import Survey
from torch_spge.sklearn import L0Classifier


@pytest.mark.parametrize(("reserved", "share", "free"), [(70, 1.0, 10), (75, 1.0, 10), (70, 0.9, 2), (70, 0.5, 0)])
def test_a_gpu_has_free_what_is_unused_or_cached(reserved, share, free):
    answers = {
        "mem_get_info": lambda _: (80 - reserved, 80),
        "memory_allocated": lambda _: 70,
        "memory_reserved": lambda _: reserved,
        "get_per_process_memory_fraction": lambda _: share,
    }
    with patch.multiple(torch.cuda, **answers):
        assert free_memory.free_memory(torch.device("cuda", 0)) == free


def test_the_free_memory_is_known(device):
    assert 1e8 < free_memory.free_memory(device) < 1e14


def test_a_containers_limit_counts_less_what_it_holds(tmp_path, monkeypatch):
    limit, statistics = tmp_path / "max", tmp_path / "stat"
    monkeypatch.setattr(free_memory, "_CONTAINERS", [(limit, statistics, "anon")])
    statistics.write_text("anon_thp 5\nanon 300\nfile 600\n")
    limit.write_text("1000\n")
    assert free_memory.free_memory(torch.device("cpu")) == 700
    limit.write_text("max\n")
    assert free_memory.free_memory(torch.device("cpu")) > 1e8


def test_a_limit_on_addresses_counts_less_those_in_use():
    with patch.object(resource, "getrlimit", return_value=(10**8, -1)):  # Torch alone takes more.
        assert free_memory.free_memory(torch.device("cpu")) < 10**8


VAST = np.broadcast_to(np.int8(1), (200_000, 500_000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: solve(VAST, b, n_nonzero=5000), r"n_nonzero=5000 would need about 35\.3 GB.* at most 1,2\d\d nonz"),
        (lambda b: solve_path(VAST, b, n_nonzero=[1, 5000]), "n_nonzero=5000 would need"),
        (lambda b: solve_cv(VAST, b, n_nonzero=5000), "n_nonzero=5000 would need"),
        (lambda b: solve_cv(VAST, b, cv=120), "fewer folds"),
        (lambda b: solve(VAST, b, keep=range(5000)), "or kept columns"),
        (lambda b: solve(VAST, b, n_nonzero=1, groups=np.arange(500_000) // 5000), "1 would need.*; pass smaller gr"),
        (
            lambda b: solve(VAST, b, "multinomial", n_nonzero=1),
            r"200,000 classes would need about [\d,.]+ GB.*fewer cl",
        ),
        (lambda b: solve_cv(VAST, b, "multinomial"), "200,000 classes"),
        (lambda b: solve(VAST[:, :9], b % 5000, "multinomial"), "5,000 classes"),
        (lambda b: L0Classifier("multinomial").fit(VAST[:, :9], b % 5000), "5,000 classes"),
    ],
)
def test_a_request_that_cannot_fit_is_refused_before_a_is_read(call, message, monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda device: 8e9)
    monkeypatch.setattr(DenseMatrix, "moments", lambda *_: pytest.fail("A was read"))
    with pytest.raises(ValueError, match=message):
        call(np.arange(200_000))


def test_a_sparse_path_that_cannot_fit_is_refused_before_its_first_size(monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda device: 8e9)
    monkeypatch.setattr(Survey, "grow", lambda *_: pytest.fail("the paths grew"))
    with pytest.raises(ValueError, match="a path to 15,000 nonzeros would need"):
        solve_cv(scipy.sparse.eye_array(20_000, format="csc"), np.arange(20_000), "squared", n_nonzero=15_000)


def test_a_search_that_outgrows_the_device_says_what_to_do():
    with (
        patch.object(DenseMatrix, "correlate", side_effect=torch.OutOfMemoryError),
        pytest.raises(torch.OutOfMemoryError, match=r"The search outgrew cpu\. Free some"),
    ):
        solve(torch.randn(50, 200), torch.randn(50), n_nonzero=5)


@pytest.mark.parametrize("classes", [3, 12, 30])
@pytest.mark.parametrize("stays_sparse", [False, True])
def test_the_hessian_of_classes_in_parts_is_autograds(classes, stays_sparse, small_is_large, monkeypatch):
    monkeypatch.setattr(design.Design, "stays_sparse", lambda *_: stays_sparse)
    A, _ = drawn("multinomial", 300, 4)
    problem = problem_of(
        scipy.sparse.csc_array(A), np.arange(300) % classes, "multinomial", sample_weight=1 + A[:, 3] ** 2
    )
    family, columns = problem.family, problem.design.columns(problem.terms.index([1, 2]))
    x = torch.randn(2, classes, 3, dtype=torch.float64)
    found = family.hessian(x @ columns, family.derivatives(x @ columns, 1.0).curvature, problem.gather([1, 2]).block)
    weights = family.target * problem.rows.shares
    expected = torch.autograd.functional.hessian(lambda own: -((own @ columns).log_softmax(0) * weights).sum(), x[1])
    torch.testing.assert_close(found[1], expected.reshape(3 * classes, -1))


def test_many_classes_take_no_weight_for_each_pair():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(1200, 3)), np.arange(1200) % 200
    A[:, 1] += b / 50
    problem = problem_of(A, b, "multinomial")
    score = problem.origin().score[None]
    parts = score, problem.family.derivatives(score, 1.0).curvature, problem.gather([1]).block
    assert temporary_bytes(lambda: problem.family.hessian(*parts)) < 8 * 1200 * 200**2 / 20


def test_a_sparse_gram_is_cut_by_its_count_of_products(monkeypatch):
    monkeypatch.setattr(design.Design, "stays_sparse", lambda *_: True)
    monkeypatch.setattr(_costs, "_CPU", replace(_costs._CPU, sparse_products=500))
    A, b = drawn("huber", 300, 8)
    A *= A > -0.5
    sparse, weights = problem_of(scipy.sparse.csc_array(A), b, "l1"), torch.rand(300, dtype=torch.float64)
    with patch("torch.sparse.mm", side_effect=torch.sparse.mm) as multiply:
        gram = sparse.gather(range(8)).block.gram(weights)
    assert max(call.args[0]._indices()[1].bincount().square().sum() for call in multiply.call_args_list) <= 500 + 8**2
    columns = sparse.design.columns(sparse.terms.index(range(8)))
    torch.testing.assert_close(gram, columns * weights @ columns.T)


def test_a_gpu_reads_a_once_for_its_moments_and_makes_few_launches_for_grams():
    A = torch.empty(20_000, 100_000, device="meta")
    with counting() as counts:
        DenseMatrix(A).moments(None)
    assert counts.moved < 1.1 * A.nbytes
    columns, weights = (torch.empty(1, size, 100_000, dtype=torch.float64, device="meta") for size in (51, 55))
    with counting() as counts:
        DenseBlock(columns).grams(weights)
    assert counts.launches < 100
