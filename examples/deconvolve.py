"""Find a pulse's echoes in a recording with clicks, with nothing to tune: `python -m examples.deconvolve`."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from examples.benchmarks.tools.harness import save
from torch_spge import SPGE, ContinuationScheduler, losses

PULSE = torch.linspace(0, 8, 41).square().sin()


def echoes(strengths: Tensor) -> Tensor:
    """Return the convolution with the pulse. torch's is a correlation, so the pulse is reversed."""
    return nn.functional.conv1d(strengths[None], PULSE.flip(0)[None, None], padding="same")[0]


def main() -> None:
    torch.manual_seed(0)
    truth = torch.zeros(400)
    truth[[40, 120, 128, 250, 330]] = torch.tensor([1.0, 0.6, 0.8, 0.4, 0.9])
    recording = echoes(truth) + 0.05 * torch.randn(400) + 5 * torch.randn(400) * (torch.rand(400) < 0.1)

    x, loss = nn.Parameter(torch.zeros(400)), losses.L1Loss()
    optimizer = SPGE([x], bounds=(0, 1))

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(echoes(x), recording)
        value.backward()
        return value

    scheduler = ContinuationScheduler(optimizer, loss, closure)
    while not scheduler.done:
        optimizer.step(closure)
        scheduler.step()
    found = x.detach()
    positions = found.nonzero()[:, 0]
    print(f"Echoes at {positions.tolist()}. Largest error in a strength: {(found - truth).abs().max():.3f}")

    figure = Figure((9, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    top.plot(recording, color="darkgrey", linewidth=0.8, label="Recording, with clicks")
    top.plot(echoes(found), linewidth=1, label="Fit")
    bottom.plot(truth.nonzero()[:, 0], truth[truth != 0], "o", color="black", fillstyle="none", ms=10, label="True")
    bottom.stem(positions, found[positions], basefmt=" ", label="Found by SPGE")
    bottom.set(xlabel="Sample", ylabel="Echo", ylim=(0, 1.15))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save(figure, Path("results"), "deconvolve")


if __name__ == "__main__":
    main()
