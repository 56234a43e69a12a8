"""Low rank as a filter: the singular values shrink as Gavish and Donoho (2017) found best.

Under white noise of variance 1, a matrix of sides m <= n keeps the share
sqrt((s - b - 1)^2 - 4 b) / s of a singular value sqrt(n s), with b = m / n. Below the edge of the
noise it keeps none. The matrix is that of the tubes, or each slice of the t-SVD.
"""

from collections.abc import Mapping

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...algebra.factors import batch_adjoint, on_stacks
from ...tubes.spectra import tubes_for
from ..filtering import Field, Filter


def _gains(variances: Array, aspect: float) -> Array:
    variances = np.maximum(variances, (1 + np.sqrt(aspect)) ** 2)
    return np.asarray(np.sqrt(((variances - aspect - 1) ** 2 - 4 * aspect).clip(0)) / variances)


def _of_tubes(field: Field) -> Array:
    subspace = field.components.strongest(field.components.rank)
    gains = _gains(subspace.variances, subspace.aspect).astype(FLOAT32)
    return subspace.field(subspace.scores(field.noisy) * gains[:, None])


def _of_slices(field: Field) -> Array:
    tubing, picture = field.tubing, field.picture
    tubes = tubes_for(tubing, FLOAT64)

    def shrunk(stack: Array) -> tuple[Array]:
        is_tall = stack.shape[1] > stack.shape[2]
        wide = batch_adjoint(stack) if is_tall else stack
        (_, short, long), (squares, basis) = wide.shape, np.linalg.eigh(wide @ batch_adjoint(wide))
        gains = _gains(squares / (long * tubes.gain), short / long)
        wide = (basis * gains[:, None]) @ (batch_adjoint(basis) @ wide)
        return (batch_adjoint(wide) if is_tall else wide,)

    spectrum = tubes.forward(tubing.folded(picture.leave(field.noisy + field.means)))
    clean = tubing.unfolded(tubes.inverse(on_stacks(tubes, shrunk, spectrum)[0]))
    return np.asarray(picture.enter(clean) - field.means, FLOAT32)


def filters(field: Field) -> Mapping[str, Filter]:
    return {"tubes": _of_tubes, "t-SVD": _of_slices}
