"""The warning about a kernel whose centre lies in a corner."""

import numpy as np
import pytest

import tfgd
from tfgd.operators.centring import is_in_a_corner


def radii(shape, centre=0):
    return np.sqrt(
        sum((i - n // 2 - centre) ** 2 for i, n in zip(np.indices(shape), shape, strict=True))
    )


def bell(shape, width, centre=0):
    return np.exp(-(radii(shape, centre) ** 2) / (2 * width**2))


COMPACT = {
    "bell": bell((11, 11), 1.5),
    "small": bell((7, 7), 1),
    "between pixels": bell((16, 16), 2, -0.5),
    "sharp": bell((64, 64), 0.4),
    "row": bell((1, 15), 1.5),
    "volume": bell((16, 15, 5), 1.5),
    "on a floor": bell((31, 31), 2) + 0.01,
    "disc": radii((31, 31)) < 6,
    "ring": np.exp(-((radii((31, 31)) - 5) ** 2)),
    "tiny values": np.float32(1e-30 * bell((11, 11), 1.5)),
}
OTHERS = {
    "box": np.ones((9, 8)),
    "one tap": np.eye(1, 9),
    "two taps": np.r_[0.7, np.zeros(19), 0.3],
    "corners": np.outer(*[np.r_[1, np.zeros(7), 1]] * 2),
    "difference": [-1, 0, 1],
    "sobel": np.outer([1, 2, 1], [-1, 0, 1]),
    "smear": 0.5 ** np.arange(12),
    "off centre": bell((15, 15), 1, -6),
    "diagonal": np.eye(11),
    "wide ring": np.exp(-((radii((31, 31)) - 15) ** 2)),
    "two spots": bell((21, 21), 1, -8) + bell((21, 21), 1, 8),
    "two spots in a row": bell((21,), 1, -8) + bell((21,), 1, 8),
}


@pytest.mark.parametrize("name", COMPACT)
def test_a_shifted_kernel_is_told(name):
    assert is_in_a_corner(np.fft.ifftshift(1.0 * COMPACT[name]))


@pytest.mark.parametrize("name", COMPACT | OTHERS)
def test_other_kernels_are_taken_as_given(name):
    assert not is_in_a_corner(1.0 * np.array((COMPACT | OTHERS)[name]))


@pytest.mark.parametrize("shape", [(3,), (5,), (7,), (3, 3), (5, 5), (8, 7), (3, 3, 3)])
def test_random_kernels_are_taken_as_given(shape, rng):
    for draw in rng.random, rng.standard_normal:
        assert not any(is_in_a_corner(draw(shape)) for _ in range(100))


@pytest.mark.parametrize("factor", [1, 1j])
def test_recover_names_the_centre_and_the_remedy(factor):
    blur = tfgd.BlurOperator(np.fft.ifftshift(COMPACT["small"]), (16, 16))
    with pytest.warns(tfgd.RecoveryWarning, match=r"centre.*\(3, 3\).*fftshift"):
        tfgd.recover(blur, factor * blur.forward(bell((16, 16), 4)), prior="smooth")
