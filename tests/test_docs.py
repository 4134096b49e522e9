"""The manual's code runs, its links lead somewhere, and its reference gives the real signatures."""

import inspect
import re
from functools import partial
from operator import attrgetter
from pathlib import Path

import matplotlib
import pytest
import torch.distributed as dist

import torch_spge
import torch_spge.sklearn
from examples.benchmarks.ranks import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
UNSIGNED = {"Solution"}  # Users never make one.


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    alone = partial(dist.init_process_group, store=dist.HashStore(), rank=0, world_size=1)  # In place of torchrun.
    monkeypatch.setattr(dist, "init_process_group", alone)
    exec(compile(code(page), page.name, "exec"), {"__name__": __name__})  # The blocks hold their own assertions.


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def describes(written, function):
    parameters = inspect.signature(function).parameters.values()
    return written == str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def test_the_reference_is_whole_and_true():
    reference = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/losses.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)(\(.*?\))?`", reference, re.MULTILINE))
    modules = "losses", "plot", "pruning", "sklearn"
    public = {f"{module}.{name}" for module in modules for name in getattr(torch_spge, module).__all__}
    assert listed.keys() >= (public | set(torch_spge.__all__)) - set(modules)
    for name, written in listed.items():
        if name not in UNSIGNED:
            assert describes(written, attrgetter(name)(torch_spge)), name


@pytest.mark.parametrize(
    ("written", "right"),
    [
        ("(a, b=1, *, c=2)", True),
        ("", False),
        ("(a, b=1", False),
        ("(a, b=1)", False),
        ("(a, b=1, ...)", False),
        ("(a, b=1, c=2)", False),
        ("(a, b=10, *, c=2)", False),
    ],
)
def test_the_check_of_a_signature_can_fail(written, right):
    assert describes(written, lambda a, b=1, *, c=2: None) == right
