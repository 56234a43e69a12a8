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
from ..algebra.factors import Factors
from ..algebra.norms import rms
from ..priors.base import Ending, Fit, Variance
from ..priors.catalogue import filter_rounds, up_to_date
from ..priors.filtering import FILTER, Filters, Noisy
from ..priors.noise.blind import Axes
from ..priors.noise.entries import NoisyEntries, noisy_entries, pictures_for
from ..problem.problem import Problem
from ..problem.smoothness import ordered_axes
from ..run.plan import Plan, View
from ..run.report import Findings
from ..run.run import Run, Stopped
from .choice import Scores, as_asked
from .denoised import Denoised, whole
from .filtering import sample_of, searched
from .finish import by_prior, finish, plan_of
from .risk import Risk
from .search import Outcome
from .tiles import Tiling, most_in_one_piece

_FEWEST = 0.4  # the share of the entries, below which a fill is most of the answer
_MARGIN = 12  # entries: a patch, and most of its search window
_NEXT_TO_NONE, _NEARLY_ALL = 0.003, 0.9  # of the spread, in the noisiest slice
_UNLEARNED = (
    "the noise cannot be told from the signal, since the data are few, mostly constant, or a table "
    "with no order; some signal may be removed, and some noise left, unless you give noise"
)
_FAINT = 0.5  # of the level that a robust fit found, which holds some texture
_PREDICTED = 0.7  # of the level: noise alone keeps nine held-out errors in ten within 1.6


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


def _stands(run: Run, tensor: Array, entries: NoisyEntries) -> bool:
    """Whether the earlier fit is the answer.

    No fit predicts independent noise, so what this one predicts is signal. Factors are shrunk
    already, and blocks take their signal for noise where it has no order. And under a robust loss
    there may be nothing left to remove, once the spikes are gone.
    """
    fit, problem = run.found, run.problem
    if entries.noise.spectrum or problem.noise or problem.weights is not None:
        return False
    if problem.loss.is_robust and entries.level < _FAINT * (fit.noise_level or 0):
        return True
    has_factors = isinstance(run.estimate, Factors) or fit.other_factors is not None
    if has_factors and (fit.noise_level or 0) < entries.level and not ordered_axes(tensor):
        return True
    if fit.split is None or fit.holdout_residual is None or problem.positions is None:
        return False
    places = np.unravel_index(problem.positions[fit.split.indices], problem.shape)
    levels = np.sqrt(entries.noise.at(places, entries.values)) / problem.scaled.gain
    shares = (np.abs(fit.holdout_residual) / levels)[~np.isnan(fit.holdout_residual)]
    return bool(np.quantile(shares, 0.9) < _PREDICTED)


