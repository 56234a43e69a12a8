"""The operator as the solvers see it: tubes last, of unit scale, with its reads counted."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from .. import _checks
from .._checks import FLOAT64, Array
from .._memory import require_memory
from .._tubes import Tubes
from ..algebra.product import transposed
from ..operators.base import Operator, Part, stacked
from ..operators.mask import MaskOperator
from .options import Options

_SAMPLED_ROWS = _ROW_PROBES = 24
_SAMPLED_ENTRIES = 1 << 21


def norm(array: Array) -> float:
    """The Frobenius norm, free of overflow."""
    return float(scipy.linalg.norm(array.ravel(), check_finite=False))


def relative(size: float, reference: float) -> float:
    return size / reference if reference else math.inf if size else 0.0


class Measured:
    """M / gain, where gain is such that |M(X)| = gain |X| on average."""

    def __init__(self, operator: Operator, options: Options) -> None:
        self.operator, self.options = operator, options
        self.shape = _checks.tubes_last_shape(operator.shape, options.axis)
        self.m, self.size, self.dtype = operator.m, math.prod(self.shape), operator.dtype
        self.passes = 0.0
        self.gain = self._measure_gain()
        if not 0 < self.gain < math.inf:
            raise ValueError(
                f"A has norm {self.gain}; expected an operator that measures something"
            )

    def tubes(self, dtype: np.dtype[np.floating] | None = None) -> Tubes:
        return Tubes(self.shape[2], self.options.transform, self.dtype if dtype is None else dtype)

    def require_room(self, copies: int) -> None:
        require_memory(
            copies * self.size * 8,
            f"method={self.options.method!r} on a tensor of shape {self.shape}",
            "complete(method='auto') on sparse entries works without forming the tensor",
        )

    def symmetrised(self, tensors: Array) -> Array:
        """The part of the tensors that the model can use."""
        if not self.options.psd or self.operator.symmetric:
            return tensors
        part: Array = (tensors + transposed(tensors, self.options.transform)) / 2
        return part

    @cached_property
    def sample(self) -> Array | None:
        """A few rows, flattened, as the model sees them."""
        count = min(_SAMPLED_ROWS, max(2, _SAMPLED_ENTRIES // self.size))
        rows = self.operator._sample_rows(count)
        if rows is None:
            return None
        rows = self.symmetrised(np.moveaxis(rows, 1 + self.options.axis, 3))
        return rows.reshape(len(rows), -1).astype(FLOAT64, copy=False)

    def _probe(self, number: int = 0) -> Array:
        """A random tensor of norm 1, in the operator's layout."""
        self.require_room(4)
        rng = np.random.default_rng(_checks.OWN_SEED + 1 + 10 * number)
        probe = rng.standard_normal(self.shape)
        if self.options.psd:
            probe += transposed(probe, self.options.transform)
        return self._outward(probe, 1 / norm(probe))

    @cached_property
    def probe_image(self) -> Array:
        """M of a random tensor of norm 1, before the division by the gain."""
        self.passes += 1
        return self.operator._forward(self._probe()).astype(FLOAT64)

    def probed_row_energy(self) -> Array:
        """Each row's sum of squares, roughly and up to a factor, without seeing the rows."""
        energy = (self.probe_image / self.gain) ** 2
        for number in range(1, _ROW_PROBES):
            self.passes += 1
            energy += (self.operator._forward(self._probe(number)).astype(FLOAT64) / self.gain) ** 2
        return energy

    @cached_property
    def picked_entries(self) -> Array | None:
        """Their flat positions, if the operator only picks entries, in whatever form it came."""
        if isinstance(self.operator, MaskOperator):
            return self.operator._positions
        if self.operator._row_gain is not None or self.m >= self.size:
            return None
        if self.sample is not None and np.count_nonzero(self.sample) > 2 * len(self.sample):
            return None
        probe, image = self._probe().ravel(), self.probe_image
        if image[0] not in probe:
            return None
        order = np.argsort(probe)
        positions: Array = order.take(probe[order].searchsorted(image), mode="clip")
        return positions if np.array_equal(probe[positions], image) else None

    def _measure_gain(self) -> float:
        if self.operator._row_gain is not None:
            return math.sqrt(self.operator._row_gain * self.m / self.size)
        if self.sample is None or not self.sample.any():
            return norm(self.probe_image)
        n1 = self.shape[0]
        dimension = (self.size + n1 * self.tubes().n_real) / 2 if self.options.psd else self.size
        return norm(self.sample) * math.sqrt(self.m / len(self.sample) / dimension)

    def _outward(self, tensor: Array, scale: float, operator: Operator | None = None) -> Array:
        dtype = (operator or self.operator).dtype
        moved = np.moveaxis(tensor, 2, self.options.axis)
        scaled = np.empty(moved.shape, dtype)
        return np.multiply(moved, scale, out=scaled, casting="same_kind")

    def forward(self, tensor: Array) -> Array:
        self.passes += 1
        return self.operator._forward(self._outward(tensor, 1 / self.gain))

    def adjoint(self, values: Array) -> Array:
        self.passes += 1
        tensor = self.operator._adjoint(_checks.native(values, self.dtype))
        tensor /= self.gain
        return np.ascontiguousarray(_checks.tubes_last(tensor, self.options.axis))

    def gradient(self, tensor: Array, y: Array) -> tuple[Array, Array]:
        residuals, gradients = self.gradients([tensor], y[None])
        return residuals[0], gradients[0]

    def gradients(
        self,
        tensors: list[Array],
        y: Array,
        weights: Array | None = None,
        part: Part | None = None,
        compact: Operator | None = None,
    ) -> tuple[Array, Array]:
        """See Operator._gradients. A compact copy, already of unit scale, may stand in."""
        operator, gain = (self.operator, self.gain) if compact is None else (compact, 1.0)
        self.passes += operator._reads_per_gradient / (part[1] if part else 1)
        residuals, gradients = operator._gradients(
            stacked([self._outward(tensor, 1 / gain, operator) for tensor in tensors]),
            _checks.native(y, operator.dtype),
            None if weights is None else _checks.native(weights, operator.dtype),
            part,
        )
        gradients /= gain
        return residuals, np.ascontiguousarray(np.moveaxis(gradients, 1 + self.options.axis, 3))
