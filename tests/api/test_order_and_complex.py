"""Tensors of any order, and complex ones."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import tfgd
from tfgd import datasets, reference

from ..support import assert_close, error

TUBES = [(1,), (2,), (5,), (14,), (3, 4), (1, 7), (4, 6), (2, 3, 2)]


def draw(rng, shape, dtype):
    parts = rng.standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


def low_rank(rng, shape, rank, dtype):
    n1, n2, *tube = shape
    return reference.tprod(draw(rng, (n1, rank, *tube), dtype), draw(rng, (rank, n2, *tube), dtype))


def with_gaps(rng, X, share):
    return np.where(rng.random(X.shape) < share, X, np.nan).astype(X.dtype)


@pytest.mark.parametrize("kind", "fdFD")
@pytest.mark.parametrize("tube", TUBES)
def test_product_and_transpose(every_kernel, rng, tube, kind):
    A, B = draw(rng, (5, 3, *tube), kind), draw(rng, (3, 7, *tube), kind)
    product = tfgd.tprod(A, B)
    assert product.dtype == kind
    assert_close(product, reference.tprod(A, B))
    assert_close(tfgd.ttranspose(A), reference.ttranspose(A))


@pytest.mark.parametrize("transform", ["fft", "dct"])
@pytest.mark.parametrize("kind", "dD")
@pytest.mark.parametrize("tube", [*TUBES, (13, 14)])
def test_decompositions(rng, tube, kind, transform):
    how = {"transform": transform}
    X = tfgd.tprod(draw(rng, (6, 2, *tube), kind), draw(rng, (2, 4, *tube), kind), **how)
    U, S, V = tfgd.tsvd(X, **how)
    assert_close(tfgd.tprod(tfgd.tprod(U, S, **how), tfgd.ttranspose(V, **how), **how), X)
    assert_close(tfgd.tprod(*tfgd.tqr(X, **how), **how), X)
    assert tfgd.tubal_rank(X, **how) == 2
    assert tfgd.is_orthogonal(U, **how)
    assert tfgd.is_f_diagonal(S)
    gram = tfgd.tprod(X, tfgd.ttranspose(X, **how), **how)
    assert tfgd.is_psd(gram, **how)
    F = tfgd.psd_factor(gram, **how)
    assert_close(tfgd.tprod(F, tfgd.ttranspose(F, **how), **how), gram)
    identity = tfgd.tidentity(6, tube, dtype=kind, **how)
    assert_close(
        tfgd.tprod(tfgd.tinv(gram + identity, **how), gram + identity, **how), identity, 1e-9
    )


@pytest.mark.parametrize("kind", "fdFD")
@pytest.mark.parametrize("tube", [(1,), (5,), (3, 2)])
def test_dense_gradient(every_kernel, rng, tube, kind):
    A, X, y = (
        draw(rng, (37, 5, 3, *tube), kind),
        draw(rng, (5, 3, *tube), kind),
        draw(rng, (37,), kind),
    )
    operator = tfgd.DenseOperator(A)
    residual, gradient = operator.gradient(X, y)
    assert_close(operator.forward(X), reference.forward(A, X))
    assert_close(operator.adjoint(y), reference.adjoint(A, y))
    assert_close(residual, reference.forward(A, X) - y)
    assert_close(gradient, reference.adjoint(A, residual))


@pytest.mark.parametrize("method", ["auto", "fgd", "tctf", "irtnn"])
@pytest.mark.parametrize(
    ("shape", "kind"), [((22, 19, 3, 4), "d"), ((22, 19, 5), "D"), ((22, 19, 2, 3), "D")]
)
def test_exact_completion(rng, shape, kind, method):
    X = low_rank(rng, shape, 2, kind)
    limits = {} if method == "auto" else {"rank": 2, "tol": 1e-10, "max_iter": 5000}
    result = tfgd.complete(with_gaps(rng, X, 0.6), method=method, **limits)
    assert error(result, X) < 1e-6
    assert result.rank == 2


@pytest.mark.parametrize("method", ["auto", "fgd", "tnn"])
@pytest.mark.parametrize(
    ("shape", "kinds"),
    [((9, 8, 2, 3), "dd"), ((9, 8, 3), "DD"), ((9, 8, 3), "dD"), ((9, 8, 2, 2), "DD")],
)
def test_exact_recovery(rng, shape, kinds, method):
    X = low_rank(rng, shape, 1, kinds[1])
    A = draw(rng, (6 * datasets.degrees_of_freedom(shape, 1), *shape), kinds[0])
    limits = {} if method == "auto" else {"tol": 1e-10, "max_iter": 5000}
    result = tfgd.recover(
        A, reference.forward(A, X), None if method == "tnn" else 1, method=method, **limits
    )
    assert error(result, X) < (1e-5 if method == "tnn" else 1e-6)


def test_hermitian_recovery(rng):
    F = draw(rng, (9, 2, 3), "D")
    X, A = tfgd.tprod(F, tfgd.ttranspose(F)), draw(rng, (400, 9, 9, 3), "D")
    assert error(tfgd.recover(A, reference.forward(A, X), psd=True), X) < 1e-6


def test_single_precision_stays(rng):
    X = low_rank(rng, (20, 18, 3), 2, "F").astype("F")
    A = draw(rng, (900, *X.shape), "F")
    for result in tfgd.complete(with_gaps(rng, X, 0.7)), tfgd.recover(A, reference.forward(A, X)):
        assert result.tensor.dtype == np.complex64
        assert error(result, X) < 1e-4


@pytest.mark.parametrize("kind", "dD")
def test_tubes_on_any_axes_survive_a_file(rng, kind, tmp_path):
    X = low_rank(rng, (22, 19, 3, 4), 2, kind).transpose(3, 0, 2, 1)
    result = tfgd.complete(with_gaps(rng, X, 0.6), axis=(2, 0), checkpoint=tmp_path / "state")
    assert error(result, X) < 1e-6
    result.save(tmp_path / "result")
    for name in "result", "state":
        loaded = tfgd.load_result(tmp_path / name)
        assert loaded.axis == (2, 0)
        assert_close(loaded.tensor, result.tensor)
        assert_close(loaded.predict([0, 3], 5, [1, 2], -1), X[[0, 3], 5, [1, 2], -1], 1e-6)


def test_sparse_entries_of_order_four(rng):
    X = low_rank(rng, (30, 28, 2, 3), 1, "D")
    assert error(tfgd.complete(scipy.sparse.coo_array(X * (rng.random(X.shape) < 0.4))), X) < 1e-6


@pytest.mark.parametrize("prior", ["auto", "smooth", "groups"])
@pytest.mark.parametrize(("shape", "kind"), [((24, 26, 3, 9), "f"), ((40, 44), "F")])
def test_smooth_fields(rng, shape, kind, prior):
    radius = np.sqrt(sum((axis - 3.0) ** 2 for axis in np.indices(shape)))
    X = np.exp(0.3j * radius)
    X = (X if kind == "F" else X.real).astype(kind)
    result = tfgd.complete(with_gaps(rng, X, 0.4), prior=prior)
    assert result.tensor.dtype == kind
    assert error(result, X) < 0.05
    assert np.broadcast_to(result.expected_error, shape).dtype == np.float32


def test_series_with_periods(rng):
    t = np.arange(6000)
    clean = (
        np.sin(2 * np.pi * t / 48)
        + 0.7 * np.cos(2 * np.pi * t / 336 + 1)
        + 0.3 * np.sin(np.pi * t / 12)
    )
    data = clean + 0.05 * rng.standard_normal(len(t))
    for start in rng.choice(len(t) - 40, 25):
        data[start : start + 40] = np.nan
    result = tfgd.complete(data)
    assert np.std((result.tensor - clean)[np.isnan(data)]) < 0.03
    assert result.predict(17) == result.tensor[17]


def test_multi_coil_mri(rng):
    X = low_rank(rng, (24, 20, 6), 1, "D")
    operator = tfgd.FourierOperator(rng.random(X.shape) < 0.3, coils=draw(rng, (3, 24, 20), "D"))
    assert error(tfgd.recover(operator, operator.forward(X)), X) < 1e-6


def test_bounds_need_real_values(rng):
    with pytest.raises(ValueError, match=r"bounds is .* complex"):
        tfgd.complete(with_gaps(rng, draw(rng, (5, 5), "D"), 0.8), bounds=(0, 1))


def test_a_stored_operator_of_format_2_opens():
    operator = tfgd.load_operator(Path(__file__).parents[1] / "formats" / "operator-2.tfgd")
    rows = np.arange(48).reshape(2, 24) * (1 + 2j)
    assert (operator.shape, operator.dtype) == ((2, 3, 2, 2), np.complex64)
    assert_close(operator.forward(np.ones(operator.shape)), rows.sum(axis=1))
