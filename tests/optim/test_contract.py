"""What PyTorch and its trainers assume of any optimizer."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import nn

from tests.optim.rig import Rig, make
from torch_spge import MuScheduler

pytestmark = pytest.mark.parametrize("kind", ["SPGE", "AdaSPGE"])


def parameter(*values, **options):
    return nn.Parameter(torch.tensor(values, **options))


def test_keys_of_a_group(kind):
    optimizer = make(kind, [{"params": [parameter(1.0)], "name": "a", "initial_lr": 1, "weight_decay": 0.0}])
    for key in ("lamda", "lambda", "bound") if kind == "SPGE" else ("treshold", "beta", "Sparse", "patern"):
        with pytest.raises(ValueError, match=f"{key!r}; did you mean"):
            optimizer.add_param_group({"params": [parameter(1.0)], key: 1})
    with pytest.raises(ValueError, match="lr"):
        optimizer.add_param_group({"params": [parameter(1.0)], "lr": -1})
    assert len(optimizer.param_groups) == 1


def test_weight_decay_is_applied_or_refused(kind):
    group = {"params": [x := parameter(1.0)], "weight_decay": 0.5}
    if kind == "SPGE":
        with pytest.raises(ValueError, match="weight_decay"):
            make(kind, [group])
    else:
        make(kind, [group]).step(lambda: (0 * x).backward())
        assert x.item() == pytest.approx(0.99)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.filterwarnings("error::FutureWarning")
def test_resuming_is_bit_exact(kind, dtype, device):
    options = {"device": device, "dtype": dtype, "lr": np.float64(0.05), "bounds": (np.float32(-1), torch.tensor(0.3))}
    whole, file = Rig(kind, **options).train(5), io.BytesIO()
    torch.save(whole.state(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True, map_location="cpu")
    whole.train(9)
    for _ in range(2):  # The second load shows that the first did not write to the dict.
        assert torch.equal(Rig(kind, device, dtype).load(state).train(9).weights(), whole.weights())


def test_deepcopy_goes_on_alike(kind):
    rig = Rig(kind).train(4)
    assert torch.equal(copy.deepcopy(rig).train(6).weights(), rig.train(6).weights())


def test_foreign_or_later_state_is_refused(kind):
    rig = Rig(kind).train(2)
    other, later = Rig({"SPGE": "AdaSPGE", "AdaSPGE": "SPGE"}[kind]).train(2).state(), rig.state()
    later["scheduler"]["format"] = later["optimizer"]["param_groups"][0]["format"] = 99
    for name in ("optimizer", "scheduler"):
        with pytest.raises(ValueError, match="lacks"):
            getattr(rig, name).load_state_dict(other[name])
        with pytest.raises(ValueError, match="upgrade"):
            getattr(rig, name).load_state_dict(later[name])
    assert torch.equal(rig.train(2).weights(), Rig(kind).train(4).weights())


def test_lr_zero_moves_nothing_and_makes_every_key(kind):
    def keys(rig):
        return [set(entry) for entry in (*rig.optimizer.state.values(), *rig.optimizer.param_groups)]

    fresh, trained = Rig(kind, bounds=(-0.1, 0.1)), Rig(kind).train(5)
    for rig in (fresh, trained):
        before = rig.weights()
        for group in rig.optimizer.param_groups:
            group["lr"] = 0
        rig.closure()
        rig.optimizer.step()
        assert torch.equal(rig.weights(), before)
        rig.schedule()
    assert keys(fresh) == keys(trained)


@pytest.mark.parametrize("schedule", ["OneCycleLR", "LambdaLR"])
def test_lr_schedulers(kind, schedule):
    rig = Rig(kind)
    arguments = (0.1, 31) if schedule == "OneCycleLR" else (lambda step: step / 30,)
    rates, first = getattr(torch.optim.lr_scheduler, schedule)(rig.optimizer, *arguments), rig.closure()
    for _ in range(30):
        rig.train(1)
        assert rig.optimizer.param_groups[0]["lr"] == rates.get_last_lr()[0]
        rates.step()
    assert rig.closure() < first


def test_a_closure_is_called_once_and_may_raise(kind):
    rig, calls = Rig(kind).train(4), []
    assert rig.optimizer.step(lambda: calls.append(rig.closure())) is None
    assert len(calls) == 1
    twin = copy.deepcopy(rig)
    with pytest.raises(ZeroDivisionError):
        rig.optimizer.step(lambda: 1 / 0)
    assert torch.equal(rig.weights(), twin.weights())
    assert torch.equal(rig.train(2).weights(), twin.train(2).weights())


def test_a_skipped_step(kind):
    rig, scaler = Rig(kind), torch.amp.GradScaler("cpu", init_scale=2.0**127)
    before = rig.weights()
    scaler.scale(rig.loss(rig.model(rig.inputs), rig.targets) * 1e9).backward()
    scaler.step(rig.optimizer)
    rig.schedule()
    assert torch.equal(rig.weights(), before)
    twin = Rig(kind)
    twin.schedule()
    assert torch.equal(rig.train(12).weights(), twin.train(12).weights())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("wrap", [float, lambda bound: torch.tensor(bound, dtype=torch.float64)])
def test_bounds_round_inwards(kind, dtype, wrap):
    x = parameter(1.0, -1.0, dtype=dtype)
    make(kind, [x], bounds=(wrap(-0.3), wrap(0.1))).step(lambda: x.sum().backward())
    assert 0.099 < x[0].item() <= 0.1
    assert -0.3 <= x[1].item() < -0.297


def test_nan_stays_nan_and_the_scheduler_says_so(kind):
    rig = Rig(kind).train(5)
    rig.closure()
    rig.model[0].weight.grad[0, 0] = torch.nan
    rig.optimizer.step()
    assert rig.model[0].weight[0, 0].isnan()
    with pytest.raises(ValueError, match=r"diverged.*lower lr"):
        rig.scheduler.step(*[1.0] * isinstance(rig.scheduler, MuScheduler))


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_odd_parameters(kind):
    frozen, unused, empty = parameter(0.01).requires_grad_(False), parameter(0.01), parameter()
    tied, single = parameter(1.0), parameter(1.0)
    optimizer = make(kind, [frozen, unused, empty, tied, tied, single])
    for _ in range(3):
        optimizer.zero_grad()
        optimizer.step(lambda: (tied**2 + single**2 + frozen + empty.sum()).backward())
    assert frozen.item() == unused.item() == pytest.approx(0.01)
    assert tied.item() == single.item() < 1
    with pytest.raises(ValueError, match="real"):
        make(kind, [parameter(1j)])


def test_sparse_gradients_and_any_memory_layout(kind):
    results = []
    for odd in (False, True):
        torch.manual_seed(0)
        table, conv = nn.Embedding(5, 3, sparse=odd), nn.Conv2d(3, 2, 2)
        conv = conv.to(memory_format=torch.channels_last) if odd else conv
        optimizer = make(kind, [table.weight, conv.weight, conv.bias])
        for _ in range(3):
            optimizer.zero_grad()
            (table(torch.tensor([1, 1, 3])).square().sum() + conv(torch.ones(1, 3, 2, 2)).square().sum()).backward()
            optimizer.step()
        results.append((table.weight, conv.weight))
    torch.testing.assert_close(*results)
