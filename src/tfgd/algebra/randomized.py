"""A truncated SVD of each slice from a random sketch of its range (Halko, Martinsson and Tropp)."""

import numpy as np

from .._checks import OWN_SEED, Array
from ..tubes.spectra import Tubes
from . import slicewise

_SPARE_COLUMNS = 12


def randomized_svd(tubes: Tubes, a: Array, rank: int) -> tuple[Array, Array, Array]:
    """As `slicewise.svd`, in four reads of the spectrum. The values are at least `rank`."""
    width = rank + max(_SPARE_COLUMNS, rank // 2)
    if 2 * width >= min(a.shape[1:]):  # the sketch would save nothing
        return slicewise.svd(tubes, a, rank, rank)
    probes = np.random.default_rng(OWN_SEED).standard_normal((a.shape[2], width), a.dtype)
    right = slicewise.beside(tubes, tubes.zeros(len(probes), 0), probes)
    left = slicewise.qr(tubes, tubes.multiply(a, right))[0]
    right = slicewise.qr(tubes, tubes.multiply(a, left, adjoint_a=True))[0]
    left = slicewise.qr(tubes, tubes.multiply(a, right))[0]
    right, core = slicewise.qr(tubes, tubes.multiply(a, left, adjoint_a=True))
    v, values, u = slicewise.svd(tubes, core, rank, rank)
    return tubes.multiply(left, u), values, tubes.multiply(right, v)
