"""Samples of each frame's Fourier transform off the grid, as in spiral and radial MRI."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import FLOAT64, Array, Shape
from ..host.threads import parallel_map
from ..io.extras import import_extra
from .base import checked_shape
from .frames import Coils, checked_coils, frames_first, frames_last
from .precision import EitherPrecision

_TOLERANCES = {"F": 1e-4, "D": 1e-9}


def _finufft() -> Any:
    finufft = import_extra("finufft", "nufft", "NonuniformFourierOperator")
    if not hasattr(finufft.Plan, "execute_adjoint"):
        raise ImportError(
            f"NonuniformFourierOperator needs finufft 2.5 or later, not {finufft.__version__}: "
            "pip install --upgrade finufft"
        )
    return finufft


def _checked_points(points: ArrayLike, shape: Shape) -> Array:
    array = _checks.finite_array("points", _checks.real_array("points", points), FLOAT64)
    if array.ndim < 2 or array.shape[-1] > min(3, len(shape)):
        raise ValueError(
            f"points has shape {array.shape}; expected (m, {min(2, len(shape))}), a frequency "
            f"for each transformed axis of shape {shape}, of which there are three at most"
        )
    if (largest := abs(array).max()) > 1:
        raise ValueError(
            f"points reach {largest:.3g}; expected cycles a pixel, from -0.5 to 0.5. Divide "
            "radians by 2 pi, and BART's or SigPy's coordinates by the image's size"
        )
    return array


class NonuniformFourierOperator(EitherPrecision):
    """Each frame's Fourier transform at arbitrary points, as in spiral or radial MRI.

    ``M(X)[j]`` is the sum of ``X[p] exp(-2 pi i points[j] . (p - shape // 2)) / sqrt(n1 n2)`` over
    the pixels ``p``. The measurements run by coil, then by point, then by frame. The relative
    error is about 1e-9, or 1e-4 in single precision. It needs FINUFFT, from the extra ``nufft``.

    Parameters
    ----------
    points : array_like of shape (m, 2)
        The frequencies, in cycles a pixel. One column or three transform that many axes.
    shape : tuple of int
        The shape of the tensor. Further axes are frames, which share the points.
    coils : array_like of shape (c, n1, n2) or (n1, n2, c), optional
        Sensitivity maps. The transform is that of ``X`` times each map in turn.

    Examples
    --------
    >>> operator = tfgd.NonuniformFourierOperator([[0, 0], [0.25, 0]], (2, 2))
    >>> print(operator.forward([[1, 2], [3, 4]]).round(6)[1])
    (3.5+1.5j)
    """

    dtype = np.dtype(np.complex128)

    def __init__(self, points: ArrayLike, shape: Shape, *, coils: ArrayLike | None = None) -> None:
        _finufft()
        self._given_shape = checked_shape(shape)
        self.shape = _checks.padded(self._given_shape)
        cycles = _checked_points(points, self._given_shape)
        axes = cycles.shape[-1]
        self._radians, self._frame = 2 * np.pi * cycles.reshape(-1, axes).T, self.shape[:axes]
        self._coils = Coils(None if coils is None else checked_coils(coils, self._frame))
        self._coil_count = self._coils.count
        measured = (self._coils.count, *cycles.shape[:-1], *self._given_shape[axes:])
        self.m, measured = math.prod(measured), measured[coils is None :]
        self._measured_shape = measured if len(measured) > 1 else None
        self._scale = 1 / math.sqrt(math.prod(self._frame))
        self._plans: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": {}}  # they hold pointers

    def _plan(self, dtype: np.dtype[Any]) -> Any:
        """Of one frame on one thread: FINUFFT's own threads add in no fixed order."""
        if dtype.char not in self._plans:
            # A point's rounding turns the phase across the frame, and FINUFFT refuses to do better.
            eps = max(_TOLERANCES[dtype.char], 2 * max(self._frame) * float(np.finfo(dtype).eps))
            plan = _finufft().Plan(2, self._frame, eps=eps, isign=-1, dtype=dtype.name, nthreads=1)
            plan.setpts(*np.array(self._radians, _checks.compute_dtype(dtype), order="C"))
            self._plans[dtype.char] = plan
        return self._plans[dtype.char]

    def _each(self, transform: Any, sources: Array, targets: Array) -> None:
        """For every coil and frame."""
        parallel_map(
            lambda index: transform(sources[index], targets[index]),
            list(np.ndindex(sources.shape[:2])),
            100.0 * (sources[0, 0].size + targets[0, 0].size),
        )

    def _forward(self, tensor: Array) -> Array:
        frames, plan = frames_first(tensor, len(self._frame)), self._plan(tensor.dtype)
        values = np.empty((self._coils.count, len(frames), self._radians.shape[1]), tensor.dtype)
        for batch in self._coils.batches(frames.nbytes):
            self._each(plan.execute, self._coils.views(frames, batch), values[batch])
        return np.ravel(np.multiply(values.mT, self._scale, order="C"))

    def _coils_adjoint(self, samples: Array, batch: slice) -> Array:
        views = np.empty((*samples.shape[:2], *self._frame), samples.dtype)
        self._each(self._plan(samples.dtype).execute_adjoint, samples, views)
        return self._coils.combined(views, batch)

    def _adjoint(self, values: Array) -> Array:
        samples = values.reshape(self._coils.count, self._radians.shape[1], -1)
        samples = np.multiply(samples.mT, self._scale, order="C")
        batches = self._coils.batches(math.prod(self.shape) * values.itemsize)
        total = reduce(np.add, (self._coils_adjoint(samples[each], each) for each in batches))
        return frames_last(total, self.shape)

    def _row_energy(self) -> Array:
        return self._coils.energy.repeat(self.m // self._coils.count)
