"""Large data are much the same throughout, so a part can say which views and models are of use."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..priors.base import Family
from ..priors.custom import names_of
from ..problem.problem import Problem
from ..run.plan import View
from ..run.run import Run
from .choice import Scores, choose
from .splits import split
from .tiles import Tiling
from .views import Readings

_SAMPLE, _FEWEST = 12_000, 3000  # measurements in the part
# The fewest that the data must hold, for one to be worth its time: of long data, fewer.
_PARTS = {False: 6, True: 4}
_MOST_COLUMNS = 64


def is_long(problem: Problem) -> bool:
    return problem.scaled.size <= _MOST_COLUMNS * max(problem.shape)


def screened(
    aside: Callable[[Problem], Run],
    problem: Problem,
    views: list[View],
    families: Sequence[Family],
) -> tuple[list[View], Sequence[Family], Scores]:
    """The views and families that go on, and what became of the others."""
    size = max(2 * _SAMPLE, _SAMPLE * problem.scaled.size // len(problem.y))
    is_large = (
        problem.positions is not None and problem.scaled.size > _PARTS[is_long(problem)] * size
    )
    if not (is_large and (views[0].ordered or is_long(problem))):
        return views, families, {}
    named = set(names_of(problem.options.prior)) - {families[0].name}
    entered = [f for f in families if (f.is_local or is_long(problem)) and f.name not in named]
    part = Tiling(problem, views[0], size).busiest()[0]
    if len(entered) < 2 or len(part.y) < _FEWEST or part.y.min() == part.y.max():
        return views, families, {}
    readings = Readings(part)
    # A part may lack some of the variables, which would renumber the others.
    whole = [view for view in views if not view.only]
    choice = choose(
        aside(part), readings, whole, entered, (), split(part, readings.under(whole[0]))
    )
    stages = choice.best.stages()
    shared = {(stage.prior, stage.model) for stage in stages if stage.share}
    used, tried = ({(stage.prior, stage.model) for stage in each} for each in (stages, choice.ran))

    def goes_on(family: Family) -> bool:
        key, needed = (family.name, family.model), used if family.gives_start else shared
        return family.is_cheap or key not in tried or key in needed

    dropped = [family for family in entered if not goes_on(family)]
    scores = {f"{k} (on a part)": v for k, v in choice.scores.items() if k.startswith("view")}
    scores |= dict.fromkeys(map(str, dropped), "dropped: it added nothing on a part of the data")
    # A view can suit a part alone, so the first goes on. Nor does a part hold many spikes.
    won = {stage.view for stage in stages if stage.share}
    kept = [v for v in views if v is views[0] or v.only or {v, replace(v, faults=True)} & won]
    return kept, [family for family in families if family not in dropped], scores
