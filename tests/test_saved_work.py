"""Work that a release saved keeps opening. Never regenerate these files: add new ones beside them.

Each file is named here, so that a missing one fails.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.optim.mixed import mixed_rig
from tests.optim.rig import Rig
from torch_spge import pruning

FIXTURES = Path(__file__).parent / "fixtures"
# The rigs have default settings, so that the others can only come from the file.
RUNS = {
    "format1_spge.pt": lambda: Rig("SPGE"),
    "format1_ada_spge.pt": lambda: Rig("AdaSPGE"),
    "format1_ada_spge_2_4.pt": lambda: Rig("AdaSPGE"),
    "format1_ada_spge_mixed.pt": mixed_rig,
}
ESTIMATORS = ["format1_classifier.pickle", "format1_regressor.pickle", "format1_regressor_cv.pickle"]
SOLUTIONS = ["format1_solution.pickle", "format1_solution_censored.pickle", "solution_with_loss_class.pickle"]
EXPORTS = ["format1_to_sparse.pt"]


def test_every_fixture_is_tested():
    assert {path.name for path in FIXTURES.iterdir()} == {*RUNS, *ESTIMATORS, *SOLUTIONS, *EXPORTS}


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_run_goes_on_as_it_did(name):
    saved, rig = torch.load(FIXTURES / name, weights_only=True), RUNS[name]()
    rig.inputs, rig.targets = saved["data"]
    torch.testing.assert_close(rig.load(saved["state"]).train(3).weights(), saved["three steps later"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_predicts_and_fits_again(name):
    estimator, A, b, predictions = pickle.loads((FIXTURES / name).read_bytes())
    np.testing.assert_allclose(estimator.predict(A), predictions)
    np.testing.assert_allclose(estimator.fit(A, b).predict(A), predictions, atol=1e-4)


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_pickled_solution_keeps_its_fields_names_and_link(name):
    saved = pickle.loads((FIXTURES / name).read_bytes())
    solution, frame = saved["solution"], pd.DataFrame(saved["A"], columns=list("abcde"))
    for field, value in saved["fields"].items():
        np.testing.assert_array_equal(getattr(solution, field), value)
    assert repr(solution) == saved["printed"]
    np.testing.assert_allclose(solution.predict(frame), saved["predictions"])
    with pytest.raises(ValueError, match="another order"):
        solution.predict(frame[list("bacde")])


@pytest.mark.filterwarnings("ignore:Sparse ")
@pytest.mark.parametrize("name", EXPORTS)
def test_an_exported_model_runs_and_stays_sparse(name):
    saved = torch.load(FIXTURES / name, weights_only=False)
    model = saved["model"]
    torch.testing.assert_close(model(saved["inputs"]), saved["outputs"])
    assert model[0].weight.layout == torch.sparse_csr
    assert pruning.report(model) == saved["report"]
    assert saved["report"].sparsity == 0.875
