"""Saved state survives what trainers do to it: full state dicts, sharded checkpoints and JSON."""

import copy
import json

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from examples.benchmarks.tools.counting import counting
from tests.optim.rig import Rig, network, structure
from tests.optim.untuned import Run

SETTINGS = [
    ("SPGE", {}, {"bounds": (-0.3, None)}),
    ("AdaSPGE", {}, {"bounds": (-0.3, 0.3)}),
    *(
        ("AdaSPGE", {"scope": scope}, {"pattern": p})
        for scope in ("global", "layer")
        for p in ("2:4", "rows", "columns")
    ),
    ("AdaSPGE", {"scope": "layer"}, {}),
]
every_setting = pytest.mark.parametrize(("kind", "schedule", "options"), SETTINGS, ids=str)
on_and_after_the_ramp = pytest.mark.parametrize("steps", [5, 10])


@every_setting
def test_the_structure_never_changes(kind, schedule, options):
    rig = Rig(kind, schedule=schedule, **options)
    get_state_dict(rig.model, rig.optimizer)  # It takes a step at a rate of 0.
    fresh = structure(rig.state())
    assert all(structure(rig.train(1).state()) == fresh for _ in range(10))
    with counting():  # A device holds its thresholds as tensors.
        rig.train(6)
    assert structure(rig.state()) == fresh


def test_a_list_of_thresholds_is_saved_as_one_and_a_scale_for_each():
    def make():
        rig = Rig("AdaSPGE")
        rig.optimizer = type(rig.optimizer)([layer.weight for layer in rig.model[::2]])
        return rig

    old, new = make(), make()
    old.optimizer.param_groups[0]["threshold"] = [0.1, 0.2]
    old.optimizer.step(old.closure)
    assert old.optimizer.state_dict()["param_groups"][0]["threshold"] == 0.2
    for rig in (old, new.load(old.state())):
        rig.optimizer.step(rig.closure)
    assert old.optimizer.param_groups[0]["threshold"] == [0.1, 0.2]
    assert new.weights().equal(old.weights())


@every_setting
@on_and_after_the_ramp
def test_groups_may_go_through_json(kind, schedule, options, steps):
    old = Rig(kind, schedule=schedule, **options).train(steps)
    state = copy.deepcopy(old.state())
    state["scheduler"] = json.loads(json.dumps(state["scheduler"]))
    state["optimizer"]["param_groups"] = json.loads(json.dumps(state["optimizer"]["param_groups"]))
    new = Rig(kind).load(state)
    assert new.optimizer.state_dict()["param_groups"] == old.optimizer.state_dict()["param_groups"]
    assert new.train(9).weights().equal(old.train(9).weights())


def resumes(make, steps, way, folder=None):
    """Whether a run goes on exactly after a round trip through torch's distributed state dicts."""

    def state(rig):
        model, optimizer = get_state_dict(rig.model, rig.optimizer, options=options)
        return {"model": model, "optimizer": optimizer, "scheduler": rig.scheduler.state_dict()}

    is_full = way in ("full", "broadcast")
    options = StateDictOptions(
        full_state_dict=is_full, broadcast_from_rank0=way == "broadcast", flatten_optimizer_state_dict=way == "flat"
    )
    old, new = make().train(steps), make()
    if is_full:
        loaded = copy.deepcopy(state(old))
    else:
        checkpoint.save(state(old), checkpoint_id=folder)
        checkpoint.load(loaded := state(new), checkpoint_id=folder)
    if way == "broadcast" and dist.get_rank():
        loaded |= {"model": {}, "optimizer": {}}
    set_model_state_dict(new.model, loaded["model"], options=options)
    set_optimizer_state_dict(new.model, new.optimizer, loaded["optimizer"], options=options)
    new.scheduler.load_state_dict(loaded["scheduler"])
    return new.train(7).weights().equal(old.train(7).weights())


@every_setting
@on_and_after_the_ramp
@pytest.mark.parametrize("way", ["full", "sharded", "flat"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_run_resumes_exactly_from_torchs_state_dicts(kind, schedule, options, steps, way, tmp_path):
    assert resumes(lambda: Rig(kind, schedule=schedule, **options), steps, way, tmp_path)


@pytest.mark.parametrize("way", ["full", "sharded"])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_so_does_an_untuned_run(way, tmp_path):
    assert resumes(lambda: Run().schedule(), 25, way, tmp_path)


def on_fsdp(schedule, options, way, folder):
    def make():
        model = fully_shard(network(), mesh=init_device_mesh("cpu", (2,)), reshard_after_forward=True)
        return Rig("AdaSPGE", model=model, schedule=schedule, rows=slice(dist.get_rank(), None, 2), **options)

    return resumes(make, 6, way, folder)


@pytest.mark.parametrize("way", ["full", "broadcast", "sharded"])
@pytest.mark.parametrize(
    ("schedule", "options"),
    [({"scope": "layer"}, {}), ({}, {"pattern": "rows"}), ({}, {"pattern": "columns"})],
    ids=str,
)
def test_it_does_so_under_fsdp(both, schedule, options, way, tmp_path):
    assert both(on_fsdp, schedule, options, way, tmp_path) == [True, True]


def test_saving_changes_nothing():
    with counting():
        rig = Rig("AdaSPGE").train(10)
    before = [dict(own) for own in (*rig.optimizer.state.values(), *rig.optimizer.param_groups)]
    rig.optimizer.state_dict()
    assert torch.is_tensor(before[0]["scale"])
    for own, old in zip((*rig.optimizer.state.values(), *rig.optimizer.param_groups), before, strict=True):
        assert all(own[key] is value for key, value in old.items())
