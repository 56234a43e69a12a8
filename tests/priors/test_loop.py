"""The loop that every denoiser runs in, under each of the ready operators."""

import numpy as np
import pytest
import skimage
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.ndimage import gaussian_filter

import tfgd
from tfgd.priors import unit_rows

from ..support import error

SIDE, FRAMES = 32, 6
PICTURE = skimage.data.camera()[40:360:2, 120:440:2] / 255
OFFSETS = np.arange(-3, 4)
KERNEL = np.exp(-np.add.outer(OFFSETS**2, OFFSETS**2) / 3) / 9.4


def scene(rng):
    """A crop that drifts from frame to frame."""
    top, left = rng.integers(len(PICTURE) - SIDE - FRAMES, size=2)
    return np.stack([PICTURE[top + k :, left:][:SIDE, :SIDE] for k in range(FRAMES)], axis=2)


def lines(shape, rng):
    is_central = np.abs(np.fft.fftfreq(shape[0]))[:, None, None] < 0.08
    return np.broadcast_to(is_central | (rng.random((shape[0], 1, shape[2])) < 0.2), shape)


def coils(shape):
    rows, columns = np.indices(shape[:2]) / shape[0] - 0.5
    turns = np.exp(2j * np.pi * np.arange(4) / 4)[:, None, None]
    maps = turns * np.exp(
        -(np.abs(rows + 1j * columns - turns / 2) ** 2) * 2 + 2j * rows * turns.real
    )
    return maps / np.linalg.norm(maps, axis=0)


OPERATORS = {
    "blur": lambda shape, rng: tfgd.BlurOperator(KERNEL, shape),
    "crop": lambda shape, rng: tfgd.BlurOperator(KERNEL, shape, mode="valid"),
    "subsampled": lambda shape, rng: tfgd.BlurOperator(KERNEL, shape, step=2, mode="wrap"),
    "lines": lambda shape, rng: tfgd.FourierOperator(lines(shape, rng)),
    "coils": lambda shape, rng: tfgd.FourierOperator(lines(shape, rng), coils=coils(shape)),
    "volume": lambda shape, rng: tfgd.FourierOperator(lines(shape, rng), axes=(0, 1, 2)),
    "radial": lambda shape, rng: tfgd.NonuniformFourierOperator(
        rng.normal(0, 0.12, (500, 2)).clip(-0.49, 0.49), shape
    ),
    "snapshot": lambda shape, rng: tfgd.SnapshotOperator(rng.random(shape) < 0.5),
    "random": lambda shape, rng: tfgd.RandomTransformOperator(shape, np.prod(shape) // 4, rng=rng),
    "mask": lambda shape, rng: tfgd.MaskOperator(rng.random(shape) < 0.3),
}


def measured(A, truth, noise, rng):
    y = A.forward(truth)
    draw = rng.standard_normal((len(y), 2)) @ ([1, 1j] if np.iscomplexobj(y) else [1, 0])
    return y + noise * np.sqrt(np.mean(np.abs(y) ** 2)) * draw


@pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")
@pytest.mark.parametrize("name", OPERATORS)
@settings(max_examples=2, deadline=None, derandomize=True, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), noise=st.sampled_from([0, 0.005, 0.03]))
def test_more_iterations_or_a_better_start_do_no_clear_harm(name, seed, noise):
    if name == "radial":
        pytest.importorskip("finufft")
    rng = np.random.default_rng(seed)
    A = OPERATORS[name]((truth := scene(rng)).shape, rng)
    y = measured(A, truth, noise, rng)
    plain = tfgd.recover(A, y, real=True)
    longer = tfgd.recover(A, y, real=True, tol=0, max_iter=plain.n_iter + 60)
    starts = plain.tensor, (plain.tensor + truth) / 2
    for other in longer, *(tfgd.recover(A, y, real=True, init=start) for start in starts):
        assert error(other, truth) < 1.15 * error(plain, truth) + 1e-3


