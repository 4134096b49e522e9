"""Each example runs, and says what the docs say it does."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from examples.benchmarks.ranks import LOOPBACK
from tests.oracles import events, series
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
    return float(re.search(rf"{label}.*?(\d+\.\d+)", output)[1])


def test_quickstart(run):
    output = run("quickstart")
    assert "bmi" in output
    assert number(output, "torch_spge") < number(output, "least squares") / 2
    assert series(events("runs/quickstart"), "loss")


def test_sparse_linear(run):
    output = run("sparse_linear")
    assert "Inputs in use: [0, 1, 2]" in output
    assert number(output, "new data") < 0.1


def test_sparse_training(run):
    output = run("sparse_training")
    assert number(output, "total") == 90
    assert number(output, "shrunk, sparse") == number(output, "trained") > 0.95


def test_path(run):
    run("path")
    assert Path("results/path.png").stat().st_size


def test_censored(run):
    output = run("censored")
    assert number(output, r"p=1, \d+ nonzero") < number(output, "least squares")


def test_paper(run):
    output = run("paper", "--seeds=1", "--runs=1", "--max-iter=170")
    assert "| 0.7 | 0.4 | (1, 0) | (1, 0) |" in output
    assert output.count("| solve | 1 of 1 |") == 6


def test_prune_pretrained(run, tmp_path):
    tokenizer = Tokenizer(models.WordLevel({"a": 0, "b": 1, "c": 2}, "a"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path)
    config = transformers.GPT2Config(vocab_size=3, n_embd=8, n_layer=1, n_head=2)
    transformers.GPT2LMHeadModel(config).save_pretrained(tmp_path)
    (tmp_path / "text").write_text("a b c b " * 200)
    output = run("prune_pretrained", str(tmp_path), "text", "--save=pruned")
    assert number(output, "after") == pytest.approx(number(output, "before"), rel=0.05)
    assert pruning.report(transformers.AutoModel.from_pretrained("pruned")).sparsity == 0.5


def test_large_solve(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    launch = "torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2 -m examples.large_solve"
    command = [sys.executable, "-m", *launch.split(), "--rows=500", "--columns=100"]
    assert "True support: True" in subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)


def test_a_benchmark(run):
    assert "| outliers | 1 |" in run("benchmarks.__main__", "outliers", "--seeds=1")
