"""Cleaning observed entries: learn their noise, choose filters on a sample, and apply them to all.

docs/denoising.md follows a call from start to end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._checks import Array
from ..algebra.norms import rms
from ..priors.base import Ending, Fit, Variance
from ..priors.catalogue import filter_rounds, up_to_date
from ..priors.filtering import FILTER, Filters, Noisy
from ..priors.noise.blind import Axes
from ..priors.noise.entries import NoisyEntries, noisy_entries, pictures_for
from ..priors.noise.model import Noise
from ..problem.problem import Problem
from ..problem.smoothness import has_order
from ..run.on_first_use import OnFirstUse
from ..run.plan import Plan, View
from ..run.report import Deferred, Findings, shown_errors
from ..run.result import Result
from ..run.run import Run, Stopped
from .choice import Scores, as_asked
from .denoised import Denoised
from .filtering import sample_of, searched
from .finish import by_prior, finish, plan_of
from .risk import Risk
from .search import Outcome
from .tiles import Tiling, most_in_one_piece

_FEWEST = 0.4  # the share of the entries, below which a fill is most of the answer
_MARGIN = 12  # entries: a patch, and most of its search window
_NEARLY_ALL = 0.9  # of the variance


def _is_plain(problem: Problem) -> bool:
    """With no order, the signal looks like noise to all but a descent on held-out entries."""
    return not has_order(problem.y.reshape(problem.shape))


def _noise_map(noise: Noise, problem: Problem) -> OnFirstUse:
    options, unit, dtype = problem.options, problem.unit, problem.scaled.dtype
    tubing, shape, ndim = options.tubing, problem.shape, len(options.given_shape)

    def levels(result: Result) -> Array:
        variances = noise.levels
        if noise.law:
            parts = result.tensor.view(dtype).reshape(shape)
            variances = noise.variance(parts / unit)
        return shown_errors(np.sqrt(variances), tubing, ndim, unit, dtype)

    return OnFirstUse(levels)


def _scores(outcome: Outcome, best: Fit, risk: Risk) -> Scores:
    scores = Scores()
    for fit in outcome.fits:
        key = str(fit.stage)
        scores[key] = min(risk.score(fit), float(scores.get(key, math.inf)))
    return scores | {"blend": risk.score(best)}


def _with_gaps(own: Variance, fill: Findings, entries: NoisyEntries, problem: Problem) -> Array:
    """In a gap, held-out entries have shown what no probe can."""
    assert entries.seen is not None
    variances = own()
    if fill.variance is not None:
        held_out = fill.variance()
    else:
        assert fill.expected_error is not None
        held_out = problem.options.tubing.moved_back(fill.expected_error) ** 2
    beyond_noise = held_out - entries.noise.variance(entries.values)
    return np.where(entries.seen, variances, np.maximum(variances, beyond_noise))


@dataclass(frozen=True)
class Denoising:
    run: Run
    plan: Plan | None
    rounds: Sequence[Sequence[Filters]]
    pictures: Sequence[Axes]

    @classmethod
    def of(cls, run: Run, plan: Plan | None) -> Self | None:
        """None where the observed entries stand, or where filters cannot apply."""
        problem, given = run.problem, run.given
        is_wanted = not (
            run.keeps_observed or given.splits_exactly or given.split or problem.noise == 0
        )
        is_dense = problem.positions is not None and len(problem.y) >= _FEWEST * problem.scaled.size
        if not (is_wanted and is_dense and problem.loss.name in ("squared", "poisson")):
            return None
        rounds, pictures = filter_rounds(problem, plan), pictures_for(problem)
        return cls(run, plan, rounds, pictures) if rounds and pictures else None

    @property
    def needs_a_fit(self) -> bool:
        """First, on held-out entries."""
        problem = self.run.problem
        return len(problem.y) < problem.scaled.size or _is_plain(problem)

    def _chosen(self, entries: NoisyEntries, pictures: Sequence[Axes]) -> Denoised:
        run, problem, values = self.run, self.run.problem, entries.values
        seed = int(run.options.rng.integers(1 << 62))
        data = Noisy(values, entries.seen, entries.noise, run.options.tubing, seed)
        sample = data.part(sample_of(problem.shape, pictures[0]))
        # A user's denoiser may expect the data's own shape.
        is_named = all(isinstance(prior, str) for prior in run.options.prior)
        if sample.values.size == values.size or (
            not is_named and values.size <= most_in_one_piece()
        ):
            sample = data

        def watch(best: Fit | None) -> None:
            tensor = best.predict() if best and sample is data else values
            shown = Deferred(
                min(problem.scaled.shape[:2]), partial(run.options.tubing.folded, tensor)
            )
            run.record(
                shown,
                rms(tensor - values) / rms(values) if sample is data else 0.0,
                1.0,
                may_stop=False,
            )
            if not run.running:
                raise Stopped

        planned = (
            [stage for stage in self.plan.stages if stage.model == FILTER] if self.plan else []
        )
        outcome, risk = searched(sample, pictures, self.rounds, planned, watch)
        assert outcome.best is not None
        best = as_asked(run, outcome.best, outcome.fits)
        run.update(scores=by_prior({**run.found.scores, **_scores(outcome, best, risk)}))
        run.update(holdout_error=risk.score(best))
        tiling = Tiling(
            problem,
            View(best.stage.view.ordered if best.stage.view else ()),
            most_in_one_piece() // 2,
        )
        return Denoised(
            stage=best.stage,
            predicted=np.zeros(0),
            ending=Ending() if sample is data else None,
            noise=entries.level,
            data=data,
            axes=pictures[0],
            best=best,
            tiles=[] if sample is data else list(tiling.with_margins(_MARGIN)),
            factors_of_error=risk.squared_errors(best) / risk.passed(best),
            tensor=best.predict() if sample is data else values.copy(),
        )

    def filter(self, fill: Array | None) -> bool:
        """With the gaps from this tensor. False, and nothing is done, if no noise can be learned."""
        run, problem, earlier = self.run, self.run.problem, self.run.found
        if (entries := noisy_entries(problem, fill, self.pictures)) is None:
            return False
        pictures = [entries.axes, *(axes for axes in self.pictures if axes != entries.axes)]
        assert run.estimate is not None
        run.go_on(run.estimate)
        if not run.running:
            return True
        fit = self._chosen(entries, pictures[: 1 if entries.noise.spectrum else None])
        has_gaps = len(problem.y) < problem.scaled.size
        starts = up_to_date(earlier.plan).stages if earlier.plan and has_gaps else ()
        plan = plan_of(run, [*(replace(s, share=0.0) for s in starts), *fit.stages()], None, ())
        plan = replace(plan, _own=(*(self.plan._own if self.plan else ()), *plan._own))
        run.update(
            plan=plan,
            prior=plan.prior,
            is_filtered=True,
            outliers=entries.faults,
            expected_error=None,
        )
        run.update(noise_map=_noise_map(entries.noise, problem))
        run.update(smooth_axes=earlier.smooth_axes if has_gaps else plan.view.ordered)
        run.save()
        finish(run, fit, 1.0)
        if has_gaps:
            run.update(variance=partial(_with_gaps, fit.variance(), earlier, entries, problem))
        return True
