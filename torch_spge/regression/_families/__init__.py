"""What the solver knows of each kind of loss. A file registers its family when it is imported here."""

from . import censored, cox, huber, multinomial, poisson, quantiles, squared, two_classes

__all__ = ["censored", "cox", "huber", "multinomial", "poisson", "quantiles", "squared", "two_classes"]
