import os
import sys
from dataclasses import replace

import pytest
import torch
from hypothesis import HealthCheck, settings
from torch._lazy import ts_backend

from examples.benchmarks.tools.ranks import local_ranks
from torch_spge.regression import _costs

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
torch.set_num_threads(1)  # The tests are small, and run side by side.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # For deterministic mode. It is read as CUDA starts.
# The tests hold a GPU's results to the CPU's tolerances, and cuDNN would round to ten bits.
torch.backends.cudnn.allow_tf32 = False

CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))


def pytest_terminal_summary(terminalreporter, config):
    if "cuda" in config.option.keyword and not torch.cuda.is_available():
        terminalreporter.write_line("torch finds no GPU, so nothing ran on CUDA", yellow=True)


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def lazy():
    """A real second device that needs no hardware."""
    ts_backend.init()
    return torch.device("lazy", 0)


@pytest.fixture(params=["lazy", CUDA])
def second_device(request):
    return request.getfixturevalue("lazy") if request.param == "lazy" else torch.device("cuda", 0)


@pytest.fixture(scope="session")
def both():
    """Runs a call on two ranks, and gives what each returned."""
    with local_ranks(2) as submit:
        yield lambda *call: [future.result(timeout=100) for future in submit(*call)]


@pytest.fixture
def small_is_large(monkeypatch):
    """Makes the solver treat a table of some ten thousand entries as it does one of billions."""
    sizes = {"block_entries": 2**10, "tile_entries": 2**12, "batch_entries": 2**12, "small_entries": 2**13}
    for name in ("_CPU", "_ACCELERATOR"):
        monkeypatch.setattr(_costs, name, replace(getattr(_costs, name), large_entries=2**13, summed_rows=16, **sizes))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps each figure, so a test would see those of whichever ran before it in its process."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
