"""The manual's code runs, its links lead somewhere, and its reference has every public name and no other."""

import re
from functools import partial
from operator import attrgetter
from pathlib import Path

import matplotlib
import pytest
import torch.distributed as dist

import torch_spge
import torch_spge.sklearn
from examples.benchmarks.tools.ranks import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs/api.md").read_text()
MODULES = "losses", "plot", "pruning", "sklearn"
LOSSES = {f"torch_spge.losses.{name}" for name in torch_spge.losses.__all__}  # Their table is in losses.md.
PUBLIC = {f"torch_spge.{name}" for name in torch_spge.__all__ if name not in MODULES} | {
    f"torch_spge.{module}.{name}" for module in MODULES for name in getattr(torch_spge, module).__all__
}
HELD_OUT = "torch_spge.regression.solution.HeldOut"  # It is shown as Solution.cv, without this path.


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def rendered(text):
    """The names whose docstrings mkdocstrings puts into a page."""
    names = set(re.findall(r"^::: (\S+)$", text, re.MULTILINE))
    return (names - {"torch_spge.losses"}) | LOSSES if "torch_spge.losses" in names else names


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
            text = target.read_text()
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            slugs = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
            assert anchor in slugs | rendered(text)


def test_the_reference_renders_every_public_name_and_no_other():
    assert rendered(REFERENCE) == PUBLIC | {HELD_OUT}


def test_the_tables_of_the_reference_list_every_public_name():
    listed = re.findall(r"^\| \[`([\w.]+)`\]\(#torch_spge\.\1\)", REFERENCE, re.MULTILINE)
    assert {f"torch_spge.{name}" for name in listed} == PUBLIC - LOSSES


@pytest.mark.parametrize("name", torch_spge.losses.__all__)
def test_each_loss_is_on_its_page(name):
    assert name in (ROOT / "docs/losses.md").read_text()


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_each_public_name_has_its_own_docstring(name):
    assert attrgetter(name.removeprefix("torch_spge."))(torch_spge).__doc__  # Or the site would leave it out.
