"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011).

The next point mixes the last few so that their residuals cancel as far as they can. That both
speeds up slow directions and calms those that would oscillate.
"""

from collections import deque

import numpy as np

from .._checks import Array

_MEMORY = 10  # 3 and 5 took a tenth more iterations
_RIDGE = 0.01  # since the map changes on the way; 0.001 stalled at times, and 0.1 was slower


class Anderson:
    def __init__(self) -> None:
        self._history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY + 1)

    def next(self, point: Array, image: Array, share: float) -> Array:
        """From a point and its image. Without a history, the point moves by `share` of the way."""
        self._history.append((point.ravel(), residual := (image - point).ravel()))
        moves, changes = (np.diff(each, axis=0) for each in zip(*self._history, strict=True))
        gram = changes @ changes.T
        gram += np.diag(_RIDGE * (gram.diagonal() + np.vecdot(moves, moves)) + 1e-300)
        mix = np.linalg.solve(gram, changes @ residual)
        step = share * residual - mix @ (moves + share * changes)
        return np.asarray(point + step.reshape(point.shape))
