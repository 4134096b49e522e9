"""A matrix that is known only by its products."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from .arrays import from_numpy
from .matrix import Matrix

_ADJOINT_ERROR = 1e-4  # Of a product's usual size. An operator may say float64 and round to float32 inside.


def is_operator(A: Any) -> bool:
    """Whether A has products in place of entries. A frame would give a column of that name, which is no method."""
    return callable(getattr(A, "matvec", None))


class OperatorMatrix(Matrix):
    """Anything with `shape`, `matvec` and `rmatvec`.

    Its methods get NumPy arrays, or tensors on `device` if its `dtype` is one of torch's. Each gets a copy, and what it
    returns is copied, so it may work in place.
    """

    def __init__(self, operator: Any, device: torch.device | None) -> None:
        shape, dtype = getattr(operator, "shape", None), getattr(operator, "dtype", None)
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"A is an operator, so it needs a shape of (rows, columns), got {shape!r}")
        shape = tuple(checks.integer("each side of A's shape", side, 1) for side in shape)
        self._operator, self._takes_tensors = operator, isinstance(dtype, torch.dtype)
        if not isinstance(dtype, torch.dtype):
            dtype, device = from_numpy(np.zeros(0, dtype)).dtype, None
        if dtype.is_complex:
            raise _complex(dtype)
        if dtype.is_floating_point and dtype.itemsize < 4:
            raise ValueError(f"A is an operator of {dtype}, which has too few digits to search with; use float32")
        super().__init__(shape, dtype, device or torch.device("cpu"))
        self.entries, self.scan_dtype = 0, self.dtype

    @property
    def nbytes(self) -> int:
        return 0

    def times(self, x: Tensor) -> Tensor:
        return self._product("matvec", x, self.m)

    def correlate(self, vectors: Tensor) -> Tensor:
        return torch.stack([self._product("rmatvec", vector, self.n) for vector in vectors])

    def require_adjoint(self) -> None:
        """Refuse an operator unless `<A x, y> = <x, A.T y>` for some random x and y."""
        generator = torch.Generator("cpu").manual_seed(0)
        for _ in range(2):
            x, y = (torch.randn(size, generator=generator, device="cpu") for size in (self.n, self.m))
            x, y = x.to(self.device, self.dtype), y.to(self.device, self.dtype)
            image, back = self.times(x).cpu().double(), self.correlate(y[None])[0].cpu().double()
            if not (image.isfinite().all() and back.isfinite().all()):
                raise ValueError("A's products with a random vector hold NaN or infinity; look for them in its data")
            forward, backward = float(image @ y.cpu().double()), float(back @ x.cpu().double())
            if abs(forward - backward) > _ADJOINT_ERROR * float(image.norm() + back.norm()):
                raise ValueError(
                    f"A's rmatvec is not the adjoint of its matvec: for random x and y, <A x, y> is {forward:.6g} but "
                    f"<x, A.T y> is {backward:.6g}. Make it multiply by the transpose, which is the inverse only for "
                    "an orthonormal transform"
                )

    def moments(self, weights: Tensor | None) -> Tensor:
        raise _not_stored()

    def fourth_powers(self, weights: Tensor, centre: Tensor, factor: Tensor) -> Tensor:
        raise _not_stored()

    def columns(self, index: Tensor) -> Tensor:
        raise _not_stored()

    def to(self, device: torch.device) -> Matrix:
        raise _not_stored()

    def _product(self, method: str, vector: Tensor, length: int) -> Tensor:
        own = vector.detach().to(self.device, self.dtype, copy=True)
        missing = f"A has no {method}, which the solver needs; give it one that multiplies by the transpose"
        if not callable(multiply := getattr(self._operator, method, None)):
            raise ValueError(missing)
        try:
            with torch.no_grad():
                result = multiply(own if self._takes_tensors else own.numpy())
        except NotImplementedError as error:
            raise ValueError(missing) from error
        result = result.detach() if isinstance(result, Tensor) else from_numpy(np.asarray(result))
        if result.is_complex():
            raise _complex(result.dtype)
        if result.numel() != length:
            raise ValueError(
                f"A has shape {(self.m, self.n)}, so its {method} must return {length} values, got shape "
                f"{tuple(result.shape)}"
            )
        return result.reshape(length).to(self.device, self.dtype, copy=True)


def _complex(dtype: torch.dtype) -> ValueError:
    return ValueError(
        f"A must be real, got a complex operator of {dtype}; return the real and imaginary parts as rows of their own"
    )


def _not_stored() -> ValueError:
    return ValueError("A is an operator, which only solve, lipschitz and Solution.predict take; pass a stored matrix")
