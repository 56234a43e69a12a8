"""What a call of fill asks for, and how it reaches the solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from .._checks import Array
from ..problem.arrangement import Layouts
from ..run.result import warn
from .long_gaps import MaxGap
from .variables import Filled


class Solver(Protocol):
    def __call__(
        self,
        gappy: Array,
        weights: Array | None,
        times: Mapping[int, Array],
        *,
        unused: Array,
        layouts: Layouts,
        names: tuple[Any, ...],
        is_plain: bool,
    ) -> Filled:
        """Fill a tensor whose ordered axes are sorted and lie at these times.

        The fit is not tuned for the gaps that are flagged as `unused`. The other `layouts` compete
        with its own. The user's bounds are for a plain tensor, which holds their own values.
        """


class Check(Protocol):
    def __call__(self, gappy: Array) -> None:
        """Raise and warn as a run would, on data that need none."""


@dataclass(frozen=True, kw_only=True)
class Request:
    solve: Solver
    # From codes, flags for the gaps to fill, and predictors: the codes, and the share of mistakes.
    classify: Callable[[Array, Array, Sequence[Array]], tuple[Array, float]]
    check: Check
    columns: list[Any] | None
    max_gap: MaxGap | None
    return_error: bool
    denoise: bool
    bounds: tuple[float, float]
    fixes_axes: bool  # an option, such as a plan, is about one particular tensor
    fixes_values: bool  # an option, such as a likelihood, is about every entry of it
    is_of_several: bool = False  # arrays, so an empty one is no error

    def wants(self, name: Any, is_class: bool) -> bool:
        return not is_class if self.columns is None else name in self.columns

    def require_among(self, names: Sequence[Any], fillable: Sequence[Any]) -> None:
        for name in self.columns or ():
            if name not in names:
                raise ValueError(f"columns holds {name!r}; expected names among {list(names)}")
            if name not in fillable:
                raise ValueError(
                    f"columns holds {name!r}, which cannot be filled; expected numbers, "
                    "categories, booleans or text"
                )


def warn_of_classes_left(counts: Mapping[Any, int]) -> None:
    if left := {name: count for name, count in counts.items() if count}:
        each = ", ".join(f"{count:,} in {name!r}" for name, count in left.items())
        warn(
            f"gaps are left where values are not quantities, {sum(left.values()):,} in all "
            f"({each}); name those in columns= to fill them too"
        )
