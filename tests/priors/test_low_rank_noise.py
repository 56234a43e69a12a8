"""Low rank under weights, a known noise level, and the likelihoods of counts and signs."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import tfgd
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import assert_close, error, measure, relative_error

recover = partial(tfgd.recover, prior="low_rank")
complete = partial(tfgd.complete, prior="low_rank", denoise=True)

PROBLEM = make_problem((12, 10, 3), 2, 900, rng=0)
A, X, Y = PROBLEM.A, PROBLEM.X / PROBLEM.y.std(), PROBLEM.y / PROBLEM.y.std()
CUBE = low_rank_tensor((40, 36, 4), 2, rng=0)
CUBE /= CUBE.std()


def unevenly_noisy(values, rng):
    deviations = np.where(rng.random(values.shape) < 0.5, 0.01, 0.3)
    return values + deviations * rng.standard_normal(values.shape), deviations**-2


def holed(values, rng, share=0.6):
    return np.where(rng.random(values.shape) < share, values, np.nan)


FORMS = {
    "dense": lambda: (A, {}),
    "float32": lambda: (A.astype(np.float32), {}),
    "matrix-free": lambda: (aslinearoperator(A.reshape(len(A), -1)), {"shape": X.shape}),
    "with a mean": lambda: (A + 3 * A.std(), {}),
    "uneven rows": lambda: (A * np.geomspace(0.3, 3, len(A))[:, None, None, None], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_weights_under_an_operator(form, rng):
    operator, options = FORMS[form]()
    y, weights = unevenly_noisy(operator @ X.ravel() if options else measure(operator, X), rng)
    result = recover(operator, y, weights=weights, **options)
    assert error(result, X) < 0.012 and result.rank == 2
    assert result.noise_level == pytest.approx(1, rel=0.1)


def test_weights_of_complex_measurements(rng):
    operator, truth = A + 1j * A[::-1], X * np.exp(1j * np.arange(12))[:, None, None]
    y, weights = unevenly_noisy(measure(operator, truth), rng)
    assert error(recover(operator, y, weights=weights), truth) < 0.01


@pytest.mark.parametrize("is_sparse", [False, True])
def test_weights_of_entries(is_sparse, rng):
    noisy, weights = unevenly_noisy(CUBE, rng)
    data = holed(noisy, rng)
    if is_sparse:
        seen = np.nonzero(~np.isnan(data))
        data, weights = (scipy.sparse.coo_array((a[seen], seen), a.shape) for a in (data, weights))
    result = complete(data, weights=weights)
    assert error(result, CUBE) < 0.01 and result.rank == 2
    assert result.noise_level == pytest.approx(1, rel=0.1)


def test_noisy_rows_add_no_components(rng):
    deviations = np.where(np.arange(40) % 2, 0.02, 0.4)[:, None, None]
    data = holed(CUBE + deviations * rng.standard_normal(CUBE.shape), rng)
    result = complete(data, weights=deviations**-2)
    assert result.rank == 2 and relative_error(result.tensor[1::2], CUBE[1::2]) < 0.02


def test_only_the_ratios_of_weights_shape_the_fit(rng):
    y, weights = unevenly_noisy(Y, rng)
    first, second = (recover(A, y, weights=factor * weights) for factor in (1, 100))
    assert_close(second.tensor, first.tensor, 1e-6)
    assert second.noise_level == pytest.approx(10 * first.noise_level)


def test_weight_zero_is_missing(rng):
    y, seen = Y + 0.05 * rng.standard_normal(900), np.arange(900) < 400
    result, without = recover(A, np.where(seen, y, np.nan), weights=seen), recover(A[seen], y[seen])
    assert_close(result.tensor, without.tensor, 0.01)
    assert result.noise_level == pytest.approx(without.noise_level, rel=0.02)
    with pytest.warns(tfgd.RecoveryWarning) as caught:
        recover(A, y, 2, weights=np.arange(900) < 50)
    assert any("there are 50" in str(each.message) for each in caught)


def test_each_column_has_its_own_weights(rng):
    noisy, weights = unevenly_noisy(Y, rng)
    seen = np.arange(900) % 3 > 0
    y = np.column_stack([noisy, Y, np.where(seen, -Y, 1e6)])
    results = recover(A, y, weights=np.column_stack([weights, np.ones(900), seen]))
    assert error(results[0], X) < 0.012
    assert max(error(results[1], X), error(results[2], -X)) < 1e-8


def test_outliers_are_judged_by_their_weight(rng):
    y, weights = unevenly_noisy(Y, rng)
    is_precise = weights > weights.mean()
    is_wrong = is_precise & (rng.random(900) < 0.05)
    y[is_wrong] += 0.5  # nothing unusual for an imprecise one
    y[:20], weights[:20], is_wrong[:20] = 1e6, 0, False
    result = recover(A, y, weights=weights, loss="huber")
    assert error(result, X) < 0.015
    assert_array_equal(result.outliers != 0, is_wrong)


def test_a_few_heavy_outliers_are_not_fitted(rng):
    deviations = np.where(np.arange(900) < 60, 0.001, 0.2)
    y = Y + deviations * rng.standard_normal(900) + 10 * (np.arange(900) % 20 == 0)
    assert error(recover(A, y, weights=deviations**-2, loss="huber"), X) < 0.12


@pytest.mark.parametrize("call", [partial(complete, loss="huber"), tfgd.robust_pca])
def test_robust_fits_of_weighted_entries(call, rng):
    data, weights = unevenly_noisy(CUBE, rng)
    data += 10 * (rng.random(CUBE.shape) < 0.04)
    weights[0, :5] = 0
    result = call(data, weights=weights)
    assert error(result, CUBE) < 0.01 and not result.outliers[0, :5].any()
    assert result.noise_level == pytest.approx(1, rel=0.2)


def test_a_known_noise_level(rng):
    y = Y + 0.1 * rng.standard_normal(900)
    result = recover(A, y, noise=0.1)
    assert (result.noise_level, result.rank, result.stop_reason) == (0.1, 2, "noise")
    assert recover(A, Y, noise=0).stop_reason == "exact"
    with pytest.warns(tfgd.RecoveryWarning, match="above the noise that was given"):
        assert error(recover(A, y, noise=0), X) < 1.05 * error(result, X)


def test_what_lies_below_the_known_noise_is_not_fitted():
    faint = low_rank_tensor(X.shape, 1, rng=1)
    y = measure(A, X + 0.003 * faint * X.std() / faint.std())
    assert (recover(A, y).rank, recover(A, y, noise=0.1).rank) == (3, 2)


def angle(result, truth):
    found = result.tensor
    return relative_error(found * np.vdot(found, truth) / np.vdot(found, found), truth)


def test_separable_signs():
    problem = make_problem((12, 10, 3), 2, 2400, rng=0)
    signs = np.sign(problem.y)
    result = recover(problem.A, signs, loss="logistic")
    assert result.converged and result.rank == 2
    assert angle(result, problem.X) < 0.55 * angle(recover(problem.A, signs), problem.X)
    assert_array_equal(recover(problem.A, signs > 0, loss="logistic").tensor, result.tensor)


def test_log_odds_of_entries(rng):
    truth = 3 * np.outer(rng.standard_normal(120), rng.standard_normal(100))
    result = complete(holed(np.sign(truth + rng.logistic(size=truth.shape)), rng), loss="logistic")
    assert result.rank == 1 and error(result, truth) < 0.5


def test_a_whole_matrix_of_signs_of_rank_one(rng):
    signs = np.outer(*(rng.choice([-1.0, 1.0], n) for n in (30, 20)))
    margins = complete(signs, loss="logistic").tensor * signs
    assert 3 < margins.min() <= margins.max() < 100


def test_counts_of_entries(rng):
    rates = 3 * rng.gamma(0.7, size=(120, 3)) @ rng.gamma(0.7, size=(3, 100))
    data = holed(rng.poisson(rates), rng)
    result = complete(data, loss="poisson")
    assert result.rank == 3 and result.tensor.min() >= 0
    assert error(result, rates) < min(0.12, error(complete(data), rates))


def test_counts_under_an_operator(rng):
    rates = 50 * tfgd.tprod(rng.gamma(0.2, size=(14, 1, 3)), rng.gamma(0.2, size=(1, 12, 3)))
    operator = (rng.random((2000, *rates.shape)) < 0.01).astype(float)
    y = rng.poisson(measure(operator, rates).clip(0))
    result = recover(operator, y, loss="poisson")
    assert error(result, rates) < error(recover(operator, y, bounds=(0, None)), rates)
