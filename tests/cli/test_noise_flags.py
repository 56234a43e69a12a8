"""--weights, --noise, the likelihoods, --plan, and a shape of two axes."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal
from PIL import Image

import tfgd
from bench.noise_cases import mixed_cube, through_a_camera

from ..support import assert_close

RNG = np.random.default_rng(0)
X = np.outer(RNG.uniform(1, 3, 14), RNG.uniform(1, 3, 12))
A = RNG.standard_normal((300, X.size))
WEIGHTS = RNG.choice([0.0, 1.0, 400.0], 300)
Y = np.where(WEIGHTS > 0, A @ X.ravel() + RNG.standard_normal(300) / WEIGHTS.clip(1) ** 0.5, 1e4)
SEEN = RNG.random(X.shape) < 0.8


@pytest.fixture
def run(command):
    np.savez("p.npz", A=A, y=Y, weights=WEIGHTS)
    np.save("gappy.npy", np.where(SEEN, X, np.nan))
    return command


@pytest.mark.parametrize(
    "flag",
    [
        "--weights w.npy",
        "--weights w.csv",
        "--weights w.mat",
        "--weights p.npz",
        "--weights-var weights",
    ],
)
def test_recover_with_weights_and_noise(run, flag):
    np.save("w.npy", WEIGHTS)
    np.savetxt("w.csv", WEIGHTS)
    scipy.io.savemat("w.mat", {"w": WEIGHTS})
    printed = run(f"recover p.npz --shape 14,12 {flag} --noise 1 --json -o out.npy")
    assert json.loads(printed.out)["noise_level"] == 1
    assert_close(np.load("out.npy"), X, 2e-3)


@pytest.mark.parametrize("name", ["w.npy", "w.tif", "w.csv"])
def test_an_entry_of_weight_zero_is_filled(run, name):
    np.save("w.npy", 2.0 * SEEN)
    tifffile.imwrite("w.tif", np.float32(SEEN))
    np.savetxt("w.csv", 0.5 * SEEN, delimiter=",")
    np.savetxt("in.csv", np.where(SEEN, X, 7.5), delimiter=",")
    run(f"complete in.csv --weights {name} -o out.csv")
    assert_close(np.loadtxt("out.csv", delimiter=","), X, 1e-5)


def test_weights_in_the_input_follow_its_sorted_times(run):
    variables = {"v": (("t", "x"), np.where(SEEN, X, 7.5)), "w": (("t", "x"), 1.0 * SEEN)}
    xr.Dataset(variables, {"t": np.random.default_rng(1).permutation(14)}).to_netcdf("in.nc")
    run("complete in.nc --weights-var w -o out.npy")
    assert_close(np.load("out.npy"), X, 1e-5)


def test_one_frame_of_weights_serves_all(run):
    cube, weights = np.multiply.outer(X, [1, 2, 3]), np.where(SEEN, 1, 0.01)
    cube += np.random.default_rng(1).normal(0, 0.01, cube.shape) / weights[..., None] ** 0.5
    np.savez("in.npz", cube=cube, weights=weights)
    run("robust-pca in.npz --weights in.npz -o out.npy")
    assert_close(np.load("out.npy"), tfgd.robust_pca(cube, weights=weights[..., None]).tensor)


@pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")
@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_likelihoods(run, loss):
    data = (X > 4 if loss == "logistic" else X.round()).astype(np.uint8)
    np.save("in.npy", data)
    np.save("seen.npy", SEEN)
    run(f"complete in.npy --mask seen.npy --loss {loss} --prior low_rank -o out.npy")
    assert_array_equal(
        np.load("out.npy"), tfgd.complete(data, SEEN, loss=loss, prior="low_rank").tensor
    )


def test_a_checkpoint_gives_its_plan(run):
    run("complete gappy.npy --prior smooth --checkpoint first.run -o first.npy")
    printed = run("complete gappy.npy --plan first.run --json -o out.npy")
    assert (
        json.loads(printed.out)["prior"] == tfgd.load_result("first.run").plan.prior != "low_rank"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weights none.npy -o out.npy", "no such file"),
        ("--weights short.npy -o out.npy", "weights has shape (5,)"),
        ("--weights negative.npy -o out.npy", "none negative"),
        ("--weights short.npy -o short.npy", "short.npy"),
        ("--noise -1 -o out.npy", "noise is -1"),
        ("--loss logistic -o out.csv", "log-odds"),
        ("--plan short.npy -o out.npy", "cannot read short.npy"),
        ("--plan planless.run -o out.npy", "holds no plan"),
    ],
)
def test_bad_flags(run, flags, message):
    np.save("short.npy", np.ones(5))
    np.save("negative.npy", -X)
    tfgd.compress(X, tol=0.1).save("planless.run")
    assert message in run(f"complete gappy.npy {flags}", 1).err
    assert not Path("out.npy").exists()


@pytest.mark.parametrize("words", ["denoise", "complete --denoise"])
def test_a_stack_is_denoised_in_its_own_type(run, words, rng):
    noisy, truth = through_a_camera(rng, 20 * mixed_cube(rng, (32, 32, 12)).T)
    tifffile.imwrite("in.tif", np.uint16(noisy.round()))
    run(f"{words} in.tif -o out.tif --expected-error error.npy")
    clean, error = tifffile.imread("out.tif"), np.load("error.npy")
    assert clean.dtype == np.uint16 and np.std(clean - truth) < 0.3 * np.std(noisy - truth)
    assert 0.5 < error.mean() / np.std(clean - truth) < 2


def test_denoising_leaves_a_picture_transparent(run, rng):
    pixels = np.uint8(rng.normal(60 + 120 * mixed_cube(rng, (40, 40, 4)), 10).clip(0, 255))
    pixels[..., 3] = 255 * (np.arange(40) > 10)
    Image.fromarray(pixels).save("in.png")
    run("denoise in.png -o out.png")
    assert_array_equal(np.array(Image.open("out.png"))[..., 3], pixels[..., 3])
