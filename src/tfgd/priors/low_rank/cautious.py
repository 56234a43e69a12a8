"""Factor descent that changes its ranks only when its steps have died out.

Under a mask, the error of an unfinished fit gathers in a few rows and columns, where it can pass
for another component. That component then fits the observed entries exactly and is wrong
between them.
"""

from functools import partial

import numpy as np

from ..._checks import FLOAT64, Array
from ...algebra.entries import entry_indices
from ...algebra.factors import Components
from ...problem.rows import Rows
from ...run.run import Run
from ...run.start import given_factors
from ...tubes.spectra import Tubes
from .descent import Descent, new_iteration
from .locality import is_local
from .models import make_model
from .noise_model import NoiseModel
from .solver import note_excess, run_in_step
from .trimming import Lines, TrimmedLoss

_COMPARABLE = 0.5  # a new component over the largest new one: the rest may be its echo


def _is_wanted(tubes: Tubes, left: Array, values: Array, right: Array) -> Array:
    is_large = values >= _COMPARABLE * values.max()
    return np.asarray(is_large & ~is_local(Components(tubes, left, values, right)))


def descend_cautiously(runs: list[Run], *, rescuing: bool = False) -> None:
    """As `descend`, for one run whose `init` holds factors. See Lines for the rescue."""
    (run,) = runs
    scaled, options, positions = run.problem.scaled, run.options, run.problem.positions
    start = given_factors(run.init, scaled, scaled.tubes(FLOAT64), run.problem.unit)
    assert start is not None
    model, conditioner = make_model(scaled, 1), Rows.of(scaled, [run.problem.y])
    noise, trimmed = NoiseModel(run.problem, conditioner, model.in_order), None
    if options.loss.is_robust and positions is not None:
        positions, sides = model.in_order(positions), (0, 1) if rescuing else ()
        indices = (
            entry_indices(scaled.operator.shape, positions, scaled.tubing, side) for side in sides
        )
        trimmed = TrimmedLoss(noise.problem.y, list(map(Lines, indices)))
    start = start.truncated(options.rank)
    iteration = new_iteration(scaled, start, partial(_is_wanted, start.tubes))
    descent = Descent(run, trimmed or noise.first_loss(), noise, iteration, start)
    run_in_step(model, [descent.steps()])
    note_excess(run)
