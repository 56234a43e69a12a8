"""Choosing among the guesses for classes, by the same split and search as for numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._checks import Array
from ..priors.base import Candidate, Ending, Fit, Watch
from ..priors.classes import Guess, guesses
from ..problem.holdout import FEWEST_MEASUREMENTS
from ..problem.problem import Problem
from ..run.plan import Stage, View
from .regions import Regions
from .resampling import settled
from .search import Outcome, search
from .splits import split
from .validation import Validation
from .views import long_axes, read


@dataclass(frozen=True, kw_only=True, eq=False)
class _Guessed(Fit):
    guess: Guess
    codes: Array
    wanted: Array
    stands_alone: bool = True

    def predict(self) -> Array:
        filled = self.codes.copy()
        filled[self.wanted] = self.guess(self.codes, np.flatnonzero(self.wanted))
        return filled


def classified(
    problem: Problem, codes: Array, wanted: Array, predictors: Sequence[Array]
) -> tuple[Array, float]:
    """The codes with their wanted gaps filled, and the share of held-out ones that were wrong.

    `problem` has their entries.
    """
    offered = {Stage.of("classes", "", s): guess for s, guess in guesses(codes, predictors)}
    reading, positions = read(problem, View(long_axes(problem))), problem.positions
    assert positions is not None

    def fit(stage: Stage, training: Array, held: Array, budget: int, watch: Watch) -> _Guessed:
        guess = offered[stage]
        predicted = guess(training, held)
        return _Guessed(
            stage=stage,
            predicted=predicted,
            ending=Ending(),
            guess=guess,
            codes=codes,
            wanted=wanted,
        )

    def on_a_split(stages: Sequence[Stage]) -> tuple[Outcome, Validation]:
        found, training = split(problem, reading), codes.copy()
        training.put(held := positions[found.indices], np.nan)
        mistakes = partial(np.not_equal, codes.take(held))
        validation = Validation(mistakes, Regions.one(len(held)), found.copies)
        candidates = [Candidate(partial(fit, stage, training, held), stage) for stage in stages]
        return search([lambda _: candidates], validation, lambda _: None), validation

    if len(positions) < FEWEST_MEASUREMENTS:
        return fit(next(iter(offered)), codes, positions, 0, lambda _: None).predict(), np.nan
    best, calibration = settled(on_a_split(list(offered))[0], on_a_split)
    return best.predict(), float(best.validation.errors([best]).sizes[0] * calibration) ** 2
