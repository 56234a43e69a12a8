"""Candidates whose held-out predictions are given. The held-out values are all zero."""

from dataclasses import dataclass, replace

import numpy as np

from tfgd.priors.base import Candidate, Ending, Fit
from tfgd.run.plan import Stage
from tfgd.selection.regions import Regions
from tfgd.selection.validation import Validation

COUNT = 400


def errors(seed, size=1.0):
    draw = np.random.default_rng(seed).standard_normal(COUNT)
    return size * draw / np.sqrt(np.mean(draw**2))


def validation(regions=None, copies=None):
    return Validation(lambda predicted: predicted, regions or Regions.one(COUNT), copies)


@dataclass(frozen=True, kw_only=True, eq=False)
class MadeUp(Fit):
    """After iteration n its errors are course[n] times `pattern`."""

    pattern: np.ndarray
    course: tuple = (1.0,)
    warm_up: int = 0
    count: int = 0

    def predict(self):
        return self.predicted

    def continued(self, budget, watch):
        fit = self
        for count in range(self.count + 1, min(self.count + budget, len(self.course)) + 1):
            fit = replace(
                self,
                count=count,
                predicted=self.course[count - 1] * self.pattern,
                is_under_way=count < self.warm_up,
                ending=Ending() if count == len(self.course) else None,
            )
            watch(fit)
        return fit


def fit(name, predicted, view=None, **traits):
    stage = Stage(name, view=view)
    return MadeUp(stage=stage, predicted=predicted, pattern=predicted, ending=Ending(), **traits)


def candidate(name, course, seed=0, budget=1, **traits):
    start = replace(fit(name, errors(seed), **traits), course=tuple(course), ending=None)
    return Candidate(start.continued, start.stage, budget)


def shares(stack):
    return {fit.stage.prior: share for fit, share in zip(stack.members, stack.shares, strict=True)}
