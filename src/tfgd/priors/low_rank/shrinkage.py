"""Low rank as a filter: the singular values shrink as Gavish and Donoho (2017) found best.

The matrix is that of the tubes, or each slice of the t-SVD. algebra/shrinkage.py has the rule.
"""

from collections.abc import Mapping

import numpy as np

from ..._checks import FLOAT32, FLOAT64, Array
from ...algebra.factors import batch_adjoint, on_stacks
from ...algebra.shrinkage import optimal_gains
from ...tubes.spectra import tubes_for
from ..filtering import Field, Filter


def _of_tubes(field: Field) -> Array:
    subspace = field.components.strongest(field.components.rank)
    gains = optimal_gains(subspace.variances, subspace.aspect).astype(FLOAT32)
    return subspace.field(subspace.scores(field.noisy) * gains[:, None])


def _of_slices(field: Field) -> Array:
    tubing, picture = field.tubing, field.picture
    tubes = tubes_for(tubing, FLOAT64)

    def shrunk(stack: Array) -> tuple[Array]:
        is_tall = stack.shape[1] > stack.shape[2]
        wide = batch_adjoint(stack) if is_tall else stack
        (_, short, long), (squares, basis) = wide.shape, np.linalg.eigh(wide @ batch_adjoint(wide))
        gains = optimal_gains(squares / (long * tubes.gain), short / long)
        wide = (basis * gains[:, None]) @ (batch_adjoint(basis) @ wide)
        return (batch_adjoint(wide) if is_tall else wide,)

    spectrum = tubes.forward(tubing.folded(picture.leave(field.noisy + field.means)))
    clean = tubing.unfolded(tubes.inverse(on_stacks(tubes, shrunk, spectrum)[0]))
    return np.asarray(picture.enter(clean) - field.means, FLOAT32)


def filters(field: Field) -> Mapping[str, Filter]:
    return {"tubes": _of_tubes, "t-SVD": _of_slices}
