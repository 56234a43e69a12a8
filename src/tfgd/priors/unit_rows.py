"""An operator as the whole-tensor priors see it, and its preconditioner."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.ndimage

from .._cached import cached_property
from .._checks import FLOAT32, OWN_SEED, Array
from ..algebra.norms import kurtosis, rms
from ..problem.scaled import ScaledOperator
from .consistency import State
from .layout import Layout
from .separable import Basis, hat_functions, interpolate, pool

_STALE = 0.5  # the change in log weights that calls for a new probe
_WATCHED = 4096  # a sample of those weights
_ROWS_TRIED, _LOCAL = 3, 12  # a kurtosis of their sum: 2 to 6 in k-space, 19 and up for rays
_FLOOR = 0.03  # of the mean, on that spectrum; 0.001 to 0.3 were alike but for the reads
_ONE_SIGN = 0.7  # their sum over that of their sizes. A measured kernel dips below zero.
_FAINT = 1e-4  # of the most coverage; at 1e-6, a Gaussian blur's corners ran wild
_WIDE = 5  # entries, of a region that nothing sees
_LARGE = 1 << 20  # entries. A loop's state takes 20 bytes for each, and a search has several.

Found = TypeVar("Found")


class UnitRows:
    """The operator on float32 tensors, with rows of mean energy 1."""

    def __init__(self, scaled: ScaledOperator) -> None:
        self._scaled, self.factor = scaled, math.sqrt(scaled.m / scaled.size)
        self._latest: tuple[Array, Array] | None = None
        diagonal = scaled.gram_diagonal
        self.diagonal = None if diagonal is None else np.float32(diagonal * self.factor**2)
        self._probed: tuple[Array, Array] | None = None
        self._found: Any = None
        self._state: State | None = None

    def once(self, probe: Callable[[], Found]) -> Found:
        self._found = self._found or probe()
        return cast(Found, self._found)

    def claim(self, state: State) -> None:
        """Of a large tensor, only the loop that is stepping keeps its state."""
        if self._scaled.size > _LARGE and self._state is not state:
            if self._state is not None:
                self._state.forget()
            self._state = state

    def apply(self, tensor: Array) -> Array:
        return np.asarray(np.multiply(self._scaled.forward(tensor), self.factor, dtype=FLOAT32))

    def forward(self, tensor: Array) -> Array:
        """The latest image is kept: judging an estimate and stepping from it share a read."""
        if self._latest is None or self._latest[0] is not tensor:
            self._latest = None
            self._latest = tensor, self.apply(tensor)
        return self._latest[1]

    def adjoint(self, values: Array) -> Array:
        tensor = self._scaled.adjoint(values).reshape(self._scaled.grid).astype(FLOAT32, copy=False)
        tensor *= self.factor
        return tensor

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self._scaled.grid)

    @cached_property
    def _kind(self) -> tuple[bool, bool]:
        """From the sum of a few rows: whether they are local, and whether they are of one sign."""
        m, layout = self._scaled.m, Layout(self._scaled.grid, [])
        some = np.zeros(m, FLOAT32)
        some[np.random.default_rng(OWN_SEED).integers(m, size=_ROWS_TRIED)] = 1
        rows = self.adjoint(some)
        is_local = kurtosis(np.linalg.norm(layout.enter(rows), axis=1)) > _LOCAL
        return is_local, bool(abs(rows.sum()) > _ONE_SIGN * np.abs(rows).sum())

    @property
    def are_local(self) -> bool:
        """Whether a row sees a small part of a picture, as in a blur and unlike in k-space."""
        return self._kind[0]

    def coverage(self, mask: Array | float = 1.0) -> Array | None:
        """How well each entry is seen, if the rows are local and of one sign: A^T A 1.

        That is the diagonal which SIRT divides by, and it bounds A^T A from above.
        """
        if not all(self._kind):
            return None
        sums = self.adjoint(mask * self.apply(np.ones(self._scaled.grid, FLOAT32)))
        sums = np.abs(sums, out=sums)
        return np.add(sums, _FAINT * sums.max() or 1, out=sums)

    @cached_property
    def _coverage(self) -> Array | None:
        return self.coverage()

    @cached_property
    def solves(self) -> bool:
        """Whether the operator can invert A^T A + ridge I."""
        return self.solved(1.0, np.zeros(self._scaled.grid, FLOAT32)) is not None

    def solved(self, ridge: float, tensor: Array, nearly: bool = False) -> Array | None:
        solved = self._scaled.solve_normal(tensor, ridge / self.factor**2, nearly)
        if solved is None:
            return None
        return np.asarray(solved, FLOAT32).reshape(tensor.shape) / np.float32(self.factor**2)

    def _spectrum(self, weights: Array | None) -> Array:
        """Of A^T W A in the DCT, smoothed, from one probe."""
        grid = self._scaled.grid
        logs = np.zeros(1) if weights is None else np.log(weights[:: len(weights) // _WATCHED | 1])
        if self._probed is None or rms(logs - self._probed[0]) > _STALE:
            signs = np.random.default_rng(OWN_SEED).choice(np.array([-1, 1], FLOAT32), grid)
            image = self.apply(self._basis.inverse(signs)) * (1 if weights is None else weights)
            response, hats = self._basis.forward(self.adjoint(image)), [*map(hat_functions, grid)]
            sizes = np.sqrt(pool(response**2, hats) / pool(signs**2, hats))
            self._probed = logs, np.exp(interpolate(np.log(sizes + _FLOOR * sizes.mean()), hats))
        return self._probed[1]

    def preconditioned(self, ridge: float, weights: Array | None, tensor: Array) -> Array:
        """Near the inverse of A^T W A + ridge I.

        A filter treats all places alike. A diagonal adds what it lacks where rows are few, as at
        the border of a valid blur, which would otherwise be fitted with ripples.
        """
        least, basis = ridge + _FLOOR, self._basis
        filtered = self.solved(least, tensor, nearly=True) if weights is None else None
        if filtered is None:
            filtered = basis.inverse(basis.forward(tensor) / (self._spectrum(weights) + ridge))
        if (seen := self._coverage) is not None:
            filtered += tensor * (1 / (seen + least) - 1 / (seen.max() + least))
        return filtered

    def unseen(self, layout: Layout) -> Array | None:
        """Flags for wide regions at the border that no row sees, such as the air around coils.

        Scattered entries and holes have neighbours to tell of them.
        """
        values = np.random.default_rng(OWN_SEED).standard_normal(self._scaled.m, np.float32)
        is_unseen = layout.enter((self.adjoint(values) == 0).astype(FLOAT32)) > 0
        square = np.ones((_WIDE, 1, _WIDE), bool)
        if (
            not is_unseen.any()
            or not (wide := scipy.ndimage.binary_erosion(is_unseen, square)).any()
        ):
            return None
        # Within one frame, pockets that such a region encloses are of its kind.
        ends = [_WIDE // 2, -1 - _WIDE // 2]
        is_outer = np.concatenate([wide[ends], wide[..., ends].T], axis=2).any(
            axis=(0, 2), keepdims=True
        )
        return layout.leave((is_unseen & is_outer).astype(FLOAT32)) > 0
