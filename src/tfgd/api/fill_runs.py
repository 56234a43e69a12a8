"""From the tensors of a call of fill to the solver: one run for each grid."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._checks import Array, padded
from ..containers.variables import Filled
from ..host.threads import ThreadScope
from ..operators.mask import MaskOperator
from ..problem.arrangement import Layouts
from ..problem.observed import observed_entries, warn_of_fill_values
from ..problem.problem import Problem
from ..problem.scaled import ScaledOperator
from ..run.result import Result, warn
from ..selection.classes import classified
from .complete import METHODS, complete_at
from .options import checked_options

Report = Callable[[tuple[Any, ...], Result], object]


def _likelier_signs(gappy: Array, log_odds: Array) -> Filled:
    """Written as the data write them."""
    low = -1 if (gappy == -1).any() else 0
    signs = np.where(log_odds >= 0, 1, low).astype(gappy.dtype)
    return Filled(signs, (1 - low) * np.sqrt(expit(-np.abs(log_odds))))


@dataclass(frozen=True)
class Runs:
    """A `containers.request.Solver`."""

    options: Mapping[str, Any]  # those of `complete`, but for the weights
    return_error: bool = False
    report: Report | None = None
    _grids: list[object] = field(default_factory=list)  # that have taken a checkpoint

    def _options(self, weights: Array | None, is_plain: bool) -> dict[str, Any]:
        if weights is not None and not weights.any():
            raise ValueError("weights is zero wherever data is observed; expected some above zero")
        options = {**self.options, "weights": weights}
        if options.get("bounds") is not None and (
            options.get("loss") == "logistic" or not is_plain
        ):
            options["bounds"] = None, None  # they would clip log-odds or cosines, so they wait
        if options.get("checkpoint") is not None:
            if self._grids:
                options["checkpoint"] = f"{os.fspath(options['checkpoint'])}.{len(self._grids)}"
            self._grids.append(options["checkpoint"])
        return options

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
        options, has_unused = (
            self._options(weights, is_plain),
            unused.any() and gappy.dtype.kind != "c",
        )
        try:
            result = complete_at(times, gappy, unused if has_unused else None, layouts, **options)
        except KeyboardInterrupt as interrupt:  # the command writes the best result so far
            best: Any = getattr(interrupt, "result", None)
            if not (self.report and best and best.n_iter):
                raise
            result = best
        if self.report:
            self.report(names, result)
        values, is_of_signs = result.tensor, options.get("loss") == "logistic"
        error: Any = np.array(np.nan, values.real.dtype)
        if is_of_signs:
            values, error = _likelier_signs(gappy, values)
        elif self.return_error and result.expected_error is not None:
            error = result.expected_error
        is_new = np.isnan(gappy) | options.get("denoise", False)
        values = np.where(is_new, values, gappy) if is_of_signs else values
        return Filled(values, np.where(is_new, error.astype(values.real.dtype), 0))

    def classify(
        self, codes: Array, wanted: Array, predictors: Sequence[Array]
    ) -> tuple[Array, float]:
        seen = ~np.isnan(codes)
        with ThreadScope(self.options.get("threads")):
            entries = MaskOperator(seen.reshape(padded(seen.shape)))
            options = checked_options(entries, METHODS, None, {"rng": self.options.get("rng")})
            scaled = ScaledOperator(entries, replace(options, unused=~seen & ~wanted))
            return classified(Problem.of(scaled, np.ones(entries.m)), codes, wanted, predictors)

    def check(self, gappy: Array) -> None:
        """Raise and warn as a run would, on data that need none."""
        warn_of_fill_values(observed_entries(gappy, None), warn)
        entry = MaskOperator(np.ones((1, 1, 1), bool))
        entry = entry._in_parts(gappy, False) if gappy.dtype.kind == "c" else entry
        chosen: Any = {k: v for k, v in self.options.items() if k in ("bounds", "loss", "noise")}
        checked_options(entry, METHODS, None, chosen).loss.checked("data", gappy[~np.isnan(gappy)])
