"""Factors with a rank for each slice, packed with no padding."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import _checks
from .._checks import Array, Shape
from ..host.memory import require_memory
from ..host.threads import ThreadScope
from ..tubes.spectra import Tubes, tubes_for
from ..tubes.tubing import Tubing

_PEAK = 2.0**14  # of the stored numbers, which leaves float16 its widest range below


def slice_size(n1: int, n2: int, ranks: Array) -> Array:
    """The entries that a slice takes: those of its factors, or its own if they are no more."""
    sizes: Array = np.minimum(ranks * (n1 + n2), n1 * n2)
    return sizes


def is_whole(n1: int, n2: int, ranks: Array) -> Array:
    whole: Array = slice_size(n1, n2, ranks) == n1 * n2
    return whole


def _columns(tubes: Tubes, spectrum: Array, counts: Array) -> list[tuple[Array, Array]]:
    """For the real slices and the complex ones: their columns, and which are the first counts."""
    used = np.split(np.arange(spectrum.shape[2]) < counts[:, None], [tubes.n_real])
    return list(zip((stack.swapaxes(1, 2) for stack in tubes.stacks(spectrum)), used, strict=True))


def _stored_columns(n1: int, n2: int, ranks: Array) -> tuple[Array, Array]:
    """Of L and of R. A whole slice is the factor of its longer side, and the other is I."""
    narrow = np.where(is_whole(n1, n2, ranks), 0, ranks)
    return (ranks, narrow) if n1 >= n2 else (narrow, ranks)


def _identities(tubes: Tubes, spectrum: Array, whole: Array, size: float) -> None:
    for stack, chosen in zip(tubes.stacks(spectrum), np.split(whole, [tubes.n_real]), strict=True):
        stack[chosen] = size * np.eye(*spectrum.shape[1:], dtype=spectrum.dtype)


@dataclass(frozen=True)
class Packed:
    """The columns of L in each stored slice, then those of R. A complex entry is two numbers."""

    numbers: Array
    ranks: Array  # by frequency; min(n1, n2) for a slice that is held whole
    unit: float  # the factors are numbers * unit / _PEAK, and an identity is I * unit
    dtype: np.dtype[Any]  # of the tensor

    @classmethod
    def of(
        cls, tubes: Tubes, left: Array, right: Array, ranks: Array, unit: float, precision: Any
    ) -> Self:
        """From the factors' spectra in this unit, with no entry much over 1."""
        counts = _stored_columns(left.shape[1], right.shape[1], ranks)
        pieces = [
            (columns[used].reshape(-1).view(tubes.dtype) * _PEAK).astype(precision, copy=False)
            for spectrum, count in zip((left, right), counts, strict=True)
            for columns, used in _columns(tubes, spectrum, count)
        ]
        dtype = _checks.complex_dtype(tubes.dtype) if tubes.tubing.is_complex else tubes.dtype
        return cls(np.concatenate(pieces), ranks[tubes.slice_of_frequency], unit, dtype)

    def factors(self, shape: Shape, transform: Any, axis: Any) -> tuple[Array, Array]:
        """(L, R), padded to the largest rank."""
        tubing = Tubing.of(shape, transform, axis, self.dtype.kind == "c")
        (n1, n2, n), real = tubing.folded_shape(shape), _checks.compute_dtype(self.dtype)
        if self.ranks.shape != (math.prod(tubing.lengths),) or not (
            0 <= self.ranks.min() <= self.ranks.max() <= min(n1, n2)
        ):
            raise ValueError(f"its slices' ranks do not fit a tensor of {shape}")
        width = max(1, int(self.ranks.max()))
        nbytes = 2 * (n1 + n2) * width * n * real.itemsize
        require_memory(nbytes, "the factors", "use a larger machine")
        with ThreadScope():
            tubes = tubes_for(tubing, real)
            ranks = np.empty(tubes.n_slices, np.int64)
            ranks[tubes.slice_of_frequency] = self.ranks
            if (size := tubes.planes @ slice_size(n1, n2, ranks)) != len(self.numbers):
                raise ValueError(f"it holds {len(self.numbers)} numbers, and its ranks need {size}")
            factors, start = [], 0
            for rows, counts in zip((n1, n2), _stored_columns(n1, n2, ranks), strict=True):
                spectrum = tubes.zeros(rows, width)
                for parts, (columns, used) in enumerate(_columns(tubes, spectrum, counts), 1):
                    stop = start + parts * rows * int(used.sum())
                    piece, start = self.numbers[start:stop].astype(real), stop
                    piece *= self.unit / _PEAK
                    columns[used] = piece.view(columns.dtype).reshape(-1, rows)
                _identities(tubes, spectrum, counts < ranks, self.unit)
                factors.append(tubing.outward(tubes.inverse(spectrum)))
        return factors[0], factors[1]

    def arrays(self) -> dict[str, Array]:
        """For a result's file."""
        return {
            "packed": self.numbers,
            "packed_unit": np.array(self.unit, self.dtype),
            "slice_ranks": self.ranks.astype(np.min_scalar_type(self.ranks.max())),
        }


def unpacked(arrays: Mapping[str, Array], shape: Shape, tubing: Tubing) -> dict[str, Any]:
    """A result's fields from `Packed.arrays`."""
    numbers, unit, ranks = arrays["packed"], arrays["packed_unit"], arrays["slice_ranks"]
    if numbers.ndim != 1 or numbers.dtype.kind != "f" or ranks.dtype.kind not in "iu":
        raise ValueError("its packed factors have the wrong shape or dtype")
    dtype = _checks.float_dtype("its unit's dtype", unit.dtype)
    packed = Packed(numbers, ranks.astype(np.int64), unit.item().real, dtype)
    factors = packed.factors(shape, tubing.transform, tubing.axis)
    return {"_fit": factors, "_packed": packed, "slice_ranks": packed.ranks}
