import pickle

import numpy as np
import pytest

import tfgd
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import error

PROBLEM = make_problem((8, 7, 3), 2, m=300, noise=0.01, rng=0)
A, Y, X = PROBLEM.A, PROBLEM.y, PROBLEM.X


def check(solve, truth):
    seen = []
    watched = solve(callback=lambda state: seen.append(error(state, truth)))
    result = solve(truth=truth)
    assert watched.true_errors is None and result.n_iter == len(seen) > 0
    np.testing.assert_allclose(result.true_errors, seen, rtol=1e-4, atol=1e-6)
    for other in watched, solve(truth=-3 * truth):
        np.testing.assert_array_equal(result.tensor, other.tensor)
        np.testing.assert_array_equal(result.expected_error, other.expected_error)


@pytest.mark.parametrize("method", ["auto", "fgd", "scaled", "tnn", "irtnn"])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_recover_records_what_a_callback_would(method, dtype):
    each = make_problem((8, 7, 3), 2, m=300, dtype=dtype, rng=0)
    check(lambda **more: tfgd.recover(each.A, each.y, 2, method=method, **more), each.X)


@pytest.mark.parametrize("method", ["auto", "fgd", "scaled", "tnn", "irtnn", "tctf"])
def test_complete_records_what_a_callback_would(method, rng):
    whole = low_rank_tensor((16, 15, 1), 2, rng=0)[..., 0]
    mask = rng.random(whole.shape) < 0.8
    check(lambda **more: tfgd.complete(whole, mask, 2, method=method, **more), whole)


@pytest.mark.parametrize("options", [{}, {"denoise": True}, {"bounds": (0, 1.5)}])
def test_the_search_records_what_a_callback_would(options, rng):
    field = 1 + np.sin(np.add.outer(np.arange(24) / 3, (np.arange(20) / 8) ** 2))
    data = np.where(rng.random(field.shape) < 0.7, rng.normal(field, 0.05), np.nan)
    check(lambda **more: tfgd.complete(data, **options, **more), field)


def test_robust_pca_scores_the_low_rank_part():
    table = np.outer(np.arange(1.0, 31), np.cos(np.arange(30)) + 2)
    check(lambda **more: tfgd.robust_pca(table + 100 * np.eye(30), **more), table)


def test_several_columns_and_many_problems():
    columns, problems = np.column_stack([Y, -Y]), [(A, Y), (A, -Y)]
    for truth, expected in (X, [0, 2]), ([X, -X], [0, 0]):
        for results in (
            tfgd.recover(A, columns, truth=truth),
            tfgd.recover_many(problems, truth=truth),
        ):
            assert [r.true_errors[-1] for r in results] == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match=r"truth has shape \(3, 8, 7, 3\).* a list of 2"):
        tfgd.recover(A, columns, truth=[X] * 3)
    for given in problems, iter(problems):
        with pytest.raises(ValueError, match="truth has 1 tensors"):
            tfgd.recover_many(given, truth=[X])


@pytest.mark.parametrize(
    ("truth", "kind", "message"),
    [
        (X[1:], ValueError, r"truth has shape \(7, 7, 3\); expected the answer's, \(8, 7, 3\)"),
        (X * np.nan, ValueError, r"truth\[0, 0, 0\] is nan; expected finite"),
        (X * 0, ValueError, "truth is all zeros; expected"),
        (X + 1j, TypeError, "truth has dtype complex128; expected real numbers"),
        ("X", TypeError, "truth has dtype <U1; expected real numbers"),
    ],
)
def test_bad_truth(truth, kind, message):
    with pytest.raises(kind, match=message):
        tfgd.recover(A, Y, truth=truth)
    with pytest.raises(kind, match=message):
        tfgd.complete(X, truth=truth)


def test_it_is_saved_and_pickled(tmp_path):
    result = tfgd.recover(A, Y, truth=X)
    result.save(tmp_path / "result")
    for copy in tfgd.load_result(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_array_equal(copy.true_errors, result.true_errors)
    tfgd.recover(A, Y).save(tmp_path / "result")
    assert tfgd.load_result(tmp_path / "result").true_errors is None
    assert tfgd.recover(A, Y, truth=X, max_iter=0).true_errors.shape == (0,)


def test_a_checkpoint_keeps_the_errors_of_the_same_truth(tmp_path):
    options = {"method": "scaled", "tol": 0, "checkpoint": tmp_path / "run"}
    first = tfgd.recover(A, Y, 2, max_iter=4, truth=X, **options)
    second = tfgd.recover(A, Y, 2, max_iter=8, truth=X.copy(), **options)
    assert len(second.true_errors) == 8
    np.testing.assert_array_equal(second.true_errors[:4], first.true_errors)
    other = tfgd.recover(A, Y, 2, max_iter=10, truth=-X, **options).true_errors
    assert np.isnan(other[:7]).all() and other[7:] == pytest.approx([2] * 3, abs=0.1)
    assert tfgd.recover(A, Y, 2, max_iter=12, **options).true_errors is None


def test_a_finished_checkpoint_answers_with_or_without_truth(tmp_path):
    path = tmp_path / "run"
    first = tfgd.recover(A, Y, truth=X, checkpoint=path)
    again = tfgd.recover(A, Y, truth=X, checkpoint=path)
    np.testing.assert_array_equal(again.true_errors, first.true_errors)
    assert tfgd.recover(A, Y, checkpoint=path).true_errors is None
    other = tfgd.recover(A, Y, truth=-X, checkpoint=path)
    assert other.true_errors[-1] == pytest.approx(error(first, -X))
