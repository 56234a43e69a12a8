"""Adding the components that stand out of the noise, and dropping those that do not."""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...algebra.factors import (
    Components,
    Factors,
    batch_adjoint,
    freedom,
    on_stacks,
    orthonormal,
)
from ...problem.scaled import ScaledOperator
from .models import Gradient
from .noise import NoiseEdge

_FIRST_PROBES = 6
# A component on the edge could come and go for ever. Dropped twice at one noise level, it
# next stays unless it withers; dropped three times, it does not return.
_DROPS_TO_STAY, _DROPS_TO_BAN, _WITHERED, _NEW_LEVEL = 2, 3, 0.05, 0.8
_ALWAYS_LOW_RANK, _ELBOW, _NEGLIGIBLE = 6, 4, 0.01


@dataclass(frozen=True)
class Revision:
    kept: Factors
    added: Factors  # as large as a step of length 1 would make them
    cost: float  # a generous guess at what the dropping adds to the loss


class RankSearch:
    """Follows the top singular vectors of the gradient by block power steps: no full t-SVD."""

    def __init__(self, scaled: ScaledOperator, rng: np.random.Generator) -> None:
        self._shape, self._m, self._rng = scaled.shape, scaled.m, rng
        self.bound = scaled.options.rank or min(scaled.shape[:2])
        self._seeks_elbow = scaled.options.rank is None
        # Components below this share of the largest are rounding error.
        self._resolution = max(1e-9, 16 * float(np.finfo(scaled.dtype).eps))
        self._probes: Array | None = None
        self._drops: Array = np.zeros((scaled.tubes().n_slices, self.bound + 1), int)
        self._level, self._frozen = math.inf, False

    def forget_drops(self) -> None:
        self._drops[:] = 0
        self._frozen = False

    def freeze(self) -> None:
        """Leave the ranks as they are."""
        self._frozen = True

    def has_room(self, factors: Factors) -> bool:
        return bool((factors.ranks < self.bound).any())

    def review(
        self,
        factors: Factors,
        gradient: Gradient,
        noise: NoiseEdge,
        *,
        final: bool = False,
        settled: bool = False,
        may_drop: bool = True,
    ) -> Revision | None:
        """None if the ranks are right. A final review looks harder and keeps less.

        `settled` says that steps at these ranks have little left to gain.
        """
        settled |= final
        if self._frozen:
            return None
        parts = factors.components()
        floor = self._resolution * parts.values.max()
        in_use = parts.values > 0
        basis = parts.with_values(in_use.astype(float)).factors()
        keep, cost = in_use, 0.0
        if noise.edge.max() < _NEW_LEVEL * self._level:
            self._level = float(noise.edge.max())
            self.forget_drops()
        if self._seeks_elbow and may_drop:
            self._bound_if_nearly_low_rank(parts.values.max(axis=0))
        if may_drop and in_use.any():
            bar = np.maximum(noise.edge, noise.entry_edge) * (
                1 + noise.margin * (1 if final else 0.25)
            )
            stays = self._drops[:, 1 : in_use.shape[1] + 1] >= _DROPS_TO_STAY
            # The gradient along each component, were it not there. Until settled, the others
            # have not adjusted to it.
            pull = _pull(parts, gradient)
            curvature = noise.stiffness * (noise.curvature if settled else 1)
            stands_out = stays | (curvature * parts.values + pull > bar)
            keep = stands_out & (parts.values > np.maximum(floor, _WITHERED * noise.edge * stays))
            keep[:, self.bound :] = False
            dropped = parts.values * ~keep
            cost = float(factors.tubes.weights @ (dropped * (dropped + np.abs(pull))).sum(axis=1))
            for index in np.flatnonzero(keep.sum(axis=1) < factors.ranks):
                self._drops[index, factors.ranks[index]] += 1

        added = Factors.zero(factors.tubes, *self._shape[:2], factors.psd)
        # An uneven operator colours the gradient: there, grow by one, and only once settled.
        is_uneven = noise.stiffness > 1
        # Under a mask, an unfinished fit's error passes for components that never leave.
        must_wait = is_uneven or (noise.entry_edge > 0 and factors.rank > 0)
        if self.has_room(factors) and (settled or not must_wait):
            bar = np.maximum(
                np.maximum(noise.edge, noise.entry_edge) * (1 + noise.margin), 2 * floor
            )
            found = self._candidates(basis, gradient, bar, final)
            wanted = self._affordable(found.values * (found.values > bar), keep.sum(axis=1), basis)
            wanted[:, 1:] &= not is_uneven
            if wanted.any():
                sizes = np.sqrt(np.maximum(found.values**2 - noise.edge**2, 0))
                added, self._probes = found.with_values(sizes * wanted).factors(), None
        if not added.rank and keep.sum() == factors.ranks.sum():
            return None
        return Revision(parts.with_values(parts.values * keep).factors(), added, cost)

    def _bound_if_nearly_low_rank(self, values: Array) -> None:
        """A search that passes half of the full rank is cut where its values fall away."""
        values = values[values > 0]
        half = max(min(self._shape[:2]) // 2, _ALWAYS_LOW_RANK)
        if len(values) <= half:
            return
        ratios = values[:half] / values[1 : half + 1]
        # An elbow drops further than the whole tail after it; a mean alone does not make one.
        elbows = np.flatnonzero(ratios >= np.maximum(_ELBOW, values[1 : half + 1] / values[half]))
        if elbows.size:
            self.bound = int(elbows[-1]) + 1
        elif values[half] < _NEGLIGIBLE * values[0]:
            self.bound = half

    def _affordable(self, values: Array, ranks: Array, basis: Factors) -> Array:
        """The largest candidates, while the rank bound and the measurements allow."""
        n1, n2, _ = self._shape
        new_ranks = ranks[:, None] + np.arange(1, values.shape[1] + 1)
        drops = np.take_along_axis(self._drops, new_ranks.clip(max=self.bound), axis=1)
        values = values * np.cumprod((new_ranks <= self.bound) & (drops < _DROPS_TO_BAN), axis=1)
        costs = basis.tubes.planes[:, None] * (n1 + n2 - 2 * new_ranks + 1) / (1 + basis.psd)
        order = np.argsort(-values, axis=None, kind="stable")
        spent = np.empty(values.size)
        spent[order] = np.cumsum(costs.ravel()[order])
        budget = self._m - freedom(basis.tubes, n1, n2, ranks, basis.psd)
        wanted: Array = (values > 0) & (spent.reshape(values.shape) <= budget)
        return wanted

    def _candidates(
        self, basis: Factors, gradient: Gradient, bar: Array, final: bool
    ) -> Components:
        """The top components of -G outside the basis; enough of them to get below the bar."""
        n1, n2, n3 = self._shape
        room = self.bound - int(basis.ranks.min())
        widest = min(n1, n2, room + 2)
        width = min(_FIRST_PROBES, widest)
        while True:
            probes, sweeps = self._probes, 1 + math.ceil(math.log2(max(n1, n2) / width))
            if probes is None or probes.shape[2] < width:
                probes = self._rng.standard_normal((n3, n2, width))
            elif not final:
                sweeps = min(sweeps, 2)
            if basis.psd:  # its sweeps do about twice as much
                sweeps = (sweeps + final) // 2 or 1
            sweep = _psd_sweeps if basis.psd else _general_sweeps
            found = sweep(basis, gradient, _outside(basis, basis.right, probes), sweeps)
            self._probes, width = found.right, found.values.shape[1]
            if width >= widest or not (found.values[:, -1:] > bar).any():
                left_over = min(n1, n2) - basis.ranks[:, None]
                return found.with_values(found.values * (np.arange(width) < left_over))
            width = min(2 * width, widest)


def _pull(parts: Components, gradient: Gradient) -> Array:
    """-u^H G v for each component."""

    def column_products(a: Array, b: Array) -> tuple[Array]:
        return (-np.einsum("sij,sij->sj", a.conj(), b).real,)

    return on_stacks(parts.tubes, column_products, parts.left, gradient.times(parts.right))[0]


def _outside(basis: Factors, vectors: Array, block: Array) -> Array:
    multiply = basis.tubes.multiply
    return block - multiply(vectors, multiply(vectors, block, adjoint_a=True))


def _orthonormal_outside(basis: Factors, block: Array) -> Array:
    # Twice, because QR fills a deficient block with arbitrary directions.
    inside_out = orthonormal(basis.tubes, _outside(basis, basis.left, block))
    return _outside(basis, basis.left, inside_out)


def _general_sweeps(basis: Factors, gradient: Gradient, right: Array, sweeps: int) -> Components:
    def rotate(left: Array, image: Array) -> tuple[Array, Array, Array]:
        vectors, values, rotation = np.linalg.svd(image, full_matrices=False)
        return -left @ batch_adjoint(rotation), values, vectors

    for _ in range(sweeps):
        left = _orthonormal_outside(basis, gradient.times(right))
        right = _outside(basis, basis.right, gradient.adjoint_times(left))
    return Components(basis.tubes, *on_stacks(basis.tubes, rotate, left, right))


def _psd_sweeps(basis: Factors, gradient: Gradient, block: Array, sweeps: int) -> Components:
    """Rayleigh-Ritz on [block, G block]: power steps would also find negative directions."""
    tubes, width = basis.tubes, block.shape[2]

    def side_by_side(a: Array, b: Array) -> tuple[Array]:
        return (np.concatenate([a, b], axis=2),)

    def ritz(space: Array, image: Array) -> tuple[Array, Array, Array]:
        values, rotation = np.linalg.eigh(batch_adjoint(space) @ image)
        lowest = rotation[:, :, :width]
        return space @ lowest, np.maximum(-values[:, :width], 0), image @ lowest

    image = gradient.times(block)
    for _ in range(sweeps):
        space = _orthonormal_outside(basis, on_stacks(tubes, side_by_side, block, image)[0])
        block, values, image = on_stacks(tubes, ritz, space, gradient.times(space))
    return Components(tubes, block, values, block)
