"""tfgd.Operator."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import FLOAT64, Array, Shape


class Operator(ABC):
    """A linear map M from tensors of `shape` to `m` measurements.

    A subclass gives `shape`, `m`, `forward` and `adjoint`. It may set `dtype` to float32 or
    to a complex type, and may override `gradient` and `gram_diagonal` for speed.

    >>> class FrameSums(Operator):
    ...     shape, m = (2, 2, 3), 3
    ...     def forward(self, X):
    ...         return X.sum(axis=(0, 1))
    ...     def adjoint(self, y):
    ...         return np.broadcast_to(y, self.shape)
    >>> FrameSums().gradient(np.ones((2, 2, 3)), [4, 4, 1])[0]
    array([0., 0., 3.])
    """

    shape: Shape
    m: int
    dtype: np.dtype[Any] = FLOAT64

    @abstractmethod
    def forward(self, X: Any) -> Array:
        """M(X), of shape (m,)."""

    @abstractmethod
    def adjoint(self, y: Any) -> Array:
        """M*(y), of the tensor's shape."""

    def gradient(self, X: Any, y: Any) -> tuple[Array, Array]:
        """(M(X) - y, M*(M(X) - y)). Override it if one pass can give both."""
        residual = self.forward(X) - np.asarray(y)
        return residual, self.adjoint(residual)

    def gram_diagonal(self) -> ArrayLike | None:
        """If the rows are orthogonal, their sums of squares: one number, or m of them.

        The return to the measurements is then exact. With None, five reads test for that.
        """
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, m={self.m}, dtype={self.dtype})"
