"""The operator as the solvers see it: tubes last, of unit scale, with its reads counted."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._cached import cached_property
from .._checks import FLOAT64, Array
from ..algebra.factors import dof
from ..algebra.whitening import SeparableMap
from ..host.memory import require_memory
from ..operators.base import NativeOperator, Part
from ..operators.mask import MaskOperator
from ..operators.whitened import Whitened
from ..tubes.spectra import Tubes, tubes_for
from .covariates import are_covariates, are_white_once_evened, design_of
from .design import Design
from .options import Options
from .probes import Probes, Reads, symmetrised

FAR_FROM_WHITE = 0.25  # the share of independent rows; see Probes.effective_rows


@dataclass(frozen=True)
class Picks:
    """Row i of an operator is gains[i] times entry index[i] of a mask's, or else is zero."""

    scaled: "ScaledOperator"  # of that mask
    index: Array
    gains: Array

    @property
    def is_plain(self) -> bool:
        return self.scaled.m == len(self.gains) and bool((self.gains == 1).all())

    def entries(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """By least squares, where rows repeat an entry; and their weights."""
        size = float(np.abs(self.gains).max())
        gains = self.gains / size
        precisions = np.bincount(self.index, weights * gains**2)
        sums = np.bincount(self.index, weights * gains * y)
        return sums / np.where(precisions, precisions, 1) / size, precisions * size**2


class ScaledOperator:
    """M / gain, where gain is such that |M(X)| = gain |X| on average."""

    def __init__(
        self, operator: NativeOperator, options: Options, reads: Reads | None = None
    ) -> None:
        self.operator, self.options, self.reads = operator, options, reads or Reads()
        self.tubing, self.user_axes = options.tubing, options.tubing.order
        self.shape = self.tubing.folded_shape(operator.shape)
        self.grid = (*self.shape[:2], *self.tubing.grid)  # with the tubes' axes apart
        self.m, self.size, self.dtype = operator.m, math.prod(self.shape), operator.dtype
        self.probes = Probes(operator, options, self.reads)
        self.positions = operator._positions if isinstance(operator, MaskOperator) else None
        self.acts_on_factors = self.probes.acts_on_factors
        self.gain = self.probes.gain()
        if not 0 < self.gain < math.inf:
            raise ValueError(
                f"A has norm {self.gain}; expected an operator that measures something"
            )

    def derived(self, operator: NativeOperator, **options: Any) -> "ScaledOperator":
        """One whose reads count as this one's."""
        other = ScaledOperator(operator, replace(self.options, **options), self.reads)
        if operator is self.operator and vars(self).get("gram_diagonal", ()) is None:
            other.gram_diagonal = None  # rows that overlap do so under any options
        return other

    @cached_property
    def picks(self) -> Picks | None:
        """What the operator covers, if it is a mask in another form, with any gains."""
        if self.positions is not None or (found := self.probes.single_entries()) is None:
            return None
        (positions, gains), whole = found, self.operator
        covered = np.unique(positions[gains != 0])
        mask = MaskOperator._from_positions(whole.shape, covered, whole.dtype, whole.has_parts)
        index = covered.searchsorted(positions).clip(max=len(covered) - 1)
        return Picks(self.derived(mask), index, gains)

    @cached_property
    def design(self) -> Design | None:
        """The covariance of its rows, if they are correlated."""
        return design_of(self.operator, self.options, self.probes)

    @property
    def is_white(self) -> bool:
        """Whether least squares errs as it does under a Gaussian matrix."""
        return self.probes.is_isotropic and self.design is None

    @cached_property
    def has_uneven_covariates(self) -> bool:
        """Then a fit can predict well and still be far off, and a slow descent means little."""
        if self.design is not None:
            return True
        if self.is_white or not are_covariates(self.operator, self.probes):
            return False
        if self.probes.sample is None:
            return self.probes.effective_rows() < FAR_FROM_WHITE * min(self.m, self.size)
        return not are_white_once_evened(self.probes) or self.probes.n_distinct < self.m / 2

    def rows(self) -> Array:
        """All of them, folded and in float64. With no matrix, each takes a read."""
        if (rows := self.operator._all_rows()) is None:
            return np.stack(
                [self.adjoint(np.eye(1, self.m, i)[0]) for i in range(self.m)], dtype=FLOAT64
            )
        self.reads.add()
        return np.divide(self.tubing.folded(rows), self.gain, dtype=FLOAT64)

    def whitened(self, power: float = 1.0) -> tuple["ScaledOperator", SeparableMap | None]:
        """The operator on Z, and the map from Z to this one's tensor if they differ.

        At power 1 its rows are white. At 0 they are as they were.
        """
        if self.design is None or not power:
            return self, None
        whitening, whole = self.design.whitening(power), self.operator
        white = self.derived(
            whole._with_vectors_whitened(whitening)
            if self.acts_on_factors
            else Whitened(whole, whitening)
        )
        return white, replace(whitening, scales=whitening.scales * self.gain / white.gain)

    @property
    def dimension(self) -> int:
        """Of the tensors that the model can give."""
        n1, n2, _ = self.shape
        return dof(self.tubes(), n1, n2, min(n1, n2), self.options.psd)

    def tubes(self, dtype: np.dtype[np.floating] | None = None) -> Tubes:
        return tubes_for(self.tubing, self.dtype if dtype is None else dtype)

    def require_room(self, copies: int) -> None:
        require_memory(
            copies * self.size * 8,
            f"method={self.options.method!r} on a tensor of shape {self.shape}",
            "complete(method='auto') on sparse entries works without forming the tensor",
        )

    def symmetrised(self, tensors: Array) -> Array:
        return symmetrised(tensors, self.operator, self.options)

    @cached_property
    def gram_diagonal(self) -> Array | None:
        """See Probes.gram_diagonal."""
        return self.probes.gram_diagonal(self.gain)

    def _outward(self, tensors: list[Array], scale: float, operator: NativeOperator) -> Array:
        out = np.empty((len(tensors), *operator.shape), operator.dtype)
        for tensor, target in zip(tensors, self.tubing.moved(out), strict=True):
            np.multiply(tensor.reshape(self.grid), scale, out=target, casting="same_kind")
        return out

    def forward(self, tensor: Array) -> Array:
        self.reads.add()
        return self.operator._forward(self._outward([tensor], 1 / self.gain, self.operator)[0])

    def adjoint(self, values: Array) -> Array:
        self.reads.add()
        tensor = self.operator._adjoint(_checks.native(values, self.dtype))
        tensor /= self.gain
        return np.ascontiguousarray(self.tubing.folded(tensor))

    def _factor(self, tensor: Array) -> Array:
        return _checks.native(self.tubing.unfolded(tensor), self.dtype)

    def forward_factors(self, left: Array, right: Array) -> Array:
        self.reads.add()
        image = self.operator._forward_factors(self._factor(left), self._factor(right))
        return np.divide(image, self.gain, dtype=np.float64)

    def adjoint_times(self, values: Array, factor: Array, transposed: bool) -> Array:
        self.reads.add()
        values = _checks.native(values, self.dtype)
        product = self.operator._adjoint_times(values, self._factor(factor), transposed)
        return self.tubing.folded(product) / self.gain

    def solve_normal(self, tensor: Array, ridge: float, nearly: bool = False) -> Array | None:
        """See Operator.solve_normal."""
        solve = self.operator._nearly_solve_normal if nearly else self.operator._solve_normal
        solved = solve(self._outward([tensor], 1, self.operator)[0], ridge * self.gain**2)
        return None if solved is None else self.tubing.folded(solved) * self.gain**2

    def gradient(self, tensor: Array, y: Array) -> tuple[Array, Array]:
        residuals, gradients = self.gradients([tensor], y[None])
        return residuals[0], gradients[0]

    def gradients(
        self,
        tensors: list[Array],
        y: Array,
        weights: Array | None = None,
        part: Part | None = None,
        compact: NativeOperator | None = None,
    ) -> tuple[Array, Array]:
        """See NativeOperator._gradients. A compact copy, already of unit scale, may stand in."""
        operator, gain = (self.operator, self.gain) if compact is None else (compact, 1.0)
        self.reads.add(operator._reads_per_gradient / (part[1] if part else 1))
        residuals, gradients = operator._gradients(
            self._outward(tensors, 1 / gain, operator),
            _checks.native(y, operator.dtype),
            None if weights is None else _checks.native(weights, operator.dtype),
            part,
        )
        gradients /= gain
        return residuals, np.ascontiguousarray(self.tubing.folded(gradients))
