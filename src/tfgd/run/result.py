"""What every method returns."""

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._cached import cached_property
from .._checks import FLOAT64, Array, Shape
from ..algebra.entries import EntryPattern
from ..algebra.slices import balanced_factors
from ..host.atomic import StrPath
from ..host.memory import require_memory
from ..host.threads import ThreadScope
from ..operators.mask import positions_of_parts
from ..tubes.spectra import Tubes, tubes_for
from ..tubes.tubing import Transform, Tubing
from . import projection, result_file
from .on_first_use import LazyField
from .plan import Plan
from .ragged import Packed

HISTORY_DTYPE = np.dtype(
    [("residual", "f8"), ("change", "f8"), ("rank", "i8"), ("passes", "i8"), ("seconds", "f8")]
)
_LAZY = "expected_error", "_noise_map"


class RecoveryWarning(UserWarning):
    """A run did not converge, or its data cannot determine the answer or do not fit the operator.

    Examples
    --------
    To treat a doubtful answer as a failure, turn the warning into an error.

    >>> import warnings
    >>> problem = tfgd.datasets.make_problem((12, 10, 3), rank=2, rng=0)
    >>> with warnings.catch_warnings(action="error", category=tfgd.RecoveryWarning):
    ...     tfgd.recover(problem.A, problem.y, max_iter=1)
    Traceback (most recent call last):
    tfgd.run.result.RecoveryWarning: ...
    """


_IS_HEARD = ContextVar("is_heard", default=True)


@contextmanager
def unheard() -> Iterator[None]:
    """Drop this thread's warnings. warnings.catch_warnings would drop every thread's."""
    token = _IS_HEARD.set(False)
    try:
        yield
    finally:
        _IS_HEARD.reset(token)


def warn(message: str) -> None:
    """At the line that called tfgd."""
    if not _IS_HEARD.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tfgd."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RecoveryWarning, stacklevel=level)


