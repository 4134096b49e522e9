"""Chains of blocks, along which activations can be carried without running the model from its start."""

from collections.abc import Collection, Iterator

from torch import nn

from .._layers.find import Layer
from .calls import Call
from .recording import record_chain


def replay(
    module: nn.Module, calls: list[Call], blocks: Collection[nn.Module], wanted: set[nn.Module], others: list[Layer]
) -> Iterator[tuple[nn.Module, list[Call]]]:
    """Yield wanted blocks in the order of use, each with its calls, while every batch goes the same way.

    A block may be changed before the next is asked for. The chain ends before a use of the `others`.
    """
    chains = [record_chain(module, call, blocks, wanted, others) for call in calls]
    while all(chains):
        for chain in chains:
            while chain[0].callee not in wanted:
                chain.pop(0).run()
        block, *rest = (chain[0].callee for chain in chains)
        if any(other is not block for other in rest):
            return
        assert isinstance(block, nn.Module)
        yield block, [chain[0].resolved() for chain in chains]
        for chain in chains:
            step = chain.pop(0)
            if chain:
                step.run()
