"""The rules of docs/architecture.md, and the import paths that a release had."""

import ast
import importlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest
import torch

import torch_spge
from torch_spge import losses

ROOT = Path(torch_spge.__file__).parent
SOURCES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
# In each package, a part may import only from the parts before it.
ORDERS = {
    "": "_core _thresholds penalty step losses _continuation _criterion optim regression pruning monitoring plot "
    "sklearn __init__",
    "regression.": "_costs _data _families _problem _refit _quadratic _search _selection _pilot _new_rows _rounding "
    "solution _doubts _matrix_free _driver _cross_validation solve lipschitz",
    "pruning.": "_operations _layers _topology _groups _calibration _gradients _layer_solver _layer_log _shares "
    "_recover _unstructured _shrink _structured _one_shot _masks _sparse_weight _export __init__",
}
APART = {("pruning", "optim"), ("pruning", "regression")}
NOT_TORCHS = {"_replace", "_asdict", "_fields", "_make", "_ledger", "_hf_hook", "_censored"}
SUFFIXES = {"_as", "_like", "_reverse", "_proj_weight"}  # The ends of public names.
DOCUMENTED = {
    *("torch", "torch.distributed", "torch.fx", "torch.fx.proxy", "torch.overrides"),
    *("torch.nn", "torch.nn.functional", "torch.nn.utils", "torch.nn.utils.rnn"),
    *("torch.optim", "torch.optim.lr_scheduler", "torch.optim.optimizer"),
}
RELEASED = {
    "losses": "CensoredLoss HingeLoss L1Loss LogisticLoss QuantileLoss SmoothedLoss SquaredLoss",
    "monitoring": "TensorBoardLogger",
    "penalty": "capped_l1 prox_capped_l1",
    "optim.spge": "SPGE stationarity",
    "optim.ada_spge": "AdaSPGE",
    "optim.mu_scheduler": "MuScheduler",
    "optim.sparsity_scheduler": "SparsityScheduler",
    "regression.solve": "solve solve_path",
    "regression.solution": "Solution",
    "regression.lipschitz": "lipschitz",
    "pruning": "masks prune_layer prune_model report shrink to_sparse",
    "sklearn": "L0Classifier L0Regressor L0RegressorCV",
}


def nodes(module, kind):
    return [node for node in ast.walk(ast.parse(SOURCES[module].read_text())) if isinstance(node, kind)]


def imports():
    """Each module with each name that it imports from the package, in full."""
    for module in SOURCES:
        package = f"torch_spge.{module}".rpartition(".")[0]
        for node in nodes(module, ast.ImportFrom):
            if node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((module, f"{source}.{alias.name}".removeprefix("torch_spge.")) for alias in node.names)


@pytest.mark.parametrize("package", ORDERS)
def test_imports_point_one_way(package):
    order = ORDERS[package].split()
    pairs = {
        tuple(name.removeprefix(package).split(".")[0] for name in pair)
        for pair in imports()
        if all(name.startswith(package) for name in pair)
    }
    assert len(pairs) > len(order)
    assert {(user, used) for user, used in pairs if order.index(used) > order.index(user)} == set()
    assert pairs & APART == set()


def test_no_module_imports_anothers_private_name():
    private = {name for _, name in imports() if name.rpartition(".")[2].startswith("_")}
    assert private - SOURCES.keys() == set()


def private_names(tree):
    """The names with a leading underscore that some code reads, imports, or spells out in a string."""
    fragments = {part for node in ast.walk(tree) if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "super()":
            dotted = node.attr
        elif isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            dotted = ".".join([getattr(node, "module", ""), *(alias.name for alias in node.names)])
        elif isinstance(node, ast.Constant) and node not in fragments and re.fullmatch(r"[\w.]+", str(node.value)):
            dotted = str(node.value)
        else:
            continue
        yield from (name for name in dotted.split(".") if re.fullmatch(r"_[A-Za-z]\w*", name))


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", getattr(node, "id", None))


def test_torchs_private_names_are_in_one_file():
    """A private name that the package does not define is another library's, as is one that torch's classes have."""
    trees = {module: ast.parse(path.read_text()) for module, path in SOURCES.items()}
    own = {name for tree in trees.values() for name in defined_names(tree)}
    own -= {*dir(torch.nn.Module()), *dir(torch.Tensor)}
    found = {
        (module, name)
        for module in set(SOURCES) - {"_core.private"}
        for name in set(private_names(trees[module])) - set(defined_names(trees[module])) - own - NOT_TORCHS - SUFFIXES
    }
    assert found == set()


@pytest.mark.parametrize(
    "line", ["torch._C.f()", "from torch.utils import _pytree", "import torch._dynamo", "getattr(x, '_version')"]
)
def test_the_scan_sees_each_way_to_a_private_name(line):
    assert len(list(private_names(ast.parse(line)))) == 1


def test_importing_the_package_needs_only_torchs_documented_modules():
    statements = [node for module in SOURCES for node in ast.parse(SOURCES[module].read_text()).body]
    used = {node.module for node in statements if isinstance(node, ast.ImportFrom) and not node.level}
    used |= {alias.name for node in statements if isinstance(node, ast.Import) for alias in node.names}
    assert {name for name in used if name.split(".")[0] == "torch"} <= DOCUMENTED


def test_only_families_and_classifiers_name_a_particular_loss():
    particular = set(losses.__all__) - {"SmoothedLoss"}
    users = {module for module, name in imports() if name.rpartition(".")[2] in particular}
    users |= {module for module in SOURCES for node in nodes(module, ast.Attribute) if node.attr in particular}
    assert {module for module in users if not module.startswith("regression._families.")} == {"sklearn._classifiers"}


def test_no_arguments_travel_in_locals():
    assert [module for module in SOURCES for node in nodes(module, ast.Name) if node.id == "locals"] == []


@pytest.mark.parametrize("module", RELEASED)
def test_released_paths_still_import(module):
    assert set(RELEASED[module].split()) <= set(importlib.import_module(f"torch_spge.{module}").__all__)


def test_optim_exports_the_optimizers_and_schedulers():
    names = "SPGE", "AdaSPGE", "MuScheduler", "ContinuationScheduler", "SparsityScheduler"
    assert [getattr(torch_spge.optim, name) for name in names] == [getattr(torch_spge, name) for name in names]
