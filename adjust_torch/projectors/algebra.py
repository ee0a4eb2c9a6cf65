"""Linear operators that combine like matrices: `W.T @ W`, `2 * W`, `W.gram + other`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Shape = tuple[int, ...]


class Operator(ABC):
    """A real linear map from (..., *domain_shape) to (..., *range_shape).

    `A @ B` composes two, and `A @ x` is `A(x)`. Sums, differences and multiples are operators too.
    """

    # NumPy's scalars and arrays then leave `2.0 * A` to this class.
    __array_ufunc__ = None

    @property
    @abstractmethod
    def domain_shape(self) -> Shape: ...

    @property
    @abstractmethod
    def range_shape(self) -> Shape: ...

    @abstractmethod
    def __call__(self, values: Any) -> Tensor: ...

    @abstractmethod
    def adjoint(self, values: Any) -> Tensor:
        """What `T` applies."""

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return _Adjoint(self)

    @property
    def H(self) -> "Operator":
        """The same as `T`, since the operator is real."""
        return self.T

    @property
    def gram(self) -> "Operator":
        """`T @ self`."""
        return _Product(_Adjoint(self), self)

    def norm(self, tolerance: float = 1e-5, device: torch.device | str = "cpu") -> float:
        """The largest singular value, to a relative `tolerance`, by Lanczos' method."""
        from scipy.sparse.linalg import eigsh

        gram = self.gram.to_scipy(device=device)
        start = np.random.default_rng(0).random(gram.shape[0])
        image = gram @ start
        if len(start) == 1 or not image.any():
            return math.sqrt(image[0] / start[0])
        largest = eigsh(gram, 1, v0=image, ncv=min(8, len(start)), tol=tolerance, return_eigenvectors=False)
        return math.sqrt(largest[0])

    def to_scipy(self, dtype: Any = np.float64, device: torch.device | str = "cpu") -> "LinearOperator":
        """For `scipy.sparse.linalg`: acts on flattened NumPy arrays, and computes on `device`."""
        from scipy.sparse.linalg import LinearOperator

        def on_columns(operator: Operator) -> Any:
            def apply(columns: np.ndarray) -> np.ndarray:
                batch = torch.from_numpy(np.array(columns.T, dtype)).reshape(-1, *operator.domain_shape)
                return operator(batch.to(device)).flatten(1).numpy(force=True).T

            return apply

        forward, back = on_columns(self), on_columns(_Adjoint(self))
        shape = (math.prod(self.range_shape), math.prod(self.domain_shape))
        return LinearOperator(shape, forward, rmatvec=back, matmat=forward, rmatmat=back, dtype=dtype)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...

    @overload
    def __matmul__(self, other: Tensor | np.ndarray) -> Tensor: ...

    def __matmul__(self, other: Any) -> "Operator | Tensor":
        if not isinstance(other, Operator):
            return self(other)
        if other.range_shape != self.domain_shape:
            raise InputError(
                f"In A @ B, B gives {other.range_shape} but A takes {self.domain_shape}. Is a .T missing?"
            )
        return _Product(self, other)

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        shapes = [f"{term.domain_shape} to {term.range_shape}" for term in (self, other)]
        if shapes[0] != shapes[1]:
            raise InputError(f"An operator from {shapes[0]} cannot be added to one from {shapes[1]}.")
        return _Combination(((1.0, self), (1.0, other)))

    def __mul__(self, factor: float) -> "Operator":
        return _Combination(((float(factor), self),)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other


class _Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    @property
    def domain_shape(self) -> Shape:
        return self._operator.range_shape

    @property
    def range_shape(self) -> Shape:
        return self._operator.domain_shape

    @property
    def T(self) -> Operator:
        return self._operator

    def __call__(self, values: Any) -> Tensor:
        return self._operator.adjoint(values)

    def adjoint(self, values: Any) -> Tensor:
        return self._operator(values)

    def __repr__(self) -> str:
        return f"{self._operator!r}.T"


@dataclass(frozen=True)
class _Product(Operator):
    outer: Operator
    inner: Operator

    @property
    def domain_shape(self) -> Shape:
        return self.inner.domain_shape

    @property
    def range_shape(self) -> Shape:
        return self.outer.range_shape

    def __call__(self, values: Any) -> Tensor:
        return self.outer(self.inner(values))

    def adjoint(self, values: Any) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(values))


@dataclass(frozen=True)
class _Combination(Operator):
    terms: tuple[tuple[float, Operator], ...]

    @property
    def domain_shape(self) -> Shape:
        return self.terms[0][1].domain_shape

    @property
    def range_shape(self) -> Shape:
        return self.terms[0][1].range_shape

    def __call__(self, values: Any) -> Tensor:
        first, *rest = (factor * operator(values) for factor, operator in self.terms)
        return sum(rest, first)

    def adjoint(self, values: Any) -> Tensor:
        first, *rest = (factor * operator.adjoint(values) for factor, operator in self.terms)
        return sum(rest, first)
