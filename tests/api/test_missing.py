"""NaN and masked entries among the measurements."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tfgd
from tfgd.datasets import make_problem

from ..support import assert_close

PROBLEM = make_problem((6, 5, 3), 1, 200, noise=0.01, rng=0)
A, Y, X = PROBLEM.A, PROBLEM.y, PROBLEM.X
GAPS = np.arange(200) % 9 == 4
GAPPY = np.where(GAPS, np.nan, Y)


@pytest.mark.parametrize(
    "y", [GAPPY, np.ma.array(np.where(GAPS, np.inf, Y), mask=GAPS), list(np.where(GAPS, None, Y))]
)
def test_a_gap_is_a_weight_of_zero(y):
    assert_array_equal(tfgd.recover(A, y).tensor, tfgd.recover(A, Y, weights=~GAPS).tensor)


def test_with_weights_which_may_have_the_same_gaps():
    weights, y = np.linspace(1, 2, 200), GAPPY.copy()
    expected = tfgd.recover(A, Y, weights=weights * ~GAPS).tensor
    for given in weights, np.where(GAPS, np.nan, weights):
        y.flags.writeable = given.flags.writeable = False
        assert_array_equal(tfgd.recover(A, y, weights=given).tensor, expected)


def test_either_part_of_a_complex_measurement():
    problem = make_problem((6, 5, 3), 1, 200, dtype="F", rng=0)
    y = problem.y.copy()
    y.real[3] = y.imag[8] = np.nan
    result = tfgd.recover(problem.A, y)
    assert result.tensor.dtype == np.complex64
    assert_close(result.tensor, problem.X, 1e-4)


def test_each_column_and_problem_has_its_own_gaps():
    columns = [GAPPY, Y, np.where(GAPS[::-1], np.nan, Y)]
    together = tfgd.recover(A, np.column_stack(columns), weights=np.linspace(1, 2, 200))
    for result in *together, *tfgd.recover_many((A, y) for y in columns):
        assert_close(result.tensor, X, 0.01)


@pytest.mark.parametrize("method", ["fgd", "scaled", "tnn", "irtnn"])
def test_every_method_leaves_them_out(method):
    y = np.where(GAPS, np.nan, np.tensordot(A, X, 3))
    rank = 1 if method in ("fgd", "scaled") else None
    assert_close(tfgd.recover(A, y, rank, method=method).tensor, X, 0.01)


def test_counts_in_the_shape_of_a_picture(rng):
    scene = 200 * np.outer(np.hanning(20), np.hanning(18)) + 20
    blur = tfgd.BlurOperator(np.ones((3, 2)) / 6, scene.shape, mode="valid")
    y, seen = rng.poisson(blur.forward(scene)).reshape(18, 17), rng.random((18, 17)) < 0.9
    found = tfgd.recover(blur, np.ma.array(y, mask=~seen), loss="poisson").tensor
    assert_array_equal(found, tfgd.recover(blur, y, loss="poisson", weights=seen).tensor)
