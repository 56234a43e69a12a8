"""Where a run starts."""

import math
import operator
from typing import Any

import numpy as np

from .. import _checks
from .._checks import FLOAT64, Array, Shape
from ..algebra.factors import Factors
from ..algebra.slices import balanced_factors
from ..problem.scaled import ScaledOperator
from ..tubes.spectra import Tubes
from .result import Result

# One of _NAMED, or with their tubes last, factors or a whole tensor.
Start = str | tuple[Array, Array] | Array

_RANDOM_SIZES = {"random": 0.1, "small": 1e-10}  # of the product, where the answer's is about 1
_NAMED = "spectral", *_RANDOM_SIZES


def _grown(result: Result, shape: Shape) -> tuple[Array, Array] | Array:
    """Its fit, with room for the slices that have arrived since, at the end of any axis.

    New rows of a factor are zero, which a step fills in. Factors cannot hold longer tubes, so
    there a whole tensor repeats its last slice.
    """
    fit, old = result._fit, _checks.padded(result.shape)
    if len(old) != len(shape) or any(map(operator.gt, old, shape)):
        raise ValueError(
            f"init has shape {result.shape}; expected {shape}, or fewer slices along some axes"
        )
    if old == shape:
        return fit
    more, order = np.subtract(shape, old), result._tubing.order
    if not isinstance(fit, tuple) or more[list(result._tubing.axes)].any():
        whole = result._product() if isinstance(fit, tuple) else fit
        return np.pad(whole, [(0, count) for count in more], mode="edge")
    left, right = (
        np.pad(factor, [(0, more[side] * (axis == order[0])) for axis in range(len(shape))])
        for factor, side in zip(fit, order[:2], strict=True)
    )
    return left, right


def checked_init(init: Any, scaled: ScaledOperator) -> Start:
    options, tubing, (n1, n2, _) = scaled.options, scaled.tubing, scaled.shape

    def inward(given: Any, *sides: int) -> Array:
        array = _checks.tensor("init", given, FLOAT64)
        if array.dtype.kind == "c" and not tubing.is_complex:
            raise TypeError(f"init has dtype {array.dtype}; expected real numbers")
        shape = (
            [array.shape[axis] for axis in tubing.order[:ndim]] if array.ndim == ndim else [0, 0]
        )
        if (*shape[: len(sides)], *shape[2:]) != (*sides, *tubing.lengths):
            expected = ", ".join(map(str, (*sides, "r")[:2] + tubing.lengths))
            raise ValueError(f"init has shape {array.shape}; expected ({expected}), tubes last")
        return tubing.inward(array, FLOAT64)

    ndim = 2 + len(tubing.lengths)
    if init is None or isinstance(init, str):
        return _checks.choice("init", "spectral" if init is None else init, _NAMED)
    if isinstance(init, Result):
        if init.axis != tubing.axis or not np.array_equal(init.transform, tubing.transform):
            raise ValueError("init has another transform or axis; expected those of this call")
        grown = _grown(init, _checks.padded(options.given_shape))
        if not isinstance(grown, tuple):
            tensor = inward(grown, n1, n2)
            if not isinstance(init._fit, tuple):
                return tensor
            tubes = scaled.tubes(FLOAT64)
            factors = spectral_factors(tubes, tensor, max(init.rank, 1), options.psd)
            return tubes.inverse(factors.left), tubes.inverse(factors.right)
        pair = grown
    elif isinstance(init, tuple | list) and len(init) in (1, 2) and np.ndim(init[0]) == ndim:
        pair = init[0], init[-1]
    elif options.psd:
        pair = init, init
    elif np.shape(init) == options.given_shape:
        return inward(np.reshape(init, _checks.padded(options.given_shape)), n1, n2)
    else:
        raise ValueError(
            "init is a single factor; expected a pair (L, R), psd=True, or a tensor of shape "
            f"{options.given_shape}"
        )
    left = inward(pair[0], n1)
    width = left.shape[1]
    right = inward(pair[1], n2, width)
    if (
        options.method in ("fgd", "scaled")
        and not isinstance(init, Result)
        and options.rank not in (None, width)
    ):
        raise ValueError(f"init has {width} columns; expected rank={options.rank} of them")
    return left, right


def random_factors(scaled: ScaledOperator, tubes: Tubes, rank: int, size: float) -> Factors:
    """Gaussian factors whose product has this norm."""
    rng, (n1, n2, n3) = scaled.options.rng, scaled.shape
    left = right = tubes.forward(rng.standard_normal((n1, rank, n3)))
    if not scaled.options.psd:
        right = tubes.forward(rng.standard_normal((n2, rank, n3)))
    factors = Factors(tubes, left, right, np.full(tubes.n_slices, rank))
    scale = math.sqrt(size / factors.norm())
    return factors.mapped(lambda spectrum: scale * spectrum)


def given_factors(
    start: Start, scaled: ScaledOperator, tubes: Tubes, unit: float
) -> Factors | None:
    """The start in the solver's units; None if it is to come from the data."""
    if isinstance(start, str):
        if start == "spectral":
            return None
        return random_factors(scaled, tubes, scaled.options.rank or 1, _RANDOM_SIZES[start])
    if not isinstance(start, tuple):
        return spectral_factors(tubes, start / unit, min(start.shape[:2]), scaled.options.psd)
    left, right = (tubes.forward(factor / math.sqrt(unit)) for factor in start)
    if scaled.options.psd:
        left = right = (left + right) / 2
    return Factors(tubes, left, right, np.full(tubes.n_slices, left.shape[2]))


def spectral_factors(tubes: Tubes, tensor: Array, rank: int, psd: bool) -> Factors:
    """Balanced factors of this width whose product is nearest to the tensor."""
    left, right, _ = balanced_factors(tubes, tubes.forward(tensor), psd, lambda v: v[:rank], rank)
    return Factors(tubes, left, right, np.full(tubes.n_slices, rank))


def is_random(start: Start) -> bool:
    return isinstance(start, str) and start in _RANDOM_SIZES


def is_small(start: object) -> bool:
    return isinstance(start, str) and start == "small"


def given_tensor(start: Start, scaled: ScaledOperator, unit: float) -> Array | None:
    """The user's own start in the solver's units."""
    if isinstance(start, np.ndarray):
        return start / unit
    factors = (
        None if is_random(start) else given_factors(start, scaled, scaled.tubes(FLOAT64), unit)
    )
    return None if factors is None else factors.tensor()
