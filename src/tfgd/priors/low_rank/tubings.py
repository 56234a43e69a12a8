"""Under which tubes and transform a tensor looks most like one of low rank."""

import math
from itertools import combinations

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...algebra.factors import Factors, batch_adjoint, dof
from ...algebra.slices import balanced_factors
from ...problem.problem import Problem
from ...tubes.spectra import Tubes, tubes_for
from ...tubes.tubing import Tubing
from ..layout import MOST_CHANNELS

_STEEP = 30  # the rise of the squared error when half of the components go
_MOST_SIDES, _MOST_RIVALS = 3, 2
_CLEARLY_MORE = 1.02  # concentration
_BY_CHANCE = 3  # over the root of the size: what an operator's white noise can add to that


def _grams(tubes: Tubes, spectrum: Array) -> list[Array]:
    stacks = [stack for stack in tubes.stacks(spectrum) if len(stack)]
    wide = [s if s.shape[1] <= s.shape[2] else batch_adjoint(s) for s in stacks]
    return [stack @ batch_adjoint(stack) for stack in wide]


def _concentration(tubing: Tubing, parts: Array) -> float:
    """Entries for each degree of freedom, by the singular values' fourth powers. Noise has 1."""
    tubes, tensor = tubes_for(tubing, FLOAT32), tubing.folded(parts)
    grams = _grams(tubes, tubes.forward(tensor))
    fourths = np.concatenate([np.linalg.norm(gram, axis=(1, 2)) ** 2 for gram in grams])
    return float(tubes.planes @ fourths) / tubes.gain**2 * tensor.size / sum(tensor.shape[:2])


def other_tubings(problem: Problem) -> list[Tubing]:
    """None where the options are about the given tubes."""
    options, given = problem.options, problem.options.tubing
    shape = problem.shape[: len(problem.shape) - given.is_complex]
    if options.rank or options.psd or sorted(shape)[-3] == 1:
        return []
    longest = sorted(np.argsort(shape)[-_MOST_SIDES:].tolist())
    found = [
        Tubing.of(shape, name, sorted(set(range(len(shape))) - set(sides)), given.is_complex)
        for sides in combinations([axis for axis in longest if shape[axis] > MOST_CHANNELS], 2)
        for name in ("fft", "dct")
    ]
    return [tubing for tubing in found if tubing is not given]


def better_tubings(problem: Problem, tensor: Array) -> list[Tubing]:
    """Those under which a rough estimate has fewer degrees of freedom, the best first."""
    if not (others := other_tubings(problem)) or not np.ptp(tensor):
        return []
    given, tensor = problem.options.tubing, tensor - tensor.mean()
    parts = given.unfolded((tensor / math.sqrt(np.vdot(tensor, tensor))).astype(FLOAT32))
    found = {tubing: _concentration(tubing, parts) for tubing in others}
    by_chance = _BY_CHANCE / math.sqrt(tensor.size) * (problem.positions is None)
    least = (_CLEARLY_MORE + by_chance) * _concentration(given, parts)
    return sorted((t for t in others if found[t] > least), key=lambda t: -found[t])[:_MOST_RIVALS]


def low_rank_part(problem: Problem, tensor: Array, error: float) -> Factors | None:
    """The components above this error's norm, if their sizes fall steeply to it.

    Those of photographs and the like fall gradually.
    """
    tubes, (n1, n2, _) = problem.scaled.tubes(FLOAT64), tensor.shape
    spectrum = tubes.forward(tensor)
    squares = np.concatenate([np.linalg.eigvalsh(g) for g in _grams(tubes, spectrum)]).clip(0)
    order, dropped = np.argsort(squares, axis=None), np.empty(squares.shape)
    dropped.put(order, np.cumsum((squares * tubes.weights[:, None]).take(order)))
    needed = dropped > error**2
    if not needed.any() or dof(tubes, n1, n2, needed.sum(1), False) > problem.scaled.m:
        return None
    if not np.median(dropped[needed]) > _STEEP * error**2:
        return None
    least = math.sqrt(squares[needed].min()) * (1 - 1e-6)
    factors = balanced_factors(tubes, spectrum, False, lambda values: values * (values > least))
    return Factors(tubes, *factors).truncated(problem.options.rank)
