"""tfgd.recover."""

from typing import Any, TypeVar, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _core
from .._checks import Shape
from ..host.threads import ThreadScope
from ..run.result import Result
from .options import SharedOptions, shows_shared_options
from .recovery import Recovery

_Scalar = TypeVar("_Scalar", bound=np.generic)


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
    with ThreadScope(options.get("threads")):
        recovery = Recovery(A, y, rank, shape, order, _checks.flag("real", real), options, {})
        if recovery.descent is not None:
            _core.solve_all([recovery.descent.solve])
        return recovery.finish()
