"""Model selection by successive halving. It knows no model.

The candidates come in rounds, and each round starts from the stack of those before it. Within a
round the better half goes on with twice the budget, and so does any fit that the stack can use.
The last one left goes on for as long as it can still matter.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._checks import Array
from ..priors.base import Candidate, Fit, Watch
from ..run.plan import Stage
from .stack import Stack, stack
from .validation import Validation

Offer = Callable[["Outcome"], Iterable[Candidate]]  # a round's candidates, given the earlier ones'

_KEPT = 2  # of each round's best, for a later stack to use
_HORIZON = 8  # iterations, in which a fit that is behind must be on course to catch up


@dataclass
class Outcome:
    best: Stack | None = None
    fits: list[Fit] = field(default_factory=list)  # its members, and the best of each round
    # Each candidate's held-out predictions when it stopped, or why it has none.
    tried: dict[Stage, Array | str] = field(default_factory=dict)


class _Search:
    def __init__(self, validation: Validation, watch: Watch) -> None:
        self._validation, self._watch, self.outcome = validation, watch, Outcome()

    def _sizes(self, fits: Sequence[Fit]) -> Array:
        return self._validation.ranking(fits, self.outcome.fits)

    def _of_use(self, fits: Sequence[Fit]) -> tuple[Fit, ...]:
        return stack([*self.outcome.fits, *fits], self._validation).members

    def _first_fits(self, candidates: Iterable[Candidate]) -> tuple[list[Fit], int]:
        fits, budget = [], 1
        for candidate in candidates:
            fit = candidate.fit(budget := candidate.budget, self._watch)
            self.outcome.tried[candidate.stage] = fit if isinstance(fit, str) else fit.predicted
            if not isinstance(fit, str):
                fits.append(fit)
                if fit.is_conclusive:
                    break
        return fits, budget

    def _continued(self, fit: Fit, budget: int) -> Fit:
        fit = fit.continued(budget, self._watch)
        self.outcome.tried[fit.stage] = fit.predicted
        return fit

    def _to_its_end(self, fit: Fit, rivals: Sequence[Fit]) -> Fit:
        """Or until it is behind, too slow to catch up, and of no use to the stack."""
        best = self.outcome.best
        while not fit.ending:
            earlier, fit = fit, self._continued(fit, 1)
            if fit.ending or fit.is_under_way or best is None:
                continue
            now, before, to_beat = self._validation.errors([fit, earlier, best]).sizes
            pace = now / before if now < before else 1
            if now * pace**_HORIZON > to_beat and fit not in self._of_use([*rivals, fit]):
                break
        return fit

    def _survivors(self, running: list[Fit], ended: list[Fit]) -> list[Fit]:
        """The better half, and of the others any that the stack can use.

        Of slow starters only the best under each view is weighed, since each is costly. That
        under the view that has led so far is safe.
        """
        ranked = [running[index] for index in np.argsort(self._sizes(running), kind="stable")]
        kept, best = ranked[: (len(ranked) + 1) // 2], self.outcome.best
        firsts = {fit.stage.view: fit for fit in reversed(ranked)}
        others = [f for f in ranked[len(kept) :] if f in firsts.values() or not f.is_under_way]
        useful = self._of_use([*ended, *running]) if others else ()
        leading = firsts.get(best.stage.view) if best else None
        return kept + [f for f in others if f in useful or (f.is_under_way and f is leading)]

    def _halved(self, fits: list[Fit], budget: int) -> list[Fit]:
        """Those that reach their end, and the last one left."""
        ended, running = [fit for fit in fits if fit.ending], [f for f in fits if not f.ending]
        while len(running) > 1:
            running = self._survivors(running, ended)
            if len(running) > 1:
                running = [self._continued(fit, budget) for fit in running]
                ended += [fit for fit in running if fit.ending]
                running, budget = [fit for fit in running if not fit.ending], 2 * budget
        return ended + [self._to_its_end(fit, ended) for fit in running]

    def _refined(self, fit: Fit) -> Fit:
        """Its best variant, if that is better, and so on."""
        while fit.ending and (variants := self._halved(*self._first_fits(fit.variants()))):
            own, *sizes = self._sizes([fit, *variants])
            if not min(sizes) < own:
                break
            fit = variants[int(np.argmin(sizes))]
        return fit

    def round(self, offer: Offer) -> None:
        outcome = self.outcome
        if not (fits := self._halved(*self._first_fits(offer(outcome)))):
            return
        order = np.argsort(self._sizes(fits), kind="stable").tolist() if fits[1:] else [0]
        leader = fits[order[0]] = self._refined(fits[order[0]])
        outcome.best = stack([*outcome.fits, *fits], self._validation)
        kept = *(fits[index] for index in order[:_KEPT]), *outcome.best.members
        outcome.fits += [fit for fit in fits if fit in kept]
        if outcome.best.members[1:] or not leader.stands_alone:
            self._watch(outcome.best)


def search(rounds: Iterable[Offer], validation: Validation, watch: Watch) -> Outcome:
    state = _Search(validation, watch)
    for offer in rounds:
        state.round(offer)
        if state.outcome.best and any(fit.is_conclusive for fit in state.outcome.best.members):
            break
    return state.outcome
