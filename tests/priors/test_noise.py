"""The noise model of the blended priors: given, learned, and in the data step."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import skimage.data

import tfgd
from bench.gap_cases import smooth_field
from bench.problems import psnr

from ..support import error

PHOTO = skimage.data.camera()[100:356, 130:386].reshape(128, 2, 128, 2).mean(axis=(1, 3)) / 255
KERNEL = np.outer(*[scipy.signal.windows.gaussian(7, 1.2)] * 2)
KERNEL /= KERNEL.sum()


def stars(rng, peak):
    sky = rng.exponential(size=(80, 80)) * (rng.random((80, 80)) < 0.01)
    sky = scipy.ndimage.gaussian_filter(sky, 1)
    return peak * sky / sky.max()


@pytest.mark.parametrize("level", [2, 10, 40])
def test_denoising_finds_the_noise_and_never_hurts(level, rng):
    noisy = rng.normal(PHOTO, level / 255)
    result = tfgd.complete(noisy, denoise=True)
    assert result.noise_level == pytest.approx(level / 255, rel=0.2)
    blurred = max(psnr(scipy.ndimage.gaussian_filter(noisy, w), PHOTO) for w in (0, 0.5, 1, 1.5))
    assert psnr(result.tensor, PHOTO) > blurred + 0.5


def test_a_given_noise_sets_the_strength(rng):
    noisy = rng.normal(PHOTO, 0.05)
    none, right, much = (tfgd.complete(noisy, denoise=True, noise=n) for n in (0, 0.05, 0.2))
    assert right.noise_level == 0.05
    assert error(right, PHOTO) < 0.7 * min(error(none, PHOTO), error(much, PHOTO))


@pytest.mark.parametrize("prior", ["smooth", "groups"])
@pytest.mark.parametrize("call", ["complete", "recover"])
def test_weights_discount_the_noisy_half(prior, call, rng):
    truth = smooth_field(rng, (48, 48, 1), 3)
    camera = tfgd.RandomTransformOperator(truth.shape, 1200, rng=0)
    clean = truth if call == "complete" else camera.forward(truth)
    levels = np.where(rng.random(clean.shape) < 0.5, 0.02, 0.6)
    y = rng.normal(clean, levels)

    def solve(**options):
        if call == "complete":
            return tfgd.complete(y, denoise=True, prior=prior, **options)
        return tfgd.recover(camera, y, prior=prior, **options)

    weighted = solve(weights=levels**-2)
    assert error(weighted, truth) < 0.5 * error(solve(), truth)
    assert weighted.noise_level == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("mode", ["wrap", "reflect", "constant"])
def test_deblurring_learns_the_noise_in_few_reads(mode, rng):
    blur = tfgd.BlurOperator(KERNEL, PHOTO.shape, mode=mode)
    y = rng.normal(blur.forward(PHOTO), 0.01).reshape(PHOTO.shape)
    result = tfgd.recover(blur, y)
    assert result.converged and result.n_passes < 400
    assert result.noise_level == pytest.approx(0.01, rel=0.2)
    assert psnr(result.tensor, PHOTO) > psnr(y, PHOTO) + 2.5


def test_photon_counts_keep_their_light(rng):
    truth, blur = stars(rng, 200), tfgd.BlurOperator(KERNEL, (80, 80), mode="wrap")
    counts = rng.poisson(blur.forward(truth).clip(0)).reshape(truth.shape)
    result = tfgd.recover(blur, counts, loss="poisson")
    assert result.tensor.min() >= 0 and result.tensor.sum() == pytest.approx(truth.sum(), rel=0.1)
    assert error(result, truth) < 0.7 * np.linalg.norm(counts - truth) / np.linalg.norm(truth)


def test_bounds_act_inside_the_fit(rng):
    truth, blur = stars(rng, 1), tfgd.BlurOperator(KERNEL, (80, 80), mode="wrap")
    y = rng.normal(blur.forward(truth), 0.01)
    inside, free = (tfgd.recover(blur, y, bounds=(low, None)) for low in (0, None))
    after = free.tensor.clip(0)
    assert abs(inside.tensor.sum() - truth.sum()) < abs(after.sum() - truth.sum())


@pytest.mark.filterwarnings("ignore:with the mean taken off")
@pytest.mark.parametrize("prior", ["smooth", "groups"])
def test_signs_give_the_log_odds_of_a_field(prior, rng):
    truth = 2 * smooth_field(rng, (96, 96), 6)
    ones = rng.random(truth.shape) < 1 / (1 + np.exp(-truth))
    assert error(tfgd.complete(ones, loss="logistic", prior=prior), truth) < 0.35


def test_what_no_coil_sees_stays_zero_but_a_hole_is_filled(rng):
    truth, radius = PHOTO[::2, ::2], np.hypot(*(np.indices((64, 64)) - 32))
    coils = (radius < 26) * np.exp(0.05j * rng.standard_normal((3, 1, 1)) * radius)
    scanner = tfgd.FourierOperator(rng.random(truth.shape) < 0.4, coils=coils)
    y = scanner.forward(truth[..., None])
    assert not tfgd.recover(scanner, y + rng.normal(0, 0.01, len(y))).tensor[radius >= 26].any()

    rows = np.flatnonzero(radius[:, :-1] > 6)
    pairs = scipy.sparse.kron(np.eye(64), np.eye(63, 64) + np.eye(63, 64, 1), "csr")[rows]
    field = 5 + smooth_field(rng, (64, 64), 8)
    assert error(tfgd.recover(pairs, pairs @ field.ravel(), shape=field.shape), field) < 0.05


def test_a_colour_mosaic_beats_interpolation():
    photo = skimage.data.astronaut()[60:156, 160:256] / 255
    seen = (np.indices(photo.shape[:2]) % 2).sum(axis=0)[..., None] == np.arange(3)
    sums, counts = (scipy.ndimage.uniform_filter(a * 1.0, (3, 3, 1)) for a in (photo * seen, seen))
    linear = np.where(seen, photo, sums / counts)
    assert psnr(tfgd.complete(photo, seen).tensor, photo) > psnr(linear, photo) + 5


@pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")
def test_denoising_never_hands_back_its_input(rng):
    noisy = rng.normal(PHOTO[::2, ::2], 0.1)
    result = tfgd.complete(noisy, denoise=True, noise=0.5)
    assert (result.tensor - noisy).std() > 0.05
    counts = rng.poisson(0.1 * PHOTO[::2, ::2])
    result = tfgd.complete(counts, denoise=True, loss="poisson")
    assert error(result, 0.1 * PHOTO[::2, ::2]) < 0.8


def test_exact_data_are_not_denoised():
    crop = PHOTO[:32, :32]
    assert np.array_equal(tfgd.complete(crop, denoise=True, noise=0).tensor, crop)


def test_bounds_on_signs_do_not_clip_their_log_odds(rng):
    truth = np.outer(*(rng.choice([-1.0, 1.0], n) for n in (40, 30))).clip(0)
    data = np.where(rng.random(truth.shape) < 0.7, truth, np.nan)
    assert np.array_equal(tfgd.fill(data, loss="logistic", bounds=(0, 1)), truth)


@pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")
def test_complex_entries_under_the_huber_loss(rng):
    truth = smooth_field(rng, (40, 40), 4) + 1j * smooth_field(rng, (40, 40), 4)
    data = truth + 20 * truth.std() * (rng.random(truth.shape) < 0.03)
    result = tfgd.complete(data, rng.random(truth.shape) < 0.7, loss="huber", denoise=True)
    assert error(result, truth) < 0.1