@dataclass(frozen=True)
class Denoising:
    run: Run
    plan: Plan | None
    rounds: Sequence[Sequence[Filters]]
    pictures: Sequence[Axes]
    notes: tuple[str, ...]  # the run's, before any fit

    @classmethod
    def of(cls, run: Run, plan: Plan | None) -> Self | None:
        """None where the observed entries stand, or where filters cannot apply."""
        problem = run.problem
        if run.keeps_observed or run.given.split or problem.noise == 0 or run.options.rank:
            return None
        is_dense = problem.positions is not None and len(problem.y) >= _FEWEST * problem.scaled.size
        if not is_dense or problem.loss.name == "logistic":
            return None
        rounds, pictures = filter_rounds(problem, plan), pictures_for(problem)
        return cls(run, plan, rounds, pictures, run.found.notes) if rounds and pictures else None

    @property
    def _has_gaps(self) -> bool:
        """Spikes become gaps."""
        problem = self.run.problem
        return len(problem.y) < problem.scaled.size or problem.loss.is_robust

    @property
    def needs_a_fit(self) -> bool:
        """First, on held-out entries. With no order, only that tells the signal from noise."""
        problem = self.run.problem
        return self._has_gaps or not ordered_axes(problem.y.reshape(problem.shape))

    def _sample(self, data: Noisy, axes: Axes) -> Noisy:
        """A user's denoiser may expect the data's own shape."""
        is_named = all(isinstance(prior, str) for prior in self.run.options.prior)
        if not is_named and data.values.size <= most_in_one_piece():
            return data
        sample = data.part(sample_of(data.values.shape, axes))
        return data if sample.values.size == data.values.size else sample

    def _chosen(self, entries: NoisyEntries) -> Denoised:
        run, problem, values = self.run, self.run.problem, entries.values
        seed = int(run.options.rng.integers(1 << 62))
        data = Noisy(values, entries.seen, entries.noise, run.options.tubing, seed)
        sample = self._sample(data, entries.axes)

        def watch(best: Fit | None) -> None:
            tensor = best.predict() if best and sample is data else values
            residual = rms(tensor - values) / rms(values) if sample is data else 0.0
            run.update(prior=best.stage.prior if best else run.found.prior)
            run.record(whole(problem, tensor), residual, 1.0, may_stop=False)
            if not run.running:
                raise Stopped

        planned = [s for s in self.plan.stages if s.model == FILTER] if self.plan else []
        outcome, risk = searched(sample, entries.pictures, self.rounds, planned, watch)
        assert outcome.best is not None
        best = as_asked(run, outcome.best, outcome.fits)
        run.update(scores=by_prior({**run.found.scores, **_scores(outcome, best, risk)}))
        run.update(holdout_error=risk.score(best))
        view = View(best.stage.view.ordered if best.stage.view else ())
        tiling = Tiling(problem, view, most_in_one_piece() // 2)
        return Denoised(
            stage=best.stage,
            predicted=np.zeros(0),
            ending=Ending() if sample is data else None,
            noise=entries.level,
            data=data,
            axes=entries.axes,
            best=best,
            tiles=[] if sample is data else list(tiling.with_margins(_MARGIN)),
            factors_of_error=risk.over_divergence(best),
            tensor=best.predict() if sample is data else values.copy(),
        )

    def _adopt(self, fit: Denoised, entries: NoisyEntries) -> None:
        run, earlier = self.run, self.run.found
        starts = up_to_date(earlier.plan).stages if earlier.plan and self._has_gaps else ()
        plan = plan_of(run, [*(replace(s, share=0.0) for s in starts), *fit.stages()], None, ())
        plan = replace(plan, _own=(*(self.plan._own if self.plan else ()), *plan._own))
        run.update(plan=plan, prior=plan.prior, expected_error=None)
        run.update(noise_variances=entries.noise.variance)
        run.update(outliers=entries.faults if run.given.is_of_entries else None)
        run.update(smooth_axes=earlier.smooth_axes if self._has_gaps else plan.view.ordered)

    def _warn(self, entries: NoisyEntries) -> None:
        run, problem, values = self.run, self.run.problem, entries.values
        places = sample_of(values.shape, entries.axes)
        some, noise = values[places], entries.noise.part(places)
        spreads = some.std(entries.axes, keepdims=True, dtype=float)
        levels = np.sqrt(noise.variance(some).mean(entries.axes, keepdims=True))
        share = float(np.max(levels / np.where(spreads > 0, spreads, np.inf)))
        if not self._has_gaps and share < _NEARLY_ALL:  # the earlier fit's doubts are not theirs
            run.update(notes=self.notes)
        is_blind = problem.noise is None and run.given.is_of_entries and not problem.loss.is_robust
        if is_blind and share < _NEXT_TO_NONE and entries.faults is None:
            run.note(
                f"next to no noise was found ({share:.1g} of the data's spread), so the data come "
                "back nearly as they were; if they look noisy, as after compression, give noise"
            )
        if entries.faults is not None:
            run.note(
                f"{np.count_nonzero(entries.faults):,} entries lie in stripes or dead lines, which "
                "were removed as a detector's faults; if they are signal, give noise, or add back "
                "the outliers of complete(denoise=True)"
            )

    def filter(self, earlier_fit: Array | None) -> bool:
        """False, and nothing is done, if no noise can be learned."""
        run, problem, earlier = self.run, self.run.problem, self.run.found
        if (entries := noisy_entries(problem, earlier_fit, self.pictures)) is None:
            if (
                run.given.is_of_entries
                and not problem.loss.is_robust
                and _UNLEARNED not in run.found.notes
            ):
                run.note(_UNLEARNED)
            return False
        if earlier_fit is not None and _stands(run, earlier_fit, entries):
            return False
        assert run.estimate is not None
        run.go_on(run.estimate)
        if run.running:
            fit = self._chosen(entries)
            self._adopt(fit, entries)
            self._warn(entries)
            run.save()
            finish(run, fit, 1.0)
            if self._has_gaps:
                run.update(variance=partial(_with_gaps, fit.variance(), earlier, entries, problem))
        return True
