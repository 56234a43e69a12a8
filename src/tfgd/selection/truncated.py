"""A whole-tensor fit, cut to the rank that the user gave."""

from dataclasses import dataclass, replace

from .._cached import cached_property
from .._checks import FLOAT64, Array
from ..algebra.factors import Factors
from ..priors.base import Final, Fit, Variance, Watch
from ..problem.holdout import Holdout
from ..problem.problem import Problem
from ..run.plan import Stage
from ..run.report import Deferred
from ..run.start import spectral_factors


def _nearest_factors(fit: Fit, problem: Problem) -> Factors:
    assert problem.options.rank
    tensor = problem.options.tubing.folded(fit.predict())
    return spectral_factors(problem.scaled.tubes(FLOAT64), tensor, problem.options.rank, False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Truncated(Fit):
    whole: Fit
    problem: Problem
    stands_alone: bool = True

    @cached_property
    def _factors(self) -> Factors:
        return _nearest_factors(self.whole, self.problem)

    def _of(self, whole: Fit) -> Fit:
        return replace(
            self, whole=whole, ending=whole.ending, noise=whole.noise, change=whole.change
        )

    def predict(self) -> Array:
        return self.problem.options.tubing.unfolded(self._factors.tensor())

    def variance(self) -> Variance | None:
        return self.whole.variance()

    @property
    def residual(self) -> float:
        return self.whole.residual

    def continued(self, budget: int, watch: Watch) -> Fit:
        return self._of(self.whole.continued(budget, lambda fit: watch(fit and self._of(fit))))

    def on_all(self, final: Final) -> Fit:
        return self._of(self.whole.on_all(final))

    def stages(self) -> tuple[Stage, ...]:
        return self.whole.stages()

    def shown(self, problem: Problem) -> Factors | Deferred:
        return self._factors if self.ending else self.whole.shown(problem)


def truncated(fit: Fit, holdout: Holdout) -> Fit:
    predicted = holdout.predicted(_nearest_factors(fit, holdout.problem))
    stage = replace(fit.stage, view=None)  # it fills every region
    return Truncated(
        stage=stage, predicted=predicted, ending=fit.ending, whole=fit, problem=holdout.problem
    )
