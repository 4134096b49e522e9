"""Our optimizers and schedulers with the rest of torch.optim, with accelerate, and compiled."""

import warnings
from types import SimpleNamespace

import accelerate
import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.optim.lr_scheduler import ChainedScheduler, ConstantLR, LinearLR, OneCycleLR, SequentialLR

from tests.optim.rig import Rig, network, outranked
from torch_spge import AdaSPGE, SparsityScheduler, param_groups, pruning
from torch_spge.optim._sparse import update

either = pytest.mark.parametrize("kind", ["SPGE", "AdaSPGE"])


def ramp(rig, steps):
    return [pruning.report(rig.train(1).model).sparsity for _ in range(steps)]


def test_the_ramp_starts_at_its_milestone_and_the_warm_up_ends_there():
    def make():
        rig = Rig("AdaSPGE")
        warm_up = LinearLR(rig.optimizer, 0.1, total_iters=3)
        rig.scheduler = SequentialLR(rig.optimizer, [warm_up, rig.scheduler], [3])
        return rig

    rig = make()
    assert ramp(rig, 7) == [0] * 3 + ramp(Rig("AdaSPGE"), 4)
    assert rig.scheduler.get_last_lr() == [0.02] * len(rig.optimizer.param_groups)
    resumed = make().load(rig.state())
    assert resumed.train(8).weights().equal(rig.train(8).weights())
    assert pruning.report(rig.model).sparsity == 0.5


@pytest.mark.parametrize("chained", [False, True])
def test_the_ramp_may_come_first_in_a_sequence(chained):
    rig = Rig("AdaSPGE")
    first = ChainedScheduler([rig.scheduler]) if chained else rig.scheduler
    rig.scheduler = SequentialLR(rig.optimizer, [first, LinearLR(rig.optimizer)], [12])
    assert ramp(rig, 11) == ramp(Rig("AdaSPGE"), 11)


@either
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_hooks_have_the_last_word_on_what_is_loaded(kind, dtype):
    rig, key = Rig(kind, dtype=dtype).train(2), {"SPGE": "previous", "AdaSPGE": "exp_avg"}[kind]
    first, second = rig.model[0].weight, rig.model[2].weight
    third = torch.full_like(rig.optimizer.state[first][key], 1 / 3)

    def unpack(optimizer, given):
        saved = given["packed"]
        return saved | {"state": saved["state"] | {0: saved["state"][0] | {key: third}}}

    def edit(optimizer):
        optimizer.state[second][key] = torch.zeros_like(optimizer.state[second][key])

    rig.optimizer.register_load_state_dict_pre_hook(unpack)
    rig.optimizer.register_load_state_dict_post_hook(edit)
    rig.optimizer.load_state_dict({"packed": rig.optimizer.state_dict()})
    assert rig.optimizer.state[first][key].equal(third)
    assert rig.optimizer.state[first][key].data_ptr() != third.data_ptr()
    assert not rig.optimizer.state[second][key].any()


def test_a_hook_on_saving_gets_plain_thresholds_and_may_return_anything():
    optimizer = Rig("AdaSPGE").optimizer
    optimizer.param_groups[0]["threshold"] = torch.tensor(0.5)  # As on a GPU.
    optimizer.register_state_dict_post_hook(lambda _, state: {"type": type(state["param_groups"][0]["threshold"])})
    assert optimizer.state_dict() == {"type": float}


def test_warnings_point_to_the_caller():
    model = network()
    saved, optimizer = AdaSPGE(param_groups(model, exclude=["2"])).state_dict(), AdaSPGE(param_groups(model))
    with warnings.catch_warnings(record=True, action="always") as shown:
        optimizer.load_state_dict(saved)
        SparsityScheduler(outranked(optimizer, model[2].weight), 0.5, 1, start=0, end=0).step()
    assert [warning.filename for warning in shown] == [__file__] * 2


@pytest.mark.parametrize(
    ("kind", "schedule", "options"),
    [
        ("SPGE", {}, {}),
        ("AdaSPGE", {"scope": "layer"}, {"bounds": (torch.tensor(-0.2), 0.3)}),
        ("AdaSPGE", {}, {"pattern": "rows"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error:Dynamo")
def test_a_compiled_step_settles_while_its_rates_change(kind, schedule, options):
    def run(compile):
        rig, counts = Rig(kind, schedule=schedule, **options), []
        rates = OneCycleLR(rig.optimizer, 0.05, 13)
        step = compile(lambda: (rig.optimizer.step(), rig.scheduler.step(*[1.0] * (kind == "SPGE"))))
        for _ in range(12):
            rig.closure()
            step()
            rates.step()
            counts.append(counter.frame_count)
        return rig.weights(), counts

    torch._dynamo.reset()
    counter = CompileCounter()
    weights, counts = run(lambda step: torch.compile(step, backend=counter))
    torch.testing.assert_close(weights, run(lambda step: step)[0])
    assert counts[2] == counts[7] and counts[8] == counts[-1] < 8  # The mask is held from the ninth step on.
    assert (counter.op_count > 20) == (kind == "AdaSPGE")


@pytest.mark.parametrize("breaks_graph", [False, True])
def test_a_compiled_step_keeps_like_parameters_apart(breaks_graph, monkeypatch):
    """Two experts in channels_last take turns, and then step together."""

    def run(compile):
        torch.manual_seed(0)
        params = [nn.Parameter(torch.randn(2, 4, 2, 2).to(memory_format=torch.channels_last)) for _ in range(2)]
        optimizer = AdaSPGE(params, 0.1, threshold=0.3, pattern="2:4")
        step = compile(optimizer.step)
        for active in ([0], [1], [0], [1], [0, 1]):
            for place, param in enumerate(params):
                param.grad = torch.randn_like(param) if place in active else None
            step()
        return params

    if breaks_graph:
        monkeypatch.setattr(update, "project_", torch.compiler.disable(update.project_))
    torch._dynamo.reset()
    counter = CompileCounter()
    torch.testing.assert_close(run(lambda step: torch.compile(step, backend=counter)), run(lambda step: step))
    assert breaks_graph or counter.frame_count <= 3


@pytest.mark.parametrize(
    ("processes", "accumulation", "chained"), [(1, 1, False), (1, 3, False), (4, 1, False), (4, 3, False), (4, 1, True)]
)
def test_accelerate_follows_the_ramp_of_one_process(processes, accumulation, chained, monkeypatch):
    monkeypatch.setattr(accelerate.scheduler, "AcceleratorState", lambda: SimpleNamespace(num_processes=processes))
    rig, accelerator = Rig("AdaSPGE"), accelerate.Accelerator(cpu=True, gradient_accumulation_steps=accumulation)
    scheduler = ChainedScheduler([ConstantLR(rig.optimizer, 1.0), rig.scheduler]) if chained else rig.scheduler
    model, optimizer, scheduler = accelerator.prepare(rig.model, rig.optimizer, scheduler)
    reached = []
    for _ in range(16 * accumulation):  # Past the end of the run.
        with accelerator.accumulate(model):
            accelerator.backward(rig.loss(model(rig.inputs), rig.targets))
            optimizer.step()
            scheduler.step()
            optimizer.zero_grad()
        reached.append(pruning.report(model).sparsity)
    assert reached[accumulation - 1 :: accumulation] == ramp(Rig("AdaSPGE"), 16)
    assert rig.scheduler.last_epoch == 16


def test_without_accelerate_every_call_counts():
    rig = Rig("AdaSPGE")
    for _ in range(12):
        rig.scheduler.step()
    assert pruning.report(rig.model).sparsity == 0.5
