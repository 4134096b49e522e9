"""Every benchmark runs at a tiny size, and computes what can be known of it in advance."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

from examples.benchmarks import __main__ as command
from examples.benchmarks.devices import gpus
from examples.benchmarks.optimizer import untuned
from examples.benchmarks.prediction import other_targets
from examples.benchmarks.problems import noises, targets
from examples.benchmarks.problems.architectures import ARCHITECTURES
from examples.benchmarks.problems.planted import PLANTED, Planted, is_exact
from examples.benchmarks.pruning import one_shot, zoo
from examples.benchmarks.regression import speed, supports
from examples.benchmarks.tools import harness, peers
from examples.benchmarks.tools.counting import counting
from examples.benchmarks.tools.pretend_gpu import GPU, PretendGpu
from tests.oracles import brute_force, least_squares, planted, with_ones
from torch_spge import pruning
from torch_spge._core.recorder import Recorder
from torch_spge.regression._driver import solve_request
from torch_spge.regression._problem.arguments import Request


def as_number(cell):
    try:
        return float(cell.removesuffix("%").replace(",", ""))
    except ValueError:
        return cell


def parsed(output):
    """Each Markdown table in the output, as its columns by their headings."""
    tables = []
    for block in output.split("\n\n"):
        lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if line[:1] == "|"]
        if lines:
            header, _, *rows = lines
            tables.append({name: [as_number(row[i]) for row in rows] for i, name in enumerate(header)})
    return tables


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """Runs a benchmark: by default, the one that the test is named after."""
    for part in ("valid", "test"):
        (tmp_path / f"wikitext2_{part}.txt").write_text("the quick brown fox jumps over a lazy dog . " * 200)

    def run(name=None, *more):
        name = name or request.node.name.removeprefix("test_")
        options = ["--tiny", "--seeds=1", f"--data={tmp_path}", f"--out={tmp_path}", *more]
        monkeypatch.setattr(sys, "argv", ["benchmarks", name, *options])
        command.main()
        return parsed(capsys.readouterr().out)

    return run


def test_every_benchmark_has_a_test():
    assert {f"test_{name}" for name in command.BENCHMARKS} <= globals().keys()


def test_speed(run, tmp_path):
    exact, ms = run()
    assert exact["Exact supports"] == list(PLANTED)
    assert set(exact["solve"]) == {1}
    row = exact["Exact supports"].index("tall")
    assert exact["OMP"][row] == 1
    assert exact[ms["Fastest as exact"][row]][row] == 1
    assert (tmp_path / "speed.png").exists()


def test_dtypes(run):
    solves, validated = run()
    assert (solves["Exact"], solves["Over float32's"][0]) == (["True"] * 4, 1)
    assert validated["Size"][0] == validated["Size"][1]


def test_mapped(run, tmp_path):
    (found,) = run()
    assert (found["Exact"], found["A, GB"]) == (["True"] * 3, [400 * 150 / 1e9] * 3)
    assert min(found["Passes, a count"]) >= 2
    assert not list(tmp_path.rglob("A"))


def test_bill(run):
    (counts,) = run()
    names, *columns = counts.values()
    rows = dict(zip(names, zip(*columns, strict=True), strict=True))
    assert {rows[name][0] for name in ("squared", "l1", "solve_cv", "squared, int8", "squared, streamed")} == {"True"}
    assert rows["squared"][2] < 0.1 < 2 < rows["squared, streamed"][2]


def test_bill_at_scale(run):
    (counts,) = run()
    assert counts["Exact"] == ["True"] * 2
    assert counts["Trips over the bus"][0] < 0.1 < 2 < counts["Trips over the bus"][1]


def test_gpu(run, monkeypatch):
    monkeypatch.setattr(gpus, "LOSSES", ["l1"])
    with PretendGpu().card():
        times, huge = run()
    assert huge["Exact"] == ["True"] * 4
    assert (times["Seconds"], times["Same columns"]) == (["l1", "squared, int8", "solve_cv"], ["True"] * 3)


def test_the_count_has_every_kind_of_wait():
    with PretendGpu().card() as card:
        there, here = torch.ones(8, 4).to(GPU), torch.ones(8, 4)
        waits = [lambda: torch.tensor([1], device=GPU), lambda: there.new_tensor(1.0), there.nanmedian, there.tolist]
        waits += [lambda: here.to(GPU), there.cpu, lambda: there[[0]], lambda: float(there[0, 0]), there.unique]
        for call in [*waits, here.tolist, there.sum, lambda: here.to(GPU, non_blocking=True)]:
            with counting(card) as counts:
                call()
            assert counts.reads == (call in waits), call
        with counting(card) as counts:
            (there + here.to(GPU)).sum(0), here.sum()
    assert (counts.sent, counts.launches, counts.moved) == (128, 2, 3 * 128 + 128 + 16)


def test_a_problems_name_races_it_alone(run):
    exact, _ = run("outliers")
    assert (exact["Exact supports"], exact["solve"]) == (["outliers"], [1])


def test_only_a_peer_that_is_right_as_often_is_a_rival():
    race = speed.Race("", 20, {"solve": 20, "a": 17, "b": 18, "c": 20}, {"solve": 2.0, "a": 1.0, "b": 5.0, "c": 9.0})
    assert (race.rival, race.speed) == ("b", 2.5)


def test_a_support_is_exact_only_with_the_same_nonzeros():
    truth = np.array([1.0, 0.0, -2.0])
    assert [is_exact(torch.tensor(x), truth) for x in ([5, 0, 5], [1, 1e-9, -2], [1, 0, 0])] == [True, False, False]


def test_peak_memory_counts_what_is_alive_at_once():
    def twice():
        for _ in range(2):
            torch.ones(1000).neg()

    assert harness.peak_memory("cpu", twice) == pytest.approx(8000, abs=64)


def test_passes(run):
    (table,) = run()
    assert len(set(zip(table["dtype"], table["Layout"], strict=True))) == 4
    assert all(share > 50 for share in table["Peak memory over A's"])  # So small an A is copied about whole.


def test_paper(run):
    first, second, third, by_its_rule = run()
    assert (first["lam"][0], first["SPG"][0], first["SPGE"][0]) == (0.7, "(1, 0)", "(1, 0)")
    for table in (second, third):
        exact = [own for own, name in zip(table["Exact"], table["Method"], strict=True) if name in ("Untuned", "solve")]
        assert exact == ["1 of 1"] * 6
    assert by_its_rule["Found the support"][1::2] == ["1 of 1"] * 3


def test_help_lists_each_benchmark_under_its_file():
    listing = command.contents()
    for name in command.BENCHMARKS:
        path = re.findall(r"(\S+\.py)", listing[: listing.index(f"    {name} ")])[-1]
        assert f"def {name}(" in (Path(command.__file__).parent / path).read_text()


def test_growth(run):
    (table,) = run()
    l1 = table["Loss"].index("l1")  # Least squares tries every subset of so few columns, in memory of its own.
    assert all(2 < table[f"10x {side}: memory"][l1] <= 10 for side in ("rows", "columns"))


def test_untuned(run, tmp_path):
    A, b, _ = planted(40, 6, 2)
    np.savetxt(tmp_path / "yeast.csv", np.column_stack([b, A]), delimiter=",", header="y,a,b,c,d,e,f", comments="")
    simulated, real = run()
    assert simulated["Exact"] == simulated["Exact, any units"] == simulated["Exact, no size"] == [1] * 5
    assert max(simulated["Calls"]) < 600
    assert real["k = 2"] == [1]


def test_small_nets(run, monkeypatch):
    (table,) = run()
    assert table["Error"][0] < 0.85  # That of predicting the median.
    errors_and_seconds = dict(zip((None, *untuned.RATES), [(3, 1), (9, 2), (4, 3), (6, 4)], strict=True))
    monkeypatch.setattr(untuned, "_net", lambda data, k, rate, *_: errors_and_seconds[rate])
    (table,) = run()
    assert (table["AdaSPGE's best"], table["Ratio"], table["AdaSPGE's, for one rate"]) == ([4], [0.75], [3])


def test_batches(run):
    for table in run():
        full, noisy, averaged = table["Nonzeros"]
        assert max(full, averaged) < noisy


def test_operators(run):
    (table,) = run()
    assert table["Exact of 1"] == [1] * 5
    assert max(table["Error over SPGL1's, at worst"]) < 0.7


def test_races(run):
    races, no_size = run()
    exact = dict(zip(races["Work"], races["Exact"], strict=True))
    assert (exact["A size of 20"], exact["A path of 15 sizes"], exact["A path of one size"]) == (0, 1, 1)
    assert 0.8 < races["Our loss over its, at worst"][races["Work"].index("A size of 20")] <= 1
    assert set(no_size["Exact"]) == {1}


def test_limits(run):
    (table,) = run()
    assert table["Exact"] == ["True"] * 4


def test_sparse(run):
    (table,) = run()
    assert table["Exact"] == ["True", "True"]
    assert table["A, MB"][0] == pytest.approx(10_000 * 12 / 1e6, rel=0.05)


def test_yardstick(run, tmp_path):
    first, _ = run()
    assert first["Exact (then)"][-1] == "11 (11)"
    path = tmp_path / "yardstick0.json"
    records = json.loads(path.read_text())
    name = next(name for name in records if name.startswith("cox"))
    records[name]["losses"][0] /= 2
    path.write_text(json.dumps(records))
    second, worst = run("yardstick", f"--against={path}")
    assert (second["Loss ratio"][-1], second["Worse"][-1]) == (pytest.approx(2 ** (1 / 11), abs=1e-4), 1)
    assert (worst["The worst cases"][0], worst["Loss ratio"][0]) == (name, 2)
    path.write_text(json.dumps({name: records[name]}))
    with pytest.raises(SystemExit, match="other problems"):
        run("yardstick", f"--against={path}")


def test_ablation(run):
    exact, _ = run()
    assert list(exact)[1:] == list(supports.PARTS)
    assert set(exact["All parts"]) == {1}


class Losses(Recorder, list):
    def describe(self, settings):
        self.clear()

    def record(self, scalars, weights, step=None):
        self.append(scalars["loss"])


def test_each_part_of_the_ablation_changes_the_search():
    A, b, _ = Planted(120, 200, 8, 0.97, "outliers").draw(0)
    runs = {part: Losses() for part in supports.PARTS}
    for part, settings in supports.PARTS.items():
        solve_request(Request(A, b, "l1", n_nonzero=8, logger=runs[part]), settings)
    assert [part for part, losses in runs.items() if losses == runs["All parts"]] == ["All parts"]


def test_phase(run, tmp_path):
    (table,) = run()
    assert table["Share of exact supports over the grid"][0] == 1
    assert (tmp_path / "phase.png").exists()


def test_sizes(run):
    planted, kinds = run()
    assert planted["True size"] == planted["None on noise"] == [1] * 5
    assert kinds["True columns"] == kinds["None on noise"] == [1] * len(noises.KINDS)


def test_tables(run, tmp_path):
    # OMP takes the third column first, and never drops it. The best pair is the first two.
    rng = np.random.default_rng(0)
    A = rng.normal(size=(60, 3))
    A[:, 2] = A[:, 0] + A[:, 1] + 0.5 * A[:, 2]
    b = A[:, 0] + A[:, 1] + 0.1 * rng.normal(size=60)
    np.savetxt(tmp_path / "yeast.csv", np.column_stack([b, b, A]), delimiter=",", header="y1,y2,u,v,w", comments="")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("examples.benchmarks.tools.peers._is_installed", lambda name: name == "OMP")
        errors, costs = run()
    omp = min(least_squares(with_ones(A[:, [first, 2]]), b) for first in (0, 1))
    assert errors["Fitted, k = 2"] == pytest.approx([brute_force(A, b, 2) / omp], rel=0.1)
    assert costs["k = 2"] == ["yeast"]
    assert 0 < costs["Reads"][0] < costs["No size: reads"][0]


@pytest.fixture
def no_peers(monkeypatch):
    monkeypatch.setattr("examples.benchmarks.tools.peers._is_installed", lambda name: False)


def test_sweep(run, monkeypatch):
    def one_table(kind, rng, least_columns):
        A, b, _ = planted(80, 4, 2, noise=0.5)
        yield "planted", A, 1.0 * (b + rng.logistic(size=80) > 0) if kind == "logistic" else b

    monkeypatch.setattr("examples.benchmarks.problems.random_regressions.public_tables", one_table)
    figures, lost = run()
    assert (figures["Tables"], lost["Ratio"]) == ([1, 1, 1], [])
    assert figures["Mean"] == pytest.approx([1] * 3, abs=0.15)
    monkeypatch.setattr("examples.benchmarks.prediction.sweep._ours", lambda kind, device, A, b: (np.zeros(4), 0.0))
    figures, lost = run()
    assert (figures["Lost"], lost["Ratio"]) == ([1, 1, 1], figures["Worst"])


def test_prediction(run, no_peers):
    (table,) = run()
    assert table["Table"] == ["diabetes", "Median", "Worst"]
    assert 2500 < table["lasso: loss"][0] < 4000  # The target's variance is 5,930, and lines explain about half.
    assert table["solve_cv: loss"] == pytest.approx([1] * 3, abs=0.1)


def test_classes(run, no_peers):
    (table,) = run()
    assert table["lasso: loss"][0] * table["Class shares: loss"][0] == pytest.approx(np.log(2), rel=0.02)
    assert max(table["solve_cv: loss"][0], table["L0Classifier: loss"][0]) < table["Class shares: loss"][0] / 3


def test_corrupted(run):
    (table,) = run()
    assert table["solve_cv: loss"][0] < 1


def test_optimum(run):
    (table,) = run()
    assert table["At the optimum"] == table["Called optimal"] == [1] * 7
    assert table["Worst excess"] == [0] * 7  # Not below it either, which would show a wrong enumeration.


def test_mnist(run, tmp_path):
    ours, paper = run()
    assert min(ours["AdaSPGE"] + ours["Magnitude pruning"]) > 0.7  # Guessing gives 0.1.
    assert 0.1 < paper["Zeros"][0] < 1
    assert (tmp_path / "mnist.png").exists()


def test_networks(run):
    (table,) = run()
    for method in ("AdaSPGE", "Magnitude pruning", "Dense"):
        accuracies, nats = table[method][:2], table[method][2:]
        assert min(accuracies) > 0.4
        assert max(nats) < np.log(28)  # The text has 28 kinds of character.


def test_finetune(run):
    (table,) = run()
    assert table["Zeros"] == pytest.approx([80] * 5, abs=0.1)
    *trained, untrained = table["Perplexity"]
    assert max(trained) < 0.98 * untrained  # The embedding stays random, which bounds what can be learnt.


def test_queries(run):
    (table,) = run()
    ours, each, magnitude = table["Queries keep"]
    assert magnitude < 20 < ours  # Those of an untrained T5 are small too.
    assert each == table["The emptiest layer keeps"][1] == 50


def test_export(run):
    (table,) = run()
    # A nonzero takes twice the bytes of a dense weight. Without half the hidden units, 5/12 of the weights are left.
    assert table["Times smaller"][:2] == pytest.approx([1 / 0.8, 1 / 0.4], rel=0.1)
    assert table["Times smaller"][4] == pytest.approx(12 / 5, rel=0.15)


def test_steps(run):
    table, temporary = run()
    assert 4 < max(temporary["At its end"]) < 16
    assert table["Reads"][1:] == [0, 0, 1, 1]
    assert table["State over weights"] == [2, 3.25, "", 1, ""]


def test_large_step(run):
    times, counts = run()
    assert len(times["Over AdamW"]) == 6
    assert set(counts["Waits"]) == {0}
    assert max(counts["Bytes a pruned weight"][:3]) <= 400


def test_inputs(run):
    (table,) = run()
    assert table["Chosen by"] == ["AdaSPGE", "Forest"] * 3
    assert min(table["Accuracy of a new network"]) > 0.5  # Guessing gives 0.1.


def test_a_device_that_cannot_be_used_is_refused(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "steps", "--device=abacus"])
    with pytest.raises(SystemExit):
        command.main()
    assert "--device abacus cannot be used here" in capsys.readouterr().err


def test_ranks(run):
    (table,) = run()
    assert table["Loss"] == ["l1", "squared"]
    assert min(table["MB a rank"]) > 2 * 500 * 8 / 1e6  # The columns' two moments alone.
    assert max(table["MB a rank"]) < 1000 * 500 * 4 / 1e6  # All of A.


def test_layers(run, monkeypatch):
    (ours,) = run()
    assert all(0 < error < 0.22 for error in ours["Error"])  # Magnitude pruning loses that at 70% on white inputs.
    monkeypatch.setattr(one_shot.pruning, "prune_layer", lambda weight, *_, **__: torch.zeros_like(weight))
    (emptied,) = run()
    assert emptied["Error"] == [1] * 6
    assert (emptied["Over ALPS's"][0], emptied["Over SparseGPT's"][0]) == (286, 109)  # They lose 0.35% and 0.92%.


@pytest.fixture
def scored(monkeypatch):
    """Each scored model's share of zeros and its logits. An untrained one has a perplexity of 256, pruned or not."""
    found, measure = [], one_shot.measure_perplexity

    def noted(model, tokens):
        with torch.no_grad():
            found.append((pruning.report(model.base_model).sparsity, model(tokens).logits, tokens))
        return measure(model, tokens)

    monkeypatch.setattr(one_shot, "measure_perplexity", noted)
    return found


