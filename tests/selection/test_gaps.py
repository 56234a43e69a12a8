"""Gaps as users have them: wide, in mixed units, with heavy tails and bounds."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import skimage
from numpy.testing import assert_allclose, assert_array_equal

import tfgd
from bench import gap_cases
from bench.samples import scarce_entries
from tfgd import datasets
from tfgd.priors.simple.surface import surface

from ..support import error

pytestmark = pytest.mark.filterwarnings("ignore:nothing is observed")


@pytest.mark.parametrize("name", ["table", "weather", "stripes", "hole", "detector", "ratings"])
def test_no_worse_than_the_baseline_and_the_error_is_foreseen(name):
    case = gap_cases.GENERATED[name](np.random.default_rng(0))
    result = tfgd.complete(case.data)
    real = case.error(result.tensor)
    assert real < 1.05 * case.error(case.baseline(case.data))
    assert 0.5 < case.error(case.truth + result.expected_error) / real < 2


@pytest.mark.parametrize("name", ["table", "weather"])
def test_a_variable_s_units_change_its_answer_alone(name):
    case = gap_cases.GENERATED[name](np.random.default_rng(1))
    factors, offsets = np.ones(case.truth.shape[-1]), np.zeros(case.truth.shape[-1])
    factors[1], offsets[1] = 1e4, 3e6
    plain, moved = (
        tfgd.complete(case.data).tensor,
        tfgd.complete(case.data * factors + offsets).tensor,
    )
    assert_allclose((moved - offsets) / factors / case.unit, plain / case.unit, atol=0.02)


def test_an_offset_hides_no_warning(rng):
    with pytest.warns(tfgd.RecoveryWarning, match="no better than zeros|nothing stands out"):
        tfgd.complete(1000 + rng.standard_normal((30, 25, 4)), rng.random((30, 25, 4)) < 0.3)


@pytest.mark.parametrize("gap", [np.s_[5:15, 8:20], np.s_[::3, ::2, :2]])
def test_low_rank_stays_exact_under_wide_gaps(gap):
    truth = datasets.low_rank_tensor((40, 36, 4), 2, rng=0)
    data = truth.copy()
    data[gap] = np.nan
    assert error(tfgd.complete(data), truth) < 1e-7


def test_the_expected_error_grows_into_a_hole(rng):
    data = gap_cases.smooth_field(rng, (80, 80), 4)
    data[30:50, 30:50] = np.nan
    errors = tfgd.complete(data).expected_error
    assert errors[40, 40] > 2 * errors[30, 40] > 2 * errors[10, 10]


def test_the_expected_error_of_recover():
    problem = datasets.make_problem((20, 20, 3), 2, 1500, noise=0.1, rng=0)
    result = tfgd.recover(problem.A, problem.y)
    assert result.expected_error.item() == pytest.approx(
        np.std(result.tensor - problem.X), rel=0.25
    )


def test_positive_data_get_no_negative_fill_unless_bounds_allow_it(rng):
    truth = gap_cases.smooth_field(rng, (50, 50), 4)
    truth += 1.5 * truth.std() - truth.mean()  # not skewed, since a root is never negative
    data = np.where(truth > 0, truth, np.nan)
    assert (
        tfgd.complete(data).tensor.min() >= 0 > tfgd.complete(data, bounds=(None, 9)).tensor.min()
    )


def test_an_exact_fit_may_be_negative():
    truth = np.add.outer(np.arange(12.0), np.arange(12.0) ** 2) - 0.5
    result = tfgd.complete(np.where(truth > 0, truth, np.nan))
    assert result.tensor[0, 0] == pytest.approx(-0.5)


def test_bounds_hold_in_tensor_predict_and_file(dtype, tmp_path):
    problem = datasets.make_problem((8, 7, 3), 1, 150, dtype=dtype, rng=0)
    tfgd.recover(problem.A, problem.y, bounds=(-0.1, 0.3)).save(tmp_path / "result")
    result = tfgd.load_result(tmp_path / "result")
    assert_allclose(result.tensor, problem.X.clip(-0.1, 0.3), atol=1e-3)
    assert float(result.tensor.min()) >= -0.1 and float(result.tensor.max()) <= 0.3
    assert_allclose(result.predict(*np.indices(result.shape)), result.tensor, atol=1e-5)


@pytest.mark.parametrize("bounds", [3, (1,), (2, 1), (np.nan, 1), ("a", None)])
def test_bad_bounds(bounds):
    with pytest.raises((TypeError, ValueError), match=r"bounds is .*expected \(low, high\)"):
        tfgd.complete(np.eye(3), bounds=bounds)


@pytest.mark.parametrize("is_plate", [False, True])
def test_a_surface_is_solved_to_convergence(is_plate):
    rows, columns, _ = np.indices((150, 170, 1)) / 100
    truth = np.float32(rows * columns + rows - columns)  # harmonic, at any stiffness
    mask = np.float32(np.hypot(rows - 0.7, columns - 0.8) > 0.55)
    filled = surface(truth * mask, mask, [0, 1], is_plate=is_plate)
    assert_array_equal(filled * mask, truth * mask)
    assert_allclose(filled, truth, atol=2e-3)


def test_a_star_field_is_not_fitted_on_a_scale_that_dims_its_stars():
    sky = skimage.color.rgb2gray(skimage.data.hubble_deep_field()[:400, :400])
    data = np.where(np.random.default_rng(1).random(sky.shape) < 0.3, sky, np.nan)
    chosen = tfgd.complete(data, prior="smooth")
    linear = tfgd.complete(data, plan=replace(chosen.plan, view=replace(chosen.plan.view, power=1)))
    assert error(chosen, sky) < 1.02 * error(linear, sky)


def test_a_smooth_axis_found_by_chance_does_not_hide_low_rank(monkeypatch):
    monkeypatch.setattr("tfgd.problem.smoothness._is_smooth", lambda problem, y, axis: axis == 1)
    data, truth = scarce_entries((300, 300, 1), 5, 2, 10, seed=3)
    np.testing.assert_allclose(tfgd.complete(data, rank=5).tensor, truth, atol=1e-7)


@pytest.mark.parametrize("left", [320, 384, 448])
def test_a_picture_that_is_partly_black_is_no_table(left):
    truth = skimage.data.astronaut()[384:448, left : left + 64] / 255
    result = tfgd.complete(truth, np.random.default_rng(0).random(truth.shape) < 0.3)
    assert result.plan.view.ordered == (0, 1)
    assert np.std(result.tensor - truth) < 0.014


@pytest.mark.parametrize("seed", range(3))
def test_a_lost_edge_is_filled_and_stated_as_an_edge(seed):
    truth = gap_cases.smooth_field(np.random.default_rng(seed), (96, 96), 2)
    seen = np.broadcast_to(np.arange(96) > 0, truth.shape)
    result = tfgd.complete(truth, seen)
    real = np.linalg.norm((result.tensor - truth)[:, 0])
    assert real < np.linalg.norm(truth[:, 1] - truth[:, 0])
    assert 1 / 3 < np.linalg.norm(result.expected_error[:, 0]) / real < 3


def test_low_rank_is_not_tried_where_every_gap_is_an_empty_slice(rng):
    truth = gap_cases.smooth_field(rng, (20, 20, 30), 2)
    result = tfgd.complete(truth, np.broadcast_to(np.arange(30) % 11 != 5, truth.shape))
    assert "empty slice" in result.scores["low_rank"] and error(result, truth) < 0.05


@pytest.mark.filterwarnings("ignore:next to no noise")
def test_denoising_too_spoils_no_start_at_the_held_out_slices():
    case = gap_cases.stripes(np.random.default_rng(0))
    filled, denoised = (tfgd.complete(case.data, denoise=flag) for flag in (False, True))
    assert denoised.scores["groups"] < 2 * filled.scores["groups"]
    assert case.error(denoised.tensor) < 1.15 * case.error(filled.tensor)


def test_lost_fibres_borrow_along_every_axis(rng):
    sides = [rng.standard_normal((n, 4)) for n in (30, 28, 26)]
    truth = np.einsum("abc,ia,jb,kc->ijk", rng.standard_normal((4, 4, 4)), *sides)
    noise, is_lost = 0.1 * truth.std(), rng.random((30, 28, 1)) < 0.4
    filled = tfgd.complete(np.where(is_lost, np.nan, rng.normal(truth, noise))).tensor
    assert (filled - truth)[is_lost[..., 0]].std() < 0.6 * noise


@pytest.mark.parametrize(("seed", "width"), [(1, 3), (2, 3), (5, 3), (0, 2)])
def test_the_empty_rows_of_a_table_are_filled_from_their_neighbours(seed, width):
    rng = np.random.default_rng(seed)
    level = scipy.ndimage.gaussian_filter(rng.standard_normal(300), 4)
    truth = np.outer(level / level.std(), [1, 2, 3][:width]) + rng.normal(10, 0.03, (300, width))
    seen = rng.random(truth.shape) < 0.7
    assert (tfgd.complete(truth, seen).tensor - truth)[~seen].std() < 0.1


def test_a_colour_mosaic_teaches_no_regression():
    truth = skimage.data.chelsea()[100:164, 150:214] / 255
    rows, columns, channels = np.indices(truth.shape)
    result = tfgd.complete(truth, rows % 2 + columns % 2 == channels)
    assert "regression (axis=2)" not in str(result.plan) and error(result, truth) < 0.04


@pytest.mark.parametrize("axis", [0, 1])
def test_empty_slices_among_row_and_column_effects(axis, rng):
    truth = np.add.outer(*(np.sin(np.arange(n) / 9) for n in (70, 90)))
    data = np.where(rng.random(truth.shape) < 0.3, rng.normal(truth, 0.1), np.nan)
    np.moveaxis(data, axis, 0)[20:50:6] = np.nan
    assert error(tfgd.complete(data, denoise=True), truth) < 0.1
