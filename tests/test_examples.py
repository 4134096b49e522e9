"""Each example runs, and says what the docs say it does."""

import copy
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from matplotlib.figure import Figure
from scipy.optimize import brute
from sklearn.datasets import load_breast_cancer, load_diabetes, load_sample_image
from sklearn.model_selection import train_test_split
from statsmodels.datasets import fair
from tokenizers import Tokenizer, models, pre_tokenizers
from torch.nn.utils import prune

from examples import shrink_pretrained
from examples.benchmarks.tools.ranks import LOOPBACK
from tests.oracles import brute_force, events, piecewise_minimum, series
from torch_spge import pruning


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        importlib.import_module(f"examples.{name}").main()
        return capsys.readouterr().out

    return run


def number(output, label):
    return float(re.search(rf"{label}.*?(-?\d+\.\d+)", output)[1])


def test_each_script_is_listed_and_tested():
    folder = Path(shrink_pretrained.__file__).parent
    scripts = {path.stem for path in folder.glob("[a-z]*.py")}
    assert set(re.findall(r"^\| [^|]+ \| `(\w+)` \|", (folder / "README.md").read_text(), re.MULTILINE)) == scripts
    assert {f"test_{name}" for name in scripts} <= globals().keys()


def test_quickstart(run):
    output = run("quickstart")
    assert "bmi" in output
    assert number(output, "torch_spge") < number(output, "least squares") / 2
    logged = series(events("runs/quickstart"), "loss")
    assert logged[-1] == pytest.approx(number(output, "loss="), rel=1e-5)


def test_sparse_linear(run):
    output = run("sparse_linear")
    assert "Inputs in use: [0, 1, 2]" in output
    assert number(output, "new data") < 0.1


def test_sparse_training(run):
    output = run("sparse_training")
    assert number(output, "total") == 90
    assert number(output, "shrunk, sparse") == number(output, "trained") > 0.95


def test_select_inputs(run):
    heading, *names = run("select_inputs").splitlines()
    assert number(heading, "accuracy") > 0.93
    assert len({name.strip() for name in names} & set(load_breast_cancer().feature_names)) == len(names) == 4


def test_path(run, monkeypatch):
    figures, savefig = [], Figure.savefig

    def spy(figure, *arguments, **options):
        figures.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    run("path")
    assert Path("results/path.png").stat().st_size
    curve, coefficients = figures[0].axes
    A, b = load_diabetes(return_X_y=True, scaled=False)
    best = [brute_force(A, b, k, piecewise_minimum) for k in (0, 1, 10)]
    np.testing.assert_allclose(curve.lines[0].get_ydata()[[0, 1, 10]], best, rtol=1e-6)
    assert np.count_nonzero([line.get_ydata() for line in coefficients.lines], axis=0).tolist() == list(range(11))


def test_censored(run):
    output, survey = run("censored"), fair.load_pandas()
    rating, _, b, b_test = train_test_split(survey.exog.rate_marriage, survey.endog, random_state=0)

    def error(line, rating, b):
        return np.abs((line[0] + line[1] * rating.to_numpy()).clip(min=0) - b.to_numpy()).mean()

    best_line = brute(error, [(0, 3), (-1, 0)], args=(rating, b), Ns=30, full_output=True)[1]
    assert number(output, "rate_marriage") < 0
    assert 0.98 * best_line < number(output, "loss=") <= best_line + 1e-6  # The other answers add little.
    held_out = number(output, r"p=1, \d+ nonzero")
    assert held_out < number(output, "least squares")
    assert held_out < b_test.mean()  # That of predicting 0.
    squared = {name: number(output, rf"{name}, \d+ nonzero +\S+") for name in ("p=2", "least squares")}
    assert squared["p=2"] < 1.01 * squared["least squares"]


def test_deconvolve(run):
    output = run("deconvolve")
    assert "Echoes at [40, 120, 128, 250, 330]" in output
    assert number(output, "Largest error") < 0.05
    assert Path("results/deconvolve.png").stat().st_size


def test_memory_map(run):
    assert "True support: True" in run("memory_map", "--rows=600", "--columns=2000")


