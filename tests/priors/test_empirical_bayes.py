"""Entries that are noisy, or only nearly of low rank, get offsets and shrunken components."""

import numpy as np
import pytest
import scipy.sparse
from scipy.ndimage import gaussian_filter

import tfgd
from bench import ratings
from tfgd.datasets import low_rank_tensor

from ..support import error

pytestmark = pytest.mark.filterwarnings("ignore:nothing is observed")


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def noisy(truth, level, rng, share=1.0):
    noise = rng.standard_normal(truth.shape)
    if np.iscomplexobj(truth):
        noise = (noise + 1j * rng.standard_normal(truth.shape)) / np.sqrt(2)
    return np.where(rng.random(truth.shape) < share, truth + level * rms(truth) * noise, np.nan)


def slices_of(tensor):
    return np.linalg.svd(np.fft.fft(tensor).transpose(2, 0, 1), full_matrices=False)


def tensor_of(left, values, right):
    return np.fft.ifft((left * values[:, None] @ right).transpose(1, 2, 0))


def with_spectrum(values, shape, rng):
    left, _, right = slices_of(rng.standard_normal(shape))
    return tensor_of(left, values(np.arange(1.0, min(shape[:2]) + 1))[None], right).real


def best_shrinkage(data, truth):
    """Gavish and Donoho's, told the noise."""
    (left, values, right), (short, long) = slices_of(data), sorted(data.shape[:2])
    aspect = short / long
    squares = values**2 / (long * data.shape[2] * rms(data - truth) ** 2)
    squares = squares.clip((1 + np.sqrt(aspect)) ** 2)
    gains = np.sqrt(((squares - aspect - 1) ** 2 - 4 * aspect).clip(0)) / squares
    return tensor_of(left, values * gains, right)


def complex_low_rank(rng):
    left, right = rng.standard_normal((2, 50, 2, 3, 2)) @ [1, 1j]
    return tfgd.tprod(left, tfgd.ttranspose(right))


WHOLE = {
    "1/k": (lambda rng: with_spectrum(lambda k: 1 / k, (120, 90, 1), rng), 0.4),
    "2^-k": (lambda rng: with_spectrum(lambda k: 2**-k, (50, 40, 4), rng), 0.4),
    "heavy noise": (lambda rng: low_rank_tensor((60, 60, 3), 2, rng=rng), 2.0),
    "complex": (complex_low_rank, 1.5),
}


@pytest.mark.parametrize("prior", ["auto", "low_rank"])
@pytest.mark.parametrize("name", WHOLE)
def test_whole_data_come_near_the_best_shrinkage(name, prior, rng):
    build, level = WHOLE[name]
    data = noisy(truth := build(rng), level, rng)
    result = tfgd.complete(data, denoise=True, prior=prior)
    assert error(result, truth) < 1.06 * rms(best_shrinkage(data, truth) - truth) / rms(truth)


def test_the_filter_knows_the_noise_of_complex_slices(rng):
    data = noisy(truth := complex_low_rank(rng), 1.5, rng)
    result = tfgd.denoise(data, noise=1.5 * rms(truth))
    assert rms(result - truth) < 1.06 * rms(best_shrinkage(data, truth) - truth)


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"transform": "dct"}, {"psd": True}], ids=str)
def test_heavy_noise_is_shrunk_and_the_rank_is_kept(options, rng):
    left, right = rng.standard_normal((2, 70, 2, 3))
    if "transform" in options:
        truth = tfgd.tprod(left, right.swapaxes(0, 1), transform="dct")
    else:
        truth = tfgd.tprod(left, tfgd.ttranspose(left if "psd" in options else right))
    result = tfgd.complete(noisy(truth, 1.2, rng, 0.5), denoise=True, prior="low_rank", **options)
    assert result.rank == result.factors[0].shape[1] == 2
    assert (result.factors[0] is result.factors[1]) == ("psd" in options)
    # No multiple of a posterior mean is better.
    assert np.vdot(result.tensor, truth) / np.sum(result.tensor**2) == pytest.approx(1, abs=0.12)
    assert result.noise_level == pytest.approx(1.2 * rms(truth), rel=0.1)
    assert 1 / 1.5 < rms(result.expected_error) / rms(result.tensor - truth) < 2


