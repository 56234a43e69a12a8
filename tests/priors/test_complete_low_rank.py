"""Data of exactly low tubal rank come back exactly, whatever else they look like."""

import numpy as np
import pytest
import scipy.sparse
from scipy.ndimage import gaussian_filter1d

import tfgd
from bench.samples import scarce_entries


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def low_rank(kind="plain", shape=(100, 80, 10), rank=4, seed=0):
    rng = np.random.default_rng(seed)
    draw = rng.random if kind == "positive" else rng.standard_normal
    left, right = draw((shape[0], rank, shape[2])), draw((rank, shape[1], shape[2]))
    if kind == "smooth":
        left, right = gaussian_filter1d(left, 4, axis=0), gaussian_filter1d(right, 4, axis=1)
    return tfgd.tprod(left, right) + 30 * (kind == "offset"), rng.random(shape) < 0.4


@pytest.mark.parametrize("kind", ["plain", "positive", "offset", "smooth"])
def test_exact_with_no_options(kind):
    truth, mask = low_rank(kind)
    result = tfgd.complete(truth, mask)
    assert (result.converged, result.rank) == (True, 4 + (kind == "offset"))
    assert max(error(result.tensor, truth), result.holdout_error) < 1e-6


@pytest.mark.parametrize("kind", ["plain", "smooth"])
def test_gross_outliers(kind):
    truth, mask = low_rank(kind)
    rng = np.random.default_rng(5)
    outliers = (rng.random(truth.shape) < 0.05) * rng.normal(0, 20 * truth.std(), truth.shape)
    result = tfgd.complete(truth + outliers, mask, loss="huber", denoise=True)
    assert error(result.tensor, truth) < 1e-3


def test_noise_and_holdout_error_are_measured():
    truth, mask = low_rank()
    noisy = truth + np.random.default_rng(5).normal(0, 0.5, truth.shape)
    result = tfgd.complete(noisy, mask, denoise=True)
    assert result.scores["smooth"].startswith("not needed")
    assert result.noise_level == pytest.approx(0.5, rel=0.1)
    assert result.holdout_error == pytest.approx(error(result.tensor[~mask], noisy[~mask]), rel=0.2)


def test_psd():
    rng = np.random.default_rng(5)
    factor = gaussian_filter1d(rng.normal(size=(40, 2, 4)), 2, axis=0)
    truth = tfgd.tprod(factor, tfgd.ttranspose(factor))
    result = tfgd.complete(truth, rng.random(truth.shape) < 0.5, psd=True)
    assert result.factors[0] is result.factors[1]
    assert error(result.tensor, truth) < 1e-6


def test_a_large_sparse_tensor_is_not_formed_even_if_smooth():
    rng = np.random.default_rng(5)
    left, right = 2 + np.sin(np.arange(1500) / 50), 2 + rng.random((1500, 2))
    i, j, k = np.unravel_index(rng.choice(4_500_000, 90_000, replace=False), (1500, 1500, 2))
    data = scipy.sparse.coo_array((left[i] * right[j, k], (i, j, k)), shape=(1500, 1500, 2))
    result = tfgd.complete(data)
    assert "tensor" not in vars(result) and result.prior == "low_rank"
    assert error(result.predict(j, i, k), left[j] * right[i, k]) < 1e-6


def synthetic(shape, rank, share, seed, **options):
    truth = tfgd.datasets.low_rank_tensor(shape, rank, rng=seed, **options)
    return truth, np.random.default_rng(100 + seed).random(shape) < share


@pytest.mark.parametrize("seed", [13, 17])
def test_a_true_component_on_few_rows_is_kept(seed):
    truth, mask = synthetic((20, 20, 4), 1, 0.5, seed, psd=True)
    assert error(tfgd.complete(truth, mask, psd=True).tensor, truth) < 1e-8


def test_a_few_large_rows_in_a_sparse_tensor():
    truth, mask = synthetic((1100, 1000, 4), 2, 0.035, 1)
    truth[:10] *= 30
    assert error(tfgd.complete(truth, mask).tensor, truth) < 1e-8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_rows_of_very_different_sizes(seed, loss):
    truth, mask = synthetic((50, 40, 5), 2, 0.7, seed)
    truth *= np.random.default_rng(seed + 1).lognormal(size=(50, 1, 1))
    assert error(tfgd.complete(truth, mask, loss=loss, denoise=True).tensor, truth) < 1e-4


def test_a_corrupt_row_is_named_and_spoils_no_other():
    truth, mask = synthetic((50, 40, 5), 2, 0.7, 0)
    data = truth.copy()
    data[7] = np.random.default_rng(0).normal(0, 20 * truth.std(), data[7].shape)
    with pytest.warns(tfgd.RecoveryWarning, match="most entries of row 7 "):
        result = tfgd.complete(data, mask, loss="huber", denoise=True)
    assert error(np.delete(result.tensor, 7, 0), np.delete(truth, 7, 0)) < 1e-5


def test_a_fit_that_predicts_nothing_says_so():
    rng = np.random.default_rng(0)
    with pytest.warns(tfgd.RecoveryWarning, match="no better than zeros|nothing stands out"):
        tfgd.complete(rng.standard_normal((30, 25, 4)), rng.random((30, 25, 4)) < 0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_mask_given_as_a_matrix_is_as_good(seed):
    truth, mask = synthetic((40, 30, 4), 2, 0.4, seed)
    picker = scipy.sparse.eye_array(truth.size, format="csr")[np.flatnonzero(mask)]
    assert error(tfgd.recover(picker, truth[mask], shape=truth.shape).tensor, truth) < 1e-7


@pytest.mark.parametrize(("shape", "rank"), [((120, 120, 1), 4), ((50, 50, 3), 2)])
def test_barely_enough_entries_at_any_condition_number(shape, rank):
    data, X = scarce_entries(shape, rank, 2, 1e5, seed=0)
    result = tfgd.complete(data, rank=rank)
    assert result.stop_reason == "exact"
    assert error(result.tensor, X) < 1e-8
