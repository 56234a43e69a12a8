"""Whitening, shrinkage and the ridge step, each against NumPy."""

import numpy as np
import pytest

import tfgd
from tfgd import reference
from tfgd.algebra.shrinkage import NoisyTensor, Shrinker
from tfgd.algebra.whitening import SeparableMap
from tfgd.api.options import checked_options
from tfgd.problem.ridge import Decomposition, KrylovSpace
from tfgd.problem.scaled import ScaledOperator
from tfgd.tubes.spectra import tubes_for
from tfgd.tubes.tubing import Tubing

from ..support import assert_close

pytestmark = pytest.mark.usefixtures("every_kernel")
SHAPES = [(1, 1, 1), (4, 4, 2), (3, 7, 5), (6, 1, 4), (37, 41, 13)]
CASES = [(shape, False) for shape in SHAPES] + [((n, n, n3), True) for n, _, n3 in SHAPES]


def noisy_tensor(shape, psd, rng):
    noise = rng.standard_normal(shape)
    noise = (noise + reference.ttranspose(noise)) / 2 if psd else noise
    return tfgd.datasets.low_rank_tensor(shape, min(2, *shape[:2]), psd=psd, rng=rng) + noise


@pytest.mark.parametrize("shape", SHAPES)
def test_whitening(shape, dtype, rng):
    n1, n2, n3 = shape
    P, Q = (root @ root.T for root in (rng.standard_normal((n, n)) for n in (n1, n2)))
    tubes, scales = tubes_for(Tubing((n3,), "fft"), dtype), rng.uniform(1, 2, n3 // 2 + 1)
    by_slice = np.empty(tubes.n_slices)
    by_slice[tubes.slice_of_frequency[: len(scales)]] = scales
    tensors = rng.standard_normal((3, *shape))
    found = SeparableMap(tubes, (P, Q), by_slice)(tensors)
    assert found.dtype == dtype
    assert_close(found, np.stack([reference.whiten(X, P, Q, scales) for X in tensors]))


@pytest.mark.parametrize(("shape", "psd"), CASES)
@pytest.mark.parametrize("shrinker", [Shrinker(1), Shrinker(41), Shrinker(41, 0.5)])
def test_shrinkage(shape, psd, shrinker, dtype, rng):
    X, tubes = noisy_tensor(shape, psd, rng), tubes_for(Tubing(shape[2:], "fft"), dtype)
    found = NoisyTensor(tubes, X, 0.3, psd).shrunk(shrinker).parts.factors().tensor()
    assert found.dtype == dtype
    expected = reference.shrink(X, 0.3, *shrinker, psd)
    assert_close(found, expected, 1e-3 if dtype == np.float32 else 1e-10)


@pytest.mark.parametrize(
    ("shape", "psd"), [((5, 7, 4), False), ((6, 2, 1), False), ((6, 6, 3), True)]
)
@pytest.mark.parametrize("shrinker", [Shrinker(2), Shrinker(7, 1.0)])
def test_the_divergence_is_that_of_finite_differences(shape, psd, shrinker, rng):
    X, tubes = (
        10 * noisy_tensor(shape, psd, rng),
        tubes_for(Tubing(shape[2:], "fft"), np.dtype(float)),
    )
    before, total = reference.shrink(X, 0.1, *shrinker, psd), 0
    for unit in np.eye(X.size).reshape(-1, *shape):
        move = (unit + reference.ttranspose(unit)) / 2 if psd else unit
        total += (
            np.vdot(unit, reference.shrink(X + 1e-6 * move, 0.1, *shrinker, psd) - before) / 1e-6
        )
    size = tfgd.datasets.degrees_of_freedom(shape, min(shape[:2]), psd=psd)
    found = NoisyTensor(tubes, X, 0.1, psd).shrunk(shrinker).divergence
    assert found == pytest.approx(total / size, rel=0.02)


@pytest.mark.parametrize(("m", "shape"), [(1, (1, 1, 1)), (31, (3, 7, 5)), (400, (6, 5, 4))])
@pytest.mark.parametrize("is_decomposed", [True, False])
def test_the_ridge_step(m, shape, is_decomposed, dtype, rng):
    operator = tfgd.DenseOperator(rng.standard_normal((m, *shape)).astype(dtype))
    scaled = ScaledOperator(operator, checked_options(operator, ["auto"], None, {}))
    y, roots, mean = rng.standard_normal(m), rng.uniform(1, 2, m), rng.standard_normal(shape)
    if is_decomposed:
        regress = Decomposition(scaled.rows(), roots).for_measurements(y)
    else:
        regress = KrylovSpace(
            scaled, roots, y, lambda tensor, weight: tensor / (1 + weight)
        ).regress
    for _ in range(3):
        regression, _ = regress(mean, lambda _: 0.7)
    A = scaled.rows().reshape(m, -1) * roots[:, None]
    residual, inverse = (
        roots * y - A @ mean.ravel(),
        np.linalg.inv(A.T @ A + 0.7 * np.eye(mean.size)),
    )
    move, tol = inverse @ A.T @ residual, 1e-9 if is_decomposed else 0.05
    assert_close(regression.move(0.7).ravel(), move, tol)
    assert regression.energies(0.7) == pytest.approx(
        (move @ move, np.sum((residual - A @ move) ** 2)), rel=tol
    )
    assert regression.freedom(0.7) == pytest.approx(np.trace(A @ inverse @ A.T), rel=2 * tol)
