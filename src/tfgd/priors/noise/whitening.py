"""The view in which a tensor's noise is white and of variance 1, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._checks import FLOAT32, Array
from ..layout import Picture
from ..separable import LocalMean
from .law import Law
from .model import Noise

_KNOTS = 1024
_BLUR = 0.7  # entries: about a pilot that follows the noise, the scale would be biased
# Of the stabilising transform's curvature, the share that makes counts or speckle symmetric: 2/3
# in theory. It fades where the skew exceeds 1, since the bias is known only to second order.
_CURVATURE = 0.75


class Stabiliser:
    """The scale on which a law's variance is flat: the integral of 1 / sqrt(law).

    For counts it is Anscombe's root, and for speckle the logarithm.
    """

    def __init__(self, law: Law, values: Array) -> None:
        low, high = float(values.min()), float(values.max())
        self._law, self._knots = law, low + (high - low) * np.linspace(0, 1, _KNOTS) ** 2
        slopes = law(self._knots) ** -0.5
        areas = np.diff(self._knots) * (slopes[1:] + slopes[:-1]) / 2
        self._curve = np.concatenate([[0], np.cumsum(areas)])

    def __call__(self, means: Array) -> Array:
        return np.asarray(np.interp(means, self._knots, self._curve))

    def inverse(self, flat: Array) -> Array:
        return np.asarray(np.interp(flat, self._curve, self._knots))

    def about(self, pilot: Array, values: Array, levels: Array) -> Array:
        """Noisy values, by an expansion about their pilot. So even single photons get the right
        variance, and their mean is that of the truth on this scale."""
        pilot = pilot.clip(self._knots[0], self._knots[-1]).astype(float)
        skew = self._law.slope(pilot) * np.sqrt(levels / self._law(pilot))
        share, flat = _CURVATURE / (1 + np.square(skew**2) / 4) + 1e-6, self(pilot)
        step = (self(pilot + share * (values - pilot)) - flat) / share
        return np.asarray(flat + step + share * skew * np.sqrt(levels) / 4)


@dataclass(frozen=True, eq=False)
class Whitening:
    """Between a tensor and a field of rows, depth and columns, whose slices have a mean of 0."""

    noise: Noise
    picture: Picture
    means: Array  # of the whitened slices
    levels: Array  # standard deviations
    restored: Callable[[Array], Array]  # from the scale

    def field(self, scaled: Array) -> Array:
        tensor, spectrum = (scaled / self.levels - self.means).astype(FLOAT32), self.noise.spectrum
        return self.picture.enter(spectrum.whitened(tensor) if spectrum else tensor)

    def tensor(self, field: Array) -> Array:
        tensor, spectrum = self.picture.leave(field), self.noise.spectrum
        tensor = spectrum.restored(tensor) if spectrum else tensor
        return self.restored((tensor + self.means) * self.levels)


def whitened(
    values: Array, start: Array | None, noise: Noise, picture: Picture, stabilises: bool
) -> tuple[Array, Array | None, Whitening]:
    """The fields of the values and of the start. Unless it `stabilises` a law, which takes a start,
    each slice has the variance of its mean."""
    dtype, variances, axes = values.dtype, noise.levels, picture.axes
    restored: Callable[[Array], Array] = np.asarray
    if noise.law and stabilises and start is not None:
        scale, blur = (
            Stabiliser(noise.law, values),
            LocalMean.gaussian_along(values.shape, _BLUR, axes),
        )
        values, start, restored = (
            scale.about(blur(start), values, variances),
            scale(start),
            scale.inverse,
        )
    elif noise.law:
        variances = variances * noise.law(values.mean(axes, keepdims=True))
    levels = np.sqrt(variances).astype(dtype)
    means = (values / levels).mean(axes, keepdims=True, dtype=float).astype(dtype)
    view = Whitening(noise, picture, means, levels, restored)
    return view.field(values), None if start is None else view.field(start), view
