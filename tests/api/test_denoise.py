"""tfgd.denoise, and denoise=True: accuracy, the error bar, the noise map and the containers."""

import pickle
from contextlib import nullcontext

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import skimage.data
import sklearn.datasets
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import tfgd
from bench.gap_cases import smooth_field
from bench.noise_cases import mixed_cube, shared, through_a_camera, white, with_faults
from tfgd.selection import denoising

PHOTO = skimage.data.camera()[60:188, 160:288] / 255
CUBE = mixed_cube(np.random.default_rng(1), (48, 40, 50)).astype(float)
LEVELS = np.random.default_rng(2).uniform(0.01, 0.15, 50)
TURNING = PHOTO * np.exp(1j * np.add.outer(*[np.arange(128) / 20] * 2))
SERIES = smooth_field(np.random.default_rng(3), (600, 4), (12, 0)) * [0.01, 1, 30, 1000]


def size(array):
    return np.sqrt(np.mean(np.abs(array) ** 2))


def with_gaps(rng, data, share=0.2):
    return np.where(rng.random(data.shape) < share, np.nan, data)


# The noisy data and the truth; and the most of the noise that may be left.
KINDS = {
    "photograph": (lambda rng: (white(rng, PHOTO, 0.1), PHOTO), 0.36),
    "counts": (lambda rng: (rng.poisson(5 * PHOTO), 5 * PHOTO), 0.22),
    "camera": (lambda rng: through_a_camera(rng, 20 * CUBE), 0.16),
    "speckle": (lambda rng: (PHOTO * rng.gamma(4, 1 / 4, PHOTO.shape), PHOTO), 0.24),
    "shared": (lambda rng: (shared(rng, PHOTO, 0.05), PHOTO), 0.75),
    "uneven": (lambda rng: (white(rng, CUBE, LEVELS), CUBE), 0.12),
    "faulty": (lambda rng: (with_faults(rng, white(rng, CUBE, LEVELS / 2)), CUBE), 0.12),
    "gaps": (lambda rng: (with_gaps(rng, white(rng, PHOTO, 0.1)), PHOTO), 0.42),
    "complex": (
        lambda rng: (white(rng, TURNING, 0.1) + 1j * white(rng, 0 * PHOTO, 0.1), TURNING),
        0.33,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_noise_of_any_kind_is_removed_blind_and_the_bar_holds(kind, rng):
    make, most = KINDS[kind]
    noisy, truth = make(rng)
    with pytest.warns(match="stripes or dead lines") if kind == "faulty" else nullcontext():
        result = tfgd.complete(noisy, denoise=True)
    error = size(result.tensor - truth)
    assert result.converged and error < most * size((noisy - truth)[~np.isnan(noisy)])
    assert 1 / 1.6 < size(result.expected_error) / error < 1.6
    assert (result.outliers is not None) == (kind == "faulty")
    assert np.broadcast_to(result.noise_map, truth.shape).min() > 0


@pytest.mark.parametrize("clean", [PHOTO, CUBE, SERIES / SERIES.std(0), 1.0 * skimage.data.horse()])
@pytest.mark.filterwarnings("ignore:next to no noise")
def test_clean_data_come_back_unharmed(clean):
    assert size(tfgd.denoise(clean) - clean) < 0.025 * clean.std()


@pytest.mark.filterwarnings("ignore:next to no noise")
@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize("truncate", [4, 40])
def test_a_clean_peak_on_a_flat_ground(ndim, truncate):
    peak = scipy.ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), 40), 2, truncate=truncate)
    assert np.abs(tfgd.denoise(peak) - peak).max() < 0.01 * peak.max()


def test_it_says_when_it_finds_no_noise():
    with pytest.warns(tfgd.RecoveryWarning, match="next to no noise"):
        tfgd.denoise(CUBE)


def test_a_table_with_no_order_is_left_alone_and_says_so(rng):
    table = rng.permutation(sklearn.datasets.load_wine().data)
    with pytest.warns(tfgd.RecoveryWarning, match="cannot be told from the signal"):
        clean, error = tfgd.denoise(table, return_error=True)
    assert size((clean - table) / table.std(0)) < 0.05
    assert size(error / table.std(0)) < 1


def test_a_chirp_is_no_noise(rng):
    chirp = np.sin(2 * np.pi * np.arange(4000) ** 2 / 16000)
    assert size(tfgd.denoise(white(rng, chirp, 0.05)) - chirp) < 0.04


