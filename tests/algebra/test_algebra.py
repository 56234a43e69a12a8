import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tfgd
from tfgd import reference

from ..support import assert_close, orthogonal_matrix

sizes = st.integers(1, 7)


@st.composite
def cases(draw, square=False):
    """(X, keywords for its transform and axis)."""
    n1, n3, axis = draw(sizes), draw(sizes), draw(st.integers(0, 2))
    X = np.random.default_rng(draw(sizes)).standard_normal((n1, n1 if square else draw(sizes), n3))
    transform = draw(st.sampled_from(["fft", "dct", orthogonal_matrix(n3)]))
    return np.moveaxis(X, 2, axis), {"transform": transform, "axis": axis}


def sandwich(U, S, V, **how):
    return tfgd.tprod(tfgd.tprod(U, S, **how), tfgd.ttranspose(V, **how), **how)


@given(sizes, sizes, sizes, sizes)
def test_product_is_its_definition(n1, n2, q, n3):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((n1, n2, n3)), rng.standard_normal((n2, q, n3))
    expected = reference.tprod_bcirc(a, b)
    assert_close(reference.tprod(a, b), expected)
    assert_close(tfgd.tprod(a, b), expected)
    assert_close(tfgd.fold(tfgd.bcirc(a) @ tfgd.unfold(b), n3), expected)
    assert np.array_equal(tfgd.bcirc(tfgd.ttranspose(a)), tfgd.bcirc(a).T)


@given(cases(), st.booleans())
def test_svd_and_qr(case, full):
    X, how = case
    U, S, V = tfgd.tsvd(X, full_matrices=full, **how)
    assert_close(sandwich(U, S, V, **how), X)
    assert tfgd.is_f_diagonal(S, axis=how["axis"])
    Q, R = tfgd.tqr(X, full_matrices=full, **how)
    assert_close(tfgd.tprod(Q, R, **how), X)
    assert not np.tril(np.moveaxis(R, how["axis"], 0), -1).any()
    assert not full or all(tfgd.is_orthogonal(factor, **how) for factor in (U, V, Q))


@given(cases(square=True))
def test_inverse_and_identity(case):
    X, how = case
    n3 = X.shape[how["axis"]]
    identity = tfgd.tidentity(X.shape[how["axis"] - 1], n3, **how)
    assert_close(tfgd.tprod(X, identity, **how), X)
    assert_close(tfgd.tprod(tfgd.tinv(X, **how), X, **how), identity, 1e-9)


@given(cases())
def test_psd_tensors(case):
    F, how = case
    X = tfgd.tprod(F, tfgd.ttranspose(F, **how), **how)
    assert tfgd.is_symmetric(X, **how)
    assert tfgd.is_psd(X, **how)
    assert not tfgd.is_psd(-X, **how)
    assert tfgd.tubal_rank(X, **how) == tfgd.tubal_rank(F, **how)
    U, S = tfgd.teigh(-X, **how)
    assert_close(sandwich(U, S, U, **how), -X)
    factor, basis = tfgd.psd_factor(X, **how), tfgd.column_space(X, **how)
    assert_close(tfgd.tprod(factor, tfgd.ttranspose(factor, **how), **how), X)
    projector = tfgd.tprod(basis, tfgd.ttranspose(basis, **how), **how)
    assert_close(tfgd.tprod(projector, X, **how), X)


@given(sizes, sizes, sizes)
def test_norms_are_those_of_bcirc(n1, n2, n3):
    X = np.random.default_rng(0).standard_normal((n1, n2, n3))
    u, values, vh = np.linalg.svd(tfgd.bcirc(X), full_matrices=False)
    assert tfgd.spectral_norm(X) == pytest.approx(values[0])
    assert tfgd.nuclear_norm(X) == pytest.approx(values.sum() / n3)
    assert tfgd.condition_number(X) == pytest.approx(values[0] / values[-1])
    assert_close(np.linalg.svdvals(tfgd.bdiag(np.fft.fft(X))), values)
    assert_close(tfgd.singular_values(X), np.linalg.svdvals(np.fft.fft(X).transpose(2, 0, 1)))
    tau = values[0] / 2
    assert_close(tfgd.bcirc(tfgd.prox_tnn(X, tau)), (u * np.maximum(values - tau, 0)) @ vh)


