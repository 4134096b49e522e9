"""The kinds of layer that can be made sparse. A file registers its adapters when it is imported here."""

from . import attention, convolution, experts, linear, recurrent

__all__ = ["attention", "convolution", "experts", "linear", "recurrent"]