@pytest.mark.parametrize("told", [None, 0, 1e-4])
@pytest.mark.parametrize(
    "kernel", [KERNEL, np.eye(9) / 9, np.ones((5, 5)) / 25], ids=["round", "streak", "box"]
)
@pytest.mark.parametrize("power", [1, 4], ids=["bright", "dark"])
def test_an_exact_crop_is_recovered_better_than_a_noisy_one(power, kernel, told, rng):
    """A dark scene is taken for light, and is bounded from the start."""
    truth = PICTURE[10:74, 30:94] ** power
    A = tfgd.BlurOperator(kernel, truth.shape, mode="valid")
    inside = (slice(len(kernel) // 2, -(len(kernel) // 2)),) * 2
    exact, noisy = (
        np.linalg.norm((result.tensor.reshape(truth.shape) - truth)[inside])
        for result in (
            tfgd.recover(A, A.forward(truth), noise=told),
            tfgd.recover(A, measured(A, truth, 0.02, rng)),
        )
    )
    assert exact < noisy < 0.8 * np.linalg.norm(A.forward(truth) - truth[inside].ravel())


def soft_threshold(noisy, sigma):
    """Of the singular values of the whole series, which is far too strong for a low sigma."""
    left, values, right = np.linalg.svd(noisy.reshape(-1, noisy.shape[2]), full_matrices=False)
    return ((left * (values - sigma * len(left) ** 0.5).clip(0)) @ right).reshape(noisy.shape)


def test_exact_data_through_coils_lose_their_aliasing(rng):
    truth = gaussian_filter(scene(rng), (1, 1, 0))[..., :1] * np.exp(0.3j * np.arange(8))
    truth = truth + 0.2 * gaussian_filter(scene(rng), (1, 1, 0))[..., [0, 1, 2, 3, 4, 5, 4, 3]]
    A = OPERATORS["coils"](truth.shape, rng)
    exact, noisy = (tfgd.recover(A, measured(A, truth, level, rng)) for level in (0, 0.01))
    assert error(exact, truth) < 0.3 * error(noisy, truth)


def test_a_convex_denoiser_converges_under_coils(rng):
    truth = scene(rng)[..., :1] * np.exp(1j * np.arange(12))
    A = OPERATORS["coils"](truth.shape, rng)
    y = measured(A, truth, 0.01, rng)
    zero_filled = np.linalg.norm(A.adjoint(y) - truth) / np.linalg.norm(truth)
    assert error(tfgd.recover(A, y, prior=soft_threshold), truth) < 0.5 * zero_filled


@pytest.mark.parametrize("pattern", ["halves", "scattered", "continuous"])
def test_wrong_weights_are_not_believed(pattern, rng):
    truth = PICTURE[20:100, 40:120]
    A = tfgd.BlurOperator(KERNEL, truth.shape)
    y = measured(A, truth, 0.02, rng)
    weights = {
        "halves": np.repeat([1.0, 9.0], A.m // 2),
        "scattered": rng.choice([1.0, 4.0], A.m),
        "continuous": rng.uniform(1, 10, A.m),
    }[pattern]
    assert error(tfgd.recover(A, y, weights=weights), truth) < 1.08 * error(
        tfgd.recover(A, y), truth
    )


def test_right_weights_are_of_use(rng):
    truth = PICTURE[20:100, 40:120]
    A, levels = tfgd.BlurOperator(KERNEL, truth.shape), rng.choice([0.005, 0.1], truth.size)
    y = rng.normal(A.forward(truth), levels)
    weighted = tfgd.recover(A, y, weights=levels**-2)
    assert error(weighted, truth) < 0.8 * error(tfgd.recover(A, y), truth)
    assert weighted.noise_level == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("gain", [0.2, 25])
def test_a_camera_s_gain_is_learned(gain, rng):
    truth = 80 * PICTURE[20:84, 40:104]
    A = tfgd.BlurOperator(KERNEL, truth.shape)
    counts = rng.poisson(clean := A.forward(truth))
    plain, scaled = (tfgd.recover(A, k * counts, loss="poisson") for k in (1.0, gain))
    assert error(scaled, gain * truth) == pytest.approx(error(plain, truth), rel=0.05)
    assert np.median(scaled.noise_map / (gain * np.sqrt(clean))) == pytest.approx(1, rel=0.15)
    assert scaled.expected_error.mean() == pytest.approx(
        gain * plain.expected_error.mean(), rel=0.3
    )


def test_a_large_tensor_s_loops_share_one_state(monkeypatch, rng):
    truth = gaussian_filter(scene(rng), 0.7)
    A = OPERATORS["blur"](truth.shape, rng)
    y = measured(A, truth, 0.01, rng)
    plain = tfgd.recover(A, y)
    monkeypatch.setattr(unit_rows, "_LARGE", 0)
    assert error(tfgd.recover(A, y), truth) < 1.15 * error(plain, truth)


@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_exact_low_rank_is_found_under_a_blur(draw, rng):
    truth = np.einsum("i,j,k", *(getattr(rng, draw)(n) for n in (20, 22, 3)))
    A = tfgd.BlurOperator(np.outer(*[[0.15, 0.7, 0.15]] * 2), truth.shape, mode="wrap")
    assert error(tfgd.recover(A, A.forward(truth)), truth) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_picture_under_rows_of_one_sign_does_not_pass_for_rank_one(seed):
    truth = skimage.data.camera()[60:156:3, 180:276:3] / 255
    A = np.random.default_rng(seed).random((358, truth.size))
    assert error(tfgd.recover(A, A @ truth.ravel(), shape=truth.shape), truth) < 0.2


@pytest.mark.parametrize(("noise", "told", "limit"), [(0, 0, 1e-3), (0.001, None, 0.004)])
def test_a_picture_from_its_differences(noise, told, limit):
    """These rows are local and signed, and they take long to converge."""
    truth, rng = skimage.data.camera()[76:156:2, 196:276:2] / 255, np.random.default_rng(2)
    same = sparse.eye_array(len(truth), format="csr")
    step, anchors = same[1:] - same[:-1], rng.choice(truth.size, 30, replace=False)
    pixels = sparse.eye_array(truth.size, format="csr")[anchors]
    A = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step), pixels], format="csr")
    y = rng.normal(A @ truth.ravel(), noise)
    assert error(tfgd.recover(A, y, shape=truth.shape, noise=told), truth) < limit


def test_rows_of_unlike_sizes_all_count(rng):
    truth = gaussian_filter(rng.standard_normal((16, 16)), 2)
    A = rng.standard_normal((150, truth.size)) * rng.lognormal(0, 1.2, (150, 1))
    assert error(tfgd.recover(A, A @ truth.ravel(), shape=truth.shape), truth) < 0.06


@pytest.mark.parametrize("seed", range(3))
def test_outliers_under_a_blur_with_no_direct_solve(seed):
    rng = np.random.default_rng(seed)
    truth = 20 * np.exp(5 * gaussian_filter(rng.standard_normal((32, 32)), 3))
    A = tfgd.BlurOperator(np.outer(*[[0.18, 0.32, 0.32, 0.18]] * 2), truth.shape)
    y = rng.normal(A.forward(truth), 0.3)
    y[::37] += 200
    assert error(tfgd.recover(A, y, loss="huber"), truth) < 0.05
