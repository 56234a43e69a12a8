"""Each compiled kernel against the reference."""

import ctypes
import mmap
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.fft

import tfgd
from tfgd import _core, reference
from tfgd.algebra.entries import EntryPattern, WholePattern
from tfgd.algebra.factors import Factors
from tfgd.methods.scaled import ScaledStep
from tfgd.priors.low_rank.rules import RULES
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


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("n3", [1, 3])
def test_small_products_read_nothing_beyond_their_factors(n3, dtype):
    page, tubes = mmap.PAGESIZE, tubes_for(Tubing((n3,)), dtype)
    memory = np.frombuffer(mmap.mmap(-1, 2 * page), dtype)
    numbers = memory[: len(memory) // 2]
    numbers[:] = 1
    assert not ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + page), page, 0)
    for rows, inner, columns in np.ndindex(3, 4, 4):
        for flips in np.eye(3, 2, dtype=bool):
            sizes = (rows + 1, inner + 1), (inner + 1, columns + 1)
            a, b = (
                numbers[-n3 * size[0] * size[1] :].reshape(n3, *size[:: -1 if flip else 1])
                for size, flip in zip(sizes, flips, strict=True)
            )
            assert tubes.multiply(a, b, adjoint_a=flips[0], adjoint_b=flips[1]).max() > inner


@pytest.mark.parametrize("is_complex", [False, True])
def test_transforms_of_every_length(is_complex, dtype, rng):
    """257 is too large a prime for the core's own FFT."""
    for n in *range(1, 37), 49, 64, 120, 154, 251, 257, 502, 1024:
        parts = rng.standard_normal((5, 7, n, 2)).astype(dtype)
        parts[0, 1], parts[0, 2] = 0, 1e20 * parts[0, 2]  # neither may leak into another tube
        X = parts.view(np.result_type(dtype, "F"))[..., 0] if is_complex else parts[..., 0]
        tubing = Tubing.of(X.shape, is_complex=is_complex)
        tubes, count = tubes_for(tubing, dtype), n if is_complex else n // 2 + 1
        spectrum = tubes.forward(tubing.inward(X, dtype))
        found = np.concatenate(tubes.stacks(spectrum))[tubes.slice_of_frequency[:count]]
        limit = 20 * np.finfo(dtype).eps * np.abs(X).max(axis=2, keepdims=True)
        expected = np.fft.fft(X.astype(complex))[..., :count]
        assert (np.abs(found.transpose(1, 2, 0) - expected) <= limit * n**0.5).all()
        assert (np.abs(tubing.outward(tubes.inverse(spectrum)) - X) <= limit).all()


@pytest.mark.parametrize("kind", "fdFD")
def test_rearrangements(kind, rng):
    for shape in *SHAPES, (70, 75, 1), (1, 9, 5), (33, 130, 3), (9, 5, 67), (2, 3, 4099):
        X = (rng.standard_normal((*shape, 2)) @ [1, 1j if kind in "FD" else 0]).astype(kind)
        matrix, flipped = X.transpose(2, 0, 1).reshape(-1, shape[1]), X.swapaxes(0, 1).conj()
        assert np.array_equal(tfgd.unfold(X), matrix)
        assert np.array_equal(tfgd.fold(matrix, shape[2]), X)
        assert np.array_equal(tfgd.ttranspose(X, transform="dct"), flipped)
        assert np.array_equal(tfgd.ttranspose(X), flipped[..., -np.arange(shape[2])])
        for place in 0, X.size // 2, -1:
            bad = X.copy()
            bad.flat[place] = np.inf
            for call in tfgd.unfold, tfgd.ttranspose, lambda X: tfgd.fold(np.vstack(X), len(X)):
                with pytest.raises(ValueError, match=r"is \(?inf"):
                    call(bad)


