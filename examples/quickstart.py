"""Fit a real table with corrupted rows, with nothing to tune: `python -m examples.quickstart`."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

from torch_spge import TensorBoardLogger, solve


def main() -> None:
    table, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    A, A_test, b, b_test = train_test_split(table, progression.to_numpy(), random_state=0)
    mistyped = np.random.default_rng(0).choice(len(b), len(b) // 10, replace=False)
    b[mistyped] *= 10

    with TensorBoardLogger("runs/quickstart") as logger:
        fit = solve(A, b, "l1", intercept=True, logger=logger)

    print(f"Diabetes: {len(mistyped)} of {len(b)} training targets have a misplaced decimal point.\n\n{fit}\n")
    print("Mean absolute error on held-out rows:")
    print(f"  torch_spge     {np.abs(fit.predict(A_test).numpy() - b_test).mean():6.1f}")
    print(f"  least squares  {np.abs(LinearRegression().fit(A, b).predict(A_test) - b_test).mean():6.1f}")
    print("\nTo see the run: tensorboard --logdir runs")


if __name__ == "__main__":
    main()
