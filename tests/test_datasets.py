"""Synthetic problems with a condition number and correlated covariates."""

import tracemalloc

import numpy as np
import pytest

import tfgd
from tfgd.datasets import make_problem
from tfgd.host.threads import ThreadScope

from .support import assert_close


@pytest.mark.parametrize("shape", [(5, 5, 2), (5, 5, 5), (4, 4, 3, 2), (3, 3, 1, 4)])
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_the_condition_number(shape, rank, psd, dtype):
    options = {"psd": psd, "dtype": dtype, "rng": 0}
    plain, problem = (make_problem(shape, rank, 9, condition=c, **options) for c in (None, 50))
    assert tfgd.condition_number(problem.X) == pytest.approx(50, 1e-4)
    assert tfgd.tubal_rank(problem.X) == rank and problem.X.dtype == dtype
    assert tfgd.is_psd(problem.X) or not psd
    assert np.linalg.norm(problem.X) == pytest.approx(np.linalg.norm(plain.X), 1e-5)
    np.testing.assert_array_equal(problem.A, plain.A)


@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 1, 4, 2)])
@pytest.mark.parametrize("correlation", [0.8, -0.5])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_the_covariance_is_a_product_of_ar1_covariances(shape, correlation, dtype):
    with ThreadScope(2):
        problem = make_problem(shape, 1, 40_000, correlation=correlation, dtype=dtype, rng=0)
    rows, places = problem.A.reshape(40_000, -1), np.indices(shape).reshape(len(shape), -1, 1)
    expected = correlation ** abs(places - places.swapaxes(1, 2)).sum(axis=0)
    np.testing.assert_allclose(rows.conj().T @ rows, expected, atol=0.03)
    assert_close(problem.y, rows @ problem.X.ravel())


def test_correlating_needs_no_second_operator():
    tracemalloc.start()
    with ThreadScope(1):
        problem = make_problem((20, 20, 5), 1, 4000, correlation=0.5, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * problem.A.nbytes


def test_a_seed_draws_what_it_drew_in_earlier_releases():
    assert make_problem((4, 3, 2), 1, m=20, noise=0.1, rng=0).y[0] == pytest.approx(-0.63809141)


@pytest.mark.parametrize(
    ("name", "value", "kind"),
    [("condition", value, ValueError) for value in (0.5, -1, np.inf, np.nan, 2)]
    + [("correlation", value, ValueError) for value in (1, -1, np.nan)]
    + [("condition", "high", TypeError), ("correlation", None, TypeError)],
)
def test_bad_arguments(name, value, kind):
    with pytest.raises(kind, match=f"{name} is .*expected"):
        make_problem((4, 3, 1), 1, **{name: value})
