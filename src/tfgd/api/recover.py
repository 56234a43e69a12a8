"""tfgd.recover."""

import time
from typing import Any, TypeVar, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import FLOAT64, Array, Shape
from ..host.threads import ThreadScope
from ..operators.base import NativeOperator
from ..operators.convert import as_operator
from ..operators.parts import in_parts
from ..problem.adjoint import with_checked_adjoint
from ..problem.scaled import ScaledOperator
from ..problem.weights import checked_weights
from ..run.result import Result, warn
from .driver import drive, make_runs
from .options import SharedOptions, checked_options, shows_shared_options

_Scalar = TypeVar("_Scalar", bound=np.generic)


def real_equations(
    A: Any, y: Any, shape: Shape | None, order: str, real: bool, weights: Any = None
) -> tuple[NativeOperator, Array, Array | None, bool]:
    """A real operator, its measurements and their weights, and whether those are complex parts."""
    values = _checks.number_array("y", y)
    is_complex = values.dtype.kind == "c"
    operator = as_operator(A, shape, order, is_complex)
    given, own = values.shape, operator._measured_shape
    if weights is not None:
        is_by_row = np.shape(weights) == (operator.m,) and given[:1] == (operator.m,)
        shaped = np.reshape(weights, (-1, 1)[: values.ndim]) if is_by_row else weights
        weights = checked_weights(shaped, given, "y")
        values = np.where(weights > 0, values, np.zeros((), values.dtype))
    if given[:1] == (operator.m,) and values.ndim <= 2:
        pass
    elif given == own or (given == operator._given_shape and values.size == operator.m):
        flat: Any = "C" if own else order
        values, weights = values.ravel(flat), None if weights is None else weights.ravel(flat)
    else:
        raise ValueError(
            f"y has shape {given}; expected ({operator.m},) or ({operator.m}, k), one row for each "
            "of A's measurements" + f", or A's own shape, {own}" * (own is not None)
        )
    if weights is not None and not weights.any(axis=0).all():
        raise ValueError("weights is zero for a whole column of y; expected some above zero")
    finite = _checks.finite_array("y", values, FLOAT64)
    if operator.dtype.kind != "c" and (real or not is_complex):
        # Any imaginary part is only noise.
        return operator, np.ascontiguousarray(finite.real), weights, False
    parts = np.stack([finite.real, finite.imag], axis=1).reshape(-1, *values.shape[1:])
    weights = None if weights is None else weights.repeat(2, axis=0)
    return in_parts(operator, values, real), parts, weights, True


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

    A: an (m, n1, n2, n3, ...) array, memory-mapped or Dask too; a tfgd operator; or, with
        shape and order, an (m, N) array, sparse matrix or LinearOperator.
    rank: an upper bound, and None lets the data decide. For "fgd", the factors' width.
    real: X is real, although A or y is complex. Otherwise X is then complex too.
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
    transform, axis: "fft", "dct" or an orthogonal matrix, and the axis or axes of the tubes.
    loss: "squared"; "huber" for measurements with outliers; "poisson" for counts of the mean
        M(X); or "logistic" for signs, or 0 and 1, of the log-odds M(X).
    weights: each measurement's inverse variance, up to a common factor; 0 marks a missing one.
    noise: the noise's standard deviation at weight 1, if it is known; 0 means exact.
    checkpoint: a file saved at intervals; the same call goes on from it.

    >>> from tfgd.datasets import make_problem
    >>> problem = make_problem((12, 10, 3), rank=2, rng=0)
    >>> result = recover(problem.A, problem.y)
    >>> result.rank, result.stop_reason
    (2, 'exact')
    """
    started = time.perf_counter()
    with ThreadScope(options.get("threads")):
        operator, values, weights, in_pairs = real_equations(
            A, y, shape, order, _checks.flag("real", real), options.get("weights")
        )
        checked = checked_options(operator, ("auto", "fgd", "tnn", "irtnn"), rank, options)
        if operator.symmetric and not checked.is_packable:
            raise ValueError(
                "A was prepared with symmetric=True and sees only the symmetric part of a "
                "tensor; expected psd=True, with the default transform and axis"
            )
        if checked.method != "auto":
            operator = operator._for_many_reads()
        scaled = ScaledOperator(operator, checked)
        if not isinstance(A, NativeOperator) and any(
            hasattr(A, name) for name in ("adjoint", "rmatvec", "ishape")
        ):
            scaled = with_checked_adjoint(scaled, warn)
        if checked.loss.is_likelihood:
            used = np.ones(values.shape, bool) if weights is None else weights > 0
            found = checked.loss.checked("y", values[used] + 0j if in_pairs else values[used])
            values = np.zeros(values.shape)
            values[used] = found
        runs = make_runs(scaled, values, weights, started, has_complex_values=in_pairs)
        results = drive(runs, as_list=values.ndim == 2)
    return results if values.ndim == 2 else results[0]
