"""Whether an operator's rows are correlated, from a few of them or from a few random sums."""

import math

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from .._checks import FLOAT64, Array
from ..algebra.norms import norm
from ..operators.base import NativeOperator
from ..tubes.spectra import Tubes, tubes_for
from .design import FEWEST_VECTORS, Design, can_estimate
from .options import Options
from .probes import SAMPLED_ROWS, Probes, are_isotropic

# Vectors for each dimension of a side: to tell whether stored rows are white, and to whiten by
# random sums. Each sum costs a read, while stored rows cost almost nothing.
_TO_TELL, _TO_WHITEN = 16, 40
_MOST_SUMS, _MOST_ROWS = 12, 256
_OVERLAP = 0.25  # a cosine; Gaussian rows have 2 / pi, and an instrument's nearly 0
_CORRELATED = 1.5  # a design's amplification, below which the white rows' error is within 1.22


def _rows_for(vectors: int, shape: tuple[int, ...]) -> int:
    n1, n2, n3 = shape
    return math.ceil(vectors * max(n1, n2) / min(n1, n2) / n3)


def _amplification(rows: Array, axis: int, is_symmetric: bool) -> float:
    """As Design.amplification, from one axis's own covariance."""
    vectors = rows.swapaxes(0, axis).reshape(rows.shape[axis], -1)
    length, count = len(vectors), vectors.shape[1] / (1 + is_symmetric)
    if not can_estimate(length, count):  # then as if it were autoregressive
        lag = float(np.vdot(vectors[1:], vectors[:-1]) / np.vdot(vectors, vectors))
        return (1 + lag**2) / (1 - lag**2)
    gram = vectors @ vectors.T
    root, failure = lapack.dpotrf(gram)
    if failure:
        return math.inf
    inverse = lapack.dtrtri(root)[0]
    return float(np.vdot(inverse, inverse) * gram.trace()) / length**2 * (1 - length / count)


def look_white(rows: Array, is_symmetric: bool) -> bool:
    """From as few of these folded rows as will tell."""
    few = rows[: _rows_for(_TO_TELL, rows.shape[1:])]
    if not (size := norm(few)):
        return True
    few = np.divide(few, size, dtype=FLOAT64)
    left, right, tubes = (_amplification(few, axis, is_symmetric) for axis in (1, 2, 3))
    return max(left, right) * tubes <= _CORRELATED


def _are_draws(rows: Array) -> bool:
    """Whether neighbours in this list look like draws from one distribution.

    Their sizes then overlap both entry by entry and frequency by frequency. The rows of a blur or
    a projection do not in the first way, and those of a Fourier transform not in the second.
    """
    if len(rows := _normalised(rows[rows.any(axis=(1, 2, 3))])) < 2:
        return False
    sizes = np.abs(rows), np.abs(scipy.fft.fftn(rows, axes=(1, 2, 3), norm="ortho"))
    return all(np.vdot(each[1:], each[:-1]) > _OVERLAP * (len(rows) - 1) for each in sizes)


def _normalised(rows: Array) -> Array:
    """Rows count alike whatever their size, as they do once the descent has weighted them."""
    return np.reshape([row / (norm(row) or 1) for row in rows], rows.shape)


def _if_correlated(tubes: Tubes, rows: Array, psd: bool) -> Design | None:
    design = Design.of_rows(tubes, _normalised(rows), psd)
    return design if design.amplification(rows.size / (1 + psd)) > _CORRELATED else None


def _centred(rows: Array) -> Array:
    """In two halves, which a complex operator's two parts fill."""
    return np.concatenate([half - half.mean(axis=0) for half in np.array_split(rows, 2)])


def are_covariates(operator: NativeOperator, probes: Probes) -> bool:
    """Whether its rows are data, as in a regression, and not an instrument's."""
    if probes.acts_on_factors or not operator._has_covariates or operator.m < FEWEST_VECTORS:
        return False
    return _are_draws(probes.two_rows if probes.sample is None else probes.sample_tensors)


def are_white_once_evened(probes: Probes) -> bool:
    """Whether stored rows differ from white ones only by their sizes and a common mean."""
    if probes.sample is None:
        return False
    rows = _normalised(probes.sample)
    pairs = len(rows) // 2
    return pairs > 1 and are_isotropic((rows[:pairs] - rows[pairs : 2 * pairs]).T)


def design_of(operator: NativeOperator, options: Options, probes: Probes) -> Design | None:
    """None if the rows look white along every axis, or are an instrument's.

    A common mean is no correlation: it is one direction, which the descent damps.
    """
    tubes, psd = tubes_for(options.tubing, FLOAT64), options.psd
    shape = options.tubing.folded_shape(operator.shape)
    if probes.acts_on_factors:
        if (vectors := operator._vectors()) is None:
            return None
        few = (
            side[:, :SAMPLED_ROWS].mT.reshape(-1, min(SAMPLED_ROWS, side.shape[1]))
            for side in vectors
        )
        if all(are_isotropic(np.concatenate([each.real, each.imag])) for each in few):
            return None
        design = Design.of_vectors(tubes, *vectors)
        return design if design.amplification() > _CORRELATED else None
    if not operator._has_covariates or operator.m < FEWEST_VECTORS:
        return None
    if probes.sample is None:
        first, all_ = (min(_rows_for(n, shape), _MOST_SUMS) for n in (FEWEST_VECTORS, _TO_WHITEN))
        if not are_covariates(operator, probes) or look_white(probes.random_sums(first), psd):
            return None
        return _if_correlated(tubes, probes.random_sums(all_), psd)
    if look_white(probes.sample_tensors, psd) or not are_covariates(operator, probes):
        return None
    rows = probes.rows(_MOST_ROWS)
    assert rows is not None
    return _if_correlated(tubes, _centred(_normalised(rows)), psd)
