"""A model with frozen, recurrent, expert and LoRA weights, named as transformers and peft name them.

A saved state of it is a fixture, so its parameters, their order and its forward pass must not change.
"""

import torch
from torch import nn

from tests.optim.rig import Rig


class Lora(nn.Module):
    def __init__(self):
        super().__init__()
        self.base_layer = nn.Linear(8, 8).requires_grad_(False)
        self.lora_A = nn.ModuleDict({"default": nn.Linear(8, 2, bias=False)})
        self.lora_B = nn.ModuleDict({"default": nn.Linear(2, 8, bias=False)})

    def forward(self, x):
        return self.base_layer(x) + self.lora_B["default"](self.lora_A["default"](x))


class FusedExperts(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate_up_proj = nn.Parameter(torch.randn(2, 8, 8) / 3)
        self.down_proj = nn.Parameter(torch.randn(2, 8, 4) / 2)

    def forward(self, x):
        gate, up = (x @ self.gate_up_proj.mT).chunk(2, dim=-1)
        return (gate.sigmoid() * up) @ self.down_proj.mT


class Mixture(nn.Module):
    def __init__(self, experts):
        super().__init__()
        self.gate = nn.Linear(8, 2, bias=False)
        self.experts = experts

    def forward(self, x):
        if isinstance(self.experts, nn.ModuleList):
            outputs = torch.stack([expert(x) for expert in self.experts])
        else:
            outputs = self.experts(x)
        return x + (self.gate(x).softmax(-1).T[..., None] * outputs).sum(0)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(8, 8).requires_grad_(False)
        self.lstm = nn.LSTM(8, 4, bidirectional=True)
        self.adapted = Lora()
        self.fused = Mixture(FusedExperts())
        self.listed = Mixture(nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)]))
        self.head = nn.Linear(8, 4)

    def forward(self, x):
        x = self.adapted(self.lstm(self.frozen(x))[0])
        return self.head(self.listed(self.fused(x)))


def mixed_rig():
    torch.manual_seed(0)
    return Rig("AdaSPGE", model=Mixed())
