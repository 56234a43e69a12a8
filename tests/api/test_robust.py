"""robust_pca, and what robust fits set aside."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import tfgd
from bench.problems import psnr
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import assert_close


def corrupted(truth, rng, low=-5, share=0.2):
    errors = truth.std() * rng.uniform(low, 5, truth.shape) * (rng.random(truth.shape) < share)
    return truth + errors, errors


@pytest.mark.parametrize("low", [-5, 0])
@pytest.mark.parametrize("shape", [(41, 36, 5), (90, 70, 1), (30, 31, 2, 3), (300, 40, 3)])
def test_gross_errors_are_separated_exactly(shape, low, rng):
    truth = low_rank_tensor(shape, 2, rng=1)
    data, errors = corrupted(truth, rng, low)
    result = tfgd.robust_pca(data)
    assert (result.rank, result.stop_reason) == (2, "exact")
    assert_close(result.tensor, truth, 1e-8)
    assert_close(result.outliers, errors, 1e-8)


@pytest.mark.parametrize("seen", [0.8, 0.45])
def test_gaps_are_filled_and_hold_no_outliers(seen, rng, tmp_path):
    truth = low_rank_tensor((60, 50, 4), 2, rng=1)
    (data, errors), mask = corrupted(truth, rng, share=0.05), rng.random(truth.shape) < seen
    tfgd.robust_pca(data, mask).save(tmp_path / "result")
    result = tfgd.load_result(tmp_path / "result")
    assert_close(result.tensor, truth, 1e-6)
    assert_close(result.outliers, errors * mask, 1e-6)


@pytest.mark.parametrize("dtype", ["f", "F", "D"])
@pytest.mark.parametrize("options", [{}, {"axis": 0}, {"rank": 3}])
def test_types_and_options(dtype, options, rng):
    truth = make_problem((40, 40, 5), 2, 1, dtype=dtype, rng=1).X
    truth = np.moveaxis(truth, 2, options.get("axis", 2))
    result = tfgd.robust_pca(corrupted(truth, rng, share=0.1)[0].astype(dtype), **options)
    assert result.tensor.dtype == result.outliers.dtype == dtype
    assert_close(result.tensor, truth, 1e-5)


@pytest.mark.parametrize("time_axis", [0, 2])
def test_a_moving_object_leaves_the_background(time_axis, rng):
    scene = np.repeat(skimage.data.camera()[::10, ::10, None] / 255, 20, axis=2)
    video = scene + 0.01 * rng.standard_normal(scene.shape)
    for frame in range(20):
        video[20:30, 2 * frame : 2 * frame + 8, frame] = 1
    result = tfgd.robust_pca(np.moveaxis(video, 2, time_axis))
    assert np.abs(np.moveaxis(result.tensor, time_axis, 2) - scene).max() < 0.02


def test_a_run_that_is_cut_short_says_so(rng):
    data, _ = corrupted(low_rank_tensor((30, 30, 3), 2, rng=1), rng)
    with pytest.warns(tfgd.RecoveryWarning, match="max_iter"):
        assert tfgd.robust_pca(data, max_iter=3).n_iter == 3
    with pytest.raises(ValueError, match="method is 'tnn'; expected one of 'auto'"):
        tfgd.robust_pca(data, method="tnn")


@pytest.mark.parametrize(("share", "decibels"), [(0, 48), (0.2, 33)])
def test_a_photograph_loses_its_specks_and_little_else(share, decibels, rng):
    photo = skimage.data.chelsea()[60:188, 130:258] / 255
    data = np.where(rng.random(photo.shape) < share, rng.random(photo.shape), photo)
    assert psnr(tfgd.complete(data, loss="huber", denoise=True).tensor, photo) > decibels


def test_only_a_robust_fit_has_outliers():
    problem = make_problem((10, 9, 3), 1, rng=0)
    errors = np.where(np.arange(len(problem.y)) % 40, 0, 30.0)
    assert tfgd.recover(problem.A, problem.y).outliers is None
    found = tfgd.recover(problem.A, problem.y + errors, loss="huber").outliers
    assert_close(found, errors, 1e-6)
    assert np.array_equal(found != 0, errors != 0)


@pytest.mark.parametrize("frames", [30, 56])
def test_a_slow_object_leaves_the_background(frames, rng):
    scene = skimage.data.camera()[::8, ::8, None].astype(float)
    video = scene.repeat(frames, axis=2)
    for frame in range(frames):
        video[26:34, frame : frame + 8, frame] = 255
    background = tfgd.robust_pca(rng.normal(video, 2)).tensor
    assert np.abs(background - scene)[video != scene].mean() < 1


def test_a_bound_on_the_rank_holds_for_a_background_too(rng):
    video = skimage.data.camera()[::10, ::10, None] / 255 + 0.01 * rng.standard_normal((52, 52, 20))
    for frame in range(20):
        video[20:30, 2 * frame : 2 * frame + 8, frame] = 1
    result = tfgd.robust_pca(video, rank=3)
    assert result.rank <= 3 and np.median(np.abs(result.outliers)) < 0.01
    assert_close(tfgd.tprod(result.factors[0], tfgd.ttranspose(result.factors[1])), result.tensor)


def test_a_grey_photograph_is_not_taken_for_a_background(rng):
    photo = skimage.data.camera()[::4, ::4] / 255
    data = np.where(rng.random(photo.shape) < 0.1, rng.random(photo.shape), photo)
    median = scipy.ndimage.median_filter(data, 3)
    assert psnr(tfgd.robust_pca(data).tensor, photo) > psnr(median, photo) + 1
