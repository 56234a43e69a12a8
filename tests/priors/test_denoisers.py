"""The patch denoisers as objects: their layout, and the groups that they keep."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tfgd.priors.groups.denoiser import GroupDenoiser, TubalDenoiser
from tfgd.priors.layout import Layout

every_kind = pytest.mark.parametrize("kind", [GroupDenoiser, TubalDenoiser])


def denoiser(kind, shape, **options):
    layout = Layout(shape, [0, 1])
    return kind(layout, layout.clipped((4, 1, 4)), (9, 1, 16), np.random.default_rng(0), **options)


@pytest.fixture
def searches(monkeypatch):
    """The window of each search."""
    windows, search = [], GroupDenoiser._search

    def recorded(self, *given):
        windows.append(self.window)
        return search(self, *given)

    monkeypatch.setattr(GroupDenoiser, "_search", recorded)
    return windows


@pytest.mark.parametrize("shape", [*itertools.permutations((19, 23, 3)), (17, 9, 2, 5), (5, 1, 1)])
@pytest.mark.parametrize("smooth_axes", [[0, 1], [1, 2], []])
def test_layout(shape, smooth_axes, rng):
    layout, tensor = Layout(shape, smooth_axes), rng.standard_normal(shape, np.float32)
    assert_array_equal(layout.enter(tensor), layout.enter(tensor.astype(float)))
    assert_array_equal(layout.leave(layout.enter(tensor)), tensor)


@every_kind
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 1), (37, 31, 2), (24, 32, 7)])
@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize("height", [0, 1])
def test_every_pass_removes_noise_everywhere(kind, shape, thorough, height, rng):
    truth = height * np.sin(np.indices(shape, np.float32).sum(axis=0) / 5)
    noisy = truth + 0.1 * rng.standard_normal(shape, np.float32)
    denoise, before = denoiser(kind, shape, thorough=thorough), noisy.copy()
    for _ in range(8):
        found = denoise(noisy, 0.2, truth)
        assert np.isfinite(found).all()
        if noisy.size > 100:
            assert np.std(found - truth) < 0.05 and not np.any(found == noisy)
    assert_array_equal(noisy, before)


@every_kind
def test_groups_are_kept_while_the_guide_holds_still(kind, searches, rng):
    guide, other = rng.standard_normal((2, 20, 20, 5), np.float32)
    denoise = denoiser(kind, guide.shape)
    for each, count in (guide, 1), (guide, 1), (guide, 2), (other, 3), (other, 3):
        denoise(each, 0.1, each)
        assert len(searches) == count


@every_kind
def test_copies_are_independent(kind, searches, rng):
    guide, other = rng.standard_normal((2, 20, 20, 5), np.float32)
    denoise = denoiser(kind, guide.shape)
    first = denoise(guide, 0.5, guide)
    for each in copy.copy(denoise), replace(denoise, window=(5, 1, 16)):
        each(other, 0.5, other)
        assert searches[-1] == each.window
    assert_array_equal(denoise(guide, 0.5, guide), first)
