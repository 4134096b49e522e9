"""Recovery brings the outputs nearer to the dense model's, and changes nothing that it should not."""

import copy
import gc
import weakref
from contextlib import nullcontext

import accelerate
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune

from tests.oracles import events, series
from tests.pruning.models import decoder, distance, perceptron
from tests.pruning.test_on_devices import MODELS
from torch_spge import TensorBoardLogger, pruning
from torch_spge.pruning import _recover
from torch_spge.pruning._gradients.descent import Descent

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:these experts", "ignore:prune_model leaves")


def both(dense, batches, sparsity=0.75, **options):
    """A pruned copy, and one that has recovered."""
    copies = {n: copy.deepcopy(dense) for n in (0, 2)}
    if isinstance(dense, nn.RNNBase):  # cuDNN warns of any copy of one, until this is called.
        for model in copies.values():
            model.flatten_parameters()
    return [pruning.prune_model(model, batches, sparsity, recover=n, **options) for n, model in copies.items()]


def assert_same(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


def normed():
    return nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(), nn.Linear(16, 4))


def under_weight_norm():
    model = normed()
    nn.utils.parametrizations.weight_norm(model[0])
    return model, {"input": torch.randn(32, 8)}


DEEP = MODELS | {"weight norm": under_weight_norm}  # A single layer has nothing to gain.


@pytest.mark.parametrize("kind", DEEP)
def test_each_kind_of_model_comes_nearer_and_keeps_its_zeros(kind, device):
    dense, batch = DEEP[kind]()
    batch = {name: tensor.to(device) for name, tensor in batch.items()}
    pruned, recovered = both(dense.to(device), [batch], pattern="1:4")
    torch.testing.assert_close(pruning.masks(recovered), pruning.masks(pruned))
    assert distance(recovered, dense, **batch) < distance(pruned, dense, **batch)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_it_helps_on_unseen_inputs_in_any_dtype(dtype, device):
    dense, x = normed().to(device, dtype), torch.randn(1000, 8).to(device, dtype)
    pruned, recovered = both(dense, [x[:500]])
    torch.testing.assert_close(pruning.masks(recovered), pruning.masks(pruned))
    assert {param.dtype for param in recovered.parameters()} == {dtype}
    assert distance(recovered, dense, x[500:]) < 0.8 * distance(pruned, dense, x[500:])


def test_steps_below_the_precision_of_a_weight_add_up():
    weight = torch.ones(100, 100, dtype=torch.bfloat16, requires_grad=True)
    with Descent({weight: 1e-4}):
        for _ in range(50):
            weight.sum().backward()
    assert 1 - weight.double().mean().item() == pytest.approx(50 * 1e-4, rel=0.1)


@settings(max_examples=20)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40), st.sampled_from([1e-6, 1, 1e6]))
def test_a_step_is_as_long_whatever_the_gradients_size_and_rank(rows, columns, rank, size):
    weight, gradient = torch.full((rows, columns), 2.0), torch.randn(rows, rank) @ torch.randn(rank, columns)
    with Descent({weight.requires_grad_(): 0.01}):
        weight.backward(size * gradient)
    step = 2 - weight.detach()
    assert (step * gradient).sum() > 0
    assert 0.99 < torch.linalg.matrix_norm(step, 2) / (0.01 * 2 * weight.numel() ** 0.5) < 2


