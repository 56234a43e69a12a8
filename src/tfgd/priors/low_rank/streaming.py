"""The first read of a stored operator, with a step after each block of rows.

A block only needs more rows than the tensor has unknowns to cut the error, so this one
read gets about as far as three whole gradients.
"""

from ... import _core
from ..._checks import Array
from ...algebra.factors import Factors

_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 12
# Once this share of the blocks in a row has changed no rank, the ranks wait for a whole read.
_IDLE_SHARE = 0.25
_BLOWN_UP = 4  # times |y|^2: the blocks do not resemble each other


def block_count(sides: int, is_remote: bool) -> int:
    """Right-hand sides share a block's read, but each pays for its own step."""
    return _FEWEST_BLOCKS if is_remote else max(_FEWEST_BLOCKS, _MOST_BLOCKS + 1 - sides)


class StreamingStart:
    def __init__(self, zero: Factors, iteration: _core.Iteration, m: int, blocks: int) -> None:
        self.factors, self._zero, self.iteration, self._m = zero, zero, iteration, m
        self.tensor = zero.tensor()
        self._given_up, self._idle_reviews = False, 0
        self._patience = _IDLE_SHARE * blocks
        self._used_rows = self._rows = self._unknowns = 0
        self._energy = 0.0
        self._gradient: Array | float = 0.0

    def take(self, rows: int, energy: float, gradient: Array) -> bool:
        """Blocks pile up at one point until they are enough. True if a step is to be planned."""
        self._gradient = total = self._gradient + gradient if self._rows else gradient
        self._rows += rows
        self._energy += energy
        if self._given_up or not self._rows or self._rows < self._unknowns / 2:
            return False
        whole = self._m / self._rows  # scales the rows at hand up to all of them
        if not whole * self._energy < _BLOWN_UP:
            self.factors, self.tensor, self._given_up = self._zero, self._zero.tensor(), True
            self.iteration.move_to(self._zero)
            return False
        may_review = self._idle_reviews < self._patience
        self.iteration.observe_block(
            whole * total, whole * self._energy, self._rows, self._used_rows, may_review
        )
        return True

    def follow_plan(self) -> None:
        iteration = self.iteration
        if not iteration.has_stepped:
            iteration.move_to(self._zero)
            return
        assert iteration.tensor is not None
        self.factors = Factors(self._zero.tubes, *iteration.trial())
        self.tensor, self._unknowns = iteration.tensor, iteration.unknowns
        self._idle_reviews = 0 if iteration.is_revised else self._idle_reviews + 1
        self._used_rows += self._rows
        self._rows, self._energy = 0, 0.0