def assert_pruned_and_recovered(name, table, scored, sparsities):
    dense = one_shot.load(name, SimpleNamespace(tiny=True, device="cpu"), one_shot.AutoModelForCausalLM)
    assert [zeros for zeros, *_ in scored] == pytest.approx(np.repeat(sparsities, 2), abs=0.01)
    errors = np.reshape([(logits - dense(tokens).logits).norm().item() for _, logits, tokens in scored], (-1, 2))
    assert all(0 < recovered < pruned for pruned, recovered in errors)
    assert table["Perplexity"] + table["With recover=2"] == pytest.approx([256] * len(scored), rel=0.1)


def test_perplexity(run, scored):
    (table,) = run()
    assert_pruned_and_recovered(one_shot.MODEL, table, scored, [0.5, 0.7, 0.5])
    assert min(*table["Solves, in units"], *table["Pruning, s"], *table["Recovery, s"]) > 0


def test_smollm(run, scored):
    (table,) = run()
    assert_pruned_and_recovered(one_shot.SMOLLM, table, scored, [0.7])


def test_a_model_that_cannot_be_downloaded_is_skipped(run, monkeypatch):
    monkeypatch.setattr(one_shot, "load", Mock(side_effect=OSError))
    assert run("smollm") == []


def test_footprint(run):
    (table,) = run()
    assert 0 < table["sensitivity=False, MB"][0] <= table["recover=1, MB"][0]