def test_photograph(run):
    output = run("photograph", "--side=48")
    assert Path("results/photograph.png").stat().st_size
    assert "from 96 coefficients" in output
    grey = load_sample_image("flower.jpg")[189:237, 286:334].mean(2) / 255
    assert min(number(output, "solve"), number(output, "SPGL1")) > -10 * np.log10(grey.var()) + 1  # That of its mean.


def test_prune_pretrained(run, tmp_path):
    words = np.random.default_rng(0).permutation(16).tolist() * 64  # Each word decides the next.
    (tmp_path / "text").write_text(" ".join(map(str, words)))
    tokenizer = Tokenizer(models.WordLevel({str(word): word for word in words}, "0"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path)
    config = transformers.GPT2Config(vocab_size=16, n_positions=256, n_embd=16, n_layer=1, n_head=2)
    model, (seen, held_out) = transformers.GPT2LMHeadModel(config).eval(), torch.tensor(words).view(2, 2, 256)

    def nats(model, rows):
        return torch.nn.functional.cross_entropy(model(rows).logits[:, :-1].mT, rows[:, 1:])

    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(40):
        optimizer.zero_grad()
        nats(model, seen).backward()
        optimizer.step()
    model.requires_grad_(False).save_pretrained(tmp_path)

    output = run("prune_pretrained", str(tmp_path), "text", "--sparsity=0.875", "--save=pruned")
    pruned = transformers.GPT2LMHeadModel.from_pretrained("pruned").requires_grad_(False)
    before, after = number(output, "before"), number(output, "after")
    assert [before, after] == pytest.approx([float(nats(each, held_out).exp()) for each in (model, pruned)], abs=0.01)
    assert pruning.report(pruned).sparsity == 0.875
    for name in pruning.masks(model):
        prune.l1_unstructured(model.get_submodule(name.removesuffix(".weight")), "weight", 0.875)
    magnitude = float(nats(model, held_out).exp())
    assert before < 2  # Guessing gives 16.
    assert after - before < (magnitude - before) / 2


@pytest.mark.parametrize(
    ("kind", "heads", "loader"),
    [("GPT2LMHeadModel", 0, "from_pretrained"), ("BertModel", 0.5, "load_shrunk")],
)
@pytest.mark.filterwarnings("ignore:the config of")
def test_shrink_pretrained(run, tmp_path, kind, heads, loader):
    (tmp_path / "text").write_text(" ".join(map(str, np.random.default_rng(0).integers(16, size=256))))
    tokenizer = Tokenizer(models.WordLevel({str(word): word for word in range(16)}, "0"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path)
    kind = getattr(transformers, kind)
    dense = kind(kind.config_class(vocab_size=16, hidden_size=16, num_hidden_layers=1, num_attention_heads=2))
    dense.save_pretrained(tmp_path)

    output = run("shrink_pretrained", str(tmp_path), "text", "small", f"--heads={heads}", "--length=16")
    recipe = output.split("Load it with ")[1]
    assert loader in recipe
    small = eval(
        recipe, {"torch": torch, "pruning": pruning, "AutoConfig": transformers.AutoConfig, kind.__name__: kind}
    )
    widths = [max(shape) for shape, _ in pruning.report(small).layers.values()]
    assert widths.count(1536 if heads else 32) == 2
    before, after = map(float, output.splitlines()[-2].split()[-2:])
    assert after == pytest.approx(before, rel=0.02)
    with pytest.raises(SystemExit):
        run("shrink_pretrained", str(tmp_path), "text", "small")


def test_a_model_with_one_score_is_judged_by_it():
    config = transformers.BertConfig(
        vocab_size=16, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, num_labels=1, initializer_range=0.3
    )
    dense = transformers.BertForSequenceClassification(config).eval()
    opposite = copy.deepcopy(dense)
    opposite.classifier.weight.data.neg_()
    assert shrink_pretrained.quality(opposite, dense, torch.randint(16, (8, 4)))[1] == pytest.approx(-1)


def test_large_solve(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    launch = "torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2 -m examples.large_solve"
    command = [sys.executable, "-m", *launch.split(), "--rows=500", "--columns=100"]
    assert "True support: True" in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)
