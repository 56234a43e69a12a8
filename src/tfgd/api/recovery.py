"""One problem of `recover`, from its arguments to its result."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import FLOAT32, FLOAT64, Array, Shape
from ..operators.base import NativeOperator
from ..operators.convert import as_operator
from ..operators.dense import DenseOperator
from ..operators.parts import InParts, RealParts, in_parts
from ..priors.low_rank.compiled import CompiledDescents, suits_options
from ..priors.low_rank.prior import LOW_RANK
from ..problem.adjoint import with_checked_adjoint
from ..problem.options import Options
from ..problem.problem import Problem
from ..problem.scaled import ScaledOperator
from ..problem.weights import checked_weights, spread_weights
from ..run.result import Result, warn
from ..selection.select import unchallenged
from ..uncertainty.bar import Source
from .driver import drive, make_problems, make_runs
from .loan import PER_ENTRY, SMALL_BYTES, borrowed
from .options import SharedOptions, checked_options


def _weighted(y: Array, weights: Any, m: int) -> tuple[Array, Array | None]:
    """y with zeros where it is missing, and weights of its shape that are zero there."""
    values = np.asarray(y)
    if weights is None and not np.ma.is_masked(y) and np.isfinite(values).all():
        return values, None
    is_infinite = np.isinf(values)  # a complex number may be both that and NaN
    is_missing = np.ma.getmaskarray(y) | (np.isnan(values) & ~is_infinite)
    if is_missing.all():
        raise ValueError("y is NaN or masked everywhere; expected some measurements")
    if weights is not None and np.shape(weights) == (m,) == y.shape[:1]:
        weights = np.reshape(weights, (-1, 1)[: y.ndim])
    weights = spread_weights(1.0 if weights is None else weights, y.shape, "y")
    weights = checked_weights(np.where(is_missing, 0, weights), y.shape, "y")
    for index in np.argwhere(is_infinite & (weights > 0))[:1]:
        raise ValueError(
            f"y{index.tolist()} is {values[tuple(index)]}; expected finite values. To leave a "
            "measurement out, make it NaN, or give it 0 in weights"
        )
    return np.where(weights > 0, values, np.zeros((), values.dtype)), weights


def real_equations(
    A: Any, y: Any, shape: Shape | None, order: str, real: bool, weights: Any = None
) -> tuple[NativeOperator, Array, Array | None, bool]:
    """A real operator, its measurements and their weights, and whether those are complex parts."""
    values = _checks.gappy_array("y", y)
    is_complex = values.dtype.kind == "c"
    operator = as_operator(A, shape, order, is_complex)
    given, own = values.shape, operator._measured_shape
    values, weights = _weighted(values, weights, operator.m)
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
        raise ValueError(
            f"y is NaN or weights is zero for a whole column of y, column "
            f"{weights.any(axis=0).argmin()}; expected some measurements in each"
        )
    # Single precision is widened only as each problem is made, which spares a large y a copy.
    finite = _checks.finite_array("y", values, FLOAT32 if values.dtype == FLOAT32 else FLOAT64)
    if operator.dtype.kind != "c" and (real or not is_complex):
        # Any imaginary part is only noise.
        return operator, np.ascontiguousarray(finite.real), weights, False
    parts = np.stack([finite.real, finite.imag], axis=1).reshape(-1, *values.shape[1:])
    weights = None if weights is None else weights.repeat(2, axis=0)
    return in_parts(operator, values, real), parts, weights, True


class _Reading(NamedTuple):
    """How the user's A becomes a real operator."""

    shape: Shape | None
    order: str
    real: bool
    y_is_complex: bool
    in_pairs: bool
    is_foreign: bool


def _staged(
    operator: NativeOperator,
    reading: _Reading,
    options: Options,
    values: Array,
    weights: Array | None,
    tell: Callable[[str], None],
) -> tuple[ScaledOperator, Array, Array | None, bool]:
    """As `real_equations`, for the solvers."""
    scaled, in_pairs = ScaledOperator(operator, options), reading.in_pairs
    if options.psd and isinstance(operator, InParts) and scaled.probes.gives_real_values():
        scaled, values, in_pairs = scaled.derived(RealParts(operator)), values[::2], False
        weights = None if weights is None else weights[::2]
    if reading.is_foreign:
        scaled = with_checked_adjoint(scaled, tell)
    if options.loss.is_likelihood:
        used = np.ones(values.shape, bool) if weights is None else weights > 0
        found = options.loss.checked("y", values[used] + 0j if in_pairs else values[used])
        values = np.zeros(values.shape)
        values[used] = found
    return scaled, values, weights, in_pairs


