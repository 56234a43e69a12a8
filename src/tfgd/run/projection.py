"""New lateral slices, filled from a fit's column space.

A new slice is taken to be drawn as the fitted ones were, plus white noise. Each component's
coefficient then has that component's variance, and the fill is a ridge regression. The ridge comes
from the new data, since their noise includes whatever the column space lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .. import _checks
from .._checks import FLOAT64, Array
from ..algebra import slicewise
from ..host.memory import require_memory
from ..host.threads import ThreadScope
from ..problem.observed import observed_entries
from ..tubes.spectra import Tubes, tubes_for
from ..tubes.tubing import Tubing

_DIRECT_WORK = 1 << 28  # multiply-adds for one slice's normal equations
_RIDGES = np.geomspace(1e2, 1e-15, 69)  # relative to the largest variance
_HELD_OUT = 0.1
_MOST_STEPS = 500


@dataclass(frozen=True)
class ColumnSpace:
    basis: Array  # a spectrum, whose orthogonal columns have the lengths `scales`
    scales: Array
    unknowns: int
    matrix: Array | None  # from a slice's unknowns to its entries, if that is small

    @classmethod
    def of(cls, tubing: Tubing, factors: tuple[Array, Array]) -> Self:
        with ThreadScope():
            tubes = tubes_for(tubing, FLOAT64)
            left, right = (tubes.forward(tubing.inward(factor, FLOAT64)) for factor in factors)
            if not (np.isfinite(left).all() and np.isfinite(right).all()):
                raise ValueError("the fit is not finite; expected a run that did not diverge")
            spread = tubes.multiply(left, slicewise.qr(tubes, right)[1], adjoint_b=True)
            width = min(spread.shape[1:])
            vectors, values, _ = slicewise.svd(tubes, spread, width, width)
            values /= values.max() or 1
            values[values < 8 * np.finfo(factors[0].dtype).eps] = 0
            scales = values / np.sqrt(tubes.planes[:, None])  # each part has half the variance
            basis = slicewise.leading(tubes, vectors, width, scales)
            unknowns = int(tubes.planes @ np.count_nonzero(scales, axis=1))
            is_small = 0 < basis[:, :, 0].size * unknowns * max(unknowns, 32) <= _DIRECT_WORK
            return cls(basis, scales, unknowns, _matrix(tubes, basis, scales) if is_small else None)


def _matrix(tubes: Tubes, basis: Array, scales: Array) -> Array:
    slices, columns = np.nonzero(scales)
    real, pairs = slices < tubes.n_real, slices >= tubes.n_real
    units = tubes.zeros(basis.shape[2], len(slices) + int(pairs.sum()))
    real_units, pair_units = tubes.stacks(units)
    real_units[slices[real], columns[real], np.flatnonzero(real)] = 1
    for part, places in (1, np.flatnonzero(pairs)), (1j, np.arange(len(slices), units.shape[2])):
        pair_units[slices[pairs] - tubes.n_real, columns[pairs], places] = part
    images = tubes.inverse(tubes.multiply(basis, units))
    return images.swapaxes(1, 2).reshape(-1, units.shape[2])


def _regress(rows: Array, y: Array) -> Array:
    """With the ridge of the largest marginal likelihood, whatever the scale of y."""
    variances, axes = np.linalg.eigh(rows.T @ rows)
    is_seen = variances > variances[-1] * _RIDGES[-1]
    variances, axes = variances[is_seen], axes[:, is_seen]
    if not (y.any() and len(variances)):
        return np.zeros(rows.shape[1])
    along = (y @ rows) @ axes
    rest = y - rows @ (axes @ (along / variances))
    growth = 1 + variances / (variances[-1] * _RIDGES[:, None])
    misfits = rest @ rest + (along**2 / variances / growth).sum(axis=1)
    best = np.argmin(len(y) * np.log(misfits) + np.log(growth).sum(axis=1))
    coefficients: Array = axes @ (along / (variances + variances[-1] * _RIDGES[best]))
    return coefficients


def _directly(matrix: Array, values: Array, seen: Array) -> Array:
    fit = np.empty_like(values)
    for column in range(values.shape[1]):
        known, y = seen[:, column].ravel(), values[:, column].ravel()
        unit = np.abs(y).max() or 1
        found = matrix @ _regress(matrix[known], y[known] / unit)
        fit[:, column] = unit * found.reshape(len(fit), -1)
    return fit


def _iteratively(space: ColumnSpace, tubes: Tubes, values: Array, seen: Array) -> Array:
    """By conjugate gradients, lowering the ridge for as long as held-out entries gain."""
    shape = tubes.n, space.basis.shape[2], values.shape[1]
    weights = np.repeat(tubes.weights, tubes.planes)[:, None, None]
    variances = np.empty(shape)
    own = np.split((tubes.weights[:, None] * space.scales**2)[:, :, None], [tubes.n_real])
    for stack, part, each in zip(tubes.stacks(variances), (1, 1 + 1j), own, strict=True):
        stack[...] = part * each

    def forward(c: Array) -> Array:
        return tubes.inverse(tubes.multiply(space.basis, c.reshape(shape)))

    def adjoint(tensor: Array) -> Array:
        return np.ravel(
            weights * tubes.multiply(space.basis, tubes.forward(tensor), adjoint_a=True)
        )

    def solve(known: Array, ridge: float, start: Array) -> Array:
        penalty = ridge * variances.max()
        diagonal = known.mean() * variances.ravel() + penalty
        normal, inverse = (
            LinearOperator((start.size, start.size), action, dtype=FLOAT64)
            for action in (
                lambda c: adjoint(known * forward(c)) + penalty * c,
                lambda c: c / diagonal,
            )
        )
        right, rtol = adjoint(known * values), max(1e-2 * min(ridge, 1e-2), 1e-13)
        return cg(normal, right, start, rtol=rtol, maxiter=_MOST_STEPS, M=inverse)[0]

    held = seen & (np.random.default_rng(_checks.OWN_SEED).random(seen.shape) < _HELD_OUT)
    found = np.zeros(variances.size)
    best = np.inf, 1.0, found
    for ridge in _RIDGES[8::4]:
        found = solve(seen & ~held, ridge, found)
        error = float(np.linalg.norm((forward(found) - values)[held]))
        if error < best[0]:
            best = error, ridge, found
        elif ridge < best[1] / 50:  # one step may fail by chance
            break
    return forward(solve(seen, *best[1:]))


def _with_column_axis(given: tuple[int, ...], shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    full = given
    if len(given) == len(shape) - 1 >= axis:
        full = (*given[:axis], 1, *given[axis:])
    expected = [str(n) if place != axis else "any" for place, n in enumerate(shape)]
    if len(full) != len(shape) or any(
        wanted not in ("any", str(n)) for wanted, n in zip(expected, full, strict=True)
    ):
        raise ValueError(f"data has shape {given}; expected ({', '.join(expected)}), as was fitted")
    return _checks.padded(full)


def project(result: Any, data: Any, mask: Any, warn: Callable[[str], None]) -> Array:
    """See `Result.project`."""
    tubing, observed = result._tubing, observed_entries(data, mask)
    shape = _with_column_axis(observed.given_shape, result.shape, tubing.order[1])
    if observed.values.dtype.kind == "c" and not tubing.is_complex:
        raise TypeError(f"data has dtype {observed.values.dtype}; expected real numbers, as fitted")
    n1, count, n = tubing.folded_shape(shape)
    require_memory(64 * n1 * count * n, "the projection", "project a few slices at a time")
    entries, marks = np.zeros((2, *shape), complex if tubing.is_complex else float)
    entries.put(observed.positions, observed.values)
    marks.put(observed.positions, 1 + 1j if tubing.is_complex else 1)
    values, seen = tubing.inward(entries, FLOAT64), tubing.inward(marks, FLOAT64) > 0

    space: ColumnSpace = result._column_space
    # A fit that is not of low rank has a component for every entry, and its variances decide.
    needed = space.unknowns if isinstance(result._fit, tuple) else 1
    known = seen.sum(axis=(0, 2))
    if (scarce := np.flatnonzero(known < needed)).size:
        warn(
            f"{scarce.size} of the {count} new slices have too few observed values to determine "
            f"their fill: slice {scarce[0]} has {known[scarce[0]]}, and needs at least {needed}"
        )
    with ThreadScope():
        if not space.unknowns:
            fit = np.zeros_like(values)
        elif space.matrix is not None:
            fit = _directly(space.matrix, values, seen)
        else:
            units = np.abs(values).max(axis=(0, 2), keepdims=True)
            units[units == 0] = 1
            fit = units * _iteratively(space, tubes_for(tubing, FLOAT64), values / units, seen)
    filled: Array = tubing.outward(fit).astype(result._dtype, copy=False)
    if result._bounds is not None and result._bounds.shape[1 + tubing.order[1]] == 1:
        filled.clip(*result._inner_bounds, out=filled)
    if result._kept is not None:
        filled.put(observed.positions, observed.values)
    return filled.reshape(observed.given_shape)