def test_families(run):
    (table,) = run()
    pairs = list(zip(table["Change in outputs"], table["Magnitude pruning's"], strict=True))
    assert [0 < ours < magnitude for ours, magnitude in pairs] == [True] * 4


def test_units(run):
    (table,) = run()
    assert table["Dense"] == [1] * 3
    assert 0.9 < min(table["Ours"]) <= 1
    assert table["Size"][1] < table["Size"][0] < 100


def test_language_units(run):
    (table,) = run()
    assert table["Ours"] == pytest.approx(table["Dense"], rel=0.01)
    assert table["Dense"] == pytest.approx([256, 256], rel=0.1)  # Untrained models guess among the bytes.
    assert max(table["Size"]) < 100


def test_channels(run):
    (table,) = run()
    assert (table["Dense"], table["Size"]) == ([1, 1], [78, 78])


def test_onnx(run):
    (table,) = run()
    assert min(table["Cosine"]) > 0.99
    assert table["MB"][1] < table["MB"][0]


def test_zoo(run):
    (table,) = run()
    assert set(table["Kind"]) == {architecture.kind for architecture in ARCHITECTURES.values()}
    assert table["Faults"] == ["none"] * 6
    assert table["Reported"] == table["In one shot"] == pytest.approx([50] * 6, abs=3)
    assert max(table["Change over magnitude's"]) < 1


