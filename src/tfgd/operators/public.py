"""tfgd.Operator."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import FLOAT64, Array, Shape
from ..algebra.product import tprod, ttranspose


class Operator(ABC):
    """A linear map M from tensors of `shape` to `m` measurements.

    A subclass gives `shape`, `m`, `forward` and `adjoint`. It may set `dtype` to float32 or
    to a complex type, and may override `gradient`, `gram_diagonal` and `solve_normal` for speed,
    or both of `forward_factors` and `adjoint_times`.
    `shape` has any number of axes. If `forward` returns an array of several axes, `adjoint` is
    given that shape.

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

    def solve_normal(self, b: Any, ridge: float) -> Array | None:
        """The X with M*(M(X)) + ridge X = b, for b of the tensor's shape and ridge > 0.

        Override it if there is a direct way: the data step is then exact. With None, the
        default, conjugate gradients serve.

        >>> class Doubling(Operator):
        ...     shape, m = (1, 2), 2
        ...     def forward(self, X):
        ...         return 2 * X
        ...     adjoint = forward
        ...     def solve_normal(self, b, ridge):
        ...         return b / (4 + ridge)
        >>> Doubling().solve_normal(np.array([[5, 10]]), 1)
        array([[1., 2.]])
        """
        return None

    def forward_factors(self, L: Any, R: Any) -> Array:
        """M(L * R^T), for L of shape (n1, r, n3) and R of shape (n2, r, n3).

        The factors of a matrix are matrices. With this and `adjoint_times` overridden, the
        low-rank solver's iterations do not form the tensor, under the default transform and axis.

        >>> class Diagonal(Operator):
        ...     shape, m = (2, 2), 2
        ...     def forward(self, X):
        ...         return np.diag(X)
        ...     adjoint = forward
        ...     def forward_factors(self, L, R):
        ...         return (L * R).sum(axis=1)
        ...     def adjoint_times(self, y, F, transposed=False):
        ...         return y[:, None] * F
        >>> Diagonal().forward_factors(np.ones((2, 3)), np.ones((2, 3)))
        array([3., 3.])
        """
        left, right = (np.atleast_3d(factor) for factor in (L, R))
        return self.forward(tprod(left, ttranspose(right)).reshape(self.shape))

    def adjoint_times(self, y: Any, F: Any, transposed: bool = False) -> Array:
        """M*(y) * F, or M*(y)^T * F, with as many axes as F. See `forward_factors`."""
        tensor = np.atleast_3d(self.adjoint(y))
        product = tprod(ttranspose(tensor) if transposed else tensor, np.atleast_3d(F))
        return product.reshape(len(product), *np.shape(F)[1:])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, m={self.m}, dtype={self.dtype})"
