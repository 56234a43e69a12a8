"""Reading a stored operator through a smaller copy, once a solve is long enough to repay it."""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks import FLOAT64, Array
from ..._tubes import is_fourier
from ...operators.base import Operator, stacked
from ..measured import Measured, norm
from .loss import Loss

_CACHED_BYTES = 1 << 25  # an operator this small is read from cache, not memory
_COPY_READS = 5  # what making the copy and correcting its rounding cost, in reads
_EXACT_RESIDUAL = 1e-10
_TRUSTED_DIGITS = 1e-5  # of the distance from the anchor: the smallest step float32 resolves


@dataclass
class _Anchor:
    """An exact read. The copy supplies only the difference from it, so its rounding shrinks."""

    loss: Loss
    tensor: Array
    residual: Array
    gradient: Array
    latest: Array  # the tensor last asked for

    def serves(self, tensor: Array) -> bool:
        return norm(tensor - self.latest) >= _TRUSTED_DIGITS * norm(tensor - self.tensor)


class Reader:
    def __init__(self, measured: Measured) -> None:
        self._measured = measured
        options, operator = measured.options, measured.operator
        self._symmetric = options.psd and options.axis == 2 and is_fourier(options.transform)
        self._saving = 0.0  # the share of a read that the copy saves
        if operator._stored_bytes > _CACHED_BYTES:
            nbytes = operator._compact_bytes(self._symmetric)
            self._saving = 0.0 if nbytes is None else 1 - nbytes / operator._stored_bytes
        self._compact: Operator | None = None
        self._anchors: dict[int, _Anchor] = {}
        self._residuals: list[float] = []

    def _reads_to_come(self) -> float:
        """A residual that keeps falling will fall to rounding; else, as long again."""
        done = len(self._residuals)
        if done < 3:
            return 0
        first, before, last = self._residuals[-3:]
        if not 0 < last < 0.7 * before < 0.49 * first:
            return done
        return math.log(_EXACT_RESIDUAL / last) / math.log(last / before)

    def read(self, losses: list[Loss], tensors: list[Array]) -> tuple[list[Array], list[Array]]:
        """Residuals, and gradients of the weighted squares."""
        measured = self._measured
        y = stacked([loss.y for loss in losses])
        row_weights = [loss.weights for loss in losses if loss.weights is not None]
        weights = stacked(row_weights) if row_weights else None
        has_spike = any(loss.spike is not None for loss in losses)  # it would drown float32
        if (
            self._compact is None
            and self._saving * self._reads_to_come() > _COPY_READS
            and not has_spike
        ):
            self._compact = measured.operator._compact(self._symmetric, 1 / measured.gain)
            measured.passes += 1

        anchors = [self._anchors.get(id(loss)) for loss in losses] if self._compact else [None]
        valid = [a for a, x in zip(anchors, tensors, strict=False) if a is not None and a.serves(x)]
        if len(valid) == len(losses):
            steps = [tensor - anchor.tensor for tensor, anchor in zip(tensors, valid, strict=True)]
            moves = measured.gradients(steps, np.zeros_like(y), weights, compact=self._compact)
            for anchor, tensor in zip(valid, tensors, strict=True):
                anchor.latest = tensor
            return (
                [anchor.residual + move for anchor, move in zip(valid, moves[0], strict=True)],
                [anchor.gradient + move for anchor, move in zip(valid, moves[1], strict=True)],
            )

        residuals, gradients = measured.gradients(tensors, y, weights)
        residuals = residuals.astype(FLOAT64, copy=False)
        if self._saving:
            self._residuals.append(norm(residuals))
            self._anchors = {
                id(loss): _Anchor(loss, tensor, residual, gradient, tensor)
                for loss, tensor, residual, gradient in zip(
                    losses, tensors, residuals, gradients, strict=True
                )
            }
        return list(residuals), list(gradients)
