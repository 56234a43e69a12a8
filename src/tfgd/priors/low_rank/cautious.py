"""Factor descent that changes its ranks only when its steps have died out.

Under a mask, the error of an unfinished fit gathers in a few rows and columns, where it can pass
for another component. That component then fits the observed entries exactly and is wrong
between them.
"""

from dataclasses import replace

import numpy as np

from ..._checks import FLOAT64
from ...algebra.entries import entry_indices
from ...algebra.factors import Factors
from ...run.run import Run
from ...run.start import given_factors
from .conditioning import Conditioner
from .descent import Descent
from .locality import is_local
from .loss import Loss
from .models import Gradient, make_model
from .noise import NoiseEdge
from .ranks import RankSearch, Revision
from .solver import run_in_step
from .trimming import Lines, TrimmedLoss

_COMPARABLE = 0.5  # a new component over the largest new one: the rest may be its echo


class _CautiousSearch(RankSearch):
    def review(
        self, factors: Factors, gradient: Gradient, noise: NoiseEdge, **stage: bool
    ) -> Revision | None:
        if not stage.get("final"):
            return None
        revision = super().review(factors, gradient, noise, **stage)
        if revision is None:
            return None
        parts = revision.added.components()
        wanted = (parts.values >= _COMPARABLE * parts.values.max()) & ~is_local(parts)
        added = parts.with_values(parts.values * wanted).factors()
        if not added.rank and np.array_equal(revision.kept.ranks, factors.ranks):
            return None
        return replace(revision, added=added)


def descend_cautiously(runs: list[Run], *, rescuing: bool = False) -> None:
    """As `descend`, for one run whose `init` holds factors. See Lines for the rescue."""
    (run,) = runs
    scaled, options, positions = run.problem.scaled, run.options, run.problem.positions
    start = given_factors(run.init, scaled, scaled.tubes(FLOAT64), run.problem.unit)
    assert start is not None
    model, conditioner = make_model(scaled, 1), Conditioner(scaled, [run.problem.y])
    y = model.in_order(run.problem.y)
    if options.huber and positions is not None:
        positions, sides = model.in_order(positions), (0, 1) if rescuing else ()
        indices = (
            entry_indices(scaled.operator.shape, positions, options.axis, side) for side in sides
        )
        loss: Loss = TrimmedLoss(y, list(map(Lines, indices)))
    else:
        loss = conditioner.loss(y, options.huber)
    search = _CautiousSearch(scaled, options.rng)
    descent = Descent(run, loss, conditioner, search, start.truncated(options.rank))
    run_in_step(model, [descent.steps()])
