"""Filling variables that share their axes. Every container ends up here."""

from dataclasses import replace

import numpy as np

from ..run.result import inner_bounds
from .classes import fill_classes
from .layouts import Layout
from .long_gaps import MaxGap, in_long_runs
from .request import Request
from .solving import number_places, solved
from .unseen import UnseenSeries
from .variables import Filled, Variable, common_classes


def _candidates(variables: list[Variable], layouts: list[Layout], request: Request) -> list[Layout]:
    if request.fixes_axes:
        return [next(layout for layout in layouts if layout.is_declared)]
    can_predict = any(v.meaning.is_class and len(common_classes(v.gappy)) > 1 for v in variables)
    if request.fixes_values or not can_predict or any(each.gaps.all() for each in variables):
        return layouts
    declared = next(layout for layout in layouts if layout.is_declared)
    return [*layouts, replace(declared, across=(), uses_classes=True)]


def _bounded(variable: Variable, found: Filled, request: Request) -> Filled:
    if variable.gappy.dtype.kind == "c":
        return found
    values = found.values.real
    for bounds in variable.meaning.valid, request.bounds:
        if np.isfinite(bounds).any():
            values = values.clip(*inner_bounds(np.array(bounds), variable.gappy.dtype))
    return Filled(values, found.error)


def _with_long_gaps_left(
    variables: list[Variable], layouts: list[Layout], max_gap: MaxGap
) -> list[Variable]:
    numbers, marked = number_places(variables), list(variables)
    # By their dates, even if the values are smoother in another order.
    lead = max(layouts, key=lambda layout: any(axis.is_dated for axis in layout.axes))
    lead = lead if layouts[0].is_declared and not layouts[0].across else layouts[0]
    classes = [place for place in range(len(variables)) if place not in numbers]
    for places, layout in (numbers, lead), (classes, replace(lead, across=())):
        if places:
            gaps = np.stack([variables[place].gaps for place in places], -1)
            left = np.moveaxis(in_long_runs(gaps, layout, max_gap), -1, 0)
            for place, own in zip(places, left, strict=True):
                marked[place] = replace(variables[place], left=own)
    return marked


def fill_grid(
    variables: list[Variable],
    layouts: list[Layout],
    request: Request,
    region: tuple[slice, ...] = (),
) -> list[Filled]:
    """The layouts come likeliest first. Gaps outside the region may stay."""
    if request.max_gap is not None:
        variables = _with_long_gaps_left(variables, layouts, request.max_gap)
    numbers = number_places(variables)
    wanted = [place for place, each in enumerate(variables) if each.meaning.is_wanted]
    gappy = [place for place in wanted if variables[place].wanted[region].any()]
    judged, layout = [place for place in gappy if place in numbers], layouts[0]
    found: dict[int, Filled] = {}
    if judged or (request.denoise and numbers):
        candidates = _candidates(variables, layouts, request)
        wide = next((each for each in layouts if each.is_wide), layout)
        if unseen := UnseenSeries.of(variables, judged, wide):
            # A wide layout would give such a series the mean of all the variables' units.
            candidates = [each for each in candidates if not each.is_wide]
            if layout.axes[1:]:  # else the groups are only a guess
                unseen.warn(variables)
        layout = candidates[0]
        found |= solved(variables, candidates, request)
        if unseen and request.return_error:
            found = unseen.with_errors(found, variables)
    elif numbers:
        request.check(np.stack([variables[place].gappy for place in numbers], -1))
    filled = [
        _bounded(each, found.get(place) or each.as_it_is, request)
        if place in numbers and place in wanted
        else each.as_it_is
        for place, each in enumerate(variables)
    ]
    known = [
        replace(each, gappy=found[place].values) if place in found else each
        for place, each in enumerate(variables)
    ]
    for place in (place for place in gappy if place not in numbers):
        others = known[:place] + known[place + 1 :]
        filled[place] = fill_classes(variables[place], others, replace(layout, across=()), request)
    for place, variable in enumerate(variables):
        if variable.left is not None:
            filled[place] = Filled(*(np.where(variable.left, np.nan, f) for f in filled[place]))
    return filled
