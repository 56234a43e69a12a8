"""Factor descent that changes its ranks only when its steps have died out.

Under a mask, the error of an unfinished fit gathers in a few rows and columns, where it can pass
for another component. That component then fits the observed entries exactly and is wrong
between them.
"""

import math
from dataclasses import replace

import numpy as np

from ..._checks import FLOAT64, Array
from ..auto.conditioning import Conditioner
from ..auto.descent import Descent
from ..auto.loss import Loss, Misfit
from ..auto.models import Gradient, make_model
from ..auto.noise import Bulk
from ..auto.ranks import RankSearch, Revision
from ..auto.solver import run_in_step
from ..factors import Components, Factors
from ..run import Run
from ..start import given_factors
from .holdout import outlier_bar, spread

_COMPARABLE = 0.5  # a new component over the largest new one: the rest may be its echo
_FIRST_BAR = 0.3  # of the values' spread
_BAR_FALL = 0.7  # per iteration: slower than the fit, so no good entry is left behind
# A unit vector u covers 1 / sum |u|^4 entries. A component is local if it covers fewer than
# such a count, and also less than such a share.
_FEW_LINES, _SHARE_OF_LINES = 7, 0.1
_FEW_ENTRIES, _SHARE_OF_ENTRIES = 50, 0.03


def is_local(parts: Components) -> Array:
    """For each component, whether it lives on a few rows, a few columns or a few entries."""
    n1, n2 = parts.left.shape[1], parts.right.shape[1]
    rows, columns = (
        1 / np.concatenate([(np.abs(s) ** 4).sum(axis=1) + 1e-30 for s in parts.tubes.stacks(side)])
        for side in (parts.left, parts.right)
    )
    local: Array = rows * columns < min(_FEW_ENTRIES, _SHARE_OF_ENTRIES * n1 * n2)
    local |= rows < min(_FEW_LINES, _SHARE_OF_LINES * n1)
    local |= columns < min(_FEW_LINES, _SHARE_OF_LINES * n2)
    return local


class _TrimmedLoss(Loss):
    """Squared, and flat beyond the corner: outliers do not pull at all."""

    def fit_corner(self, residual: Array) -> None:
        sizes = np.abs(residual)
        least = _FIRST_BAR * spread(self.y) if self.corner == math.inf else _BAR_FALL * self.corner
        self.corner = outlier_bar(sizes, least)
        self.inliers = float(np.mean(sizes <= self.corner))

    def __call__(self, residual: Array) -> Misfit:
        clipped = residual.clip(-self.corner, self.corner)
        pull = np.where(clipped == residual, residual, 0) / self.inliers
        energy = float(pull @ pull)
        return Misfit(float(clipped @ clipped) / (2 * self.inliers), pull, energy, energy, 0.0)


class _CautiousSearch(RankSearch):
    def review(
        self, factors: Factors, gradient: Gradient, bulk: Bulk, **stage: bool
    ) -> Revision | None:
        if not stage.get("final"):
            return None
        revision = super().review(factors, gradient, bulk, **stage)
        if revision is None:
            return None
        parts = revision.added.components()
        wanted = (parts.values >= _COMPARABLE * parts.values.max()) & ~is_local(parts)
        added = parts.with_values(parts.values * wanted).factors()
        if not added.rank and np.array_equal(revision.kept.ranks, factors.ranks):
            return None
        return replace(revision, added=added)


def solve_cautiously(runs: list[Run]) -> None:
    """As solve_auto, for one run whose `init` holds factors."""
    (run,) = runs
    measured, options = run.measured, run.options
    start = given_factors(run.init, measured, measured.tubes(FLOAT64), run.unit)
    assert start is not None
    model, conditioner = make_model(measured, 1), Conditioner(measured, [run.y])
    y = model.in_order(run.y)
    loss = _TrimmedLoss(y, robust=True) if options.huber else conditioner.loss(y, False)
    search = _CautiousSearch(measured, options.rng)
    descent = Descent(run, loss, conditioner, search, start.truncated(options.rank))
    run_in_step(model, [descent.steps()])
