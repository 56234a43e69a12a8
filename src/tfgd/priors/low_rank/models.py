"""From factors to the misfit and its gradient, by way of the full tensor or of single entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._cached import cached_property
from ..._checks import FLOAT64, Array
from ...algebra.entries import EntryPattern, prefers_entries
from ...algebra.factors import Factors
from ...problem.scaled import ScaledOperator
from .loss import Loss, Misfit
from .noise import MaskEdge
from .reader import Reader


class Request(NamedTuple):
    loss: Loss
    factors: Factors
    known_tensor: Array | None

    def tensor(self) -> Array:
        return self.factors.tensor() if self.known_tensor is None else self.known_tensor


@dataclass(frozen=True)
class SparseGradient:
    pattern: EntryPattern
    values: Array
    scale: float
    psd: bool

    def times(self, right: Array) -> Array:
        product = self.pattern.times(self.values, self.scale * right)
        return (product + self.adjoint_times(right)) / 2 if self.psd else product

    def adjoint_times(self, left: Array) -> Array:
        return self.pattern.adjoint_times(self.values, self.scale * left)

    def energy(self) -> float:
        return self.scale**2 * float(self.values @ self.values)


@dataclass(frozen=True)
class FactorGradient:
    """For an operator that acts on the factors: no tensor is formed."""

    scaled: ScaledOperator
    misfit: Misfit
    penalty: Factors | None = None  # a further term

    def _times(self, spectrum: Array, transposed: bool) -> Array:
        tubes = self.scaled.tubes(FLOAT64)
        product = self.scaled.adjoint_times(
            self.misfit.influence, tubes.inverse(spectrum), transposed
        )
        if self.penalty is None:
            return tubes.forward(product)
        near, far = (self.penalty.left, self.penalty.right)[:: 1 if transposed else -1]
        inner = tubes.multiply(near, spectrum, adjoint_a=True)
        return np.asarray(tubes.forward(product) + tubes.multiply(far, inner))

    def times(self, right: Array) -> Array:
        product = self._times(right, False)
        if self.scaled.options.psd and not self.scaled.operator._is_hermitian:
            product = (product + self.adjoint_times(right)) / 2
        return product

    def adjoint_times(self, left: Array) -> Array:
        return self._times(left, True)

    def energy(self) -> float:
        """As expected of rows that are independent."""
        scaled = self.scaled
        return self.misfit.spread * scaled.size / (1 + scaled.options.psd) / scaled.m


Gradient = Array | SparseGradient | FactorGradient  # of the loss, by the tensor


class Fit:
    """An evaluated point. Its gradient is finished only if the point is accepted."""

    def __init__(
        self,
        loss: Loss,
        residual: Array,
        gradient: Callable[[Misfit], Gradient],
        mask_edge: MaskEdge | None,
    ) -> None:
        self._loss, self._gradient, self._mask_edge = loss, gradient, mask_edge
        self.residual, self.misfit = residual, loss(residual)
        self._penalty: Factors | None = None

    def penalise_asymmetry(self, factors: Factors) -> None:
        """As if the skew part were measured to be zero, with the gain of the symmetric part."""
        left, right, tubes = factors.left, factors.right, factors.tubes
        self._penalty = Factors(tubes, left, right, factors.ranks).joined(
            Factors(tubes, right, -left, factors.ranks)
        )
        self._weigh()

    def _weigh(self) -> None:
        self.misfit = misfit = self._loss(self.residual)
        if self._penalty is not None:
            energy = self._penalty.components().norm() ** 2 / 2
            self.misfit = misfit._replace(
                value=misfit.value + energy / 2, energy=misfit.energy + energy
            )

    @cached_property
    def entry_edge(self) -> float:
        if self._mask_edge is None:
            return 0.0
        return self._mask_edge(self.misfit.influence, self._loss.weights)

    def accept(self) -> None:
        if self._loss.robust:
            self._loss.fit_corner(self.residual)
            self._weigh()

    @property
    def gradient(self) -> Gradient:
        gradient = self._gradient(self.misfit)
        if self._penalty is None:
            return gradient
        if isinstance(gradient, FactorGradient):
            return replace(gradient, penalty=self._penalty)
        return np.asarray(gradient + self._penalty.tensor())


def _squared_gradient(loss: Loss, tensor: Array, misfit: Misfit) -> Array:
    return tensor if loss.spike is None else tensor - misfit.shed * loss.spike.gradient


class TensorModel:
    def __init__(self, scaled: ScaledOperator, n_rhs: int) -> None:
        scaled.require_room(6 * n_rhs)
        self.scaled, self.reader, self._edge = scaled, Reader(scaled), None
        if scaled.positions is not None:
            self._edge = MaskEdge(scaled, scaled.positions)

    def in_order(self, y: Array) -> Array:
        return y

    def _robust_gradient(self, misfit: Misfit) -> Array:
        return self.scaled.adjoint(misfit.influence)

    def evaluate(self, requests: list[Request]) -> list[Fit]:
        """All requests share one read."""
        losses = [request.loss for request in requests]
        tensors = [request.tensor() for request in requests]
        if losses[0].robust:  # the corner depends on the whole residual, so two reads
            return [
                Fit(loss, self.scaled.forward(tensor) - loss.y, self._robust_gradient, self._edge)
                for loss, tensor in zip(losses, tensors, strict=True)
            ]
        return [
            Fit(loss, residual, partial(_squared_gradient, loss, gradient), self._edge)
            for loss, residual, gradient in zip(
                losses, *self.reader.read(losses, tensors), strict=True
            )
        ]


class EntryModel:
    """For a mask: touches only the observed entries."""

    def __init__(self, scaled: ScaledOperator, positions: Array) -> None:
        self._scaled = scaled
        tubes = scaled.tubes(FLOAT64)
        self._pattern = EntryPattern(scaled.operator.shape, positions, tubes)
        self._edge = MaskEdge(scaled, self.in_order(positions))

    def in_order(self, y: Array) -> Array:
        ordered: Array = y[self._pattern.order]
        return ordered

    def _gradient(self, misfit: Misfit) -> SparseGradient:
        scaled = self._scaled
        return SparseGradient(self._pattern, misfit.influence, 1 / scaled.gain, scaled.options.psd)

    def evaluate(self, requests: list[Request]) -> list[Fit]:
        self._scaled.reads.add()
        fits = []
        for loss, factors, _ in requests:
            residual = self._pattern.values(factors.left / self._scaled.gain, factors.right)
            residual -= loss.y
            fits.append(Fit(loss, residual, self._gradient, self._edge))
        return fits


class FactorModel:
    """For an operator that acts on the factors."""

    def __init__(self, scaled: ScaledOperator) -> None:
        self._scaled = scaled

    def in_order(self, y: Array) -> Array:
        return y

    def evaluate(self, requests: list[Request]) -> list[Fit]:
        fits, scaled = [], self._scaled
        for loss, factors, _ in requests:
            sides = factors.mapped(factors.tubes.inverse)
            residual = scaled.forward_factors(sides.left, sides.right) - loss.y
            fits.append(Fit(loss, residual, partial(FactorGradient, scaled), None))
        return fits


Model = TensorModel | EntryModel | FactorModel


def make_model(scaled: ScaledOperator, n_rhs: int) -> Model:
    if scaled.acts_on_factors:
        return FactorModel(scaled)
    positions, share = scaled.positions, scaled.m / scaled.size
    if positions is not None and prefers_entries(share, scaled.shape[2]):
        return EntryModel(scaled, positions)
    return TensorModel(scaled, n_rhs)
