"""Complex measurements of a real tensor, as twice as many real ones: real parts first."""

from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._memory import require_memory


def is_complex(A: Any) -> bool:
    return np.dtype(getattr(A, "dtype", None)).kind == "c"


def stacked_parts(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def joined_parts(values: Array) -> Array:
    real, imaginary = np.split(values, 2)
    joined = np.empty(len(real), np.result_type(values, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined


def _real_dtype(A: Any) -> np.dtype[Any]:
    return np.empty(0, getattr(A, "dtype", None)).real.dtype


class _StackedMatrixFree:
    def __init__(self, A: Any) -> None:
        self._source, self.dims, self.dtype = A, getattr(A, "dims", ()), _real_dtype(A)
        self.shape = 2 * A.shape[0], A.shape[1]

    def matvec(self, x: Array) -> Array:
        return stacked_parts(np.ravel(self._source.matvec(x)))

    def rmatvec(self, values: Array) -> Any:
        return np.real(self._source.rmatvec(joined_parts(values)))


class _StackedUser:
    def __init__(self, A: Any) -> None:
        self._source, self.shape, self.dtype = A, getattr(A, "shape", None), _real_dtype(A)
        if hasattr(A, "m"):
            self.m = 2 * A.m

    def forward(self, X: Array) -> Array:
        return stacked_parts(np.ravel(self._source.forward(X)))

    def adjoint(self, values: Array) -> Any:
        return np.real(self._source.adjoint(joined_parts(values)))


def _stacked_sparse(A: Any) -> Any:
    rows = A.reshape((A.shape[0], -1))
    stacked: Any = scipy.sparse.coo_array(scipy.sparse.vstack([rows.real, rows.imag]))
    return stacked.reshape((-1, *A.shape[1:]))


def with_stacked_parts(A: Any) -> Any:
    """A real A of the same kind."""
    if hasattr(A, "_stacked"):
        return A._stacked
    if scipy.sparse.issparse(A):
        return _stacked_sparse(A)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return _StackedMatrixFree(A)
    if hasattr(A, "forward") and hasattr(A, "adjoint"):
        return _StackedUser(A)
    if not hasattr(A, "__dask_graph__"):
        A = np.asarray(A)
        require_memory(A.nbytes, "a real copy of A", "pass A as a Dask array")
    return stacked_parts(A)
