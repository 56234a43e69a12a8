"""The noise model that denoising learns: each part is found where it is, and nowhere else."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

from bench.gap_cases import smooth_field, stripes
from bench.noise_cases import mixed_cube, shared, through_a_camera, white, with_faults
from tfgd.priors.noise.blind import learned, pictures_of
from tfgd.priors.noise.law import Law
from tfgd.priors.noise.lines import mend_lines
from tfgd.priors.noise.model import Noise
from tfgd.problem.smoothness import ordered_axes

PHOTO = skimage.data.camera()[60:316, 130:386, None] / 255


def noise_of(tensor):
    return learned(tensor, None, pictures_of(tensor.shape))


def worst_factor(noise, truth, levels):
    """That nine entries in ten stay within."""
    ratios = np.broadcast_to(np.sqrt(noise.variance(truth)), truth.shape) / levels
    return np.exp(np.quantile(np.abs(np.log(ratios)), 0.9))


@pytest.mark.parametrize("level", [0.005, 0.05, 0.3])
@pytest.mark.parametrize("kind", ["photograph", "cube"])
def test_white_noise_has_one_level_and_no_other_part(kind, level, rng):
    truth = PHOTO if kind == "photograph" else mixed_cube(rng, (48, 40, 60))
    noise, axes = noise_of(white(rng, truth, level))
    assert (noise.levels.size, noise.law, noise.spectrum, axes) == (1, None, None, (0, 1))
    assert worst_factor(noise, truth, level) < 1.2


def test_the_photons_of_stars_have_a_law(rng):
    stars = rng.lognormal(size=(128, 128, 1)) * (rng.random((128, 128, 1)) < 0.01)
    sky = 5 + 1000 * scipy.ndimage.gaussian_filter(stars, 1)
    assert worst_factor(noise_of(rng.poisson(sky).astype(float))[0], sky, np.sqrt(sky)) < 1.5


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("kind", ["uneven", "a few bad"])
def test_each_band_has_its_level_on_whichever_axis(kind, axis, rng):
    levels = (
        rng.uniform(0.01, 0.15, 70) if kind == "uneven" else np.where(np.arange(70) % 17, 0.01, 0.2)
    )
    truth = mixed_cube(rng, (56, 48, 70))
    noisy, truth, levels = (
        np.moveaxis(each, 2, axis)
        for each in (white(rng, truth, levels), truth, levels[None, None])
    )
    noise, _ = noise_of(noisy)
    assert noise.levels.shape == levels.shape
    assert worst_factor(noise, truth, levels) < 1.2


def test_the_law_of_a_camera(rng):
    noisy, truth = through_a_camera(rng, 40 * PHOTO)
    assert worst_factor(noise_of(noisy)[0], truth, 2 * np.sqrt(40 * PHOTO + 1.5**2)) < 1.15


def test_the_law_of_speckle(rng):
    truth = PHOTO + 0.1
    assert (
        worst_factor(noise_of(truth * rng.gamma(9, 1 / 9, truth.shape))[0], truth, truth / 3) < 1.2
    )


def test_shared_noise_has_a_spectrum(rng):
    noise, _ = noise_of(shared(rng, PHOTO, 0.05))
    assert noise.spectrum is not None and worst_factor(noise, PHOTO, 0.05) < 1.3
    field = rng.standard_normal(PHOTO.shape, np.float32)
    assert np.allclose(noise.spectrum.restored(noise.spectrum.whitened(field)), field, atol=1e-4)


@pytest.mark.parametrize("name", ["brick", "grass", "gravel", "relief", "spectra"])
def test_texture_and_ramps_are_no_spectrum(name, rng):
    if name == "relief":
        tensor = stripes(rng).truth[..., None]
    elif name == "spectra":  # each pixel has the same jagged one
        tensor = white(rng, mixed_cube(rng, (36, 36, 24)) + 0.3 * rng.random(24), 0.02)
    else:
        tensor = getattr(skimage.data, name)()[:256, :256, None] / 255
    assert noise_of(tensor)[0].spectrum is None


@pytest.mark.parametrize("terms", [(1, 0, 0), (0.01, 1, 0), (0.5, 0.2, 0.1)])
def test_a_probe_has_the_variance_of_the_noise(terms, rng):
    noise, values = Noise(np.full((1, 1), 2.0), Law(terms)), np.full((300, 300), 6.0)
    probe = noise.probe(values, values, 0.2, rng)
    assert probe.var() == pytest.approx(noise.variance(values).mean(), rel=0.05)
    assert abs(probe.mean()) < 0.03 * probe.std()


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 0, 1)])
def test_stripes_and_dead_lines_are_mended(order, rng):
    sound = white(rng, mixed_cube(rng, (64, 56, 60)), 0.02)
    faulty, sound = (each.transpose(order).copy() for each in (with_faults(rng, sound), sound))
    before, is_dead = np.std(faulty - sound), faulty == 0
    found = mend_lines(faulty, *noise_of(faulty))
    assert np.array_equal(np.broadcast_to(found, faulty.shape), is_dead)
    assert np.std(faulty - sound) < 0.15 * before


@pytest.mark.parametrize("kind", ["white", "counts", "padded", "bright pixels"])
def test_sound_lines_are_left_alone(kind, rng):
    truth = mixed_cube(rng, (48, 48, 64))
    truth = truth * (1 + (rng.random((48, 48, 1)) < 0.01)) if kind == "bright pixels" else truth
    data = rng.poisson(0.5 * truth).astype(float) if kind == "counts" else white(rng, truth, 0.02)
    data = np.pad(data, [(20, 2), (2, 20), (0, 0)]) if kind == "padded" else data
    assert mend_lines(data.copy(), *noise_of(data)) is None


def test_order_shows_through_heavy_noise(rng):
    field = smooth_field(rng, (64, 64, 8), 2)
    assert ordered_axes(white(rng, field, 5))[:2] == [0, 1]
    assert ordered_axes(field[0].reshape(-1, 1, 1)) == [0]
    assert not ordered_axes(np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 40, 2))))
    assert not ordered_axes(np.ones((20, 20, 1)))
