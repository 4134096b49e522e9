"""What the solver knows of each kind of loss. A file registers its family when it is imported here."""

from . import absolute, censored, cox, hinge, huber, logistic, multinomial, poisson, quantile, squared

__all__ = ["absolute", "censored", "cox", "hinge", "huber", "logistic", "multinomial", "poisson", "quantile", "squared"]
