"""What "fgd" and "scaled" share: factors of a fixed width, their start, and the loop of steps."""

import math
from typing import Protocol

import numpy as np

from .._checks import Array
from ..algebra.factors import Factors
from ..algebra.norms import norm
from ..run.run import Run
from ..run.start import given_factors, is_small, random_factors, spectral_factors

_DIVERGED = 10  # times the first residual, or |y|
_MOST_SETBACKS = 25  # steps that raise the residual, to above that of the start and of zero
_UNGROWN = 0.1  # a component over the gradient's largest, in the same slice
_TOO_SLOW = 1e-4  # of the largest component: one so weak takes 10^5 steps of "fgd" to emerge


class Stepper(Protocol):
    """The factors' spectra, and their product."""

    left: Array
    right: Array
    tensor: Array

    def advance(self, gradient: Array) -> float:
        """Step along M*(M(X) - y), and return the relative change of the tensor."""


def _with_width(run: Run, factors: Factors, rank: int) -> Factors:
    """An earlier result as a start. Zero columns would stay zero, so small ones fill in."""
    if run.resumed or (factors.rank == rank and factors.truncated(rank).ranks.min() == rank):
        return factors
    factors = factors.truncated(rank)
    padded = factors.joined(random_factors(run.problem.scaled, factors.tubes, rank, 1e-4))
    return padded.joined(None, padded.in_use & (np.arange(padded.rank) < rank))


def _best_multiple(run: Run, factors: Factors) -> Factors:
    """M*(y) overshoots along the strong directions of an uneven operator."""
    image = run.problem.scaled.forward(factors.tensor())
    multiple = float(image @ run.problem.y / (image @ image)) if image.any() else 1.0
    return factors.mapped(lambda spectrum: math.sqrt(max(multiple, 0)) * spectrum)


def paper_scale(run: Run) -> float:
    """With a given step on the paper's scale, this undoes the solver's own scaling."""
    curvature = run.problem.scaled.gain * run.problem.scaled.gain
    return curvature if run.options.step is not None and 0.5 < curvature < 2 else 1.0


def spread(run: Run, factors: Factors) -> float:
    """The largest curvature of a Gaussian operator on the tangent space, by Marchenko-Pastur."""
    return (1 + math.sqrt(min(1, factors.dof / run.problem.scaled.m))) ** 2


def starting_factors(run: Run) -> tuple[Factors, Factors]:
    """The start, and for a default step to be derived from, the factors nearest to M*(y)."""
    scaled, options = run.problem.scaled, run.options
    scaled.require_room(6)
    tubes = scaled.tubes()
    start = given_factors(run.init, scaled, tubes, run.problem.unit)
    rank = options.rank or (start.rank if start and not isinstance(run.init, str) else None)
    if rank is None:
        raise ValueError(
            f"rank is None; method={options.method!r} expected the width of the factors"
        )
    if start is not None:
        start = _with_width(run, start, rank)
        if options.step is not None:
            return start, start
    back_projection = paper_scale(run) * scaled.adjoint(run.problem.y.astype(scaled.dtype))
    spectral = spectral_factors(tubes, back_projection, rank, options.psd)
    if start is None:
        start = spectral if options.step is not None else _best_multiple(run, spectral)
    return start, spectral


def _has_yet_to_grow(factors: Factors, gradient: Array) -> bool:
    """Whether a slice has a tiny component, and the gradient offers it a far larger one.

    A small start passes a saddle before each component emerges, and there the tensor barely moves.
    """
    values = factors.components().values
    offered = spectral_factors(factors.tubes, -gradient, 1, factors.psd).components().values[:, 0]
    is_ungrown = values[:, -1] < _UNGROWN * offered
    return bool((is_ungrown & (offered > _TOO_SLOW * values.max())).any())


def descend(
    run: Run,
    start: Factors,
    stepper: Stepper,
    step: float,
    rounding: float,
    *,
    is_damped: bool = False,
) -> None:
    """`step` is in the user's units. Rounding alone changes the tensor by `rounding` epsilons.

    A damped step may oscillate where another would blow up, and may let a column dwindle.
    """
    scaled, tubes = run.problem.scaled, start.tubes
    y, meets_saddles = run.problem.y.astype(scaled.dtype), is_damped or is_small(run.options.init)
    run.begin(start, tol=max(1e-7, rounding * float(np.finfo(tubes.dtype).eps)), max_iter=5000)
    residual, gradient = scaled.gradient(stepper.tensor, y)
    size, setbacks = norm(residual), 0
    first = max(1.0, size)
    while run.running:
        change = stepper.advance(gradient)
        before, size = size, math.inf
        if change < _DIVERGED**2:
            residual, gradient = scaled.gradient(stepper.tensor, y)
            size = norm(residual)
        setbacks += is_damped and size > max(first, before)
        if not size <= _DIVERGED * first or setbacks > _MOST_SETBACKS:
            advice = f"step={step:.3g} is too large; pass a smaller step, or use method='auto'"
            return run.stop("diverged", advice)
        current = Factors(tubes, stepper.left, stepper.right, start.ranks).mapped(np.copy)
        is_still = run.tol > 0 and change <= run.tol
        is_at_saddle = meets_saddles and is_still and _has_yet_to_grow(current, gradient)
        run.estimate_noise(size, current.dof)
        run.record(current, size, change, may_stop=not is_at_saddle)
