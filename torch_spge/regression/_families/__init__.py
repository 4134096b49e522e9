"""What the solver knows of each kind of loss. A file registers its family when it is imported here."""

from . import absolute, censored, hinge, logistic, quantile, squared

__all__ = ["absolute", "censored", "hinge", "logistic", "quantile", "squared"]