def test_low_rank_tensors(dtype):
    X = tfgd.datasets.low_rank_tensor((9, 12, 6), 3, rng=0).astype(dtype)
    assert tfgd.tubal_rank(X) == 3
    assert tfgd.condition_number(X) < 100
    assert tfgd.column_space(X).shape == (9, 3, 6)
    assert_close(sandwich(*tfgd.tsvd(X, 3)), X)
    assert {part.dtype for part in (*tfgd.tsvd(X), *tfgd.tqr(X), tfgd.prox_tnn(X, 1))} == {dtype}
    assert not any(f(X) for f in (tfgd.is_symmetric, tfgd.is_orthogonal, tfgd.is_f_diagonal))


@pytest.mark.parametrize("size", [1e-12, 1e-7, 1e-6, 1e-5, 1])
def test_predicates_near_their_tolerance(size, rng):
    X = rng.standard_normal((6, 6, 5))
    P = X + tfgd.ttranspose(X) + size * rng.standard_normal(X.shape)
    S = np.fft.fft(P).T
    gap = np.abs(S - S.conj().mT).max() / max(np.abs(S.real).max(), np.abs(S.imag).max())
    assert tfgd.is_symmetric(P, 1e-6) == (gap <= 1e-6)
    Q = tfgd.tqr(X)[0] + size * X
    assert tfgd.is_orthogonal(Q, 1e-6) == (np.abs(tfgd.singular_values(Q) - 1).max() <= 1e-6)


def test_zero_tensor():
    zero = np.zeros((3, 3, 4))
    assert tfgd.tubal_rank(zero) == 0
    assert tfgd.condition_number(zero) == np.inf
    assert tfgd.column_space(zero).shape == (3, 0, 4)
    assert tfgd.is_psd(zero)
    assert not tfgd.psd_factor(zero).any()


ONES = np.ones((2, 3, 4))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: tfgd.tprod(ONES, ONES), ValueError, r"B has shape \(2, 3, 4\); expected 3 rows"),
        (lambda: tfgd.tprod(ONES[0], ONES), ValueError, "A has shape.*three axes"),
        (lambda: tfgd.tprod(ONES.astype(str), ONES), TypeError, "A has dtype <U"),
        (lambda: tfgd.tsvd(ONES * np.nan), ValueError, r"X\[0, 0, 0\] is nan"),
        (lambda: tfgd.tsvd(ONES[:0]), ValueError, "X is empty"),
        (lambda: tfgd.tsvd(ONES, 3), ValueError, "rank is 3"),
        (lambda: tfgd.tsvd(ONES, axis=3), ValueError, "axis is 3"),
        (lambda: tfgd.tsvd(ONES, transform="haar"), ValueError, "transform is 'haar'"),
        (lambda: tfgd.tsvd(ONES, transform=np.ones((4, 4))), ValueError, "orthogonal"),
        (lambda: tfgd.tinv(ONES), ValueError, "square"),
        (lambda: tfgd.tinv(ONES[:, :2]), np.linalg.LinAlgError, "singular"),
        (lambda: tfgd.teigh(np.arange(8).reshape(2, 2, 2)), ValueError, "symmetric"),
        (lambda: tfgd.psd_factor(-ONES[:, :2]), ValueError, "T-PSD"),
        (lambda: tfgd.prox_tnn(ONES, -1), ValueError, "tau is -1"),
        (lambda: tfgd.fold(ONES[0], 4), ValueError, "matrix has shape"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
