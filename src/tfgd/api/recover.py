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
    truth: ArrayLike | None = None,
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
    truth: ArrayLike | None = None,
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
    truth: ArrayLike | None = None,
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
    truth: ArrayLike | None = None,
    **options: Unpack[SharedOptions],
) -> Result | list[Result]:
    """Recover a tensor ``X`` from linear measurements ``y = M(X) + noise``.

    Only `A` and `y` are needed. The prior, the rank and the noise level are chosen from the data.

    Parameters
    ----------
    A : array_like or operator
        The measurement operator ``M``. It may be an array of shape ``(m, n1, n2, n3, ...)``,
        also memory-mapped or in Dask; a tfgd, PyLops or SigPy operator; any object with
        ``shape``, ``forward`` and ``adjoint``; or, with `shape`, an ``(m, N)`` array, sparse
        matrix or SciPy ``LinearOperator``.
    y : array_like of shape (m,) or (m, k)
        The measurements, with a column for each tensor. They may also have the shape of the
        operator's output, such as ``A.dimsd`` in PyLops or ``A.oshape`` in SigPy. One that is NaN
        or masked is missing, as if its weight were 0.
    rank : int, optional
        An upper bound on the tubal rank. For the methods ``"fgd"`` and ``"scaled"`` it is the
        width of the factors.
    shape : tuple of int, optional
        The shape of ``X``, where `A` acts on flat vectors.
    order : {"C", "F"}, default "C"
        The order in which such an `A` flattens ``X``. MATLAB's is ``"F"``.
    real : bool, default False
        ``X`` is real, although `A` or `y` is complex.
    truth : array_like, optional
        The true ``X``, if it is known. The result's ``true_errors`` then has the relative error at
        each iteration. The fit never looks at it. If `y` has several columns, give one tensor for
        all of them, or a list with one for each.

    Returns
    -------
    Result or list of Result
        The estimate is ``result.tensor``. A `y` of shape ``(m, k)`` gives ``k`` results.

    Other Parameters
    ----------------
    psd : bool, default False
        ``X`` is T-PSD, that is ``F * F^T``. This halves the number of unknowns.
    method : {"auto", "fgd", "scaled", "tnn", "irtnn"}, default "auto"
        tfgd's own solver, the paper's factorized gradient descent, scaled gradient descent
        (ScaledGD), tensor nuclear norm minimisation, or its iteratively reweighted form.
    prior : str, callable, Prior or list of these, default "auto"
        ``"low_rank"``, ``"smooth"``, ``"groups"`` (non-local low rank), ``"sparse"`` (point
        sources), a denoiser ``f(noisy, sigma)`` or a `Prior`. The members of a list compete on
        held-out measurements, and ``"auto"`` stands for all of the built-in ones.
    plan : Plan, optional
        The ``plan`` of an earlier result on data of the same kind. It skips the search.
    bounds : (float or None, float or None), optional
        The lowest and the highest value that the answer may take. With none given, a non-negative
        answer competes with a signed one; ``(None, None)`` turns that off.
    step : float, optional
        The fixed step size of ``"fgd"`` or ``"scaled"``, for the loss ``|M(X) - y|^2 / 2``. The
        default is derived from `A` and `y`.
    init : str, array_like, pair of arrays, Result or list of Result, optional
        Where to start: ``"spectral"``, ``"random"``, ``"small"`` (tiny random factors), one factor
        or both, an estimate of the tensor, an earlier result, or one such result for each column
        of `y`.
    tol : float, optional
        Stop when ``|X_new - X| <= tol |X|``, or run to `max_iter` if it is 0. By default,
        ``method="auto"`` stops at the noise level or at rounding error.
    max_iter : int, optional
        The largest number of iterations. The default depends on `method`.
    callback : callable, optional
        Called with a `Result` after each iteration. It may raise `StopIteration` to end the run.
    progress : bool, default False
        Show a progress bar.
    threads : int, optional
        The number of threads. The default is all that the process may use.
    rng : int or numpy.random.Generator, optional
        The source of random choices. The default is a fixed seed.
    transform : {"fft", "dct"} or array_like of shape (n3, n3), default "fft"
        The transform of the t-product. An orthogonal matrix ``Q`` takes a tube ``t`` to ``Q @ t``.
    axis : int or tuple of int, default 2
        The axis of the tubes, or all axes but two. 2 stands for every axis after the first two.
    loss : {"squared", "huber", "poisson", "logistic"}, default "squared"
        For Gaussian noise; for outliers; for counts with the mean ``M(X)``; or for signs, or 0
        and 1, with the log-odds ``M(X)``.
    weights : array_like, optional
        Inverse variances, up to a common factor, which broadcast against `y`. A weight of 0 marks
        a missing measurement.
    noise : float, optional
        The standard deviation of the noise at weight 1, if it is known. 0 means exact data.
    lam : float, optional
        The weight of the nuclear norm under ``method="tnn"``. Without it, `y` is fitted exactly.
    penalty : {"lp", "scad", "mcp", "log"}, optional
        The concave penalty of ``method="irtnn"``. The default is ``"lp"``.
    checkpoint : path-like, optional
        A file to which the run is saved at intervals. The same call resumes from it.

    Warns
    -----
    RecoveryWarning
        If the run does not converge, the measurements cannot determine the answer, or they do not
        fit `A`.

    See Also
    --------
    complete : The case in which the measurements are entries of the tensor.
    recover_many : Many problems, each with its own operator.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((12, 10, 3), rank=2, m=300, rng=0)
    >>> result = tfgd.recover(problem.A, problem.y)
    >>> result.rank, result.stop_reason
    (2, 'exact')
    >>> np.allclose(result.tensor, problem.X)
    True
    """
    with ThreadScope(options.get("threads")):
        real = _checks.flag("real", real)
        recovery = Recovery(A, y, rank, shape, order, real, options, {}, truth=truth)
        if recovery.descent is not None:
            _core.solve_all([recovery.descent.solve])
        return recovery.finish()