def test_a_step_that_lands_on_zero_is_not_taken():
    weight = torch.ones(2, requires_grad=True)
    with Descent({weight: 1.0}):
        weight.backward(torch.tensor([1.0, -1]))
    assert weight.tolist() == [1, 2]


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_all_else_stays_as_it_was_and_two_calls_agree(mode):
    dense, x, fired = normed(), torch.randn(64, 8), []
    dense(x)
    dense[4].requires_grad_(False)
    model = copy.deepcopy(dense)
    params, gradient = list(model.parameters()), torch.ones(16, 8)
    model[0].weight.grad = gradient
    model[0].weight.register_hook(fired.append)
    model[0].weight.register_post_accumulate_grad_hook(fired.append)
    random_state = torch.get_rng_state()
    with mode():
        pruning.prune_model(model, [x], 0.75, recover=2)
    assert torch.get_rng_state().equal(random_state)
    assert all(a is b for a, b in zip(model.parameters(), params, strict=True))
    assert [param.requires_grad for param in params] == [True] * 4 + [False] * 2
    assert [param.grad is None for param in params] == [False] + [True] * 5
    assert params[0].grad is gradient
    assert (gradient == 1).all()
    assert model.training
    assert not fired
    torch.testing.assert_close(list(model.buffers()), list(dense.buffers()), rtol=0, atol=0)
    torch.manual_seed(1)
    assert_same(model, pruning.prune_model(dense, [x], 0.75, recover=2))


def test_it_trains_pruned_layers_and_norms_and_nothing_that_is_excluded():
    dense = decoder("mixtral", num_hidden_layers=2, num_local_experts=2, num_experts_per_tok=1)
    pruned, recovered = both(dense, [torch.randint(32, (4, 12))], exclude=["layers.1"])
    for name, param in recovered.named_parameters():
        is_left = name.startswith(("embed_tokens", "layers.1")) or name.endswith("gate.weight")
        assert param.equal(pruned.get_parameter(name)) == is_left, name


@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
@pytest.mark.parametrize("wrap", [lambda layer: prune.random_unstructured(layer, "weight", 0.2), nn.utils.weight_norm])
def test_a_weight_that_a_hook_computes_is_up_to_date(wrap):
    model, x = perceptron(), torch.randn(64, 8)
    wrap(model[0])
    left = pruning.prune_model(model, [x], 0.75, recover=1)[0].weight
    model(x)
    assert left.equal(model[0].weight)
    assert int(left.count_nonzero()) == 32


def test_a_run_that_does_harm_is_undone(monkeypatch):
    monkeypatch.setattr(_recover, "_ATTEMPTS", [1e3])
    dense, batch = MODELS["convolutions"]()
    with pytest.warns(UserWarning, match="recover leaves the model as pruning made it.*took its error from") as said:
        assert_same(*both(dense, [batch]))
    assert [warning.filename for warning in said] == [__file__]


def test_a_second_attempt_starts_afresh(monkeypatch):
    dense, x = normed(), torch.randn(16, 8)
    expected = pruning.prune_model(copy.deepcopy(dense), [x], 0.75, recover=1)
    monkeypatch.setattr(_recover, "_ATTEMPTS", [1e3, 1])
    assert_same(pruning.prune_model(dense, [x], 0.75, recover=1), expected)


@pytest.mark.parametrize("steps", [0, 5, 63])
def test_ctrl_c_leaves_the_pruned_model(steps, tmp_path):
    class Interrupting(TensorBoardLogger):
        def record(self, scalars, weights, step=None):
            if step == steps:
                raise KeyboardInterrupt

    model, x = normed(), torch.randn(64, 8)
    pruned, params = pruning.prune_model(copy.deepcopy(model), [x], 0.75), list(model.parameters())
    with Interrupting(tmp_path) as logger, pytest.raises(KeyboardInterrupt):
        pruning.prune_model(model, [x], 0.75, recover=2, logger=logger)
    assert_same(model, pruned)
    assert all(a is b for a, b in zip(model.parameters(), params, strict=True))
    with pytest.warns(UserWarning, match="start from the dense model"):
        assert_same(pruning.prune_model(model, [x], 0.75, recover=2), pruned)


class Ending(nn.Sequential):
    def __init__(self, end):
        super().__init__(*perceptron())
        self.end = end

    def forward(self, x, attention_mask=None):
        return self.end(super().forward(x))


