"""Noisy data and their truth, for the benchmark and the tests of denoising."""

import numpy as np
import scipy.ndimage

from .gap_cases import smooth_field


def mixed_cube(rng, shape, materials=5):
    """Patches of a few materials, each with a smooth spectrum. Its values lie from 0 to 1."""
    *sides, bands = shape
    fields = np.stack([smooth_field(rng, sides, 4) for _ in range(materials)], -1)
    shares = np.exp(4 * fields, dtype=np.float32)
    spectra = 3 + smooth_field(rng, (materials, bands), (0, bands / 12)).clip(-2.5)
    cube = shares / shares.sum(-1, keepdims=True) @ np.float32(spectra)
    return cube / cube.max()


def white(rng, truth, levels):
    """One level, or any that broadcast."""
    return truth + np.float32(levels) * rng.standard_normal(truth.shape, np.float32)


def through_a_camera(rng, photons, read=1.5, gain=2.0, offset=100):
    """The readings, and their means."""
    electrons = rng.poisson(photons) + rng.normal(0, read, photons.shape)
    return offset + gain * electrons, offset + gain * photons


def shared(rng, truth, level, width=0.8):
    """Neighbours along the first two axes share this noise."""
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(truth.shape), width, axes=(0, 1))
    return truth + level * noise / noise.std()


def with_faults(rng, cube):
    """One column in twenty of each band has an offset, and one in a hundred reads 0."""
    chance = rng.random(cube.shape[1:])
    offsets = rng.choice([-1, 1], chance.shape) * rng.uniform(0.1, 0.2, chance.shape)
    return np.where(chance > 0.99, 0, cube + offsets * (chance < 0.05))
