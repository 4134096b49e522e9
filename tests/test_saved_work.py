"""Work that a release saved keeps opening. Never regenerate these files: add new ones beside them.

Each file is named here, so that a missing one fails.
"""

import copy
import io
import pickle
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from tests.optim.mixed import mixed_rig
from tests.optim.rig import Rig, structure
from tests.optim.untuned import Run
from tests.pruning.models import decoder, zeros
from torch_spge import AdaSPGE, SparsityScheduler, pruning

FIXTURES = Path(__file__).parent / "fixtures"
EDITED = "format1_ada_spge_edited.pt"  # Its threshold and some weights were changed just before it was saved.
PICKLED = "format1_ada_spge.pickle"
PICKLED_2 = "format2_ada_spge_2_4.pickle"
TODAYS = ["format3_ada_spge.pt", "format3_ada_spge_rows.pt", "format3_ada_spge_columns.pt"]
# The rigs have default settings, so that the others can only come from the file.
RUNS = {
    "format1_spge.pt": lambda: Rig("SPGE"),
    "format1_ada_spge.pt": lambda: Rig("AdaSPGE"),
    "format1_ada_spge_2_4.pt": lambda: Rig("AdaSPGE"),
    EDITED: lambda: Rig("AdaSPGE"),
    "format2_ada_spge.pt": lambda: Rig("AdaSPGE"),
    "format2_ada_spge_rows.pt": lambda: Rig("AdaSPGE"),
    "format2_ada_spge_raw.pt": lambda: Rig("AdaSPGE"),  # It began in format 1.
    **dict.fromkeys(TODAYS, lambda: Rig("AdaSPGE")),
}
OLDER = [name for name in RUNS if "ada" in name and name not in TODAYS]
SAME_NUMBERS = [name for name in RUNS if name not in OLDER]
MIXED = "format1_ada_spge_mixed.pt"  # Its weights have changed groups since.
OPTIONS = "lr", "betas", "weight_decay", "cap", "damping", "pattern"
ESTIMATORS = ["format1_classifier.pickle", "format1_regressor.pickle", "format1_regressor_cv.pickle"]
SOLUTIONS = ["format1_solution.pickle", "format1_solution_censored.pickle", "solution_with_loss_class.pickle"]
CROSS_VALIDATED = "cross_validated_with_categories.pickle"
OUTPUTS = "outputs_and_likelihoods.pickle"
SEEN = "fits_with_ranges_and_shares.pickle"
UNTUNED = "format2_continuation.pt"
SHRUNK = "format3_shrunk.pt"
EXPORTS = ["format1_to_sparse.pt"]


def test_every_fixture_is_tested():
    tested = {
        *RUNS,
        PICKLED,
        PICKLED_2,
        MIXED,
        *ESTIMATORS,
        *SOLUTIONS,
        CROSS_VALIDATED,
        OUTPUTS,
        SEEN,
        UNTUNED,
        SHRUNK,
        *EXPORTS,
    }
    assert {path.name for path in FIXTURES.iterdir()} == tested


@pytest.mark.parametrize("name", SAME_NUMBERS)
def test_a_saved_run_goes_on_as_it_did(name):
    rig, wanted = resumed(name)
    torch.testing.assert_close(rig.train(3).weights(), wanted)


def test_an_untuned_run_goes_on_to_its_answer():
    saved = torch.load(FIXTURES / UNTUNED, weights_only=True)
    run = Run(*saved["data"]).schedule(1)
    for name, state in saved["state"].items():
        getattr(run, name).load_state_dict(state)
    torch.testing.assert_close(run.train(3).weights(), saved["three steps later"])
    torch.testing.assert_close(run.train().weights(), saved["at the end"], atol=0.01, rtol=0)


def resumed(name, order=("model", "optimizer", "scheduler")):
    """Return a rig that has loaded these parts of a saved run, and the weights that it had three steps later."""
    saved, rig = torch.load(FIXTURES / name, weights_only=True), RUNS[name]()
    rig.inputs, rig.targets = saved["data"]
    for part in order:
        getattr(rig, part).load_state_dict(saved["state"][part])
    return rig, saved["three steps later"]


def latents_after_a_still_step(rig):
    """A step that takes the edits and writes the weights, at a rate that moves nothing."""
    rates = [group["lr"] for group in rig.optimizer.param_groups]
    for group in rig.optimizer.param_groups:
        group["lr"] = 1e-30
    rig.optimizer.step(rig.closure)
    for group, lr in zip(rig.optimizer.param_groups, rates, strict=True):
        group["lr"] = lr
    params = [param for group in rig.optimizer.param_groups for param in group["params"]]
    return [rig.optimizer.state.get(param, {}).get("latent") for param in params]