def inner_bounds(bounds: Array, dtype: np.dtype[Any]) -> Array:
    """The lower bounds and the upper in this dtype, rounded inwards."""
    with np.errstate(over="ignore"):
        ends = bounds.astype(dtype)
    is_outside = np.stack([ends[0] < bounds[0], ends[1] > bounds[1]])
    return np.where(is_outside, np.nextafter(ends, ends[::-1]), ends)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """An estimate, how far to trust it, and how it was reached.

    The solvers return it, and it is frozen. The estimate itself is `tensor`.

    Attributes
    ----------
    shape : tuple of int
        The shape of `tensor`.
    slice_ranks : ndarray of shape (n3,)
        The rank of each transformed slice.
    method : str
        The method that was asked for.
    prior : str or None
        The name of the prior that made most of the answer.
    plan : Plan or None
        What was chosen, to pass to another call as ``plan=``. It can be printed, compared and
        pickled, and its fields are internal. It is None for methods other than ``"auto"``.
    scores : dict
        Each candidate's relative error on held-out measurements, or why it was not tried.
    converged : bool
        Whether the run met its stopping rule.
    stop_reason : str
        ``"exact"``, ``"noise"`` or ``"tol"`` if the run converged. Otherwise ``"max_iter"``,
        ``"stalled"``, ``"diverged"``, ``"callback"`` or ``"interrupted"``. A callback sees
        ``"running"``.
    message : str
        How the run ended, in words.
    n_iter : int
        The number of iterations.
    n_passes : int
        The number of reads of the operator. A matrix-free gradient counts as two.
    history : numpy.recarray of shape (n_iter,)
        The fields are ``residual`` (relative to ``y``), ``change`` (relative to the estimate),
        ``rank``, ``passes`` and ``seconds``.
    true_errors : ndarray of shape (n_iter,) or None
        ``|estimate - truth| / |truth|`` after each iteration, or None without ``truth=``. It is
        NaN for iterations that a checkpoint made without this truth.
    noise_level : float or None
        The estimated standard deviation of the noise in a measurement.
    noise_map : ndarray or None
        The noise's standard deviation in each measurement. It broadcasts against the data, or
        against ``y``. Where it varies, `noise_level` is a typical value, at weight 1.
    holdout_error : float or None
        The relative error on measurements that were held out of the fit, if any were. After
        denoising it is the error that fresh measurements of the same entries would show.
    expected_error : ndarray or None
        Each entry's estimated root-mean-square error, in the data's units. It broadcasts against
        `tensor`, and is None if the method gives no ground for one. It is computed on first use,
        which can take as long as the fit did. If that needs an operator that has since been
        changed, or a large one that has been freed, it warns and is None.
    outliers : ndarray or None
        What a robust fit set aside, or the stripes and dead lines that denoising found. They are in
        the shape and units of the data.
    transform : str or ndarray
        The transform of the t-product, as given.
    axis : int or tuple of int
        The axis of the tubes, as given.

    Examples
    --------
    >>> problem = tfgd.datasets.make_problem((12, 10, 3), rank=2, noise=0.1, rng=0)
    >>> result = tfgd.recover(problem.A, problem.y)
    >>> result.tensor.shape, result.prior, round(result.noise_level, 1)
    ((12, 10, 3), 'low_rank', 0.1)
    >>> L, R = result.factors
    >>> np.allclose(tfgd.tprod(L, tfgd.ttranspose(R)), result.tensor)
    True
    """

    shape: tuple[int, ...]
    slice_ranks: Array = field(repr=False)
    method: str
    prior: str | None = None
    plan: Plan | None = field(default=None, repr=False)
    scores: dict[str, float | str] = field(default_factory=dict, repr=False)
    converged: bool
    stop_reason: str
    message: str = field(repr=False)
    n_iter: int
    n_passes: int
    history: np.recarray[Any, Any] = field(repr=False)
    true_errors: Array | None = field(default=None, repr=False)
    noise_level: float | None
    holdout_error: float | None
    expected_error: Array | None = field(default=cast(Any, LazyField()), repr=False)
    outliers: Array | None = field(default=None, repr=False)
    transform: Transform = field(repr=False)
    axis: int | tuple[int, ...] = field(repr=False)
    # None where `noise_level` says it all.
    _noise_map: Array | None = field(default=cast(Any, LazyField()), repr=False)
    # The factors, or the whole tensor with three axes or more.
    _fit: tuple[Array, Array] | Array = field(repr=False)
    # Sorted flat positions and values of the entries that override the fit.
    _kept: tuple[Array, Array] | None = field(default=None, repr=False)
    # The lower bounds and the upper, each of which broadcasts against those axes.
    _bounds: Array | None = field(default=None, repr=False)
    # What the factors were unpacked from, and what is saved in their place.
    _packed: Packed | None = field(default=None, repr=False)

    @property
    def rank(self) -> int:
        """The tubal rank of the fit, which is the largest of `slice_ranks`."""
        return int(self.slice_ranks.max())

    @property
    def noise_map(self) -> Array | None:
        """The noise's standard deviation, which broadcasts against the data or ``y``."""
        if self._noise_map is not None or self.noise_level is None:
            return self._noise_map
        return np.array(self.noise_level)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The pair ``(L, R)``, of shapes ``(n1, r, n3)`` and ``(n2, r, n3)``.

        The fit is ``L * R^T``, and a T-PSD tensor has the same array twice. Where the fit is not
        of low rank, the factors come from a t-SVD on first use.
        """
        if isinstance(self._fit, tuple):
            return self._fit
        with ThreadScope():
            tubes = tubes_for(self._tubing, FLOAT64)
            spectrum = tubes.forward(self._tubing.inward(self._fit, FLOAT64))
            width = min(spectrum.shape[1:])
            left, right = (
                self._tubing.outward(tubes.inverse(side)).astype(self._fit.dtype)
                for side in balanced_factors(tubes, spectrum, False, np.asarray, width)[:2]
            )
        return left, right

    @cached_property
    def tensor(self) -> Array:
        """The estimate, an array of shape `shape` that is formed on first use."""
        tensor = self._product() if isinstance(self._fit, tuple) else self._fit.copy()
        if self._kept is not None:
            tensor.put(*self._kept)
        if self._bounds is not None:
            tensor.clip(*self._inner_bounds, out=tensor)
        return tensor.reshape(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        """With the values of the lazy fields in place of the means to compute them."""
        values = {name: getattr(self, name) for name in _LAZY}
        return vars(self) | values

    def _with(self, **fields: Any) -> "Result":
        """As dataclasses.replace, which would compute the lazy fields."""
        held: dict[str, Any] = {name: vars(self).get(name) for name in _LAZY}
        return replace(self, **held | fields)

    def _product(self) -> Array:
        dtype = self.factors[0].dtype
        require_memory(
            math.prod(self.shape) * dtype.itemsize * (1 if self._tubing.is_in_order else 2),
            f"a tensor of shape {self.shape}",
            "use predict(i, j, k) or factors",
        )
        with ThreadScope():
            tubes, left, right = self._spectra(_checks.compute_dtype(dtype))
            return self._tubing.outward(tubes.expand(left, right))

    def _fit_at(self, positions: Array) -> Array:
        if not isinstance(self._fit, tuple):
            return self._fit.take(positions)
        values = np.empty(positions.size, self.factors[0].dtype)
        shape, parts = self._full_shape, values.view(_checks.compute_dtype(values.dtype))
        if self._tubing.is_complex:
            shape, positions = (*shape, 2), positions_of_parts(positions)
        with ThreadScope():
            tubes, left, right = self._spectra(FLOAT64)
            pattern = EntryPattern(shape, positions, tubes)
            parts[pattern.order] = pattern.values(left, right)
        return values

    def predict(self, i: ArrayLike, j: ArrayLike = 0, k: ArrayLike = 0, *more: ArrayLike) -> Any:
        """Return entries of `tensor` without forming it.

        Parameters
        ----------
        i, j, k, *more : int or array_like of int
            An index for each axis. They broadcast against one another.

        Returns
        -------
        scalar or ndarray
            ``tensor[i, j, k, ...]``, in the broadcast shape of the indices.

        Examples
        --------
        >>> result = tfgd.compress(np.outer([1.0, 2, 3], [1, 5, 2, 4]), tol=1e-9)
        >>> result.predict([0, 2], 1).round(6)
        array([ 5., 15.])
        """
        shape, given = self._full_shape, (i, j, k, *more)
        if len(given) != len(shape):
            raise TypeError(f"predict expected {len(self.shape)} indices, one for each axis")
        names = [*"ijk", *(f"index {axis}" for axis in range(3, len(shape)))]
        indices = [_index(*args) for args in zip(names, given, shape, strict=True)]
        wanted = np.asarray(np.ravel_multi_index(indices, shape))
        positions = wanted.ravel()
        values = self._fit_at(positions)
        if self._kept is not None:
            kept, kept_values = self._kept
            nearest = np.searchsorted(kept, positions).clip(max=len(kept) - 1)
            values = np.where(kept[nearest] == positions, kept_values[nearest], values)
        values = values.reshape(wanted.shape)
        if self._bounds is not None:
            values = values.clip(
                *(np.broadcast_to(end, shape)[*indices] for end in self._inner_bounds)
            )
        return values[()]

    def project(self, data: Any, mask: Any = None) -> Array:
        """Fill new lateral slices from the fitted column space, with no new fit.

        Parameters
        ----------
        data : array_like of shape (n1, k, n3, ...) or (n1, n3, ...)
            Any number of new columns, or a single one, with gaps marked as for `complete`.
        mask : array_like, optional
            True or 1 where an entry is observed.

        Returns
        -------
        ndarray
            The filled `data`. Observed entries are kept if this result kept its own.

        Examples
        --------
        >>> fitted = tfgd.compress(np.outer([1.0, 2, 3], [1, 5, 2, 4]), tol=1e-9)
        >>> fitted.project([10, 20, np.nan]).round(6)
        array([10., 20., 30.])
        """
        return projection.project(self, data, mask, warn)

    @cached_property
    def _column_space(self) -> projection.ColumnSpace:
        return projection.ColumnSpace.of(self._tubing, self.factors)

    def save(self, path: StrPath) -> None:
        """Write the result to an ``.npz`` archive, for `load_result`.

        Parameters
        ----------
        path : path-like
            The file's exact name. No suffix is added.

        Examples
        --------
        >>> tfgd.compress(np.ones((4, 3, 2)), tol=1e-9).save("ones.npz")
        """
        result_file.write(path, self.__getstate__())

    @property
    def _inner_bounds(self) -> Array:
        assert self._bounds is not None
        return inner_bounds(self._bounds, self._dtype)

    @property
    def _full_shape(self) -> Shape:
        return _checks.padded(self.shape)

    @property
    def _dtype(self) -> np.dtype[Any]:
        return (self._fit[0] if isinstance(self._fit, tuple) else self._fit).dtype

    @cached_property
    def _tubing(self) -> Tubing:
        return Tubing.of(self._full_shape, self.transform, self.axis, self._dtype.kind == "c")

    def _spectra(self, dtype: np.dtype[Any]) -> tuple[Tubes, Array, Array]:
        tubes = tubes_for(self._tubing, dtype)
        left, right = (tubes.forward(self._tubing.inward(f, dtype)) for f in self.factors)
        return tubes, left, right


def _index(name: str, value: ArrayLike, size: int) -> Array:
    index = np.asarray(value)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} has dtype {index.dtype}; expected integers")
    outside = index[(index < -size) | (index >= size)]
    if outside.size:
        raise IndexError(f"{name} holds {outside[0]}; expected an index from 0 to {size - 1}")
    return index.astype(np.int64) % size


def load_result(path: StrPath) -> Result:
    """Read a saved result or a checkpoint.

    Parameters
    ----------
    path : path-like
        A file from `Result.save` or ``checkpoint=``, of this release or an earlier one.

    Returns
    -------
    Result
        The result as it was saved.

    Examples
    --------
    >>> tfgd.compress(np.ones((4, 3, 2)), tol=1e-9).save("ones.npz")
    >>> tfgd.load_result("ones.npz").tensor.shape
    (4, 3, 2)
    """
    return Result(**result_file.read(path)[0])
