"""A small training run under either optimizer."""

import torch
from torch import nn

from torch_spge import SPGE, AdaSPGE, MuScheduler, SparsityScheduler, losses, param_groups


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 4))


def make(kind, params, **options):
    if kind == "SPGE":
        return SPGE(params, **{"lr": 0.2, "lam": 1e-3, "v": 0.1} | options)
    return AdaSPGE(params, **{"lr": 0.02} | options)


class Rig:
    def __init__(self, kind, device="cpu", dtype=torch.float32, model=None, schedule=(), rows=..., **options):
        self.model = model or network().to(device, dtype)
        data = torch.randn(16, 12, generator=torch.Generator().manual_seed(1))[rows].to(device, dtype)
        self.inputs, self.targets, self.loss = data[:, :8], data[:, 8:], losses.L1Loss()
        if kind == "SPGE":
            self.optimizer = make(kind, self.model.named_parameters(), **options)
            self.scheduler = MuScheduler(self.optimizer, self.loss, **dict(schedule))
        else:
            self.optimizer = make(kind, param_groups(self.model), **options)
            self.scheduler = SparsityScheduler(self.optimizer, **{"target": 0.5, "total_steps": 12} | dict(schedule))

    def closure(self):
        self.optimizer.zero_grad()
        value = self.loss(self.model(self.inputs), self.targets)
        value.backward()
        return value

    def schedule(self):
        if isinstance(self.scheduler, MuScheduler):
            with torch.no_grad():
                self.scheduler.step(self.loss(self.model(self.inputs), self.targets))
        else:
            self.scheduler.step()

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
            self.schedule()
        return self

    def weights(self):
        parts = (param.full_tensor() if hasattr(param, "full_tensor") else param for param in self.model.parameters())
        return torch.cat([part.detach().cpu().flatten() for part in parts])

    def state(self):
        return {name: getattr(self, name).state_dict() for name in ("model", "optimizer", "scheduler")}

    def load(self, state):
        for name in ("model", "optimizer", "scheduler"):
            getattr(self, name).load_state_dict(state[name])
        return self


def outranked(optimizer, weight):
    """Let the optimizer see gradients of which this weight's are by far the smallest, and move nothing."""
    rates = [group["lr"] for group in optimizer.param_groups]
    for group in optimizer.param_groups:
        group["lr"] = 0
        for param in group["params"]:
            param.grad = torch.full_like(param, 1e-6 if param is weight else 1)
    optimizer.step()
    for group, lr in zip(optimizer.param_groups, rates, strict=True):
        group["lr"] = lr
    return optimizer


def structure(saved):
    """Return the keys, lengths and shapes of saved state, which must hold nothing but tensors, numbers and strings."""
    if isinstance(saved, dict):
        return {key: structure(value) for key, value in saved.items()}
    if isinstance(saved, list | tuple):
        return list(map(structure, saved))
    assert saved is None or type(saved) in (int, float, bool, str) or torch.is_tensor(saved), saved
    return (saved.shape, saved.dtype) if torch.is_tensor(saved) else None
