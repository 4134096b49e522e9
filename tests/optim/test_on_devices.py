"""What a training step asks of a device: its copies, dtypes, strides and memory."""

import copy
import io
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from examples.benchmarks.tools.counting import counting, temporary_bytes
from tests.optim.rig import Rig, make, network
from torch_spge import (
    AdaSPGE,
    SparsityScheduler,
    TensorBoardLogger,
    lipschitz,
    losses,
    param_groups,
    prox_capped_l1,
    pruning,
    stationarity,
)
from torch_spge._core.devices import to_floats

aten = torch.ops.aten
either = pytest.mark.parametrize("kind", ["SPGE", "AdaSPGE"])


class Operations(TorchDispatchMode):
    """Each operation inside the block, with its arguments and the tensors that it returned."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.seen.append((func, args, kwargs or {}, [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]))
        return result

    def uploads(self):
        """Whether each copy from the host waits."""
        copies = [entry for entry in self.seen if entry[0] is aten._to_copy.default]
        return [not kwargs.get("non_blocking") for _, args, kwargs, (out,) in copies if args[0].is_cpu > out.is_cpu]


class Doubles(TorchFunctionMode):
    """The functions inside the block that give float64 on a device. Apple's have none."""

    def __init__(self):
        super().__init__()
        self.calls, self.found = 0, []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result, self.calls = func(*args, **kwargs or {}), self.calls + 1
        if torch.is_tensor(result) and result.dtype == torch.float64 and not result.is_cpu:
            self.found.append(func)
        return result


@either
@pytest.mark.parametrize("lower", [[-1, -2, -3], torch.tensor([-1.0, -2.0, -3.0]), torch.tensor(-1)], ids=str)
def test_bounds_go_to_the_device_once_and_without_a_wait(kind, lower):
    x = nn.Parameter(torch.ones(3, device="meta"))
    optimizer = make(kind, [x], bounds=(lower, 1), **({"restart": None} if kind == "SPGE" else {}))
    x.grad = torch.ones_like(x)
    for _ in range(2):
        with Operations() as operations:
            for _ in range(3):
                optimizer.step()
        assert operations.uploads() == [False]
        optimizer.load_state_dict(optimizer.state_dict())


@either
def test_bounds_follow_a_model_that_moves_and_their_own_edits(kind, second_device):
    model = nn.Linear(3, 1, bias=False)
    optimizer = make(kind, model.parameters(), bounds=(None, [0.1, 0.2, 0.3]))
    model.to(second_device)
    optimizer.param_groups[0]["params"] = [model.weight]  # The lazy device makes a new parameter.
    for factor in (1, 0.5):
        optimizer.param_groups[0]["bounds"][1].mul_(factor)
        model.weight.data.fill_(5)
        model.weight.grad = torch.zeros_like(model.weight)
        optimizer.step()
        assert model.weight[0].tolist() == pytest.approx([0.1 * factor, 0.2 * factor, 0.3 * factor])


def test_the_prox_takes_bounds_from_the_host(second_device):
    w, bounds = torch.tensor([5.0, -5.0, 0.01]), ([-1, -2, -3], torch.tensor([1, 2, 3]))
    assert prox_capped_l1(w.to(second_device), 0.1, 1.0, bounds=bounds).tolist() == [1, -2, 0]


def test_a_loss_copies_nothing_to_the_device():
    x = torch.ones(3, device="meta")
    with Operations() as operations:
        losses.L1Loss(mu=0.1)(x, x)
    assert operations.uploads() == []


@either
@pytest.mark.filterwarnings("error:TensorBoardLogger")
def test_training_makes_no_float64_on_the_device(kind, second_device, tmp_path):
    with Doubles() as doubles, TensorBoardLogger(tmp_path) as logger:
        bounds = [-1], torch.tensor(1)
        rig = Rig(kind, second_device, bounds=bounds, schedule={"total_steps": 2} if kind == "AdaSPGE" else {})
        for _ in range(2):
            logger.log(rig.train(1).optimizer, rig.scheduler, rig.closure())
        if kind == "SPGE":
            rig.optimizer.step()
            rig.scheduler.step(0.5)
            stationarity(rig.optimizer, rig.closure)
    assert doubles.calls > 100
    assert doubles.found == []


def test_lipschitz_makes_no_float64_on_the_device(second_device):
    A, b, loss = torch.randn(9, 4), torch.rand(9) * 5, losses.CensoredLoss(2)
    with Doubles() as doubles:
        constant = lipschitz(A.to(second_device), loss, b.to(second_device))
    assert doubles.found == []
    assert constant == pytest.approx(loss.curvature(b) * float(torch.linalg.matrix_norm(A, 2)) ** 2 / 9, rel=1e-5)


def test_counts_are_read_exactly(second_device):
    values = torch.tensor(2**24 + 1), torch.tensor(0.5), torch.tensor(3)
    assert to_floats([values[0].to(second_device), values[1].to(second_device), values[2]]) == [2**24 + 1, 0.5, 3]