def test_the_zoo_sees_a_silent_skip_and_a_false_report(monkeypatch):
    model = torch.nn.Linear(4, 4)
    monkeypatch.setattr(zoo.pruning, "report", lambda _: SimpleNamespace(skipped={}, overall=0.5))
    assert zoo.faults(model, []) == ["weight is skipped in silence", "the report says 50.00%", "no warning"]


@pytest.mark.filterwarnings("ignore:.*nearly emptied")
def test_rows(run):
    (table,) = run()
    assert table["Parameters"][1] < 0.55 * table["Parameters"][0]
    assert min(table["Accuracy"][:2]) > 0.5  # Guessing gives 0.1.


def test_loss_speed(run):
    (found,) = run()
    assert found["Exact: ours"] == [1] * 4


def test_loss_sizes(run):
    (found,) = run()
    assert found["The true size of 2"] == found["No column on noise"] == [1] * 4


@pytest.fixture
def few_digits(monkeypatch):
    """The first two columns stand in for abess's fit."""
    monkeypatch.setattr(peers, "installed", lambda name: {name: None})
    monkeypatch.setattr(other_targets, "SIZES", (2,))

    def abess(kind, A, b, **options):
        return SimpleNamespace(coef_=np.eye(A.shape[1], 3) * [1, 1, 0], intercept_=np.zeros(3))

    monkeypatch.setattr(targets.Kind, "abess", abess)


def test_loss_tables(run, few_digits):
    (found,) = run()
    assert found["Table"] == ["digits"]
    assert 0 < found["k = 2"][0] < 1


def test_loss_prediction(run, few_digits):
    (found,) = run()
    ours, stand_in = (float(found[name][0].split(",")[0]) for name in ("Loss, columns and time: ours", "abess"))
    assert ours < min(np.log(3), stand_in)
    assert 0.8 < found["Our loss over the best peer's"][0] < 1.25  # That is the l1 peer, which fits about as well.


def test_huber(run, tmp_path):
    A, b, _ = planted(80, 4, 2)
    pd.DataFrame(np.column_stack([b, A]), columns=list("yabcd")).to_csv(tmp_path / "crime.csv", index=False)
    (found,) = run()
    assert found["Corrupted: huber"][0] < 2 < found["Corrupted: squared"][0]