def test_a_rare_event_survives(rng):
    video, steps = np.repeat(PHOTO[:48, :48, None], 30, 2), np.arange(30)
    video[steps + 5, steps + 10, steps] += 0.6
    assert np.abs(tfgd.denoise(white(rng, video, 0.02)) - video).max() < 0.2


def test_a_lone_event_loses_little_more_than_five_times_the_noise(rng):
    sensors = np.sin(np.arange(2000)[:, None] / 80 + np.arange(12))
    noisy = white(rng, sensors, 0.1)
    noisy[900, 3] = sensors[900, 3] + 1
    assert noisy[900, 3] - tfgd.denoise(noisy)[900, 3] < 0.6


def test_a_matrix_of_low_rank_with_no_order(rng):
    truth = rng.standard_normal((60, 10)) @ rng.standard_normal((10, 60))
    assert size(tfgd.denoise(white(rng, truth, 0.03)) - truth) < 0.7 * 0.03


@pytest.mark.parametrize("change", ["a gap", "huber", "calendar", "exact columns"])
def test_a_frame_in_mixed_units_whatever_else_it_holds(change, rng):
    levels, dates = 0.3 * SERIES.std(0), pd.date_range("2024-03-20", periods=600, freq="h")
    frame, rows = pd.DataFrame(white(rng, SERIES, levels), dates, [*"abcd"]), np.arange(600)
    if change == "a gap":
        frame.iloc[5, 0] = np.nan
    others = {
        "calendar": {"month": dates.month, "day": dates.day, "hour": dates.hour, "latitude": 51.2},
        "exact columns": {"count": rows, "alarm": 1 * (rows % 97 == 0), "height": 2.5},
    }.get(change, {})
    loss = "huber" if change == "huber" else "squared"
    clean, error = tfgd.denoise(frame.assign(**others), return_error=True, loss=loss)
    real, stated = (clean[[*"abcd"]] - SERIES).std(), (error[[*"abcd"]] ** 2).mean() ** 0.5
    assert all(real < 0.45 * levels) and all(abs(np.log(stated / real)) < np.log(2.2))
    for name, values in others.items():
        assert_allclose(clean[name], values)


def test_a_smooth_tensor_of_low_tubal_rank(rng):
    truth = tfgd.tprod(smooth_field(rng, (60, 2, 20), (1, 0, 0)), rng.standard_normal((2, 60, 20)))
    assert size(tfgd.denoise(white(rng, truth, truth.std())) - truth) < 0.3 * truth.std()


def test_a_cube_with_gaps_keeps_its_levels(rng):
    result = tfgd.complete(with_gaps(rng, white(rng, CUBE, LEVELS), 0.3), denoise=True)
    assert size(result.tensor - CUBE) < 0.15 * size(LEVELS)
    assert np.median(result.noise_map.ravel() / LEVELS) == pytest.approx(1, abs=0.15)


def test_spikes_and_uneven_noise_together(rng):
    data = np.where(rng.random(CUBE.shape) < 0.05, 2, white(rng, CUBE, LEVELS / 2))
    assert size(tfgd.denoise(data, loss="huber") - CUBE) < 0.2 * size(LEVELS / 2)


def test_each_column_is_cleaned_in_its_own_unit(rng):
    levels, dates = 0.3 * SERIES.std(0), pd.date_range("2024-03-01", periods=600, freq="h")
    frame = pd.DataFrame(white(rng, SERIES, levels), dates, [*"abcd"]).assign(site="north")
    clean, error = tfgd.denoise(frame, return_error=True)
    assert clean.index.equals(dates) and clean.dtypes.equals(frame.dtypes)
    real, stated = (clean[[*"abcd"]] - SERIES).std(), (error[[*"abcd"]] ** 2).mean() ** 0.5
    assert all(real < 0.4 * levels) and all(abs(np.log(stated / real)) < np.log(2))
    assert_array_equal(tfgd.denoise(frame, columns="a")[[*"bcd"]], frame[[*"bcd"]])


def test_the_three_calls_agree_and_leave_their_input(rng):
    noisy = np.float32(white(rng, CUBE, LEVELS))
    noisy.flags.writeable = False
    clean = tfgd.denoise(noisy)
    assert clean.dtype == np.float32
    assert_array_equal(clean, tfgd.fill(noisy, denoise=True))
    assert_array_equal(clean, tfgd.complete(noisy, denoise=True).tensor)


