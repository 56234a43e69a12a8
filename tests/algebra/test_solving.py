import numpy as np
import pytest
from hypothesis import given

import tfgd
from tfgd.algebra import slicewise

from ..support import assert_close
from .test_algebra import cases, sandwich


def draw(rng, shape, kind):
    parts = rng.standard_normal((*shape, 2))
    return (parts @ [1, 1j] if np.dtype(kind).kind == "c" else parts[..., 0]).astype(kind)


@given(cases(square=True))
def test_solve_undoes_the_product(case):
    A, how = case
    X = A[::-1].copy()
    assert_close(tfgd.tsolve(A, tfgd.tprod(A, X, **how), **how), X, 1e-9)
    assert_close(tfgd.tlstsq(A, tfgd.tprod(A, X, **how), **how), X, 1e-9)


@pytest.mark.parametrize("kind", "fdFD")
@pytest.mark.parametrize(
    ("n1", "rank", "n2", "tubes"),
    [(9, 4, 4, (5,)), (3, 3, 8, (4,)), (7, 2, 6, (2, 3)), (1, 1, 1, (1,)), (40, 5, 30, (2,))],
)
def test_least_squares_are_those_of_bcirc(n1, rank, n2, tubes, kind, rng):
    A = tfgd.tprod(draw(rng, (n1, rank, *tubes), kind), draw(rng, (rank, n2, *tubes), kind))
    B, before = draw(rng, (n1, 2, *tubes), kind), A.copy()
    tol = 2e-3 if kind in "fF" else 1e-10
    inverse = np.linalg.pinv(tfgd.bcirc(A).astype(complex), rtol=1e-6)
    assert_close(tfgd.bcirc(tfgd.tpinv(A)), inverse, tol)
    assert_close(tfgd.unfold(found := tfgd.tlstsq(A, B)), inverse @ tfgd.unfold(B), tol)
    assert found.dtype == kind
    assert np.array_equal(A, before)


def test_the_tolerance_is_relative_to_all_slices():
    X = np.fft.irfft([1, 1e-5], 2)[None, None]
    assert_close(np.fft.rfft(tfgd.tpinv(X))[0, 0], [1, 1e5], 1e-9)
    assert_close(np.fft.rfft(tfgd.tpinv(X, 1e-3))[0, 0], [1, 0], 1e-9)
    assert not tfgd.tpinv(0 * X).any()


@pytest.mark.parametrize("shape", [(2, 2, 1), (6, 6, 40), (50, 50, 3)])
def test_a_singular_system_is_refused_even_if_it_has_solutions(shape, dtype, rng):
    A = rng.standard_normal(shape).astype(dtype)
    A[:, 1] = 3 * A[:, 0]
    for call in lambda: tfgd.tsolve(A, A[:, :1]), lambda: tfgd.tinv(A), lambda: tfgd.tinv(0 * A):
        with pytest.raises(np.linalg.LinAlgError, match="is singular"):
            call()


@pytest.mark.parametrize("power", [-0.9, 0.9])
def test_any_scale(power, dtype, rng):
    X, scale = rng.standard_normal((5, 5, 12)).astype(dtype), np.finfo(dtype).max ** power
    assert_close(tfgd.tinv(scale * X) * scale, tfgd.tinv(X), 1e-4)
    Z = X[1:] + 1j * X[:-1]
    assert_close(tfgd.tpinv(scale * Z, axis=0) * scale, tfgd.tpinv(Z, axis=0), 1e-4)
    assert_close(tfgd.tsolve(scale * X, X) * scale, tfgd.tidentity(5, 12), 1e-4)
    assert_close(tfgd.tlstsq(X, scale * X) / scale, tfgd.tidentity(5, 12), 1e-4)
    assert_close(sandwich(*tfgd.tsvd(scale * X)) / scale, X)
    assert_close(tfgd.tprod(scale * X, X) / scale, tfgd.tprod(X, X))
    assert tfgd.spectral_norm(scale * X) / scale == pytest.approx(tfgd.spectral_norm(X), 1e-5)
    assert tfgd.is_symmetric(scale * (X + tfgd.ttranspose(X)))
    assert not tfgd.is_symmetric(scale * X)
    assert not tfgd.is_orthogonal(scale * X)


@pytest.mark.parametrize("kind", "fD")
def test_randomized_svd(kind, rng):
    falling = draw(rng, (90, 70, 4), kind) * 0.8 ** np.arange(70, dtype="f")[:, None]
    X = tfgd.tprod(falling, draw(rng, (70, 80, 4), kind))
    U, S, V = tfgd.tsvd(X, 6, method="randomized")
    assert (U.shape, S.shape, V.shape, U.dtype) == ((90, 6, 4), (6, 6, 4), (80, 6, 4), kind)
    assert_close(tfgd.tprod(tfgd.ttranspose(U), U), tfgd.tidentity(6, 4))
    best = np.linalg.norm(sandwich(*tfgd.tsvd(X, 6)) - X)
    assert np.linalg.norm(sandwich(U, S, V) - X) < 1.001 * best
    assert np.array_equal(U, tfgd.tsvd(X, 6, method="randomized")[0])


@pytest.mark.parametrize("transform", ["fft", "dct", np.eye(3), np.eye(30)])
@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, np.inf)])
def test_a_value_that_is_not_finite_is_found(bad, transform):
    good = np.ones((4, 4, 200 if isinstance(transform, str) else len(transform)))
    X = good.astype(type(bad))
    X[3, 2, 1] = bad
    for function in tfgd.tprod, tfgd.tsolve, tfgd.tlstsq:
        with pytest.raises(ValueError, match=r"B\[3, 2, 1\] is"):
            function(good, X, transform=transform)
    for function in tfgd.tsvd, tfgd.ttranspose, tfgd.unfold, tfgd.is_f_diagonal:
        with pytest.raises(ValueError, match=r"X\[3, 2, 1\] is"):
            function(X)


ONES = np.ones((2, 3, 4))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: tfgd.tsolve(ONES, ONES), ValueError, "square"),
        (lambda: tfgd.tlstsq(ONES, ONES[:1]), ValueError, r"B has shape \(1, 3, 4\); expected 2"),
        (lambda: tfgd.tpinv(ONES, -1), ValueError, "tol is -1"),
        (lambda: tfgd.tsvd(ONES, method="fast"), ValueError, "method is 'fast'"),
        (lambda: tfgd.tsvd(ONES, method="randomized"), ValueError, "rank is None"),
        (lambda: tfgd.tsvd(ONES * 1e308), ValueError, "whose transform fits float64"),
        (lambda: tfgd.tinv([[[1e-320]]]), OverflowError, "does not fit float64"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize("kind", "fdFD")
@pytest.mark.parametrize("shape", [(7, 5, 4), (3, 6, 5), (1, 1, 1)])
@pytest.mark.parametrize("full_matrices", [False, True])
def test_an_svd_that_fails_is_made_another_way(full_matrices, shape, kind, monkeypatch, rng):
    """Which slices LAPACK fails on depends on the processor."""
    A = draw(rng, shape, kind)
    wanted, rank = tfgd.tsvd(A, full_matrices=full_matrices), tfgd.tubal_rank(A)

    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(slicewise, "_run", fail)
    U, S, V = found = tfgd.tsvd(A, full_matrices=full_matrices)
    assert [(each.shape, each.dtype) for each in found] == [(w.shape, w.dtype) for w in wanted]
    assert_close(S, wanted[1], 1e-4)
    assert_close(tfgd.tprod(tfgd.tprod(U, S), tfgd.ttranspose(V)), A, 1e-4)
    assert tfgd.tubal_rank(A) == rank