def _again(
    A: Callable[[], Any], reading: _Reading, options: Options, values: Array, weights: Array | None
) -> Problem | None:
    if (given := A()) is None:
        return None
    operator = as_operator(given, reading.shape, reading.order, reading.y_is_complex)
    if reading.in_pairs:
        operator = in_parts(operator, values[::2] + 1j * values[1::2], reading.real)
    staged = _staged(operator, reading, options, values, weights, lambda _: None)
    return next(make_problems(*staged))[0]


class Recovery:
    """If it has a compiled `descent`, the caller runs that before `finish`.

    `shared` keeps the checked options from one small problem to the next, for whom checking them
    costs as much as ten iterations. With `copy`, a descent does not rely on the user's arrays.
    """

    def __init__(
        self,
        A: Any,
        y: Any,
        rank: int | None,
        shape: Shape | None,
        order: str,
        real: bool,
        options: SharedOptions,
        shared: dict[Any, CompiledDescents],
        *,
        copy: bool = False,
        truth: Any = None,
    ) -> None:
        self._started, self._rank, self._given = time.perf_counter(), rank, options
        operator, self._y, self._weights, in_pairs = real_equations(
            A, y, shape, order, real, options.get("weights")
        )
        self._operator, self._A, self._y_shape = operator, A, np.shape(y)
        self._truth = truth
        self._borrowed: Callable[[], Any] | None = None
        self._small_bytes = 0 if copy else SMALL_BYTES  # many small operators are a large one
        is_foreign = not isinstance(A, NativeOperator | np.ndarray) and any(
            hasattr(A, name) for name in ("adjoint", "rmatvec", "ishape")
        )
        self._reading = _Reading(shape, order, real, np.iscomplexobj(y), in_pairs, is_foreign)
        self._options: Options | None = None
        if (key := (operator.shape, operator._given_shape)) not in shared:
            self._options = checked = self._checked()
            if suits_options(checked):
                found = unchallenged(checked.prior, checked.psd, LOW_RANK.name, len(key[1]))
                shared[key] = CompiledDescents(operator.shape, checked, *found)
        # That descent shows no iterates, and leaves out no rows.
        is_compiled = key in shared and truth is None and self._weights is None
        self.descent = shared[key].of(operator, self._y, copy=copy) if is_compiled else None
        if self.descent is not None and copy:
            assert isinstance(operator, DenseOperator)
            self._y = self.descent.y
            self._operator = DenseOperator._from_rows(self.descent.rows, operator._layout)
            self._operator._given_shape = operator._given_shape

    def _checked(self) -> Options:
        methods = ("auto", "fgd", "scaled", "tnn", "irtnn")
        return checked_options(self._operator, methods, self._rank, self._given)

    def _source(self, options: Options, column: int) -> Source:
        """It holds copies of y and the weights, and A itself only if that is small."""
        if self._borrowed is None:
            limit = max(self._small_bytes, PER_ENTRY * math.prod(self._operator.shape))
            self._borrowed = borrowed(self._A, limit)
        A, values, weights = self._borrowed, self._y, self._weights
        if values.ndim == 2:
            values, weights = values[:, column], None if weights is None else weights[:, column]
        unused: Any = dict.fromkeys(("init", "callback", "checkpoint", "weights"))
        copies = values.copy(), None if weights is None else weights.copy()
        return partial(_again, A, self._reading, replace(options, **unused), *copies)

    def finish(self, label: str = "") -> Result | list[Result]:
        """`label` starts each warning."""
        if self.descent is not None and (result := self.descent.result()):
            return result
        operator, checked = self._operator, self._options or self._checked()
        if operator.symmetric and not checked.is_packable:
            raise ValueError(
                "A was prepared with symmetric=True and sees only the symmetric part of a "
                "tensor; expected psd=True, with the default transform and axis"
            )
        if operator._doubt:
            warn(label + operator._doubt)
        scaled, values, weights, in_pairs = _staged(
            operator if checked.method == "auto" else operator._for_many_reads(),
            self._reading,
            checked,
            self._y,
            self._weights,
            lambda message: warn(label + message),
        )
        runs = make_runs(
            scaled,
            values,
            weights,
            self._started,
            self._truth,
            has_complex_values=in_pairs,
            measured_shape=self._y_shape if values.ndim == 1 else (-1,),
            measured_order="C" if operator._measured_shape else self._reading.order,
        )
        if self.descent is not None:
            self.descent.hand_over(runs[0])
        source = partial(self._source, checked)
        results = drive(runs, as_list=values.ndim == 2, label=label, source=source)
        return results if values.ndim == 2 else results[0]
