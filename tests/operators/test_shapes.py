"""Operators as imaging users have them: few axes, and measurements with axes of their own."""

import dask.array
import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import tfgd
from tfgd.operators.convert import as_operator
from tfgd.operators.parts import in_parts

from ..support import assert_close

ROWS = np.random.default_rng(0).standard_normal((6, 4, 5))
MATRIX, X = ROWS.reshape(6, 20), ROWS[0]


class Halving(tfgd.Operator):
    """Every other row of a picture. It insists on its own shapes."""

    shape, m, reads = (4, 5), 10, 0

    def forward(self, X):
        assert X.shape == self.shape
        self.reads += 1
        return X[::2]

    def adjoint(self, y):
        assert y.shape == (2, 5)
        return np.kron(y, [[1], [0]])

    def solve_normal(self, b, ridge):
        b /= np.array([[1], [0], [1], [0]]) + ridge
        return b


class Linop:
    """What tfgd uses of a SigPy operator."""

    def __init__(self, matrix, ishape, oshape):
        self.matrix, self.ishape, self.oshape = matrix, ishape, oshape

    def __call__(self, x):
        assert list(x.shape) == self.ishape
        return (self.matrix @ x.ravel()).reshape(self.oshape)

    @property
    def H(self):
        return Linop(self.matrix.conj().T, self.oshape, self.ishape)


@pytest.mark.parametrize(
    ("A", "shape", "given", "measured"),
    [
        (ROWS, None, (4, 5), None),
        (ROWS, (4, 5, 1), (4, 5, 1), None),
        (ROWS[..., None], None, (4, 5, 1), None),
        (MATRIX, (4, 5), (4, 5), None),
        (MATRIX, (20,), (20,), None),
        (tfgd.DenseOperator(ROWS), None, (4, 5), None),
        (tfgd.DenseOperator(ROWS[..., None]), (4, 5), (4, 5), None),
        (dask.array.from_array(ROWS), None, (4, 5), None),
        (scipy.sparse.coo_array(ROWS), None, (4, 5), None),
        (scipy.sparse.csr_array(MATRIX), [4, 5], (4, 5), None),
        (aslinearoperator(MATRIX), (4, 5), (4, 5), None),
        (pylops.MatrixMult(MATRIX), None, (20,), None),
        (Linop(MATRIX, [4, 5], [2, 3]), None, (4, 5), (2, 3)),
        (Linop(MATRIX, [20], [6]), (4, 5), (4, 5), None),
    ],
)
def test_shapes(A, shape, given, measured):
    operator = as_operator(A, shape, "C")
    assert operator.shape == (*given, 1, 1)[:3]
    for each in operator, in_parts(operator, np.ones(6, complex), False):
        assert (each._given_shape, each._measured_shape) == (given, measured)
    assert_close(operator.forward(X.reshape(given)), MATRIX @ X.ravel())
    assert_close(operator.adjoint(np.ones(measured or 6)), MATRIX.sum(axis=0).reshape(given))


def test_a_shape_leaves_the_users_operator_as_it_is():
    operator = tfgd.MaskOperator(np.eye(3))
    assert as_operator(operator, (3, 3), "C")._given_shape == (3, 3)
    assert operator._given_shape == (3, 3, 1)


def test_pylops_knows_both_shapes():
    A = pylops.Restriction((4, 5), [0, 3], axis=1)
    operator = as_operator(A, None, "C")
    assert (operator._given_shape, operator._measured_shape) == ((4, 5), (4, 2))
    assert_close(operator.adjoint(A @ X), A.H @ (A @ X))


def test_a_complex_linop_need_not_say_so():
    A = Linop(MATRIX + 1j * MATRIX[::-1], [4, 5], [2, 3])
    assert tfgd.check_adjoint(A) < 1e-12
    operator = as_operator(A, None, "C")
    assert in_parts(operator, np.ones(6, np.complex64), False).dtype == np.float32


def test_a_users_operator_gets_its_own_shapes():
    assert tfgd.check_adjoint(Halving()) < 1e-12
    assert as_operator(Halving(), None, "C").adjoint(np.ones(10)).shape == (4, 5)
    source = Halving()
    operator = as_operator(source, None, "C")
    operator.gradient(X, np.ones(10))
    assert (operator._measured_shape, source.reads) == ((2, 5), 1)


def test_a_users_normal_equations():
    operator = as_operator(Halving(), None, "C")
    for each in operator, in_parts(operator, np.ones(10, complex), False):
        b = np.ones(each.shape)
        solved = each._solve_normal(b, 0.5)
        assert_close(each._adjoint(each._forward(solved)) + 0.5 * solved, b)


def test_a_wrong_solution_is_named():
    source = Halving()
    source.solve_normal = lambda b, ridge: b[0]
    with pytest.raises(ValueError, match=r"A.solve_normal\(...\) has shape \(5,\)"):
        as_operator(source, None, "C").solve_normal(X, 1)
    source.solve_normal = lambda b, ridge: tfgd.Operator.solve_normal(source, b, ridge)
    assert as_operator(source, None, "C").solve_normal(X, 1) is None
