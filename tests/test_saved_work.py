"""Work that a release saved keeps opening. Never regenerate these files: add new ones beside them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.optim.rig import Rig

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pt")), ids=lambda path: path.stem)
def test_a_saved_run_goes_on_as_it_did(path):
    saved = torch.load(path, weights_only=True)
    rig = Rig(saved["kind"])  # With default settings, so that the others can only come from the file.
    rig.inputs, rig.targets = saved["data"]
    torch.testing.assert_close(rig.load(saved["state"]).train(3).weights(), saved["three steps later"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_pickled_estimator_predicts_and_fits_again(path):
    estimator, A, b, predictions = pickle.loads(path.read_bytes())
    np.testing.assert_allclose(estimator.predict(A), predictions)
    np.testing.assert_allclose(estimator.fit(A, b).predict(A), predictions, atol=1e-4)