def convolutions(device, layers=3):
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Conv2d(4, 4, 1 + 2 * (place % 2)) for place in range(layers))).to(device)


def step_on_noise(model, optimizer, scheduler=None):
    generator = torch.Generator().manual_seed(0)
    for param in model.parameters():
        param.grad = torch.empty_like(param).copy_(torch.randn(param.shape, generator=generator))
    optimizer.step()
    if scheduler is not None:
        scheduler.step()


@either
def test_channels_last_changes_no_value(kind, device):
    results = []
    for layout in (torch.contiguous_format, torch.channels_last):
        model = convolutions(device).to(memory_format=layout)
        groups = [{"params": [layer.weight for layer in model], "bounds": (None, torch.rand(4, 1, 1) / 4)}]
        optimizer = make(kind, groups)
        scheduler = SparsityScheduler(optimizer, 0.5, 3) if kind == "AdaSPGE" else None
        with counting() if device.type == "cpu" else nullcontext():  # The paths of a GPU.
            for _ in range(3):
                step_on_noise(model, optimizer, scheduler)
        results.append(model.state_dict())
    torch.testing.assert_close(*results)


@either
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_channels_last_keeps_the_fast_path_of_foreach(kind, dtype):
    def launches(layers):
        model, plain = (convolutions("meta", layers).to(dtype) for _ in range(2))
        model.to(memory_format=torch.channels_last)
        options = {"restart": None} if kind == "SPGE" else {}
        optimizer, saved = (make(kind, param_groups(own), **options) for own in (model, plain))
        step_on_noise(plain, saved)
        optimizer.load_state_dict(saved.state_dict())  # With the usual strides.
        scheduler = SparsityScheduler(optimizer, 0.5, 1, start=0, end=0) if kind == "AdaSPGE" else None
        step_on_noise(model, optimizer)
        with Operations() as operations, counting() as counts:
            optimizer.step()
            scheduler and scheduler.step()
        pairs = [
            pair
            for func, args, *_ in operations.seen
            if func in (aten._foreach_copy_.default, aten._foreach_lerp_.Scalar)
            for pair in zip(*args[:2], strict=True)
        ]
        assert pairs
        assert all(first.stride() == second.stride() for first, second in pairs)
        return counts.launches

    assert launches(4) == launches(12)


@pytest.mark.parametrize("layers", [1, 5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("pattern", [None, "2:4", "1:2", "8:16", "columns"])
def test_the_scheduler_takes_under_16_bytes_a_weight(layers, dtype, pattern):
    model = nn.Sequential(*(nn.Linear(256, 256, device="meta", dtype=dtype) for _ in range(layers)))
    optimizer = AdaSPGE(param_groups(model), pattern=pattern)
    step_on_noise(model, optimizer)
    for scope in ("global", "layer"):
        scheduler = SparsityScheduler(optimizer, 0.5, 2, start=0, end=1, scope=scope)
        for _ in range(2):  # On the ramp, and at its end.
            assert 0.5 < temporary_bytes(scheduler.step) / (layers * 256**2) < 16


@pytest.mark.parametrize("pattern", [None, "2:4", "columns"])
@pytest.mark.parametrize("scope", ["global", "layer"])
def test_layers_on_two_devices_compete_as_on_one(pattern, scope, second_device):
    here = network()
    for layer in here[::2]:
        layer.weight.data = layer.weight.data.round(decimals=1)  # Ties.
    spread = copy.deepcopy(here)
    spread[0].to(second_device)
    for model in (here, spread):
        optimizer = AdaSPGE(param_groups(model), pattern=pattern)
        SparsityScheduler(optimizer, 0.5, 1, start=0, end=0, scope=scope).step()
        torch.save(optimizer.state_dict()["param_groups"], io.BytesIO())
    torch.testing.assert_close(spread.cpu().state_dict(), here.state_dict())
    assert pruning.report(spread).sparsity == pruning.report(here).sparsity


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("pattern", [None, "2:4", "4:16"])
@pytest.mark.filterwarnings("ignore:at a target")
def test_a_gpus_way_to_the_threshold_gives_the_cpus_masks(dtype, pattern):
    results, masks = [], []
    for way in (nullcontext, counting):
        torch.manual_seed(0)
        model = nn.ModuleList(nn.Linear(16, rows, dtype=dtype) for rows in (4, 2048, 3))
        model[2].weight.data *= 1e-3
        optimizer = AdaSPGE(param_groups(model), pattern=pattern, bounds=(-0.1, 0.1))  # The box makes ties.
        scheduler = SparsityScheduler(optimizer, 0.5 if pattern == "2:4" else 0.75, 3)
        with way():
            for _ in range(3):
                step_on_noise(model, optimizer, scheduler)
        assert pruning.report(model).sparsity == scheduler.target
        results.append(model.state_dict())
        masks.append(pruning.masks(model))
    torch.testing.assert_close(*masks)
    torch.testing.assert_close(*results)  # The layers' scales are sums, in another order.
