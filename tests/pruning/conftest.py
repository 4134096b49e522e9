import pytest

from torch_spge.pruning import _one_shot


@pytest.fixture
def grams(monkeypatch):
    """Each layer's dense matrices and Gram, by its name, as the solver gets them."""
    seen, visit_layers = {}, _one_shot.visit_layers

    def spy(model, calls, trace, prune, new_gram):
        def visit(layer, gram):
            assert layer.name not in seen
            seen[layer.name] = layer.adapter.matrices().clone(), gram.sums.clone()
            prune(layer, gram)

        return visit_layers(model, calls, trace, visit, new_gram)

    monkeypatch.setattr(_one_shot, "visit_layers", spy)
    return seen
