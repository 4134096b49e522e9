"""Restore a photograph from half its pixels, a tenth of them corrupted: `python -m examples.photograph`.

The photograph is scikit-learn's flower.jpg, by Vultilion under CC BY 2.0.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image

from examples.benchmarks.optimizer.operators import basis_pursuit, has_spgl1
from examples.benchmarks.tools.harness import save, timed
from torch_spge import solve


def picture_of(x: np.ndarray, side: int) -> np.ndarray:
    return idctn(x.reshape(side, side), norm="ortho")


def sampled_dct(seen: np.ndarray, side: int) -> LinearOperator:
    """Return the map from a picture's cosine coefficients to some of its pixels. As a matrix it would take 17 GB."""

    def coefficients(values: np.ndarray) -> np.ndarray:
        pixels = np.zeros(side * side)
        pixels[seen] = values
        return dctn(pixels.reshape(side, side), norm="ortho").ravel()

    return LinearOperator(
        (len(seen), side * side), lambda x: picture_of(x, side).ravel()[seen], coefficients, dtype=float
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, choices=range(16, 427), metavar="PIXELS")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the picture")
    options = parser.parse_args()
    side, rng = options.side, np.random.default_rng(0)
    top, left = 213 - side // 2, 310 - side // 2
    photograph = load_sample_image("flower.jpg")[top : top + side, left : left + side].mean(2) / 255

    seen = rng.permutation(side * side)[: side * side // 2]
    A, b = sampled_dct(seen, side), photograph.ravel()[seen]
    b[: len(b) // 10] = rng.uniform(0, 1, len(b) // 10)

    solvers = {"solve": lambda: solve(A, b, "l1", n_nonzero=len(b) // 12).x.numpy()}
    if has_spgl1():  # It is told to fit the pixels to half a grey level. Looser fits were worse.
        solvers["SPGL1"] = lambda: basis_pursuit(A, b, 0.002 * np.sqrt(len(b)), has_outliers=True)

    given = np.zeros(side * side)
    given[seen] = b
    panels = {"The photograph": photograph, "Half its pixels,\na tenth of them wrong": given.reshape(side, side)}
    for name, solver in solvers.items():
        seconds, x = timed(solver)
        restored = picture_of(x, side).clip(0, 1)
        decibels = -10 * np.log10(np.mean((restored - photograph) ** 2))
        print(f"{name}: a PSNR of {decibels:.1f} dB from {np.count_nonzero(x):,} coefficients, in {seconds:.1f} s")
        panels[f"{name}: {decibels:.1f} dB\n{np.count_nonzero(x):,} coefficients"] = restored

    figure = Figure((2.8 * len(panels), 3.5), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    save(figure, options.out, "photograph")


if __name__ == "__main__":
    main()
