"""Recording what a model's code does to symbolic inputs.

It uses the proxies of `torch.fx`, but not its `Tracer`, which patches every module in the process while it runs and
gives up on the whole model where one module fails. Here such a module becomes one opaque step, and its children are
traced on their own. Where the traced module's own code branches on a tensor, each path is taken in turn.
"""

import inspect
import random
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx import Graph, Proxy
from torch.fx.proxy import GraphAppendingTracer, TraceError

from ..._core import private
from ..._core.settings import ignoring
from .._operations import contents, unwrapped
from .meta_copy import meta_copies
from .module_tree import ModuleTree

# The first set of operations uses no argument's values, and the second uses only its first argument's.
_OF_SHAPE = {"size", "shape", "dim", "ndim", "numel", "dtype", "device"}
_OF_FIRST = {"to", "type_as", "view_as", "reshape_as", "expand_as"}
_MAX_BRANCHES = 64  # This limits the branches taken over all the paths through one module.


@dataclass(eq=False)
class Step:
    """One operation, or one call of a layer, of a norm or of a module that cannot be traced.

    Attributes:
        name: The function's name without its underscores, or "input", "module" or "output".
        inputs: The steps whose values it uses. Values that do not depend on the model's inputs have no step.
        has_matrix: Whether one of its arguments is a matrix that the model holds.
    """

    name: str
    inputs: list["Step"] = field(default_factory=list)
    module: nn.Module | None = None
    has_matrix: bool = False


def trace(model: nn.Module, tree: ModuleTree) -> tuple[dict[nn.Module, list[Step]], str]:
    """Return the steps of the model, and of each outermost submodule that its trace does not cover.

    The last step of a trace is its output. The second result says what has stopped the model's own trace, and is empty
    if nothing has.
    """
    traces, failure = {}, ""
    with _isolated(model):
        tracer = _Tracer(meta_copies(model), tree)
        for module in tree.locations:
            if module not in tracer.covered and module in tree.with_layers and module not in tree.widths:
                try:
                    traces[module] = tracer.run(module)
                except Exception as error:
                    failure = _described(error) if module is model else failure
    return traces, failure


def _described(error: Exception) -> str:
    """Name the last line of the model's code that ran, or else the error."""
    ours = {Path(file).parent for file in (torch.__file__, __file__)}
    frames = [own for own in traceback.extract_tb(error.__traceback__) if ours.isdisjoint(Path(own.filename).parents)]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else repr(error)


@contextmanager
def _isolated(model: nn.Module) -> Iterator[None]:
    """Keep the model's code from warning, from allocating, and from using up random numbers."""
    with ExitStack() as stack:
        stack.enter_context(ignoring(""))
        stack.enter_context(torch.random.fork_rng({param.device for param in model.parameters() if param.is_cuda}))
        stack.enter_context(torch.device("meta"))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        random.seed(0)  # All ranks must take the same branches.
        np.random.seed(0)
        yield