def test_weights_allow_for_what_is_not_fitted(rng):
    truth = with_spectrum(lambda k: 1 / k, (60, 60, 2), rng)
    levels = np.where(rng.random(truth.shape) < 0.3, 0.005, 0.1)
    data, options = noisy(truth, levels, rng, 0.4), {"denoise": True, "prior": "low_rank"}
    told, untold = (tfgd.complete(data, weights=each, **options) for each in (levels**-2, None))
    assert error(told, truth) < 1.05 * error(untold, truth)


@pytest.mark.parametrize("name", ["ordered films", "small", "dense", "very sparse"])
@pytest.mark.filterwarnings("ignore:the observed entries form")
def test_ratings_beat_their_offsets(name):
    known, places, stars = ratings.SETS[name]()
    result = tfgd.complete(known)
    real = rms(result.predict(*places) - stars)
    assert result.prior == "low_rank" and "tensor" not in vars(result)
    assert real < 0.995 * rms(ratings.offsets(known)(*places) - stars)
    stated = np.broadcast_to(result.expected_error, known.shape)[places]
    assert rms(stated) == pytest.approx(real, rel=0.15)


@pytest.mark.parametrize(("width", "level"), [(3, 0.5), (8, 2.5)])
def test_only_sparse_data_with_no_order_skip_the_search(width, level, rng):
    field = gaussian_filter(rng.standard_normal((200, 200)), width)
    smooth = scipy.sparse.coo_array(np.nan_to_num(noisy(field, level, rng, 0.15)))
    assert tfgd.complete(smooth).prior != "low_rank"
    assert tfgd.complete(ratings.SETS["small"]()[0]).scores["smooth"].startswith("not needed")


def test_a_plan_and_the_limits_apply_to_a_shrunken_fit():
    known, places, stars = ratings.SETS["small"]()
    first = tfgd.complete(known)
    again = tfgd.complete(known, plan=first.plan)
    errors = [rms(each.predict(*places) - stars) for each in (first, again)]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    tight = tfgd.complete(known, tol=1e-5)
    assert tight.stop_reason == "tol" and tight.history["change"][-1] <= 1e-5


def test_uneven_sampling_of_low_rank_ends_the_search(rng):
    truth = low_rank_tensor((100, 80, 3), 2, rng=rng)
    share = np.outer(*(ratings.power_law(rng, length, 0.5) for length in (100, 80)))
    result = tfgd.complete(noisy(truth, 0.05, rng, 0.4 * share[..., None] / share.mean()))
    assert result.scores["smooth"].startswith("not needed")
    assert result.rank == 2 and error(result, truth) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_large_rows_and_large_columns_come_back_exactly(seed):
    rng = np.random.default_rng(seed)
    truth = low_rank_tensor((100, 80, 1), 2, rng=rng)
    truth *= rng.lognormal(size=(100, 1, 1)) * rng.lognormal(size=(80, 1))
    result = tfgd.complete(noisy(truth, 0, rng, 0.35))
    assert result.rank == 2 and error(result, truth) < 1e-7


@pytest.mark.parametrize(
    ("shape", "rank", "share", "seed"), [((40, 40, 3), 2, 0.16, 5), ((30, 30, 4), 3, 0.3, 12)]
)
def test_a_spare_component_on_one_line_does_not_pass_for_exact(shape, rank, share, seed):
    truth = low_rank_tensor(shape, rank, rng=seed)
    result = tfgd.complete(noisy(truth, 0, np.random.default_rng(100 + seed), share))
    assert result.rank == rank and error(result, truth) < 1e-7


def test_sparse_signal_is_not_taken_for_outliers(rng):
    truth = low_rank_tensor((60, 50, 3), 2, rng=rng) * (np.arange(60) % 3 == 0)[:, None, None]
    data = noisy(truth, 0.05, rng, 0.8)
    assert error(tfgd.complete(data, loss="huber", denoise=True, prior="low_rank"), truth) < 0.03
