"""The way in and out that the algebra's functions share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..host.threads import ThreadScope
from ..tubes.spectra import Tubes, tubes_for
from ..tubes.tubing import Axis, Tubing


@dataclass(frozen=True)
class Transformed:
    tubes: Tubes
    spectrum: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        n3, n1, n2 = self.spectrum.shape
        return n1, n2, n3

    def tensor(self, slices: Sequence[Array]) -> Array:
        """The tensor with these slices, in the caller's layout."""
        return self.tubes.tubing.outward(self.tubes.tensor_from(slices))

    def singular_values(self) -> Array:
        return np.array(self.tubes.decompose(np.linalg.svdvals, self.spectrum))

    def tolerance(self, tol: float | None) -> float:
        """A relative tolerance; by default the rounding of the transform and an SVD."""
        if tol is not None:
            return _checks.number("tol", tol, allow_zero=True)
        n1, n2, n3 = self.shape
        return max(n1, n2, 8) * max(1, n3.bit_length()) * float(np.finfo(self.tubes.dtype).eps)


def folded(X: ArrayLike, transform: str | ArrayLike, axis: Axis) -> tuple[Tubing, Array]:
    array = _checks.tensor("X", X)
    tubing = Tubing.of(array.shape, transform, axis, array.dtype.kind == "c")
    return tubing, tubing.inward(array, _checks.compute_dtype(array.dtype))


@contextmanager
def transformed(X: ArrayLike, transform: str | ArrayLike, axis: Axis) -> Iterator[Transformed]:
    tubing, tensor = folded(X, transform, axis)
    with ThreadScope():
        tubes = tubes_for(tubing, tensor.dtype)
        yield Transformed(tubes, tubes.forward(tensor))
