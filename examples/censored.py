"""A censored regression on Fair's (1978) survey, where most answers are 0: `python -m examples.censored`."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from statsmodels.datasets import fair

from torch_spge import losses, solve


def main() -> None:
    survey = fair.load_pandas()
    A = pd.get_dummies(survey.exog, columns=["occupation", "occupation_husb"], prefix_sep="=", drop_first=True)
    questions = [name.split("=")[0] for name in A.columns]  # The dummies of one question enter together.
    A, A_test, b, b_test = train_test_split(A, survey.endog.to_numpy(), random_state=0)

    median = solve(A, b, "censored", groups=questions, intercept=True)
    squared = solve(A, b, losses.CensoredLoss(p=2), groups=questions, intercept=True)
    print(f"Time spent in affairs is 0 in {(b == 0).mean():.0%} of {len(b)} training rows.\n\n{median}\n")

    predictions = {
        f"censored, p=1, {len(median.support)} nonzero": median.predict(A_test).numpy(),
        f"censored, p=2, {len(squared.support)} nonzero": squared.predict(A_test).numpy(),
        f"least squares, {A.shape[1]} nonzero": LinearRegression().fit(A, b).predict(A_test).clip(min=0),
        "always 0, the median": np.zeros_like(b_test),
    }
    print(f"{'Held-out error':28}  absolute  squared")
    for name, prediction in predictions.items():
        print(f"{name:28}  {np.abs(prediction - b_test).mean():8.3f}  {np.square(prediction - b_test).mean():7.3f}")


if __name__ == "__main__":
    main()
