"""tfgd.recover."""

import time
from typing import Any, TypeVar, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import FLOAT64, Array, Shape
from .._threads import ThreadScope
from .._tubes import is_fourier
from ..operators.base import NativeOperator
from ..operators.complex_rows import is_complex, stacked_parts, with_stacked_parts
from ..operators.convert import as_operator
from ..problem.scaled import ScaledOperator
from ..run.result import Result
from .driver import drive, make_runs
from .options import SharedOptions, checked_options, shows_shared_options

_Scalar = TypeVar("_Scalar", bound=np.generic)


def _checked_measurements(y: Array, m: int) -> Array:
    values = _checks.real_array("y", y)
    if values.ndim not in (1, 2) or len(values) != m:
        raise ValueError(
            f"y has shape {values.shape}; expected ({m},) or ({m}, k), "
            "one row for each of A's measurements"
        )
    return _checks.finite_array("y", values, FLOAT64)


def real_equations(
    A: Any, y: Any, shape: Shape | None, order: str, real: bool
) -> tuple[NativeOperator, Array]:
    """A real operator and its measurements."""
    for name, value in ("A", A), ("y", y):
        if not real and is_complex(value):
            raise TypeError(
                f"{name} has dtype {value.dtype}; expected real numbers, "
                "or real=True if the tensor is real"
            )
    if real and not isinstance(y, np.ndarray) and np.iscomplexobj(y):
        y = np.asarray(y)
    # A matrix-free operator need not declare that it is complex.
    is_undeclared = hasattr(A, "matvec") or (
        hasattr(A, "forward") and not isinstance(A, NativeOperator)
    )
    if not (is_complex(A) or (is_complex(y) and is_undeclared)):
        operator = as_operator(A, shape, order)
        # A real A leaves only noise in the imaginary part.
        return operator, _checked_measurements(y.real if is_complex(y) else y, operator.m)
    operator = as_operator(with_stacked_parts(A), shape, order)
    for part in (y.real, y.imag) if is_complex(y) else (y,):
        _checked_measurements(part, operator.m // 2)
    return operator, stacked_parts(np.asarray(y, complex))


@overload
def recover(
    A: Any,
    y: np.ndarray[tuple[int], np.dtype[_Scalar]],
    rank: int | None = None,
    *,
    shape: Shape | None = None,
    order: str = "C",
    real: bool = False,
    **options: Unpack[SharedOptions],
) -> Result: ...
@overload
def recover(
    A: Any,
    y: np.ndarray[tuple[int, int], np.dtype[_Scalar]],
    rank: int | None = None,
    *,
    shape: Shape | None = None,
    order: str = "C",
    real: bool = False,
    **options: Unpack[SharedOptions],
) -> list[Result]: ...
@overload
def recover(
    A: Any,
    y: ArrayLike,
    rank: int | None = None,
    *,
    shape: Shape | None = None,
    order: str = "C",
    real: bool = False,
    **options: Unpack[SharedOptions],
) -> Result: ...
@shows_shared_options
def recover(
    A: Any,
    y: ArrayLike,
    rank: int | None = None,
    *,
    shape: Shape | None = None,
    order: str = "C",
    real: bool = False,
    **options: Unpack[SharedOptions],
) -> Result | list[Result]:
    """Recover a tensor X from measurements y = M(X) + noise.

    Returns a Result, or a list of k of them for y of shape (m, k).

    A: an (m, n1, n2, n3) array, memory-mapped or Dask too; a tfgd operator; or, with
        shape and order, an (m, N) array, sparse matrix or LinearOperator.
    rank: an upper bound, and None lets the data decide. For "fgd", the factors' width.
    real: X is real, although A or y is complex.
    prior: "low_rank", "smooth" or "groups" of similar patches. "auto" keeps low rank where
        that explains the data, and otherwise chooses on held-out measurements.
    bounds: (low, high), which the answer stays inside; either may be None.
    psd: X is T-PSD, F * F^T.
    method: "auto"; the paper's "fgd", which takes step; "tnn", which takes lam; or
        "irtnn", which takes penalty: "lp", "scad", "mcp" or "log".
    init: "spectral", "random", a factor or a pair of them, or an earlier Result.
    tol: stop when |X_new - X| <= tol |X|; 0 runs to max_iter. By default "auto" stops
        at the noise level or at rounding error.
    callback: gets a Result after each iteration, and may raise StopIteration.
    transform, axis: "fft", "dct" or an orthogonal matrix, and the axis of the tubes.
    loss: "squared", or "huber" for measurements with outliers.
    checkpoint: a file saved at intervals; the same call goes on from it.

    >>> from tfgd.datasets import make_problem
    >>> problem = make_problem((12, 10, 3), rank=2, rng=0)
    >>> result = recover(problem.A, problem.y)
    >>> result.rank, result.stop_reason
    (2, 'exact')
    """
    started = time.perf_counter()
    with ThreadScope(options.get("threads")):
        operator, values = real_equations(A, y, shape, order, _checks.flag("real", real))
        checked = checked_options(operator.shape, ("auto", "fgd", "tnn", "irtnn"), rank, options)
        if operator.symmetric and not (
            checked.psd and checked.axis == 2 and is_fourier(checked.transform)
        ):
            raise ValueError(
                "A was prepared with symmetric=True and sees only the symmetric part of a "
                "tensor; expected psd=True, with the default transform and axis"
            )
        if checked.method != "auto":
            operator = operator._for_many_reads()
        runs = make_runs(ScaledOperator(operator, checked), values, started)
        results = drive(runs, as_list=values.ndim == 2)
    return results if values.ndim == 2 else results[0]
