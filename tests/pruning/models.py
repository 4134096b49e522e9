"""Small models and measures that several tests share."""

import torch
import transformers
from torch import nn
from torch.utils._pytree import tree_leaves

from torch_spge import AdaSPGE, SparsityScheduler, param_groups

SIZES = {"vocab_size": 32, "hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1, "pad_token_id": 0}


def decoder(kind="llama", **settings):
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 8}
    torch.manual_seed(0)
    return transformers.AutoModel.from_config(
        transformers.AutoConfig.for_model(kind, **SIZES | heads | settings)
    ).eval()


def perceptron():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 4))


def distance(model, dense, *args, **kwargs):
    """The mean squared difference of two models' first outputs, with each feature over its deviation."""
    with torch.no_grad():
        got, wanted = (tree_leaves(each.eval()(*args, **kwargs))[0].flatten(0, -2).float() for each in (model, dense))
    return float(((got - wanted) / wanted.std(0)).square().mean())


def zeros(*weights):
    return sum(int((weight == 0).sum()) for weight in weights) / sum(weight.numel() for weight in weights)


def gram_of(rows):
    rows = rows.detach().flatten(0, -2)
    return rows.T @ rows


def inputs_of(model, names, *args, **kwargs):
    """What the modules of these names are given in one pass."""
    seen = {}
    for name in names:
        model.get_submodule(name).register_forward_pre_hook(lambda _, args, name=name: seen.update({name: args[0]}))
    model.eval()(*args, **kwargs)
    return seen


def train(model, loss, target=0.5, steps=6, scope="layer", exclude=(), **options):
    optimizer = AdaSPGE(param_groups(model, exclude), **{"lr": 1e-2} | options)
    scheduler = SparsityScheduler(optimizer, target, steps, scope=scope)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step()
    return optimizer
