"""Plot the best fit of each size on a real table: `python -m examples.path`."""

from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

from examples.benchmarks.tools.harness import save
from torch_spge import plot, solve, solve_path


def main() -> None:
    A, b = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    sizes = range(A.shape[1] + 1)
    fits = solve_path(A, b, "l1", n_nonzero=sizes, intercept=True)
    chosen = len(solve(A, b, "l1", intercept=True).support)

    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.plot(sizes, [fit.loss for fit in fits], "o-")
    left.axvline(chosen, color="grey", linestyle=":", label="Chosen size")
    left.set(xlabel="Columns", ylabel="Mean absolute error")
    left.legend()
    plot.path(fits, right)
    figure.suptitle("Diabetes: the best subset of each size")
    save(figure, Path("results"), "path")


if __name__ == "__main__":
    main()