def test_whole_numbers_are_clipped_and_never_wrapped(rng):
    truth = 255.0 * (PHOTO > 0.5)
    clean = tfgd.denoise(np.uint8(white(rng, truth, 20).clip(0, 255)))
    assert clean.dtype == np.uint8 and np.abs(clean - truth).max() < 100


def test_labelled_and_lazy_data(rng):
    grid = xr.DataArray(
        white(rng, PHOTO, 0.1), {"y": range(128), "x": range(128)}, attrs={"units": "m"}
    )
    clean, lazy = tfgd.denoise(grid), tfgd.denoise(grid.chunk(x=64))
    assert clean.copy(data=grid.values).identical(grid) and isinstance(lazy.data, dask.array.Array)
    assert size(lazy.values - PHOTO) < 1.05 * size(clean.values - PHOTO) < 0.04


def test_tiles_lose_little(rng, monkeypatch):
    truth = mixed_cube(rng, (120, 100, 16))
    noisy = white(rng, truth, LEVELS[:16])
    whole = tfgd.complete(noisy, denoise=True)
    monkeypatch.setattr(denoising, "most_in_one_piece", lambda: 1 << 17)
    tiled = tfgd.complete(noisy, denoise=True)
    assert tiled.n_iter > whole.n_iter
    assert size(tiled.tensor - truth) < 1.1 * size(whole.tensor - truth)
    assert size(tiled.expected_error) == pytest.approx(size(whole.expected_error), rel=0.15)


@pytest.mark.parametrize("kind", ["uneven", "gaps", "complex"])
def test_a_saved_result_keeps_its_map_and_its_plan_runs(kind, rng, tmp_path):
    noisy, truth = KINDS[kind][0](rng)
    result = tfgd.complete(noisy, denoise=True)
    result.save(tmp_path / "result.npz")
    for copy in tfgd.load_result(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        assert_array_equal(copy.noise_map, result.noise_map)
    again = tfgd.complete(KINDS[kind][0](rng)[0], denoise=True, plan=copy.plan)
    assert size(again.tensor - truth) < 1.2 * size(result.tensor - truth)
    assert np.isfinite(tfgd.fill(with_gaps(rng, noisy), plan=copy.plan)).all()


def test_a_denoiser_of_the_user_sees_the_whitened_data_in_their_shape(rng):
    seen = []

    def blur(noisy, sigma):
        seen.append((noisy.shape, sigma))
        return scipy.ndimage.gaussian_filter(noisy, 10 * sigma)

    result = tfgd.complete(white(rng, PHOTO, 0.1), denoise=True, prior=blur)
    assert result.prior == "blur" and size(result.tensor - PHOTO) < 0.07
    assert {shape for shape, _ in seen} == {PHOTO.shape}
    assert np.median([sigma for _, sigma in seen]) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("per_band", [False, True])
def test_the_map_follows_the_weights(per_band, rng):
    truth = CUBE[:24, :24, :12]
    levels = LEVELS[:12] if per_band else rng.uniform(0.01, 0.1, truth.shape)
    result = tfgd.complete(white(rng, truth, levels), denoise=True, weights=4 / levels**2, noise=2)
    assert_allclose(np.broadcast_to(result.noise_map, truth.shape) / levels, 1, rtol=1e-4)


def test_the_map_of_measurements_has_the_shape_of_y(rng):
    truth = 200 * PHOTO[::2, ::2] ** 2 + 2
    blur = tfgd.BlurOperator(np.full((3, 3), 1 / 9), truth.shape)
    means = blur.forward(truth).reshape(truth.shape)
    for loss in "poisson", "squared":
        found = tfgd.recover(blur, rng.poisson(means), loss=loss).noise_map
        assert found.shape == means.shape
        assert np.corrcoef(found.ravel(), np.sqrt(means).ravel())[0, 1] > 0.95
        assert np.median(found / np.sqrt(means)) == pytest.approx(1, rel=0.35)
    mask = tfgd.MaskOperator(rng.random(CUBE.shape) < 0.9)
    found = tfgd.recover(mask, mask.forward(white(rng, CUBE, LEVELS))).noise_map
    assert np.median(found / mask.forward(LEVELS + 0 * CUBE)) == pytest.approx(1, rel=0.1)


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="denoise"):
        tfgd.denoise(PHOTO, denoise=False)
    with pytest.raises(ValueError, match="noise"):
        tfgd.denoise(PHOTO, noise=-1)
