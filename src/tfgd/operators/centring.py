"""Telling a kernel whose centre lies in a corner, as `numpy.fft.ifftshift` leaves it."""

import numpy as np

from .._checks import Array

_MORE_COMPACT = 4  # in variance. A ring that touches the array's edges gains 2.2
_BY_CHANCE = 40  # over the count of taps: the variance, in pixels squared, that a few may gain
_AT_THE_EDGE = 0.2  # of a profile's peak. A thin ring has 0.3 to 0.5 at its centre


def _variance(profile: Array) -> float:
    places = np.arange(len(profile))
    offsets = places - np.average(places, weights=profile)
    return float(np.average(offsets**2, weights=profile))


def is_in_a_corner(kernel: Array) -> bool:
    """Whether it is cut apart by the array's edges, and fftshift makes it far more compact.

    Each spread is about the kernel's own centroid, so that being off centre counts for nothing.
    """
    kernel = kernel.squeeze()
    if np.count_nonzero(kernel) <= 2**kernel.ndim:  # lone taps may be meant to lie far apart
        return False
    energy = kernel / max(kernel.max(), -kernel.min())
    energy *= energy
    axes = set(range(kernel.ndim))
    profiles = [energy.sum(tuple(axes - {axis}), float) for axis in axes]
    given = sum(map(_variance, profiles))
    shifted = sum(_variance(np.fft.fftshift(profile)) for profile in profiles)
    is_cut = all(profile[0] >= _AT_THE_EDGE * profile.max() for profile in profiles)
    return is_cut and given > _MORE_COMPACT * (shifted + _BY_CHANCE / kernel.size)
