"""Wiener's filter, with the signal's spectrum learned from the data.

The basis is the DCT along the picture's axes, and along the depth either the DCT or the principal
components. A coefficient c of expected power p keeps the share 1 - 1 / p, where p is the mean of
c^2 among its neighbours: those within an octave, which suits a power law, or those within a few
steps, which keeps the peaks of a season. It costs a few passes over the tensor.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy.fft

from ..._checks import FLOAT32, Array
from ...host.threads import current_threads
from ..filtering import Field, Filter
from ..separable import LocalMean, hat_functions, interpolate, pool

Gain = Callable[[Array, tuple[int, ...]], Array]  # of the squared coefficients, and the DCT's axes

_WIDTHS = {1: 5.0, 2: 3.0, 3: 1.5}  # by the number of axes, so that 20 to 150 neighbours count
_MARGIN = 1.15  # on the noise's power, which a mean of so few exceeds by chance
_REFINEMENTS = 2


def _nearby(squares: Array, axes: tuple[int, ...]) -> Array:
    power = LocalMean.gaussian_along(squares.shape, _WIDTHS[len(axes)], axes)(squares)
    return np.asarray(1 - _MARGIN / np.maximum(power, _MARGIN))


def _by_octave(squares: Array, axes: tuple[int, ...]) -> Array:
    """The power's logarithm is linear between knots. The margin is half of chance's deviation."""
    sides = enumerate(squares.shape)
    hats = [hat_functions(n) if axis in axes else np.eye(n, dtype=FLOAT32) for axis, n in sides]
    counts = pool(np.ones_like(squares), hats)
    logs = pool(np.log(squares + 0.1), hats) / counts + 0.9  # 0 for noise alone
    for _ in range(_REFINEMENTS):
        logs += np.log(pool(squares * np.exp(-interpolate(logs, hats)), hats) / counts + 1e-6)
    logs -= np.log1p(counts**-0.5)
    return np.asarray(1 - np.exp(-interpolate(logs, hats).clip(0)))


def _filtered(gain: Gain, axes: tuple[int, ...], scores: Array) -> Array:
    workers = current_threads()
    spectrum = scipy.fft.dctn(scores, axes=axes, norm="ortho", workers=workers)
    spectrum *= gain(spectrum**2, axes)
    return np.asarray(scipy.fft.idctn(spectrum, axes=axes, norm="ortho", workers=workers))


def _by_component(gain: Gain, field: Field) -> Array:
    axes, components = (0, 2) if len(field.noisy) > 1 else (2,), field.components
    return components.field(_filtered(gain, axes, components.scores(field.noisy)))


def _as_volume(gain: Gain, field: Field) -> Array:
    return _filtered(gain, (0, 1, 2) if len(field.noisy) > 1 else (1, 2), field.noisy)


def first_filters(field: Field) -> Mapping[str, Filter]:
    """One is enough to tell the pictures apart."""
    return {"octaves": partial(_by_component, _by_octave)}


def other_filters(field: Field) -> Mapping[str, Filter]:
    filters: dict[str, Filter] = {"none": lambda field: field.noisy}
    filters |= {"nearby": partial(_by_component, _nearby)}
    if not field.picture.is_picture:
        filters["volume"] = partial(_as_volume, _nearby)
    return filters
