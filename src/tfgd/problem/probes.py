"""What a few rows, or a few random tensors, tell of an operator. Nothing is read until asked."""

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._cached import cached_property
from .._checks import FLOAT64, Array
from ..algebra.factors import Factors
from ..algebra.norms import norm, rms
from ..host.memory import require_memory
from ..operators.base import NativeOperator
from ..tubes.spectra import tubes_for
from .options import Options

SAMPLED_ROWS = _ROW_PROBES = 24
_PROBE_RANK = 8  # its measurements are then nearly Gaussian
_SAMPLED_ENTRIES = 1 << 21
_MOST_KEPT = 1 << 20  # measurements; the gain alone does not justify holding a longer image
_SAME_ROW = 8  # roundings, by which the images of two copies may differ
_ROUNDINGS = 100  # of a long sum, at most
_DIGIT = 1 << 12  # times a gain, float32 still tells such whole numbers apart
_UNEVEN, _DEPENDENT = 5, 2  # ratios of energies; and of the dimensions to those in use
_UNSEEN = 1e-5  # a sum over what random signs would give; float32 rounds to a tenth of it
_ORTHOGONAL = 1e-3  # the relative size of what M M* may hold off its diagonal


def symmetrised(tensors: Array, operator: NativeOperator, options: Options) -> Array:
    """The part of the tensors that the model can use."""
    if not options.psd or operator.symmetric:
        return tensors
    part: Array = (tensors + options.tubing.transposed(tensors)) / 2
    return part


