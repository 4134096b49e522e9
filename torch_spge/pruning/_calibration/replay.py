"""Running a model one block at a time, on cached activations, so that no pass has to start from its input.

A block is a child of a container, such as one transformer layer. A chain is a recorded sequence of blocks and of the
operations between them.
"""

from collections.abc import Collection, Iterator

from torch import nn

from .._layers.find import Layer
from .calls import Call
from .recording import record_chain


def replay(
    module: nn.Module, calls: list[Call], blocks: Collection[nn.Module], wanted: set[nn.Module], others: list[Layer]
) -> Iterator[tuple[nn.Module, list[Call]]]:
    """Yield the `wanted` blocks in the order of use, each with its calls, as long as all batches take the same path.

    The caller may prune a block before it asks for the next, which then gets the pruned block's outputs. The chain ends
    before the first use of a layer in `others`.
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
