"""A run of SPGE that has no settings."""

import torch
from torch import nn

from tests.oracles import planted
from torch_spge import SPGE, ContinuationScheduler, losses, param_groups


class Run:
    """By default an `nn.Linear` on a planted problem with four nonzeros. `extra` is added to the loss."""

    def __init__(self, A=None, b=None, loss=None, model=None, dtype=torch.float64, device="cpu", extra=None, **options):
        if A is None:
            A, b, self.truth = planted()
        self.A, self.b = (torch.as_tensor(values).to(device, dtype) for values in (A, b))
        self.model = (model or nn.Linear(self.A.shape[1], 1)).to(device, dtype)
        self.loss, self.extra, self.calls = loss or losses.L1Loss(), extra, 0
        self.optimizer = SPGE(options.pop("groups", param_groups)(self.model), **options)

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        value = self.loss(self.model(self.A).squeeze(1), self.b)
        value = self.extra(value) if self.extra else value
        value.backward()
        return value

    def schedule(self, n_nonzero=4, **options):
        self.scheduler = ContinuationScheduler(self.optimizer, self.loss, self.closure, n_nonzero=n_nonzero, **options)
        return self

    def train(self, steps=None):
        while not self.scheduler.done and steps != 0:
            self.optimizer.step(self.closure)
            self.scheduler.step()
            steps = steps and steps - 1
        return self

    def fit(self, n_nonzero=4, **options):
        return self.schedule(n_nonzero, **options).train()

    @property
    def x(self):
        return self.model.weight.numpy(force=True).squeeze()

    @property
    def exact_loss(self):
        return self.loss.unsmoothed(self.model(self.A).squeeze(1), self.b).item()

    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).detach().cpu()

    def state(self):
        return {name: getattr(self, name).state_dict() for name in ("model", "optimizer", "scheduler")}


def small_net(activation=nn.Tanh, **options):
    """A network on a target that two of its six inputs make."""
    torch.manual_seed(0)
    A = torch.randn(200, 6)
    b = (2 * A[:, 0] - A[:, 1]).tanh() + 0.05 * torch.randn(200)
    return Run(A, b, model=nn.Sequential(nn.Linear(6, 6), activation(), nn.Linear(6, 1)), **options)