def are_isotropic(vectors: Array) -> bool:
    """Whether these columns are as long as each other, and as far apart, as random ones.

    Their mean squared cosine is one over the number of dimensions in which they really lie.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        gram = (vectors.T @ vectors).astype(FLOAT64, copy=False)
    energies = gram.diagonal().tolist()
    if not 0 < max(energies) < _UNEVEN * min(energies) < math.inf:
        return False
    gram /= max(energies)
    energies = [energy / max(energies) for energy in energies]
    own = sum(energy * energy for energy in energies)
    return (float(np.vdot(gram, gram)) - own) * len(vectors) <= _DEPENDENT * (
        sum(energies) ** 2 - own
    )


def is_blind_to_the_mean(row: Array, axes: tuple[int, ...] | None = None) -> bool:
    """Whether a row, or a random sum of the rows, adds up to nothing along these axes anywhere."""
    if axes is None:
        return abs(float(row.sum(dtype=FLOAT64))) < _UNSEEN * norm(row)
    return bool(np.any(np.abs(row.sum(axes)) < _UNSEEN * np.sqrt(np.square(row).sum(axes))))


class Reads:
    """How often a call has read its operator, or the like of it."""

    count = 0.0

    def add(self, count: float = 1) -> None:
        self.count += count


class Probes:
    def __init__(self, operator: NativeOperator, options: Options, reads: Reads) -> None:
        self._operator, self._options, self._reads = operator, options, reads
        self._shape = options.tubing.folded_shape(operator.shape)
        self._size, tubing = math.prod(self._shape), options.tubing
        self._sums: list[Array] = []
        self.acts_on_factors = (
            operator._acts_on_factors and tubing.is_fourier and tubing.is_in_order
        )

    def as_seen(self, rows: Array) -> Array:
        """Folded, and as the model sees them."""
        rows = symmetrised(self._options.tubing.folded(rows), self._operator, self._options)
        return rows.astype(FLOAT64, copy=False)

    def rows(self, most: int) -> Array | None:
        """Evenly spaced, if they are stored."""
        rows = self._operator._sample_rows(min(most, max(4, _SAMPLED_ENTRIES // self._size)))
        return None if rows is None else self.as_seen(rows)

    @cached_property
    def sample(self) -> Array | None:
        """A few rows, flattened."""
        rows = self.rows(SAMPLED_ROWS)
        return None if rows is None else rows.reshape(len(rows), -1)

    @property
    def sample_tensors(self) -> Array:
        assert self.sample is not None
        return self.sample.reshape(-1, *self._shape)

    def random_sums(self, count: int) -> Array:
        """Of all rows, less their mean. They have the rows' covariance, and each takes a read."""
        while len(self._sums) < count:
            rng = np.random.default_rng([_checks.OWN_SEED, len(self._sums)])
            values = rng.standard_normal(self._operator.m)
            for part in values[::2], values[1::2]:  # a complex operator's alternate
                part -= part.mean()
            self._sums.append(self._read(self._operator._adjoint, values))
        return self.as_seen(np.stack(self._sums[:count]))

    def _factors(self, number: int) -> Factors:
        """Of a random tensor of norm 1; with psd, a symmetric one whose trace has mean zero."""
        rng, (n1, n2, n3) = np.random.default_rng(_checks.OWN_SEED + 1 + 10 * number), self._shape
        tubes = tubes_for(self._options.tubing, FLOAT64)
        left, right = (rng.standard_normal((n, _PROBE_RANK, n3)) for n in (n1, n2))
        if self._options.psd:
            right = np.roll(left, _PROBE_RANK // 2, axis=1)
        ranks = np.full(tubes.n_slices, _PROBE_RANK)
        factors = Factors(tubes, tubes.forward(left), tubes.forward(right), ranks)
        root = math.sqrt(factors.norm())
        return factors.mapped(lambda spectrum: spectrum / root)

    def _image(self, number: int) -> Array:
        if not self.acts_on_factors:
            return self._read(self._operator._forward, self._tensor(number))
        factors, unfolded = self._factors(number), self._options.tubing.unfolded
        left, right = (unfolded(factors.tubes.inverse(f)) for f in (factors.left, factors.right))
        right = _checks.native(right, self._operator.dtype)
        return self._read(lambda side: self._operator._forward_factors(side, right), left)

    def _tensor(self, number: int = 0) -> Array:
        """A random tensor of norm 1, in the operator's layout."""
        require_memory(
            32 * self._size,
            f"a tensor of shape {self._shape}",
            "complete(method='auto') on sparse entries works without forming the tensor",
        )
        rng = np.random.default_rng(_checks.OWN_SEED + 1 + 10 * number)
        probe = (
            self._factors(number).tensor()
            if self.acts_on_factors
            else rng.standard_normal(self._shape)
        )
        if self._options.psd:
            probe += self._options.tubing.transposed(probe)
        probe *= 1 / norm(probe)
        return _checks.native(self._options.tubing.unfolded(probe), self._operator.dtype)

    def _read(self, direction: Callable[[Array], Array], argument: Array) -> Array:
        self._reads.add()
        return direction(_checks.native(argument, self._operator.dtype)).astype(FLOAT64)

    @cached_property
    def probe_image(self) -> Array:
        """M of a random tensor of norm 1."""
        image = self._image(0)
        return image if len(image) <= _MOST_KEPT else image.astype(self._operator.dtype)

    @cached_property
    def probe_back(self) -> Array:
        """M* of that image, scaled to norm 1."""
        return self._read(self._operator._adjoint, self.probe_image / (norm(self.probe_image) or 1))

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether a few rows or columns are as far apart as random ones. It takes no read."""
        if self._operator._is_isotropic:
            return True
        if (vectors := self._operator._sample_columns()) is None and self.sample is not None:
            vectors = self.sample.T
        return vectors is not None and are_isotropic(np.real(vectors))

    def effective_rows(self) -> float:
        """(tr G)^2 / tr G^2 for G = M* M, without the part that is due to the tensor's size."""
        spread = (norm(self.probe_back) / (norm(self.probe_image) or 1)) ** 2
        return self._size / max(spread - 1, 1e-9)

    def misses_the_mean(self, axes: tuple[int, ...]) -> bool:
        """That along these axes of the operator's layout, or else of the whole tensor."""
        if axes or self.sample is None:
            is_known = self._operator._is_isotropic or self.acts_on_factors
            return not (is_known and not axes) and is_blind_to_the_mean(
                self.probe_back, axes or None
            )
        is_blind = (is_blind_to_the_mean(row) or not row.any() for row in self.sample)
        return all(is_blind) and bool(self.sample.any())

    @cached_property
    def sees_only_symmetric_part(self) -> bool:
        """Where the model may be asymmetric."""
        if self._options.psd or self._shape[0] != self._shape[1] or self._shape[0] == 1:
            return False
        if self.acts_on_factors or self.sample is None:
            return self._operator._is_hermitian
        rows, transposed = self.sample_tensors, self._options.tubing.transposed
        is_symmetric = (norm(row - transposed(row)) <= _UNSEEN * norm(row) for row in rows)
        return all(is_symmetric) and int(np.count_nonzero(rows)) > 2 * len(rows)

    @cached_property
    def two_rows(self) -> Array:
        """At places that no period of the rows joins. Each takes a read."""
        m = self._operator.m
        units = (np.eye(1, m, int(share * m))[0] for share in (2**-0.5, math.exp(-1)))
        return self.as_seen(np.stack([self._read(self._operator._adjoint, unit) for unit in units]))

    def seen(self) -> Array:
        """Flags for the entries on which some measurement depends, in the operator's layout."""
        if self._operator._is_isotropic:
            return np.ones(1, bool)
        if self.sample is not None and self.sample[0].all():
            return np.ones(1, bool)
        return np.asarray(self.probe_back != 0)

    def gain(self) -> float:
        """|M(X)| / |X| on average."""
        operator, options, n1 = self._operator, self._options, self._shape[0]
        if operator._row_gain is not None:
            return math.sqrt(operator._row_gain * operator.m / self._size)
        if self.sample is None or not self.sample.any():
            return norm(self.probe_image if operator.m <= _MOST_KEPT else self._image(0))
        dimension: float = self._size
        if options.psd:
            dimension = (self._size + n1 * tubes_for(options.tubing, FLOAT64).n_real) / 2
        return norm(self.sample) * math.sqrt(operator.m / len(self.sample) / dimension)

    def row_energy(self, gain: float) -> Array:
        """Each row's sum of squares, roughly and up to a factor, without seeing the rows."""
        energy = (self.probe_image / gain) ** 2
        for number in range(1, _ROW_PROBES):
            energy += (self._image(number) / gain) ** 2
        return energy

    def single_entries(self) -> tuple[Array, Array] | None:
        """Each row's flat position and gain, if none sees more than one entry."""
        operator, shape = self._operator, self._operator.shape
        if operator._row_gain is not None or operator.symmetric or self.acts_on_factors:
            return None
        if self.sample is not None and np.count_nonzero(self.sample) > 2 * len(self.sample):
            return None
        gains = self._read(operator._forward, np.ones(shape))
        rounding = _SAME_ROW * float(np.finfo(operator.dtype).eps)
        places, positions, unit = np.arange(self._size), np.zeros(operator.m, np.int64), 1
        while unit < self._size:
            image = self._read(operator._forward, (places // unit % _DIGIT).reshape(shape))
            digits = image / np.where(gains, gains, np.inf)
            if not np.abs(digits - digits.round().clip(0, _DIGIT)).max() <= rounding * _DIGIT:
                return None
            positions += unit * digits.round().astype(np.int64)
            unit *= _DIGIT
        positions = positions.clip(max=self._size - 1)
        mismatch = gains * self._tensor().take(positions) - self.probe_image
        return (positions, gains) if norm(mismatch) <= rounding * norm(self.probe_image) else None

    def gives_real_values(self) -> bool:
        """Of an operator in parts: whether the imaginary ones are only rounding."""
        real, imaginary = self.probe_image.reshape(-1, 2).T
        return rms(imaginary) <= _ROUNDINGS * float(np.finfo(self._operator.dtype).eps) * rms(real)

    def adjoint_factor(self, *, from_values: bool = False) -> float:
        """c, if the operator's adjoint is c times the true one. The two ways then agree."""
        operator = self._operator
        if not from_values:
            return float(np.vdot(self._tensor(), self.probe_back)) / norm(self.probe_image)
        values = np.random.default_rng(_checks.OWN_SEED).standard_normal(operator.m)
        back = self._read(operator._adjoint, values)
        image = self._read(operator._forward, back / (norm(back) or 1))
        return norm(back) / (float(image @ values) or math.inf)

    def originals(self) -> Array:
        """For each row, one that it equals up to its sign: the same for all copies. -1 if zero."""
        sizes = np.abs(self.probe_image)
        rounding = _SAME_ROW * float(np.finfo(self._operator.dtype).eps) * rms(sizes)
        order = np.argsort(sizes)
        is_new = np.diff(sizes[order], prepend=0) > rounding
        originals = np.empty_like(order)
        originals[order] = np.concatenate([[-1], order[is_new]])[np.cumsum(is_new)]
        return originals

    @cached_property
    def n_distinct(self) -> int:
        return int(np.count_nonzero(self.originals() == np.arange(self._operator.m)))

    def gram_diagonal(self, gain: float) -> Array | None:
        """d with M M* y = gain^2 d y for every y that M can give, if there is such a d.

        That holds where rows are orthogonal, or copies of one another.
        """
        operator = self._operator
        if (given := operator.gram_diagonal()) is not None:
            return np.broadcast_to(np.asarray(given, FLOAT64) / gain / gain, operator.m)
        second = self._read(operator._forward, self._tensor(1))
        images = np.stack([self.probe_image, second]) / gain
        backs = (self._read(operator._adjoint, image) / gain for image in images)
        products = np.stack([self._read(operator._forward, back) for back in backs]) / gain
        diagonal: Array = (images * products).sum(axis=0) / ((images**2).sum(axis=0) + 1e-300)
        is_diagonal = norm(products - diagonal * images) <= _ORTHOGONAL * norm(products)
        return diagonal if is_diagonal else None