@pytest.mark.parametrize("end", [torch.Tensor.detach, lambda y: y.argmax(1), lambda y: y[y[:, 0] > y[:, 1].median()]])
def test_what_cannot_be_trained_is_reported(end):
    model = Ending(end)
    model[2].bias.data.zero_()
    with pytest.warns(UserWarning, match="recover leaves the model as pruning made it"):
        assert_same(*both(model, [torch.randn(200, 8)], sensitivity=False))


@torch.inference_mode()
def test_a_model_that_was_made_in_inference_mode_is_reported():
    with pytest.warns(UserWarning, match="make it outside that mode") as said:
        assert pruning.report(pruning.prune_model(perceptron(), [torch.randn(9, 8)], 0.5, recover=1)).sparsity == 0.5
    assert [str(warning.message).split()[0] for warning in said] == ["sensitivity", "recover"]


def test_offloaded_layers_are_named_and_the_others_trained():
    model, x = perceptron(), torch.randn(64, 8)
    dense, pruned = copy.deepcopy(model), pruning.prune_model(copy.deepcopy(model), [x], 0.75)
    accelerate.cpu_offload(model[0], torch.device("cpu"))
    with pytest.warns(UserWarning, match=r"recover cannot train 0\.weight, which are offloaded"):
        pruning.prune_model(model, [x], 0.75, recover=2)
    assert distance(model, dense, x) < distance(pruned, dense, x)


@pytest.mark.parametrize("score", [-torch.inf, torch.finfo().min])
def test_masked_scores_are_left_out(score):
    dense, x = Ending(lambda y: nn.functional.pad(y, (0, 1), value=score)), torch.randn(64, 8)
    models = [nn.Sequential(*model) for model in (dense, *both(dense, [x]))]
    assert distance(models[2], models[0], x) < 0.9 * distance(models[1], models[0], x)


@torch.inference_mode()
def pruned_in_inference_mode(*args, **options):
    return pruning.prune_model(*args, **options)


def test_padding_stays_out():
    dense, x = Ending(lambda y: y), torch.randn(6, 9, 8)
    mask = torch.arange(9) < torch.tensor([[9], [2], [5], [9], [1], [7]])
    first, second = (
        pruned_in_inference_mode(copy.deepcopy(dense), [{"x": tokens, "attention_mask": mask}], 0.5, recover=2)
        for tokens in (x, x.masked_fill(~mask[..., None], 50))
    )
    assert_same(first, second)


@pytest.mark.parametrize(("batch_first", "steps"), [(True, 2 * 8), (False, 2)])
def test_a_batch_is_cut_only_into_separate_samples(batch_first, steps, tmp_path):
    class Reader(nn.GRU):
        def forward(self, x):
            return super().forward(x)[0]

    with TensorBoardLogger(tmp_path) as logger:
        pruning.prune_model(
            Reader(4, 4, batch_first=batch_first), [torch.randn(8, 8, 4)], 0.5, recover=2, logger=logger
        )
    assert len(series(events(tmp_path), "recover/error")) == steps


def test_a_norms_statistics_stay_also_where_they_are_parameters():
    class FrozenNorm(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale, self.running_var = nn.Parameter(torch.ones(4)), nn.Parameter(torch.ones(4), False)

        def forward(self, x):
            return x * self.scale / self.running_var.sqrt()

    norm = pruning.prune_model(perceptron().append(FrozenNorm()), [torch.randn(64, 8)], 0.75, recover=1)[-1]
    assert (norm.running_var == 1).all()
    assert (norm.scale != 1).all()


def test_a_recovered_model_is_freed():
    model = pruning.prune_model(perceptron(), [torch.randn(64, 8)], 0.75, recover=1)
    memory = weakref.ref(model[0].weight.untyped_storage())
    del model
    gc.collect()
    assert memory() is None


def test_under_autocast():
    dense, x = normed(), torch.randn(200, 8)
    with torch.autocast("cpu", torch.bfloat16):
        pruned, recovered = both(dense, [x])
        assert distance(recovered, dense, x) < 0.8 * distance(pruned, dense, x)
