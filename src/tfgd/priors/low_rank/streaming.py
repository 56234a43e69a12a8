"""The first read of a stored operator, with a step after each block of rows.

A block only needs more rows than the tensor has unknowns to cut the error, so this one
read gets about as far as three whole gradients.
"""

import numpy as np

from ..._checks import Array
from ...algebra.factors import Factors
from .models import DenseGradient
from .noise import NoiseEdge
from .ranks import RankSearch
from .stepper import Stepper

_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 12
# Once this share of the blocks in a row has changed no rank, the ranks wait for a whole read.
_IDLE_SHARE = 0.25
_BLOWN_UP = 4  # times |y|^2: the blocks do not resemble each other


def block_count(sides: int, is_remote: bool) -> int:
    """Right-hand sides share a block's read, but each pays for its own step."""
    return _FEWEST_BLOCKS if is_remote else max(_FEWEST_BLOCKS, _MOST_BLOCKS + 1 - sides)


class StreamingStart:
    def __init__(self, zero: Factors, search: RankSearch, m: int, blocks: int) -> None:
        self.factors, self._zero, self._search, self._m = zero, zero, search, m
        self._given_up, self._idle_reviews = False, 0
        self._patience = _IDLE_SHARE * blocks
        self._used_rows = self._rows = 0
        self._energy = 0.0
        self._spectrum: Array | float = 0.0

    def take(self, rows: int, energy: float, spectrum: Array) -> None:
        """Blocks pile up at one point until they are enough for a step."""
        self._rows += rows
        self._energy += energy
        self._spectrum = total = self._spectrum + spectrum
        if self._given_up or not self._rows or self._rows < self.factors.freedom / 2:
            return
        whole = self._m / self._rows  # scales the rows at hand up to all of them
        if not whole * self._energy < _BLOWN_UP:
            self.factors, self._given_up = self._zero, True
        elif self._step(DenseGradient(self.factors.tubes, whole * total), whole * self._energy):
            self._used_rows += self._rows
            self._rows, self._energy, self._spectrum = 0, 0.0, 0.0

    def _step(self, gradient: DenseGradient, energy: float) -> bool:
        factors, rows = self.factors, self._rows
        noise = NoiseEdge.of(factors, energy, gradient.energy(), rows)
        revision = None
        if self._idle_reviews < self._patience or not factors.rank:
            revision = self._search.review(factors, gradient, noise, may_drop=False)
            self._idle_reviews = 0 if revision or not factors.rank else self._idle_reviews + 1
        if revision is None and not factors.rank:
            return False
        if revision is not None:
            stepper = Stepper(revision.kept, 1.0, revision.added)
        else:
            stepper = Stepper(factors, 1.0)
        tangent = stepper.advance(gradient, np.zeros_like(stepper.column_sizes()))
        # As in a Kalman filter: the estimate is worth some number of rows, by its error.
        error = tangent - factors.freedom * energy / rows
        worth = factors.freedom * energy / error if error > 0 else np.inf
        stepper.shorten(rows / (rows + min(worth, self._used_rows)))
        self.factors = stepper.point()
        return True
