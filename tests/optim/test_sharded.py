"""Training on two real processes, with parameters sharded in each way. Each `on_*` function runs in both."""

import warnings
from collections import Counter
from functools import cache
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor._dtensor_spec import DTensorSpec, TensorMeta
from torch.profiler import profile

from tests.optim.rig import Rig, make, network
from torch_spge import SPGE, AdaSPGE, MuScheduler, SparsityScheduler, losses, param_groups, pruning, step
from torch_spge._core import private


@cache
def mesh(*shape):
    return init_device_mesh("cpu", shape)


def layers():
    """Odd numbers of rows, of which the last leaves one rank none, and inputs that split inside a block of four."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 5), nn.BatchNorm1d(5), nn.Linear(12, 7), nn.Linear(8, 1), nn.Linear(8, 1))


def sharded(model, shape, placements):
    for module in model:
        for name, param in module.named_parameters():
            own = [Replicate() if getattr(place, "dim", 0) >= param.ndim else place for place in placements]
            setattr(module, name, nn.Parameter(distribute_tensor(param.data, mesh(*shape), own, src_data_rank=None)))
    return model


def give_noise(model, generator):
    for param in model.parameters():
        grad = torch.randn(param.shape, generator=generator)
        if isinstance(param, DTensor):
            grad = distribute_tensor(grad, param.device_mesh, param.placements, src_data_rank=None)
        param.grad = grad


def trained(model, scope, options):
    optimizer, generator = AdaSPGE(param_groups(model), lr=0.05, **options), torch.Generator().manual_seed(0)
    scheduler = SparsityScheduler(optimizer, 0.5, 4, scope=scope)
    for _ in range(4):
        give_noise(model, generator)
        optimizer.step()
        with warnings.catch_warnings(action="ignore"):  # Of layers that are nearly emptied.
            scheduler.step()
    return [(param.full_tensor() if isinstance(param, DTensor) else param).data for param in model.parameters()]


def on_training(shape, placements, scope, options):
    return [param.tolist() for param in trained(sharded(layers(), shape, placements), scope, options)]


LAYOUTS = [((2,), [Shard(0)]), ((2,), [Shard(1)]), ((1, 2), [Replicate(), Shard(0)]), ((2, 1), [Replicate(), Shard(0)])]


@pytest.mark.parametrize(("shape", "placements"), LAYOUTS, ids=str)
@pytest.mark.parametrize(
    ("scope", "options"),
    [
        ("global", {}),
        ("layer", {}),
        *(("global", {"pattern": pattern}) for pattern in ("2:4", "rows", "columns")),
    ],
    ids=str,
)
def test_any_sharding_trains_as_one_process_does(both, shape, placements, scope, options):
    first, second = both(on_training, shape, placements, scope, options)
    assert first == second
    for ours, single in zip(map(torch.tensor, first), trained(layers(), scope, options), strict=True):
        torch.testing.assert_close(ours, single)
        assert (ours == 0).equal(single == 0)


@pytest.mark.parametrize("axis", [0, 1])
def test_ties_across_ranks_leave_the_count_exact(both, axis):
    options = {"bounds": (torch.full((1,), -0.02), 0.02)}
    first, single = both(on_training, (2,), [Shard(axis)], "global", options)[0], trained(layers(), "global", options)
    weights = [(ours, own) for ours, own in zip(map(torch.tensor, first), single, strict=True) if own.ndim == 2]
    assert sum(int((ours == 0).sum()) for ours, _ in weights) == 70
    assert all(ours.any() for ours, _ in weights)
    if axis == 0:  # Then the ranks' order is that of the entries.
        assert all((ours == 0).equal(own == 0) for ours, own in weights)


def on_gathers(pattern):
    model = sharded(layers(), (2,), [Shard(0)])
    optimizer = AdaSPGE(param_groups(model), pattern=pattern, bounds=(torch.full((1,), -9.0), None))
    scheduler = SparsityScheduler(optimizer, 0.5, 2, start=0, end=1)
    give_noise(model, torch.Generator())
    gathers = Counter()
    for _ in range(2):  # On the ramp, and at its end.
        for name, call in (("optimizer", optimizer.step), ("scheduler", scheduler.step)):
            with profile(record_shapes=True) as seen, warnings.catch_warnings(action="ignore"):
                call()
            sizes = [event.input_shapes[0] for event in seen.events() if event.name == "gloo:all_gather"]
            gathers[name] = max([gathers[name], *(torch.Size(size).numel() for size in sizes)])
    return dict(gathers)


@pytest.mark.parametrize(("pattern", "largest"), [(None, 0), ("2:4", 0), ("columns", 0), ("rows", 4)])
def test_nothing_is_gathered_but_the_norms_of_rows(both, pattern, largest):
    assert both(on_gathers, pattern) == [{"optimizer": 0, "scheduler": largest}] * 2


def on_partial_gradients(kind, placement, keeps_zeros):
    found = []
    for is_partial in (True, False):
        model = nn.Linear(2, 2, bias=False)
        model.weight = nn.Parameter(distribute_tensor(torch.tensor([[1.0, 0.0], [2.0, 3.0]]), mesh(2), [placement]))
        optimizer = make(kind, model.parameters())
        if keeps_zeros:
            pruning.keep_zeros(model, optimizer)
        for _ in range(2):
            grad = DTensor.from_local(torch.full((2, 2), 3.0 if dist.get_rank() else -1.0), mesh(2), [Partial()])
            model.weight.grad = grad if is_partial else grad.redistribute(placements=[placement])
            optimizer.step()
        found.append(model.weight.to_local().tolist())
    return found


@pytest.mark.parametrize("kind", ["SPGE", "AdaSPGE"])
@pytest.mark.parametrize(("placement", "keeps_zeros"), [(Replicate(), False), (Shard(0), False), (Replicate(), True)])
def test_partial_gradients_are_added_up(both, kind, placement, keeps_zeros):
    for partial, added in both(on_partial_gradients, kind, placement, keeps_zeros):
        assert partial == added


def on_partial_loss():
    optimizer = SPGE([x := nn.Parameter(torch.ones(1))], 0.1)
    scheduler = MuScheduler(optimizer, losses.L1Loss())
    optimizer.step(x.sum().backward)
    scheduler.step(DTensor.from_local(torch.tensor(1.0 + dist.get_rank()), mesh(2), [Partial()]))
    return scheduler.state_dict()["value"]


def test_a_partial_loss_is_added_up(both):
    assert both(on_partial_loss) == [3, 3]


def on_unlike_rounding():
    """Rank 1 errs grossly in the sum that decides on a restart."""
    rig = Rig("SPGE", schedule={"process_group": dist.group.WORLD})
    overshoot = step.overshoot
    with patch.object(step, "overshoot", lambda *points: overshoot(*points) + 0.001 * dist.get_rank()):
        rig.train(20)
    return rig.weights().tolist(), rig.scheduler.state_dict(), rig.optimizer.param_groups[0]["restarts"]


def test_ranks_restart_together(both):
    first, second = both(on_unlike_rounding)
    assert first == second
    assert first[2] > 0


def on_older_torch():
    unflatten = private.unflatten

    def older(flat, tensors):
        return [part if part.numel() else flat.new_empty(0) for part in unflatten(flat, tensors)]

    with patch.object(private, "unflatten", older):
        return on_training((2,), [Shard(0)], "global", {})


def test_an_empty_shard_keeps_its_shape(both):
    assert both(on_older_torch) == both(on_training, (2,), [Shard(0)], "global", {})


def offloaded(weight):
    """A parameter as CPUOffloadPolicy makes it: on a mesh of GPUs, with its shard on the CPU."""
    with warnings.catch_warnings(action="ignore"):
        gpus = DeviceMesh.from_group(dist.group.WORLD, "cuda")
    spec = DTensorSpec(gpus, (Shard(0),), TensorMeta(weight.shape, weight.stride(), weight.dtype))
    return nn.Parameter(DTensor(weight.chunk(2)[dist.get_rank()].clone(), spec, requires_grad=False))


def on_offload(weight):
    optimizer = AdaSPGE([x := offloaded(weight)])
    with (
        patch.object(dist, "get_backend_config", lambda _: "cuda:nccl"),
        pytest.raises(ValueError, match=r"offloaded.*cuda:nccl.*cpu:gloo"),
    ):
        SparsityScheduler(optimizer, 0.5, 1)
    SparsityScheduler(optimizer, 0.5, 1).step()
    return x.to_local().tolist()


def test_offloaded_shards_need_gloo(both):
    weight = torch.randn(4, 4)
    first, second = both(on_offload, weight)
    single = nn.Parameter(weight.clone())
    SparsityScheduler(AdaSPGE([single]), 0.5, 1).step()
    assert first + second == single.tolist()


def evaluated():
    """A model after a pass with no backward one, which leaves it with gathered copies of its weights."""
    model = fully_shard(network(), mesh=mesh(2))
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model(torch.ones(2, 8))
    assert not isinstance(model[0].weight, DTensor)
    return model, optimizer


def on_gathered_copies():
    for call in (pruning.to_sparse, pruning.shrink, lambda model: pruning.prune_model(model, [torch.ones(4, 8)], 0.5)):
        with pytest.raises(ValueError, match="sharded"):
            call(evaluated()[0])
    assert all(isinstance(param, DTensor) for group in param_groups(evaluated()[0]) for param in group["params"])
    model, optimizer = evaluated()
    pruning.apply_masks(model, {"0.weight": torch.arange(96).view(12, 8) % 2 == 0})
    model(torch.ones(2, 8))
    pruning.keep_zeros(model, optimizer)
    model(torch.ones(2, 8)).sum().backward()
    optimizer.step()
    return int(pruning.masks(model)["0.weight"].sum())


def test_nothing_is_written_to_a_gathered_copy(both):
    assert both(on_gathered_copies) == [48, 48]
