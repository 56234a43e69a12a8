import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tfgd
from tfgd import datasets, reference

from ..support import assert_close, error

PROBLEM = datasets.make_problem((9, 7, 4), 2, 500, rng=0)
MATRIX = PROBLEM.A.reshape(500, -1)


class Counting:
    """A user's own operator."""

    shape, calls = PROBLEM.X.shape, 0

    def forward(self, X):
        return reference.forward(PROBLEM.A, X)

    def adjoint(self, y):
        return reference.adjoint(PROBLEM.A, y)

    def gradient(self, X, y):
        self.calls += 1
        return reference.gradient(PROBLEM.A, X, y)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "wrap", [np.asarray, scipy.sparse.csc_matrix, aslinearoperator, pylops.MatrixMult]
)
def test_matrices_of_any_kind(wrap, order):
    A = wrap(np.array([row.ravel(order) for row in PROBLEM.A]))
    layout = {"shape": PROBLEM.X.shape, "order": order}
    assert tfgd.check_adjoint(A, **layout) < 1e-12
    assert error(tfgd.recover(A, PROBLEM.y, **layout), PROBLEM.X) < 1e-8


def test_a_users_own_operator():
    operator = Counting()
    assert error(tfgd.recover(operator, PROBLEM.y), PROBLEM.X) < 1e-8
    assert operator.calls > 0


def test_a_wrong_adjoint_is_found():
    wrong = LinearOperator(MATRIX.shape, MATRIX.__matmul__, lambda y: 1.01 * y @ MATRIX)
    with pytest.raises(ValueError, match="adjoint does not match"):
        tfgd.check_adjoint(wrong, shape=PROBLEM.X.shape)


def test_the_users_array_is_not_copied():
    assert np.shares_memory(tfgd.DenseOperator(PROBLEM.A)._rows, PROBLEM.A)


def test_symmetric_packing_of_column_major_rows(rng):
    A, X = (
        rng.standard_normal((6, 4, 4, 3)),
        datasets.low_rank_tensor((4, 4, 3), 2, psd=True, rng=0),
    )
    rows = np.array([row.ravel("F") for row in A])
    operator = tfgd.DenseOperator(rows, shape=X.shape, order="F", symmetric=True)
    assert_close(operator.forward(X), reference.forward(A, X))


@pytest.mark.parametrize("symmetric", [False, True])
def test_gaussian_operator_keeps_norms_and_follows_its_seed(symmetric, dtype):
    X = datasets.low_rank_tensor((6, 6, 4), 2, psd=True, rng=0)
    first, second, third = (
        tfgd.DenseOperator.gaussian(X.shape, 5000, symmetric=symmetric, dtype=dtype, rng=seed)
        for seed in (1, 1, 2)
    )
    assert np.linalg.norm(first.forward(X)) == pytest.approx(np.linalg.norm(X), 0.05)
    assert np.array_equal(first.forward(X), second.forward(X))
    assert not np.array_equal(first.forward(X), third.forward(X))


@pytest.mark.parametrize("shape", [(1, 1, 1), (13, 11, 5), (170, 4, 2)])
def test_random_transform_has_orthogonal_rows(shape, dtype, rng):
    size = int(np.prod(shape))
    operator = tfgd.RandomTransformOperator(shape, (size + 2) // 3, dtype=dtype, rng=0)
    y = rng.standard_normal(operator.m)
    assert_close(operator.forward(operator.adjoint(y)), size / operator.m * y)
    assert tfgd.check_adjoint(operator) < 1e-4


def test_recovery_through_a_random_transform():
    X = datasets.low_rank_tensor((60, 50, 6), 3, rng=0)
    operator = tfgd.RandomTransformOperator(X.shape, X.size // 3, rng=0)
    assert error(tfgd.recover(operator, operator.forward(X)), X) < 1e-8


def spoiled(row):
    A = PROBLEM.A.copy()
    A[row, 1, 2, 3] = np.inf
    return A


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tfgd.DenseOperator(spoiled(5)), r"A\[5, 1, 2, 3\] is inf"),
        (lambda: tfgd.DenseOperator(MATRIX), "with shape="),
        (lambda: tfgd.DenseOperator(MATRIX, shape=(2, 3, 4)), "24 entries; expected 252"),
        (lambda: tfgd.DenseOperator(PROBLEM.A, symmetric=True), "square"),
        (lambda: tfgd.DenseOperator(PROBLEM.A, dtype=int), "dtype is int64"),
        (lambda: tfgd.DenseOperator(PROBLEM.A * 1e100, dtype="f4"), "float32 can hold"),
        (lambda: tfgd.DenseOperator(PROBLEM.A).forward(PROBLEM.X.T), "X has shape"),
        (lambda: tfgd.DenseOperator(PROBLEM.A).adjoint(PROBLEM.y[1:]), "y has shape"),
        (lambda: tfgd.MaskOperator(np.zeros((2, 2, 2))), "no observed entries"),
        (lambda: tfgd.MaskOperator(np.full((2, 2, 2), 0.5)), "mask holds 0.5"),
        (lambda: tfgd.RandomTransformOperator((2, 2, 2), 9), "m is 9"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["auto", "fgd", "tnn", "irtnn"])
@pytest.mark.parametrize("row", [0, 7])
def test_a_bad_entry_is_named_before_any_iteration(method, row):
    with pytest.raises(ValueError, match=rf"A\[{row}, 1, 2, 3\] is inf"):
        tfgd.recover(spoiled(row), PROBLEM.y, 2, method=method, callback=pytest.fail)
