"""Series of a long table that have no value, such as a country that never reports a variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._checks import Array
from ..run.result import warn
from .layouts import Layout
from .variables import Filled, Variable


@dataclass(frozen=True)
class UnseenSeries:
    series: Array  # each row's
    is_unseen: dict[int, Array]  # by the places of the variables that have any: flags for series

    @classmethod
    def of(
        cls, variables: Sequence[Variable], judged: Sequence[int], layout: Layout
    ) -> Self | None:
        """If the layout has a series for each group, and some are unseen."""
        if not layout.is_wide:
            return None
        groups = np.stack([axis.places for axis in layout.axes[1:]], -1)
        series, found = np.unique(groups, return_inverse=True, axis=0)[1].ravel(), {}
        for place in judged:
            own = variables[place]
            seen, wanted = np.bincount(series, ~own.gaps), np.bincount(series, own.wanted)
            is_unseen = (seen == 0) & (wanted > 0)
            if is_unseen.any() and not own.gaps.all():
                found[place] = is_unseen
        return cls(series, found) if found else None

    def warn(self, variables: Sequence[Variable]) -> None:
        for place, flags in self.is_unseen.items():
            warn(
                f"nothing is observed of {variables[place].meaning.name!r} in {flags.sum():,} of "
                f"{len(flags):,} series, whose level is then a guess from the others"
            )

    def with_errors(self, found: dict[int, Filled], variables: list[Variable]) -> dict[int, Filled]:
        """Held-out entries have neighbours, which these lack. Their level may be that of any."""
        for place, flags in self.is_unseen.items():
            (values, stated), own = found[place], variables[place]
            spread = min(np.nanstd(own.gappy), (own.meaning.turn or np.inf) / np.sqrt(12))
            stated = np.where(flags[self.series], np.fmax(stated, spread), stated)
            found = found | {place: Filled(values, stated.astype(found[place].error.dtype))}
        return found
