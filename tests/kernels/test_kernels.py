"""Each compiled kernel against the reference."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft

import tfgd
from tfgd import _core, reference
from tfgd.algebra.entries import EntryPattern
from tfgd.run.start import spectral_factors
from tfgd.tubes.spectra import dct_all, tubes_for
from tfgd.tubes.tubing import Tubing

from ..support import assert_close, orthogonal_matrix

pytestmark = pytest.mark.usefixtures("every_kernel")
FLOAT64 = np.dtype(np.float64)
SHAPES = [(1, 1, 1), (4, 4, 2), (3, 7, 5), (6, 1, 4), (37, 41, 13)]
SQUARES = [(1, 1, 1), (4, 4, 2), (5, 5, 1), (3, 3, 6), (43, 43, 7)]


def transforms(n3):
    """(as the library takes it, as the reference does)."""
    matrix = orthogonal_matrix(n3)
    return [
        ("fft", None),
        ("dct", scipy.fft.dct(np.eye(n3), axis=0, norm="ortho")),
        (matrix, matrix),
    ]


@pytest.mark.parametrize(
    "sizes",
    [(1, 1, 1, 1), (2, 3, 1, 2), (1, 5, 4, 7), (7, 1, 3, 8), (3, 2, 2, 211), (67, 19, 130, 12)],
)
def test_tprod(sizes, dtype, rng):
    n1, n2, q, n3 = sizes
    a, b = rng.standard_normal((n1, n2, n3)), rng.standard_normal((n2, q, n3))
    for transform, matrix in transforms(n3):
        found = tfgd.tprod(a.astype(dtype), b.astype(dtype), transform=transform)
        assert found.dtype == dtype
        assert_close(found, reference.tprod(a, b, matrix))


@pytest.mark.parametrize("shape", [*SHAPES, (64, 60, 4)])
def test_slice_products_with_adjoints(shape, dtype, rng):
    n1, n2, n3 = shape
    tubes = tubes_for(Tubing((n3,), "fft"), dtype)
    a, tall, wide = (rng.standard_normal((*size, n3)) for size in [(n1, n2), (n1, 9), (9, n2)])
    first = tubes.multiply(tubes.forward(a), tubes.forward(tall), adjoint_a=True)
    assert_close(tubes.inverse(first), reference.tprod(reference.ttranspose(a), tall))
    second = tubes.multiply(tubes.forward(a), tubes.forward(wide), adjoint_b=True)
    assert_close(tubes.inverse(second), reference.tprod(a, reference.ttranspose(wide)))


@pytest.mark.parametrize("shape", [*SHAPES, (2, 173, 3), (200, 3, 162)])
def test_dct_on_all_axes(shape, dtype, rng):
    x = rng.standard_normal(shape).astype(dtype)
    assert_close(dct_all(x), scipy.fft.dctn(x, norm="ortho"))
    assert_close(dct_all(x, inverse=True), scipy.fft.idctn(x, norm="ortho"))


@pytest.mark.parametrize("m", [1, 4, 23])
@pytest.mark.parametrize(
    ("shape", "symmetric"), [(s, False) for s in SHAPES] + [(s, True) for s in SQUARES]
)
def test_dense_operator(shape, symmetric, m, dtype, rng):
    A, X, y = rng.standard_normal((m, *shape)), rng.standard_normal(shape), rng.standard_normal(m)
    operator = tfgd.DenseOperator(A, symmetric=symmetric, dtype=dtype)
    if symmetric:
        A = np.array([(row + reference.ttranspose(row)) / 2 for row in A])
    for found, expected in zip(operator.gradient(X, y), reference.gradient(A, X, y), strict=True):
        assert found.dtype == dtype
        assert_close(found, expected)
    assert_close(operator.forward(X), reference.forward(A, X))
    assert_close(operator.adjoint(y), reference.adjoint(A, y))
    assert_close(operator._row_energy().astype(dtype), (A**2).sum(axis=(1, 2, 3)))


@pytest.mark.parametrize("sides", [1, 2, 3, 5, 16, 19, 65])
@pytest.mark.parametrize(("m", "shape"), [(1, (1, 1, 1)), (7, (2, 3, 5)), (59, (19, 17, 7))])
def test_weighted_gradients_of_many_sides(sides, m, shape, dtype, rng):
    A, Xs = (rng.standard_normal((count, *shape)).astype(dtype) for count in (m, sides))
    y, weights = rng.random((2, sides, m)).astype(dtype)
    residuals, gradients = tfgd.DenseOperator(A)._gradients(Xs, y, weights)
    expected = np.array([reference.forward(A, X) for X in Xs]) - y
    assert_close(residuals, expected)
    assert_close(gradients, np.array([reference.adjoint(A, r) for r in weights * expected]))


@pytest.mark.parametrize("shape", SHAPES)
def test_mask_operator(shape, dtype, rng):
    mask, X = rng.random(shape) < 0.7, rng.standard_normal(shape)
    mask.flat[0] = True
    y = rng.standard_normal(mask.sum())
    residual, gradient = tfgd.MaskOperator(mask, dtype=dtype).gradient(X, y)
    expected = np.zeros(shape)
    expected[mask] = X[mask] - y
    assert_close(residual, X[mask] - y)
    assert_close(gradient, expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_entry_kernels(shape, rng):
    n1, n2, n3 = shape
    L, R = rng.standard_normal((n1, 3, n3)), rng.standard_normal((n2, 3, n3))
    G = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
    G.flat[-1] = 1
    for transform, matrix in transforms(n3):
        flip = reference.ttranspose if matrix is None else lambda t: t.swapaxes(0, 1)
        tubes, positions = tubes_for(Tubing((n3,), transform), FLOAT64), np.flatnonzero(G)
        pattern = EntryPattern(shape, positions, tubes)
        positions = positions[pattern.order]
        left, right, values = tubes.forward(L), tubes.forward(R), G.take(positions)
        assert_close(
            pattern.values(left, right), reference.tprod(L, flip(R), matrix).take(positions)
        )
        assert_close(tubes.inverse(pattern.times(values, right)), reference.tprod(G, R, matrix))
        found = tubes.inverse(pattern.adjoint_times(values, left))
        assert_close(found, reference.tprod(flip(G), L, matrix))


@pytest.mark.parametrize(
    ("shape", "psd"), [(s, False) for s in SHAPES] + [(s, True) for s in SQUARES]
)
def test_fgd_step(shape, psd, dtype, rng):
    (n1, n2, n3), step = shape, 1e-3
    A, y = rng.standard_normal((5, *shape)) / n1, rng.standard_normal(5)
    L = rng.standard_normal((n1, 3, n3))
    R = L if psd else rng.standard_normal((n2, 3, n3))
    tubes = tubes_for(Tubing((n3,), "fft"), dtype)
    stepper = _core.FgdStep(
        tubes.kernel, tubes.forward(L), None if psd else tubes.forward(R), step, 0.5
    )
    before = stepper.tensor.copy()
    change = stepper.advance(reference.gradient(A, before, y)[1].astype(dtype))
    expected = reference.fgd(A, y, 3, step, 1, psd, init=(L, R))
    assert_close(stepper.tensor, expected)
    assert change == pytest.approx(np.linalg.norm(expected - before) / np.linalg.norm(before), 1e-3)


@pytest.mark.parametrize(
    ("shape", "psd"), [(s, False) for s in SHAPES] + [(s, True) for s in SQUARES]
)
@pytest.mark.parametrize("review", ["none", "adds", "drops"])
def test_iteration(shape, psd, review, rng):
    (n1, n2, n3), m = shape, 10**6
    tubes, full = tubes_for(Tubing((n3,)), FLOAT64), min(n1, n2)
    rank = min(2, full)
    U, _, V = tfgd.tsvd(rng.standard_normal(shape), full_matrices=False)
    V = U if psd else V

    def with_values(*values):
        sizes = np.append(values, np.zeros(full))[:full, None]
        return reference.tprod(U * sizes, reference.ttranspose(V))

    X = with_values(1, 1e-6 if review == "drops" else 0.5)
    G = 1e-5 * rng.standard_normal(shape) - with_values(0.1, 0, 0.3 * (review == "adds"))
    G = (G + reference.ttranspose(G)) / 2 if psd else G
    energy, bound = 0.2, min(rank + 1, full)
    start = spectral_factors(tubes, X, rank, psd)
    iteration = _core.Iteration(tubes.kernel, start, m, bound, 0, 1e-16, 1, False, None)
    misfit = SimpleNamespace(value=energy / 2, energy=energy, spread=energy)
    iteration.observe(SimpleNamespace(misfit=misfit, gradient=G))
    _core.plan([iteration])
    assert_close(iteration.tensor, reference.iteration(X, rank, G, energy, m, bound, psd), 1e-5)
    if full > 2:
        assert set(iteration.trial()[2]) == {rank + (review == "adds") - (review == "drops")}


def test_a_batch_gives_what_its_problems_give_alone(rng):
    A = rng.standard_normal((300, 7, 6, 3))
    truths = [tfgd.datasets.low_rank_tensor((7, 6, 3), rank, rng=rng) for rank in (1, 2, 3, 1, 2)]
    results = tfgd.recover(A, np.column_stack([reference.forward(A, X) for X in truths]))
    for result, X in zip(results, truths, strict=True):
        assert_close(result.tensor, X, 1e-8)


def test_fgd_step_allocates_nothing(rng):
    tubes = tubes_for(Tubing((5,), "fft"), FLOAT64)
    stepper = _core.FgdStep(tubes.kernel, rng.standard_normal((5, 60, 4)), None, 1e-6, 0)
    gradient = rng.standard_normal((60, 60, 5))
    tracemalloc.start()
    for _ in range(10):
        stepper.advance(gradient)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000


def test_same_input_gives_the_same_bits():
    problem = tfgd.datasets.make_problem((16, 16, 5), 2, noise=0.1, rng=0)
    first, second = (tfgd.recover(problem.A, problem.y).tensor for _ in range(2))
    assert np.array_equal(first, second)
