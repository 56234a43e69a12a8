"""What selection knows of a prior: a family offers candidates, and a candidate gives a fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

from .._cached import cached_property
from .._checks import FLOAT64, Array
from ..algebra.factors import Factors, quick_factors
from ..problem.holdout import Holdout
from ..problem.problem import Problem
from ..run.plan import Settings, Stage, View
from ..run.report import Deferred, Iteration
from ..run.run import Run
from ..run.start import Start
from .standard.standardised import Standardised, standardise

# Is told of each iteration. None stands for one that has no estimate to show.
Watch = Callable[["Fit | None"], None]
Variance = Callable[[], Array]


class Ending(NamedTuple):
    reason: str = "noise"  # as Result.stop_reason
    advice: str = ""
    notes: tuple[str, ...] = ()
    # Of low rank under an operator, as in Findings.
    posterior_error: float = 0.0
    unseen_error: float = 0.0
    is_shrunk: bool = False


class NoiseFloor(NamedTuple):
    """A white noise that interpolation hides."""

    level: float  # in the units of y
    removed: Callable[[Array], Array]  # from the observed entries of a tensor


class Final(NamedTuple):
    """What a fit is told when it goes on with all the measurements."""

    history: Sequence[Iteration] = ()  # the run's, which max_iter limits
    warm: Array | None = None  # the user's start
    floors: Mapping[Any, NoiseFloor] = {}  # by View.arrangement
    share: float = 1.0  # its own, of the answer


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit(ABC):
    """A candidate after some iterations. Going on gives another fit, and leaves this one as it is.

    Tensors have the problem's shape and the solver's units.
    """

    stage: Stage
    predicted: Array  # the held-out measurements, from before it saw them
    starts: tuple[Stage, ...] = ()  # the fits that it began from
    ending: Ending | None = None  # once more iterations would gain nothing
    noise: float | None = None  # the standard deviation that it allows for, in the units of y
    change: float = math.inf  # relative, in its last iteration
    factors: Factors | None = None
    handicap: float = 1.0  # on its error, where a tie should go to a safer rival
    is_under_way: bool = False  # it starts slowly, so its error says little as yet
    is_conclusive: bool = False  # it leaves nothing for another candidate to explain
    is_judged: bool = True  # if not, it could spare no measurement, and fits them all exactly
    stands_alone: bool = False  # its form is worth keeping, so it is stacked only if it is behind
    extrapolates: bool = False  # far from the measurements, it owes nothing to its start
    keeps_noise: bool = False  # at the observed entries, although there is known to be some
    can_start: bool = True  # `predict` is cheap
    covers: Array | None = None  # flags, if it predicts only some held-out measurements

    @abstractmethod
    def predict(self) -> Array: ...

    def variance(self) -> Variance | None:
        """Of each entry's error, at the size of the held-out errors, to be computed when asked."""
        return None

    @property
    def view(self) -> View | None:
        """That which limits where it can fill, if any does."""
        return self.stage.view

    @property
    def residual(self) -> float:
        """Relative, on the measurements that it is fitted to."""
        return 0.0

    def continued(self, budget: int, watch: Watch) -> "Fit":
        """After at most so many more iterations. Only a fit with no `ending` is asked."""
        return self

    def on_all(self, final: Final) -> "Fit":
        """Ready to be continued with the held-out measurements too."""
        return self

    def variants(self) -> Iterable["Candidate"]:
        """Those that go on from this fit, and take its place if they are better."""
        return ()

    def noise_floor(self) -> NoiseFloor | None:
        return None

    def stages(self) -> tuple[Stage, ...]:
        return *self.starts, self.stage

    def as_start(self) -> tuple[Stage, ...]:
        return tuple(dict.fromkeys(replace(stage, share=0.0) for stage in self.stages()))

    def shown(self, problem: Problem) -> Factors | Deferred:
        """As a result holds it."""
        rank, scaled = problem.options.rank, problem.scaled

        def form() -> Factors | Array:
            tensor = scaled.tubing.folded(self.predict())
            return quick_factors(scaled.tubes(FLOAT64), tensor, rank) if rank else tensor

        return Deferred(rank or min(scaled.shape[:2]), form)


class Candidate(NamedTuple):
    """One model, with its settings and its start, under one view."""

    fit: Callable[[int, Watch], Fit | str]  # with a first budget of iterations; or why it has none
    stage: Stage
    budget: int = 1  # the least after which its error can be compared with its rivals'


@dataclass(frozen=True, eq=False)
class Trial:
    """A problem under one view, with its measurements split."""

    holdout: Holdout
    view: View
    counted: Array  # flags for the measurements that may inform a fit
    seed: int
    keeps_observed: bool = False  # the observed entries will override the fit
    required: frozenset[str] = frozenset()  # the priors that the user named
    handicap: float = 1.0  # that of its fits
    is_plain: bool = False  # no axis is ordered, and all values share a unit
    init: Start = "spectral"
    was_fitted_exactly: bool = False  # by a first look, which was doubted
    signed: "Trial | None" = None  # under a non-negative view, the same without that bound

    @property
    def problem(self) -> Problem:
        return self.holdout.problem

    @cached_property
    def standard(self) -> Standardised:
        if self.signed is not None:
            return self.signed.standard.non_negative()
        return standardise(self.holdout, self.problem.y, self.counted, self.view.power)


@dataclass(frozen=True)
class Family:
    """The candidates of one model."""

    name: str  # the prior's
    model: str
    # From the best fit so far, with the settings of a plan or else with all. Or why it has none.
    candidates: Callable[[Trial, Fit | None, Sequence[Settings]], Iterable[Candidate] | str]
    # It fits a standardised tensor from what is near each entry, so views and tiles apply to it.
    is_local: bool = True
    is_cheap: bool = False  # so it need not earn its place on a part of large data
    gives_start: bool = False  # on a part of large data, being a start earns it its place
    # Ends the runs that it can explain beyond doubt, with nothing held out. The flag is for rivals.
    first_look: Callable[[list[Run], Sequence[Settings], bool], None] | None = None

    def __str__(self) -> str:
        return str(Stage(self.name, self.model))


class Scope(Enum):
    """Under which views a round's families are tried."""

    LIKELIEST = auto()  # of each arrangement
    SCALES = auto()  # those with its axes, on any scale
    ALL = auto()
    LEADING = auto()  # that of the best fit so far
    WIDEST = auto()  # the leading one, and the likeliest with two ordered axes
    NON_NEGATIVE = auto()  # the leading one with no entry below zero, if that may matter
    GIVEN = auto()  # the leading one of the data as they came


class Round(NamedTuple):
    """Its candidates compete with one another, and start from the stack of the earlier rounds."""

    families: tuple[Family, ...]
    scopes: tuple[Scope, ...]
