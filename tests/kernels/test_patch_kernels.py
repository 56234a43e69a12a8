"""The kernels of the whole-tensor priors, which are float32, against tfgd.reference."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

from tfgd import _core, reference
from tfgd.host.threads import current_threads
from tfgd.tubes.recipe import dct_matrix

from ..support import assert_close

pytestmark = pytest.mark.usefixtures("every_kernel")
every_shape = pytest.mark.parametrize(
    ("shape", "patch"),
    [
        ((1, 1, 1), (1, 1, 1)),
        ((1, 1, 41), (1, 1, 6)),
        ((23, 1, 1), (3, 1, 1)),
        ((7, 3, 5), (6, 3, 5)),
        ((16, 4, 32), (8, 4, 8)),
        ((13, 11, 37), (4, 4, 4)),
    ],
)


def field_and_corners(shape, patch, rng):
    room = np.subtract(shape, patch) + 1
    corners = np.ravel_multi_index(np.indices(room).reshape(3, -1), shape)
    return rng.standard_normal(shape, np.float32), np.unique(rng.choice(corners, 150))


@every_shape
@pytest.mark.parametrize("window", [(5, 3, 7), (9, 2, 33)])
def test_matching(shape, patch, window, rng):
    field, corners = field_and_corners(shape, patch, rng)
    patches = sliding_window_view(field, patch)

    def distances(groups):
        members = patches[np.unravel_index(groups, shape)]
        return np.sort(((members - members[:, :1]) ** 2).sum(axis=(2, 3, 4)))

    found = _core.match_patches(field, patch, window, corners, current_threads())
    expected = reference.match_patches(field, patch, window, corners, _core.GROUP_MEMBERS)
    assert_array_equal(found[:, 0], corners)
    # The kernel ranks by a distance's leading 11 bits.
    assert_allclose(distances(found), distances(expected), rtol=1e-3)


@every_shape
@pytest.mark.parametrize("edge", [3.0, 300.0])
def test_group_filter(shape, patch, edge, rng):
    field, corners = field_and_corners(shape, patch, rng)
    groups = rng.choice(corners, (len(corners), _core.GROUP_MEMBERS))
    found = _core.group_noise(field, patch, groups, edge, current_threads())
    expected = reference.group_noise(field.astype(float), patch, groups, edge)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=5e-4 * np.abs(theirs).max() + 5e-5)


@every_shape
def test_block_filter(shape, patch, rng):
    field, corners = field_and_corners(shape, patch, rng)
    strips = np.unique(corners - corners % shape[2])
    bases = [dct_matrix(side).astype(np.float32) for side in patch]
    found = _core.block_noise(field, bases, strips, 2.0, current_threads())
    assert_close(found, reference.block_noise(field, bases, strips, 2.0))


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 5), (37, 41, 29)])
def test_constraint_step(shape, rng):
    values, mask, estimate, dual = rng.standard_normal((4, *shape), np.float32)
    change, moved = mask * (values - estimate - 0.25 * dual) / 1.25, dual.copy()
    target = _core.constraint_step(values, mask, estimate, moved, 1.5, 0.25, current_threads())
    assert_allclose(
        [moved, target], [dual + 1.5 * change, estimate + dual + 2.5 * change], atol=1e-4
    )


def test_patches_outside_the_field_are_refused():
    with pytest.raises(ValueError, match="outside the field"):
        _core.match_patches(np.zeros((4, 1, 4), "f4"), (3, 1, 3), (3, 1, 3), np.array([10]), 1)