def check_migrated(rig, name):
    """The run has its moments, its latents and its place on the ramp, and ends at its target."""
    saved = torch.load(FIXTURES / name, weights_only=True)["state"]
    params = [param for group in rig.optimizer.param_groups for param in group["params"]]
    old, wanted = saved["optimizer"]["state"], {}
    for index, param in enumerate(params):
        for key in ("step", "exp_avg", "exp_avg_sq"):
            torch.testing.assert_close(rig.optimizer.state[param][key], old[index][key], atol=0, rtol=0)
        if (latent := old[index].get("latent", old[index].get("ungated"))) is not None:
            wanted[index] = latent.where(param == old[index].get("written", param), param.detach())
    if name == "format2_ada_spge.pt":  # Two weights were set to zero just before it was saved.
        wanted[0][0, [3, 7]] = 0
    assert rig.scheduler.last_epoch == saved["scheduler"]["last_epoch"]
    latents = latents_after_a_still_step(rig)
    torch.testing.assert_close({index: latents[index] for index in wanted}, wanted, atol=1e-20, rtol=0)
    rig.train(rig.scheduler.total_steps)
    weights = [rig.model[0].weight] if "rows" in name else [rig.model[0].weight, rig.model[2].weight]
    assert zeros(*weights) == pytest.approx(saved["scheduler"]["target"], abs=0.5 / 144)


@pytest.mark.parametrize("order", list(permutations(["model", "optimizer", "scheduler"])), ids="-".join)
@pytest.mark.parametrize("name", OLDER)
def test_a_run_of_an_older_format_loads_whole_in_any_order(name, order):
    check_migrated(resumed(name, order)[0], name)


