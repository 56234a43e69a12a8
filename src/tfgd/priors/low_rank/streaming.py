"""The first reads of a stored operator, with a step after each block of rows.

A block's gradient G at X shows the truth as X - G, plus noise whose variance goes with the block's
residual. Each step is towards the weighted mean of the latest such view from every block, as in
Finito (Defazio, Domke and Caetano, 2014). One read then gets as far as three whole gradients.
"""

from ... import _core
from ..._checks import Array
from ...algebra.factors import Factors

# Once this share of the blocks in a row has changed no rank, the ranks wait for a whole read.
_IDLE_SHARE = 0.25
_BLOWN_UP = 4  # times |y|^2: the blocks do not resemble each other
# What stale views may add to the residual, times the unknowns' share of the measurements, for one
# whole read to finish.
_STALE = 0.012


class StreamingStart:
    def __init__(self, zero: Factors, iteration: _core.Iteration, m: int, blocks: int) -> None:
        self._zero, self.iteration, self._m, self._blocks = zero, iteration, m, blocks
        self.factors, self.tensor = zero, zero.tensor()
        self._views: dict[int, tuple[float, Array]] = {}  # weights, and the views times them
        self._energies: list[float] = []
        self._sum, self._weight = 0 * self.tensor, 0.0
        self._given_up, self._idle_reviews = False, 0

    def take(self, block: int, rows: int, energy: float, gradient: Array, *, keep: bool) -> bool:
        """True if a step is to be planned. Only a view that is kept can be replaced."""
        if self._given_up or not rows:
            return False
        whole = self._m / rows  # scales the rows at hand up to all of them
        energy = max(whole * energy, 1e-30)
        if not energy < _BLOWN_UP:
            self.factors, self.tensor, self._given_up = self._zero, self._zero.tensor(), True
            self.iteration.move_to(self._zero)
            return False
        weight = rows / energy
        view = weight * (self.tensor - whole * gradient)
        self._sum += view
        self._weight += weight
        if block in self._views:
            self._weight -= self._views[block][0]
            self._sum -= self._views[block][1]
        if keep:
            self._views[block] = weight, view
        self._energies.append(energy)
        may_review = self._idle_reviews < _IDLE_SHARE * self._blocks
        self.iteration.observe_block(
            self.tensor - self._sum / self._weight, energy, energy * self._weight, may_review
        )
        return True

    def follow_plan(self) -> None:
        iteration = self.iteration
        if not iteration.has_stepped:
            return iteration.move_to(self._zero)
        assert iteration.tensor is not None
        self.factors, self.tensor = Factors(self._zero.tubes, *iteration.trial()), iteration.tensor
        self._idle_reviews = 0 if iteration.is_revised else self._idle_reviews + 1

    @property
    def gains_by_more(self) -> bool:
        if self._given_up or not self.factors.rank or len(self._energies) < self._blocks:
            return False
        latest = self._energies[-self._blocks :]
        now = sum(latest[-3:]) / 3
        stale = sum(latest) / len(latest) - now
        return stale * self.iteration.unknowns / self._m > _STALE * now
