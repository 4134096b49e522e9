"""What the solver knows of each kind of loss. A file registers its family when it is imported here.

Each gives the criterion a dispersion, under which a useless column gains one chi-squared:
    - Squared: the residuals' variance. With weights, a sandwich estimate that learns whether they are precisions.
    - l1 and quantile: the slopes' variance over the density of the residuals at 0.
    - Censored: the same on the uncensored rows. How well the score tells censored rows from the others counts too.
    - Huber: the slopes' variance over the share of the rows within `delta`.
    - Poisson: the residuals' variance over the mean rate, and for whole counts at least 1.
    - Logistic, multinomial and Cox: 1. The hinge loss is no likelihood, so the logistic loss at the best multiple of
      its score is judged.
"""

from . import censored, cox, huber, multinomial, poisson, quantiles, squared, two_classes

__all__ = ["censored", "cox", "huber", "multinomial", "poisson", "quantiles", "squared", "two_classes"]
