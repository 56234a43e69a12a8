"""The built-in priors, the order in which they are tried, and what a user's `prior` stands for."""

from collections.abc import Sequence
from dataclasses import replace

from ..problem.options import Options
from ..problem.problem import Problem
from ..run.plan import Plan, Stage
from . import sparse
from .annealing import FIRST_BUDGET
from .base import Family, Round, Scope
from .custom import as_families, as_filters
from .filtering import FILTER, Filters
from .groups import filter as group_filter
from .groups.prior import groups
from .low_rank import shrinkage
from .low_rank.prior import LOW_RANK
from .public import Prior
from .simple import prior as simple
from .smooth import prior as smooth
from .smooth import wiener
from .standard.fit import local_family

_DIRECT = (
    local_family("smooth", "direct", simple.direct_models, is_cheap=True),
    local_family("smooth", "surface", simple.surfaces, gives_start=True),
    local_family("smooth", "seasons", simple.seasons, is_cheap=True),
)
_KRIGING = local_family("smooth", "kriging", smooth.kriging, 4, gives_start=True)
_REGRESSION = local_family("smooth", "regression", simple.regressions)
_BLOCKS = local_family("smooth", "blocks", smooth.blocks, FIRST_BUDGET, gives_start=True)
_UNFOLDINGS = local_family("smooth", "unfoldings", simple.unfoldings)
_SPARSE = local_family("sparse", "", sparse.sparse, FIRST_BUDGET)
_GROUPS = local_family("groups", "", groups, FIRST_BUDGET)

_ROUNDS = (
    Round(_DIRECT, (Scope.SCALES,)),
    Round((_KRIGING,), (Scope.ALL,)),
    Round((_REGRESSION,), (Scope.LIKELIEST, Scope.LEADING)),
    Round((_BLOCKS,), (Scope.LEADING,)),
    Round((_BLOCKS,), (Scope.NON_NEGATIVE,)),
    Round((_SPARSE,), (Scope.LEADING,)),
    Round((_SPARSE,), (Scope.NON_NEGATIVE,)),
    Round((_UNFOLDINGS,), (Scope.LEADING,)),
    Round((LOW_RANK,), (Scope.LIKELIEST,)),
    Round((_GROUPS,), (Scope.LEADING,)),
)
_SMOOTH = *_DIRECT, _KRIGING, _REGRESSION, _BLOCKS, _UNFOLDINGS
_ALL = *_SMOOTH, _SPARSE, LOW_RANK, _GROUPS
# Groups need the smooth prior for their start.
PRIORS: dict[str, Sequence[Family]] = {
    "auto": _ALL,
    "low_rank": [LOW_RANK],
    "smooth": _SMOOTH,
    "sparse": [_SPARSE],
    "groups": [*_SMOOTH, _GROUPS],
}
# What a stored plan runs in place of a model that has been removed.
_SUCCESSORS = {("smooth", "factors"): (_KRIGING, _REGRESSION, _UNFOLDINGS)}

# The rounds of denoising. A prior brings the filters of each prior that it names a family of.
_FILTERS = (
    (Filters("smooth", wiener.first_filters, Scope.ALL),),
    (Filters("smooth", wiener.other_filters), Filters("low_rank", shrinkage.filters)),
    (Filters("groups", group_filter.filters, Scope.WIDEST),),
    (Filters("sparse", sparse.filters, Scope.WIDEST),),
)


def built_in(priors: Sequence[object], psd: bool) -> list[Family]:
    names = ["low_rank" if psd else name for name in priors if isinstance(name, str)]
    named = [each for name in names for each in PRIORS[name]]
    return [each for each in _ALL if each in named]


def up_to_date(plan: Plan) -> Plan:
    """With each stage's view spelt out, and with successors for the models that are gone."""
    stages: list[Stage] = []
    for stage in plan.stages:
        stage = replace(stage, view=stage.view or plan.view)
        successors = _SUCCESSORS.get((stage.prior, stage.model), ())
        stages += [Stage(s.name, s.model, view=stage.view) for s in successors] or [stage]
    return replace(plan, stages=tuple(dict.fromkeys(stages)))


def to_be_run(plan: Plan) -> list[Stage]:
    """Beside fits of some variables, kriging stands by in case no other model suits the rest."""
    stages = up_to_date(plan).stages
    wholes = (replace(s.view, only=()) for s in stages if s.view and s.view.only)
    spare = (Stage(_KRIGING.name, _KRIGING.model, view=view) for view in wholes)
    return list(dict.fromkeys([*stages, *spare]))


def families_of(options: Options, plan: Plan | None) -> list[Family]:
    """Those that the plan uses, or else all that `prior` stands for. The user's own come last."""
    own = [prior for prior in options.prior if not isinstance(prior, str)]
    if plan is None:
        return [*built_in(options.prior, options.psd), *as_families(own)]
    known = {(f.name, f.model): f for f in (*_ALL, *as_families(plan._own), *as_families(own))}
    used = {(stage.prior, stage.model) for stage in to_be_run(plan)}
    if missing := used - known.keys():
        raise ValueError(
            f"plan uses the prior {min(missing)[0]!r}, which is not tfgd's and was not saved with "
            "it; expected it as prior= too"
        )
    return [each for key, each in known.items() if key in used]


def rounds_of(families: Sequence[Family]) -> list[Round]:
    rounds = [
        Round(chosen, each.scopes)
        for each in _ROUNDS
        if (chosen := tuple(family for family in each.families if family in families))
    ]
    own = (family for family in families if family not in _ALL)
    return rounds + [Round((family,), (Scope.GIVEN,)) for family in own]


def without_filters(plan: Plan | None) -> Plan | None:
    """The part of a plan that is judged on held-out measurements, if it has any."""
    if plan is None or all(stage.model != FILTER for stage in plan.stages):
        return plan
    stages = [stage for stage in up_to_date(plan).stages if stage.model != FILTER]
    if not stages:
        return None
    return replace(
        plan, view=stages[-1].view or plan.view, stages=tuple(replace(s, share=1.0) for s in stages)
    )


def filter_rounds(problem: Problem, plan: Plan | None) -> list[Sequence[Filters]]:
    """None for a `Prior`, which is no filter; nor for low rank alone, which gives factors."""
    options = problem.options
    own = [prior for prior in options.prior if not isinstance(prior, str)]
    names = {family.name for family in built_in(options.prior, options.psd)}
    if "auto" in options.prior:  # only a field of stars would repay its time
        names.discard("sparse")
    if plan is not None:
        names, own = {stage.prior for stage in plan.stages}, [*plan._own, *own]
    users = [each for each in as_filters(own, problem) if plan is None or each.name in names]
    if any(isinstance(prior, Prior) for prior in own) or not (users or names - {"low_rank"}):
        return []
    rounds = [[each for each in filters if each.name in names] for filters in _FILTERS]
    return [*filter(None, rounds), *([each] for each in users)]