class _Tracer(GraphAppendingTracer):
    """Runs the meta copies of a model's modules on proxies.

    Attributes:
        covered: The modules whose code is part of a trace that has succeeded.
    """

    def __init__(self, copies: dict[nn.Module, nn.Module], tree: ModuleTree) -> None:
        super().__init__(Graph())
        self.covered: set[nn.Module] = set()
        self._copies, self._tree = copies, tree
        self._steps: list[Step] = []
        self._entered: list[nn.Module] = []
        self._depth = self._branches = 0
        # The current run takes these decisions at its first branches, and False at any later one.
        self._to_take: list[bool] = []
        self._taken: list[bool] = []
        self._forwards = {m: self._forward(m) for m in copies if not isinstance(m, torch.jit.ScriptModule)}
        for module, copy in copies.items():
            vars(copy)["forward"] = partial(self._call, module)

    def run(self, module: nn.Module) -> list[Step]:
        """Return the steps of every path through a module's code, with one output step for all."""
        self._steps, self._entered, self._branches = [], [module], 0
        results: list[Any] = []
        refusal: Exception | None = None
        waiting: list[list[bool]] = [[]]
        while waiting:
            self._to_take, self._taken, steps = waiting.pop(), [], len(self._steps)
            try:
                results.append(self._run_once(module))
            except (AssertionError, ValueError) as error:  # The module refuses its input on this path.
                if isinstance(error, TraceError):
                    raise
                del self._steps[steps:]
                refusal = error
            waiting += [[*self._taken[:index], True] for index in range(len(self._to_take), len(self._taken))]
        if refusal and not results:
            raise refusal
        self._proxy(Step("output", _steps_in(results)))
        self.covered.update(self._entered)
        return self._steps

    def to_bool(self, _: Proxy) -> bool:
        """Decide a branch. Torch's proxies call this."""
        self._branches += not self._depth
        if self._depth or self._branches > _MAX_BRANCHES:
            raise TraceError("a submodule that branches is traced on its own, unless it has too many paths")
        index = len(self._taken)
        self._taken.append(index < len(self._to_take) and self._to_take[index])
        return self._taken[-1]

    def _run_once(self, module: nn.Module) -> Any:
        """Call a module with a proxy for each required argument. Optional arguments keep their defaults."""
        parameters = inspect.signature(self._forwards[unwrapped(module)]).parameters.values()
        named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        required = [each for each in named if each.default is each.empty]
        args = [self._proxy(Step("input")) for each in required if each.kind != each.KEYWORD_ONLY]
        kwargs = {each.name: self._proxy(Step("input")) for each in required if each.kind == each.KEYWORD_ONLY}
        return self._forwards[module](*args or [self._proxy(Step("input"))], **kwargs)

    def create_proxy(self, kind: str, target: Any, args: Any, kwargs: Any, *_: Any, **__: Any) -> Proxy:
        """Record an operation. Torch's proxies call this."""
        full_name = args[1] if target is getattr else getattr(target, "__name__", str(target))
        name = full_name.strip("_")
        if name in _OF_SHAPE or name.startswith("new_") or name.endswith("_like"):
            return self._proxy(None)
        inputs = _steps_in(args[:1] if name in _OF_FIRST else (args, kwargs))
        has_matrix = any(isinstance(item, Tensor) and item.ndim > 1 for item in contents((args, kwargs)))
        result = self._proxy(Step(name, inputs, has_matrix=has_matrix) if inputs else None)
        if kind == "call_method" and full_name == f"{name}_" and type(args[0]) is Proxy:
            args[0].node = result.node  # An in-place method has written to its first argument.
        return result

    def _proxy(self, step: Step | None) -> Proxy:
        """Return a proxy for a step's result. None stands for a value that does not depend on the inputs' values."""
        node = self.graph.placeholder("value")
        if step is not None:
            node.meta["step"] = step
            self._steps.append(step)
        return Proxy(node, self)

    def _forward(self, module: nn.Module) -> Callable[..., Any]:
        if (inner := unwrapped(module)) is not module:
            return partial(self._call, inner)
        copy = self._copies[module]
        own = vars(copy).get("forward")
        return own if inspect.ismethod(own) else inspect.getattr_static(type(copy), "forward").__get__(copy)

    def _call(self, module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        """Trace through a module, or else record its call as one step."""
        inputs = _steps_in((args, kwargs))
        is_layer = module in self._tree.widths
        if module in self._forwards and not (is_layer or private.is_batch_or_instance_norm(module)):
            steps, entered = len(self._steps), len(self._entered)
            nodes = [(item, item.node) for item in contents((args, kwargs)) if type(item) is Proxy]
            try:
                self._entered.append(module)
                self._depth += 1
                return self._forwards[module](*args, **kwargs)
            except Exception:
                del self._steps[steps:], self._entered[entered:]
                for proxy, node in nodes:
                    proxy.node = node
            finally:
                self._depth -= 1
        has_matrix = not is_layer and any(param.ndim > 1 for param in module.parameters())
        return self._proxy(Step("module", inputs, module, has_matrix))


def _steps_in(value: Any) -> list[Step]:
    nodes = [item.node for item in contents(value) if isinstance(item, Proxy)]
    return list(dict.fromkeys(node.meta["step"] for node in nodes if "step" in node.meta))
