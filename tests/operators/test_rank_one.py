"""Operators that act on the factors."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import tfgd
from tfgd.datasets import low_rank_tensor

from ..support import assert_close, error


def complex_normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("kind", ["sketch", "phase", "two sides", "tubes"])
def test_the_tensor_is_never_formed(kind, rng, monkeypatch):
    shape = {"two sides": (20, 15, 1), "tubes": (10, 10, 3)}.get(kind, (20, 20, 1))
    X = low_rank_tensor(shape, 2, psd=kind != "two sides", rng=rng)
    a, b = rng.standard_normal((500, *shape[::2])), None
    if kind == "two sides":
        b = rng.standard_normal((500, *shape[1:]))
    if kind == "phase":
        a, u = complex_normal(rng, 140, 20), complex_normal(rng, 20)
        X = np.outer(u, u.conj())
    operator = tfgd.RankOneOperator(a, b)
    y = operator.forward(X).real
    for name in "_forward", "_adjoint":
        monkeypatch.setattr(tfgd.RankOneOperator, name, None)
    assert error(tfgd.recover(operator, y, psd=b is None), X) < 1e-8


@pytest.mark.parametrize("options", [{}, {"transform": "dct"}, {"loss": "huber"}])
def test_noisy_intensities(options, rng):
    a, u = complex_normal(rng, 300, 16), complex_normal(rng, 16)
    y = abs(a.conj() @ u) ** 2 + 2 * rng.standard_normal(300)
    result = tfgd.recover(tfgd.RankOneOperator(a), y, psd=True, **options)
    assert error(result, np.outer(u, u.conj())) < 0.02
    assert result.noise_level == pytest.approx(2, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_hermitian_rows_without_their_matrix(seed):
    rng = np.random.default_rng(seed)
    a, u = complex_normal(rng, 128, 16), complex_normal(rng, 16)
    rows, X = (a.conj()[:, :, None] * a[:, None]).reshape(128, -1), np.outer(u, u.conj())
    result = tfgd.recover(aslinearoperator(rows), rows @ X.ravel(), shape=X.shape, psd=True)
    assert error(result, X) < 1e-8


def test_every_operator_has_the_members(rng):
    A, L, R = (rng.standard_normal(shape) for shape in [(6, 4, 3), (4, 2), (3, 2)])
    operator, y = tfgd.DenseOperator(A), rng.standard_normal(6)
    assert_close(operator.forward_factors(L, R), operator.forward(L @ R.T))
    assert_close(operator.adjoint_times(y, L, True), operator.adjoint(y).T @ L)
    with pytest.raises(ValueError, match=r"R has shape \(4, 2\); this operator expected \(3, 2\)"):
        operator.forward_factors(L, L)


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([1, 2], None, r"a has shape \(2,\); expected \(m, n\)"),
        ([[1, 2]], [[1], [2]], r"b has shape \(2, 1\); expected \(1, n2\)"),
        ([[1, 2]], [[1, np.nan]], r"b\[0, 1\] is nan"),
    ],
)
def test_bad_vectors(a, b, message):
    with pytest.raises(ValueError, match=message):
        tfgd.RankOneOperator(a, b)
