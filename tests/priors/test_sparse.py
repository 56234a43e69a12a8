"""Point sources, and the non-negative view."""

import numpy as np
import pytest
import skimage
from scipy.ndimage import gaussian_filter

import tfgd

from ..support import error


def gaussian(*widths):
    point = np.zeros([2 * int(3 * width) + 1 for width in widths])
    point[tuple(side // 2 for side in point.shape)] = 1
    return gaussian_filter(point, widths, mode="constant")


def points(shape, count, rng, signs=(1,)):
    truth = np.zeros(shape)
    places = tuple(rng.integers(3, side - 3, count) for side in shape)
    truth[places] = rng.uniform(0.3, 1, count) * rng.choice(signs, count)
    return truth


def blurred(truth, kernel, noise, rng):
    A = tfgd.BlurOperator(kernel, truth.shape)
    return A, rng.normal(A.forward(truth), noise)


@pytest.mark.parametrize("prior", ["auto", "sparse"])
@pytest.mark.parametrize(
    "signs, sky", [((1,), 0), ((1,), 0.3), ((-1, 1), 0)], ids=["stars", "on a sky", "signed"]
)
def test_point_sources_are_told_apart(prior, signs, sky, rng):
    stars = points((72, 80), 25, rng, signs)
    result = tfgd.recover(*blurred(stars + sky, gaussian(1.3, 1.3), 0.001, rng), prior=prior)
    assert np.linalg.norm(result.tensor - sky - stars) < 0.12 * np.linalg.norm(stars)
    assert result.prior == "sparse" or prior == "auto"


def test_beads_in_a_volume_from_counts(rng):
    truth = 20_000 * points((32, 32, 24), 20, rng) + 2
    A = tfgd.BlurOperator(gaussian(1, 1, 1.5), truth.shape)
    result = tfgd.recover(A, rng.poisson(A.forward(truth)), loss="poisson")
    assert error(result, truth) < 0.2


@pytest.mark.parametrize("phase", [1, np.exp(0.7j)])
def test_a_sparse_tensor_from_random_rows(phase, rng):
    truth = phase * points((48, 48), 40, rng, (-1, 1))[..., None]
    A = tfgd.RandomTransformOperator(truth.shape, truth.size // 4, rng=0)
    assert error(tfgd.recover(A, A.forward(truth), prior="sparse"), truth) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_points_in_k_space_do_not_pass_for_low_rank(seed):
    """Half of a real picture's k-space repeats the rest, so a high rank fits it to the noise."""
    rng = np.random.default_rng(seed)
    truth = points((64, 64), 20, rng)[..., None]
    A = tfgd.FourierOperator(np.hypot(*(np.indices((64, 64)) - 32)) < 24, centered=True)
    y = A.forward(truth) + rng.normal(0, 1e-3, 2 * A.m).view(complex)
    assert error(tfgd.recover(A, y, real=True), truth) < 0.05


def test_the_sky_does_not_drift_where_no_measurement_sees_the_mean(rng):
    truth = points((64, 64), 20, rng)[..., None]
    radii = np.hypot(*(np.indices((64, 64)) - 32))
    A = tfgd.FourierOperator((radii > 0) & (radii < 20), centered=True)
    with pytest.warns(tfgd.RecoveryWarning, match="mean"):
        found = tfgd.recover(A, A.forward(truth), real=True, prior="sparse").tensor
    assert abs(np.median(found)) < 2 * truth.mean()


def test_its_plan_is_saved_and_run_again(tmp_path, rng):
    truth = points((64, 64), 20, rng)
    A, y = blurred(truth, gaussian(1.3, 1.3), 0.001, rng)
    tfgd.recover(A, y).save(tmp_path / "stars.npz")
    plan = tfgd.load_result(tmp_path / "stars.npz").plan
    again = tfgd.recover(A, y, plan=plan)
    assert again.prior == plan.prior == "sparse" and error(again, truth) < 0.12


def test_a_photograph_is_not_sparse(rng):
    truth = skimage.data.camera()[60:124, 180:244] / 255
    result = tfgd.recover(*blurred(truth, gaussian(1, 1), 0.01, rng))
    assert result.scores["sparse"].startswith("not needed")


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_small_bright_cell_is_not_broken_into_spots(loss, rng):
    radii = np.linalg.norm(np.indices((36, 36, 24)).T - [18, 18, 12], axis=-1).T
    truth = 1 + 200 * np.exp(-((radii - 7) ** 2) / 2)
    A = tfgd.BlurOperator(gaussian(1, 1, 2), truth.shape)
    y = rng.poisson(A.forward(truth)).reshape(truth.shape)
    result = tfgd.recover(A, y, loss=loss)
    assert np.linalg.norm(result.tensor - truth) < 0.6 * np.linalg.norm(y - truth)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_faint_sources_of_a_pixel_s_width_are_not_drawn_as_points(loss, seed):
    rng = np.random.default_rng(seed)
    truth = gaussian_filter(points((72, 72), 30, rng) ** 3, 0.9)
    A = tfgd.BlurOperator(gaussian(1.5, 1.5), truth.shape)
    truth *= 100 / A.forward(truth).max()
    light = A.forward(truth).clip(0)
    y = rng.poisson(light) if loss == "poisson" else rng.normal(light, 2)
    assert error(tfgd.recover(A, y, loss=loss), truth) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_stars_under_a_wide_blur_are_given_time(seed):
    rng = np.random.default_rng(seed)
    truth = rng.exponential(size=(80, 80)) * (rng.random((80, 80)) < 0.01)
    A = tfgd.BlurOperator(gaussian(2, 2), truth.shape, mode="wrap")
    assert error(tfgd.recover(A, rng.normal(A.forward(truth), 3e-4)), truth) < 0.4


def test_stars_with_next_to_no_noise(rng):
    truth = points((72, 72), 25, rng)
    assert error(tfgd.recover(*blurred(truth, gaussian(1.5, 1.5), 1e-4, rng)), truth) < 0.02


@pytest.mark.parametrize("options", [{}, {"noise": 0}, {"prior": "sparse"}])
def test_exact_stars_come_back_exactly(options, rng):
    truth = 100 * points((48, 48), 10, rng)
    A = tfgd.BlurOperator(gaussian(1.3, 1.3), truth.shape)
    assert error(tfgd.recover(A, A.forward(truth).clip(0), **options), truth) < 1e-3


def test_bounds_take_the_place_of_a_plan_s_non_negativity(rng):
    truth = shells(rng)[..., 10]
    A = tfgd.BlurOperator(gaussian(1, 1), truth.shape)
    plan = tfgd.recover(A, rng.poisson(A.forward(truth).clip(0))).plan
    signed = tfgd.recover(A, A.forward(truth - 50), plan=plan, bounds=(None, None))
    assert "non-negative" in str(plan) and error(signed, truth - 50) < 0.2


@pytest.mark.filterwarnings("ignore:with the mean taken off")
def test_denoising_keeps_the_stars(rng):
    truth = 500 * points((48, 48), 12, rng)
    clean = tfgd.denoise(rng.normal(truth, 10), prior="sparse")
    assert np.linalg.norm(clean - truth) < 0.06 * np.linalg.norm(truth)


def shells(rng):
    field = gaussian_filter(rng.standard_normal((40, 40, 20)), 3)
    return 200 * np.exp(-((4 * (field / field.std() - 1.3)) ** 2))


@pytest.mark.filterwarnings("ignore:the measurements do not fit")
def test_light_is_non_negative_even_under_a_wrong_kernel(rng):
    truth = shells(rng)
    y = rng.poisson(tfgd.BlurOperator(gaussian(1.2, 1.2, 2), truth.shape).forward(truth).clip(0))
    wrong = tfgd.BlurOperator(gaussian(1.25, 1.25, 2.1), truth.shape)
    light, free = tfgd.recover(wrong, y), tfgd.recover(wrong, y, bounds=(None, None))
    assert light.tensor.min() >= 0 and free.tensor.min() < 0
    assert "non-negative" in str(light.plan)


@pytest.mark.parametrize("depth", [0.12, 0.2, 0.5])
def test_signed_data_lose_nothing(depth, rng):
    truth = skimage.data.camera()[60:140, 180:260] / 255 - depth
    A, y = blurred(truth, gaussian(1.2, 1.2), 0.01, rng)
    free = tfgd.recover(A, y, bounds=(None, None))
    assert error(tfgd.recover(A, y), truth) < 1.02 * error(free, truth)
