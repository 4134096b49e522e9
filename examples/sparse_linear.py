"""Make a small net's linear layers sparse with nothing to tune: `python -m examples.sparse_linear`."""

import torch
from torch import Tensor, nn

from torch_spge import SPGE, ContinuationScheduler, TensorBoardLogger, losses, param_groups, pruning


def draw(rows: int) -> tuple[Tensor, Tensor]:
    """Return 20 inputs, and a target that depends on the first three."""
    x = torch.randn(rows, 20)
    return x, torch.tanh(x[:, :1] - x[:, 1:2]) + 0.5 * x[:, 2:3]


def main() -> None:
    torch.manual_seed(0)
    (inputs, targets), (test_inputs, test_targets) = draw(2000), draw(1000)
    targets += 0.1 * torch.randn(2000, 1)
    targets[::10] += 10 * torch.randn(200, 1)  # Outliers, which the l1 loss resists.
    model = nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 1))

    loss, optimizer = losses.L1Loss(), SPGE(param_groups(model))

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(model(inputs), targets)
        value.backward()
        return value

    scheduler = ContinuationScheduler(optimizer, loss, closure, n_nonzero=5)
    with TensorBoardLogger("runs/sparse_linear") as logger:
        while not scheduler.done:
            optimizer.step(closure)
            scheduler.step()
            logger.log(optimizer, scheduler)

    print(pruning.report(model))
    print("Inputs in use:", list(pruning.report(model).inputs["0.weight"]))
    print(f"Mean absolute error on new data: {loss.unsmoothed(model(test_inputs), test_targets):.3f}")


if __name__ == "__main__":
    main()