@pytest.mark.parametrize("name", OLDER)
def test_it_stays_whole_when_it_is_saved_again_at_once(name):
    torch.save(resumed(name)[0].state(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert {group["format"] for group in state["optimizer"]["param_groups"]} == {state["scheduler"]["format"]} == {3}
    check_migrated(resumed(name, ())[0].load(state), name)


@pytest.mark.parametrize("name", OLDER)
def test_it_has_todays_structure_after_a_step(name):
    rig = resumed(name)[0].train(1)
    options = {key: rig.optimizer.param_groups[0][key] for key in ("pattern", "bounds")}
    assert structure(rig.state()) == structure(Rig("AdaSPGE", **options).train(1).state())


@pytest.mark.parametrize("name", OLDER)
def test_a_weight_that_is_edited_after_loading_it_replaces_its_latent(name):
    rig = resumed(name)[0]
    rig.model[0].weight.data.mul_(0.5).add_(0.001)
    wanted = rig.model[0].weight.detach().clone()
    assert latents_after_a_still_step(rig)[0].equal(wanted)


def test_a_pickled_optimizer_of_format_1_loads_whole():
    rig, _ = resumed(EDITED, ())
    rig.model, rig.optimizer, rig.scheduler = pickle.loads((FIXTURES / PICKLED).read_bytes())
    check_migrated(rig, EDITED)


def test_a_pickled_optimizer_of_format_2_loads_whole():
    rig, _ = resumed(EDITED, ())
    rig.model, rig.optimizer, rig.scheduler = pickle.loads((FIXTURES / PICKLED_2).read_bytes())
    wanted = [rig.optimizer.state[layer.weight]["latent"].clone() for layer in rig.model[::2]]
    torch.testing.assert_close(latents_after_a_still_step(rig)[:2], wanted, atol=0, rtol=0)
    assert pruning.report(rig.train(12).model).sparsity == 0.5


def save_sharded(name, folder, options=None):
    """Write the checkpoint that an older release would have."""
    old, saved = resumed(name)[0], torch.load(FIXTURES / name, weights_only=True)["state"]
    old.optimizer.state_dict = lambda: saved["optimizer"]
    model, optimizer = get_state_dict(old.model, old.optimizer, options=options)
    checkpoint.save({"model": model, "optimizer": optimizer, "scheduler": saved["scheduler"]}, checkpoint_id=folder)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", OLDER)
def test_a_sharded_checkpoint_of_an_older_format_loads_as_the_manual_says(name, tmp_path):
    save_sharded(name, tmp_path / "checkpoint")
    dcp_to_torch_save(tmp_path / "checkpoint", tmp_path / "whole.pt")
    check_migrated(resumed(name, ())[0].load(torch.load(tmp_path / "whole.pt", weights_only=True)), name)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("name", ["format1_ada_spge.pt", "format2_ada_spge.pt", "format2_ada_spge_raw.pt"])
def test_it_also_loads_with_a_planner_that_allows_missing_keys(name, flatten, tmp_path):
    options, new = StateDictOptions(flatten_optimizer_state_dict=flatten), resumed(name, ())[0]
    save_sharded(name, tmp_path, options)
    model, optimizer = get_state_dict(new.model, new.optimizer, options=options)
    loaded = {"model": model, "optimizer": optimizer, "scheduler": new.scheduler.state_dict()}
    checkpoint.load(loaded, checkpoint_id=tmp_path, planner=checkpoint.DefaultLoadPlanner(allow_partial_load=True))
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["optimizer"]}
    set_state_dict(new.model, new.optimizer, **parts, options=options)
    new.scheduler.load_state_dict(loaded["scheduler"])
    check_migrated(new, name)


def on_older_format(name):
    rig = resumed(name, ["model"])[0]
    fully_shard(rig.model, mesh=init_device_mesh("cpu", (2,)))
    sharded, saved = Rig("AdaSPGE", model=rig.model), torch.load(FIXTURES / name, weights_only=True)
    sharded.inputs, sharded.targets = saved["data"]
    for part in ("optimizer", "scheduler"):
        getattr(sharded, part).load_state_dict(saved["state"][part])
    return sharded.train(6).weights().tolist()


@pytest.mark.parametrize("name", OLDER)
def test_whole_state_of_an_older_format_loads_into_shards(both, name):
    first, second = both(on_older_format, name)
    assert first == second == pytest.approx(resumed(name)[0].train(6).weights().tolist(), abs=1e-4)


def test_a_run_in_its_saved_groups_keeps_its_latents():
    saved, rig = torch.load(FIXTURES / MIXED, weights_only=True), mixed_rig()
    names = [group["layer_names"] for group in saved["state"]["optimizer"]["param_groups"]]
    rig.optimizer = AdaSPGE([{"params": list(map(rig.model.get_parameter, own)), "layer_names": own} for own in names])
    rig.scheduler, (rig.inputs, rig.targets) = SparsityScheduler(rig.optimizer, 0.1, 1), saved["data"]
    latents = latents_after_a_still_step(rig.load(saved["state"]))
    wanted = {index: own["latent"] for index, own in saved["state"]["optimizer"]["state"].items() if "latent" in own}
    torch.testing.assert_close({index: latents[index] for index in wanted}, wanted, atol=0, rtol=0)


def test_a_run_loads_whole_into_todays_groups_and_ends_as_a_new_one_would():
    saved, rig = torch.load(FIXTURES / MIXED, weights_only=True), mixed_rig()
    old, rig.inputs, rig.targets = saved["state"]["optimizer"], *saved["data"]
    with pytest.warns(UserWarning, match=r"lstm\.weight_ih_l0.* are pruned from now on.*lora_A.* are no longer pruned"):
        rig.load(saved["state"])
    for group in old["param_groups"]:
        for name, index in zip(group["layer_names"], group["params"], strict=True):
            own = rig.optimizer.state.get(rig.model.get_parameter(name), {})
            wanted = {key: value for key, value in old["state"].get(index, {}).items() if key != "written"}
            torch.testing.assert_close({key: own[key] for key in wanted}, wanted, atol=0, rtol=0)
    for group in rig.optimizer.param_groups:
        like = old["param_groups"][0 if group["sparse"] else -1]
        assert [group[key] for key in OPTIONS] == [like[key] for key in OPTIONS]
    again = mixed_rig().load(copy.deepcopy(rig.train(1).state()))
    again.inputs, again.targets = saved["data"]
    model = rig.train(rig.scheduler.total_steps).model
    assert torch.equal(again.train(rig.scheduler.total_steps).weights(), rig.weights())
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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_fits_of_outputs_classes_counts_and_times_keep_their_links():
    saved = pickle.loads((FIXTURES / OUTPUTS).read_bytes())
    for fit, predictions in zip([*saved["solutions"], *saved["estimators"]], saved["predictions"], strict=True):
        np.testing.assert_allclose(fit.predict(saved["A"]), predictions)
    assert [str(fit) for fit in saved["solutions"]] == saved["printed"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_older_fit_gives_an_unseen_level_the_plain_mean_and_knows_no_range():
    saved = pickle.loads((FIXTURES / CROSS_VALIDATED).read_bytes())
    frame = pd.DataFrame(saved["columns"])
    rows = frame.iloc[[0] * frame.town.nunique()].assign(town=frame.town.unique(), area=1e6)
    for fit in (saved["solution"], saved["estimators"][0]):
        with pytest.warns(RuntimeWarning, match="has not seen") as caught:
            unseen, known = fit.predict(rows.assign(town="Paris")), fit.predict(rows)
        assert len(caught) == 1
        np.testing.assert_allclose(unseen, known.mean(), rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_fits_remember_their_rows():
    saved = pickle.loads((FIXTURES / SEEN).read_bytes())
    for fit, predictions in zip(saved["fits"], saved["predictions"], strict=True):
        with pytest.warns(RuntimeWarning, match="has not seen"), pytest.warns(RuntimeWarning, match="far outside"):
            np.testing.assert_allclose(fit.predict(pd.DataFrame(saved["columns"])), predictions)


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


def test_a_shrunk_state_dict_loads_into_a_fresh_model():
    saved = torch.load(FIXTURES / SHRUNK, weights_only=True)
    model = pruning.load_shrunk(decoder(num_attention_heads=4), saved["state"])
    torch.testing.assert_close(model(saved["inputs"])[0], saved["outputs"])
    assert (model.layers[0].mlp.up_proj.out_features, model.layers[0].self_attn.num_key_value_groups) == (12, 1)
