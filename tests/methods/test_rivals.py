import cvxpy
import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator

import tfgd
from tfgd import datasets

from ..support import assert_close, error

SHAPE = (5, 4, 3)


def convex_solution(problem, lam=None):
    """By an independent solver, on the block-circulant definition of the norm."""
    slices = [cvxpy.Variable(SHAPE[:2]) for _ in range(SHAPE[2])]
    blocks = scipy.linalg.circulant(range(SHAPE[2]))
    norm = cvxpy.normNuc(cvxpy.bmat([[slices[k] for k in row] for row in blocks])) / SHAPE[2]
    rows = problem.A.reshape(len(problem.y), -1, SHAPE[2])
    residual = sum(rows[..., k] @ x.flatten("C") for k, x in enumerate(slices)) - problem.y
    if lam is None:
        cvxpy.Problem(cvxpy.Minimize(norm), [residual == 0]).solve(cvxpy.CLARABEL)
    else:
        objective = lam * norm + cvxpy.sum_squares(residual) / 2
        cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    return np.stack([x.value for x in slices], axis=2)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("m", [25, 35, 50])
def test_tnn_is_the_convex_minimum(m, wrap):
    problem = datasets.make_problem(SHAPE, 2, m, rng=m)
    result = tfgd.recover(wrap(problem.A.reshape(m, -1)), problem.y, shape=SHAPE, method="tnn")
    expected = convex_solution(problem)
    assert tfgd.nuclear_norm(result.tensor) == pytest.approx(tfgd.nuclear_norm(expected), 1e-4)
    assert_close(result.tensor, expected, 1e-2)


@pytest.mark.parametrize("lam", [0.05, 1.0])
def test_regularised_tnn_is_the_convex_minimum(lam):
    problem = datasets.make_problem(SHAPE, 1, 45, noise=0.2, rng=0)
    result = tfgd.recover(problem.A, problem.y, method="tnn", lam=lam)
    assert_close(result.tensor, convex_solution(problem, lam), 1e-3)


@pytest.mark.parametrize("method", ["tnn", "irtnn"])
def test_overdetermined_noisy_problems_end_at_least_squares(method):
    problem = datasets.make_problem(SHAPE, 1, 200, noise=0.3, rng=0)
    fit = np.linalg.lstsq(problem.A.reshape(200, -1), problem.y)[0].reshape(SHAPE)
    assert_close(tfgd.recover(problem.A, problem.y, method=method).tensor, fit, 1e-3)


def test_tnn_with_more_rows_than_entries_but_a_null_space():
    problem = datasets.make_problem((8, 8, 3), 1, 130, rng=0)
    A, y = np.concatenate([problem.A] * 2), np.tile(problem.y, 2)
    assert error(tfgd.recover(A, y, method="tnn"), problem.X) < 1e-4


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("penalty", ["lp", "scad", "mcp", "log"])
def test_irtnn_penalties(penalty, psd):
    problem = datasets.make_problem((12, 12, 3), 1, 280, psd=psd, rng=0)
    result = tfgd.recover(problem.A, problem.y, method="irtnn", penalty=penalty, psd=psd)
    assert error(result, problem.X) < 1e-3


@pytest.mark.parametrize(("method", "rank"), [("tnn", None), ("irtnn", None), ("tctf", 5)])
def test_completion(method, rank, dtype, rng):
    X = datasets.low_rank_tensor((30, 28, 4), 2, rng=0).astype(dtype)
    result = tfgd.complete(X, rng.random(X.shape) < 0.7, rank, method=method)
    assert result.tensor.dtype == dtype
    assert error(result, X) < 1e-3
    assert method != "tctf" or result.rank == 2


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_tctf_on_constant_data(value, rng):
    data = np.full((11, 8, 3), value)
    result = tfgd.complete(data, rng.random(data.shape) < 0.8, method="tctf")
    assert np.allclose(result.tensor, value)
