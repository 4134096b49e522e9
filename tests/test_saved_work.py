"""Work that a release saved keeps opening. Never regenerate these files: add new ones beside them.

Each file is named here, so that a missing one fails.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.optim.mixed import mixed_rig
from tests.optim.rig import Rig
from tests.pruning.models import zeros
from torch_spge import AdaSPGE, SparsityScheduler, pruning

FIXTURES = Path(__file__).parent / "fixtures"
# The rigs have default settings, so that the others can only come from the file.
RUNS = {
    "format1_spge.pt": lambda: Rig("SPGE"),
    "format1_ada_spge.pt": lambda: Rig("AdaSPGE"),
    "format1_ada_spge_2_4.pt": lambda: Rig("AdaSPGE"),
}
MIXED = "format1_ada_spge_mixed.pt"  # Its weights have changed groups since.
OPTIONS = "lr", "betas", "weight_decay", "cap", "damping", "pattern"
ESTIMATORS = ["format1_classifier.pickle", "format1_regressor.pickle", "format1_regressor_cv.pickle"]
SOLUTIONS = ["format1_solution.pickle", "format1_solution_censored.pickle", "solution_with_loss_class.pickle"]
CROSS_VALIDATED = "cross_validated_with_categories.pickle"
EXPORTS = ["format1_to_sparse.pt"]


def test_every_fixture_is_tested():
    tested = {*RUNS, MIXED, *ESTIMATORS, *SOLUTIONS, CROSS_VALIDATED, *EXPORTS}
    assert {path.name for path in FIXTURES.iterdir()} == tested


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_goes_on_as_it_did(name):
    saved, rig = torch.load(FIXTURES / name, weights_only=True), RUNS[name]()
    rig.inputs, rig.targets = saved["data"]
    torch.testing.assert_close(rig.load(saved["state"]).train(3).weights(), saved["three steps later"])


def test_a_run_in_its_saved_groups_goes_on_as_it_did():
    saved, rig = torch.load(FIXTURES / MIXED, weights_only=True), mixed_rig()
    names = [group["layer_names"] for group in saved["state"]["optimizer"]["param_groups"]]
    rig.optimizer = AdaSPGE([{"params": list(map(rig.model.get_parameter, own)), "layer_names": own} for own in names])
    rig.scheduler, (rig.inputs, rig.targets) = SparsityScheduler(rig.optimizer, 0.1, 1), saved["data"]
    torch.testing.assert_close(rig.load(saved["state"]).train(3).weights(), saved["three steps later"])


def test_a_run_loads_whole_into_todays_groups_and_ends_as_a_new_one_would():
    saved, rig = torch.load(FIXTURES / MIXED, weights_only=True), mixed_rig()
    old, rig.inputs, rig.targets = saved["state"]["optimizer"], *saved["data"]
    with pytest.warns(UserWarning, match=r"lstm\.weight_ih_l0.* are pruned from now on.*lora_A.* are no longer pruned"):
        rig.load(saved["state"])
    for group in old["param_groups"]:
        for name, index in zip(group["layer_names"], group["params"], strict=True):
            own = rig.optimizer.state.get(rig.model.get_parameter(name), {})
            torch.testing.assert_close(own, old["state"].get(index, {}), atol=0, rtol=0)
    for group in rig.optimizer.param_groups:
        like = old["param_groups"][0 if group["sparse"] else -1]
        assert [group[key] for key in OPTIONS] == [like[key] for key in OPTIONS]
    resumed = mixed_rig().load(copy.deepcopy(rig.train(1).state()))
    resumed.inputs, resumed.targets = saved["data"]
    model = rig.train(rig.scheduler.total_steps).model
    assert torch.equal(resumed.train(rig.scheduler.total_steps).weights(), rig.weights())
    pruned = [model.get_parameter(name) for name in pruning.masks(model) if model.get_parameter(name).requires_grad]
    assert {id(model.lstm.weight_hh_l0), id(model.fused.experts.down_proj)} < set(map(id, pruned))
    assert zeros(*pruned) == pytest.approx(rig.scheduler.target, abs=0.01)
    assert zeros(model.adapted.lora_A["default"].weight, model.fused.gate.weight) == 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_and_fits_again(name):
    estimator, A, b, predictions = pickle.loads((FIXTURES / name).read_bytes())
    assert estimator.get_params()["ridge"] == 0
    np.testing.assert_allclose(estimator.predict(A), predictions)
    np.testing.assert_allclose(estimator.fit(A, b).predict(A), predictions, atol=1e-4)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_pickled_solution_keeps_its_fields_names_and_link(name):
    saved = pickle.loads((FIXTURES / name).read_bytes())
    solution, frame = saved["solution"], pd.DataFrame(saved["A"], columns=list("abcde"))
    for field, value in saved["fields"].items():
        np.testing.assert_array_equal(getattr(solution, field), value)
    assert repr(solution) == saved["printed"]
    assert solution.optimal is False
    np.testing.assert_allclose(solution.predict(frame), saved["predictions"])
    with pytest.raises(ValueError, match="another order"):
        solution.predict(frame[list("bacde")])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_cross_validated_fits_keep_their_levels_and_folds():
    saved = pickle.loads((FIXTURES / CROSS_VALIDATED).read_bytes())
    solution, frame = saved["solution"], pd.DataFrame(saved["columns"]).astype({"town": "category", "door": "category"})
    for fit, predictions in zip([solution, *saved["estimators"]], saved["predictions"], strict=True):
        np.testing.assert_allclose(fit.predict(frame), predictions)
    assert (str(solution), solution.cv.losses.tolist()) == (saved["printed"], saved["losses"])


@pytest.mark.filterwarnings("ignore:Sparse ")
@pytest.mark.parametrize("name", EXPORTS)
def test_an_exported_model_runs_and_stays_sparse(name):
    saved = torch.load(FIXTURES / name, weights_only=False)
    model = saved["model"]
    torch.testing.assert_close(model(saved["inputs"]), saved["outputs"])
    assert model[0].weight.layout == torch.sparse_csr
    assert pruning.report(model) == saved["report"]
    assert saved["report"].sparsity == saved["report"].overall == 0.875
    torch.testing.assert_close(copy.deepcopy(model).double()(saved["inputs"].double()).float(), saved["outputs"])