@pytest.mark.parametrize("sizes", [(6, 1, 16), (13, 7, 37), (197, 389, 33)])
def test_products_in_tiles(sizes, dtype, rng):
    (rows, inner, columns), tubes = sizes, tubes_for(Tubing((3,)), dtype)
    a, b = rng.standard_normal((rows, inner, 3)), rng.standard_normal((inner, columns, 3))
    A, B, Ah, Bh = map(tubes.forward, (a, b, reference.ttranspose(a), reference.ttranspose(b)))
    expected = reference.tprod(a, b)
    assert_close(tubes.inverse(tubes.multiply(A, B)), expected)
    assert_close(tubes.inverse(tubes.multiply(Ah, B, adjoint_a=True)), expected)
    assert_close(tubes.inverse(tubes.multiply(A, Bh, adjoint_b=True)), expected)


@pytest.mark.parametrize("size", [(1, 1), (4, 16), (7, 30), (23, 131)])
def test_complex_rows(size, dtype, rng):
    kind = np.result_type(dtype, "F")
    A, x, y, weights = (
        rng.standard_normal((*shape, 2)).astype(dtype).view(kind)[..., 0]
        for shape in (size, size[1:], size[:1], size[:1])
    )
    operator, X = tfgd.DenseOperator(A[:, :, None, None]), x[:, None, None]
    A = A.astype(complex)
    assert_close(operator.forward(X), A @ x)
    assert_close(operator.adjoint(y).ravel(), y @ A.conj())
    residual, gradient = np.empty((1, len(y)), kind), np.zeros((1, len(x)), kind)
    _core.read_rows(A.astype(kind), 0, x[None], y[None], weights[None], residual, gradient, 2)
    expected = A @ x - y
    assert_close(residual[0], expected)
    assert_close(gradient[0], (weights.view(dtype) * expected.view(float)).view(complex) @ A.conj())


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
def test_weighted_gradients_of_many_right_hand_sides(sides, m, shape, dtype, rng):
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
@pytest.mark.parametrize("kind", [EntryPattern, WholePattern])
def test_entry_kernels(shape, kind, rng):
    n1, n2, n3 = shape
    L, R = rng.standard_normal((n1, 3, n3)), rng.standard_normal((n2, 3, n3))
    G = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
    G.flat[-1] = 1
    for transform, matrix in transforms(n3):
        flip = reference.ttranspose if matrix is None else lambda t: t.swapaxes(0, 1)
        tubes, positions = tubes_for(Tubing((n3,), transform), FLOAT64), np.flatnonzero(G)
        pattern = kind(shape, positions, tubes)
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
@pytest.mark.parametrize("last_column", [1, 0.03], ids=["plain", "damped"])
def test_scaled_step(shape, psd, last_column, dtype, rng):
    (n1, n2, n3), rank = shape, min(3, *shape[:2])
    lengths = np.append(np.ones(rank - 1), last_column)[:, None]
    L = rng.standard_normal((n1, rank, n3)) * lengths
    R = L if psd else rng.standard_normal((n2, rank, n3)) * lengths
    tubes = tubes_for(Tubing((n3,), "fft"), dtype)
    left = tubes.forward(L)
    start = Factors(tubes, left, left if psd else tubes.forward(R), np.full(tubes.n_slices, rank))
    stepper = ScaledStep(start, 0.4)
    before, A = stepper.tensor, rng.standard_normal((5, *shape)) / 5**0.5
    y = reference.forward(A, before) + 0.5 * rng.standard_normal(5)
    change = stepper.advance(reference.gradient(A, before, y)[1].astype(dtype))
    expected = reference.scaled_gd(A, y, rank, 0.4, 1, psd, init=(L, R))
    assert stepper.tensor.dtype == dtype
    assert_close(stepper.tensor, expected, 1e-3 if dtype == np.float32 else 1e-10)
    assert change == pytest.approx(np.linalg.norm(expected - before) / np.linalg.norm(before), 1e-2)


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
    iteration = _core.Iteration(RULES.compiled, tubes.kernel, start, m, bound, 0, 1e-16, 1, False)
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
