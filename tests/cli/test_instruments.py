"""`tfgd recover` with a kernel or a mask in place of a matrix."""

from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import tifffile
from PIL import Image

import tfgd
from tfgd.cli import main

from ..support import assert_close
from .test_variables import load_cfl, save_cfl

SCENE = np.outer(np.hanning(22), np.hanning(19)) + 0.2
KERNEL = np.outer([1, 2, 1], [1, 3, 3, 1]) / 32
SEEN = scipy.signal.convolve(SCENE, KERNEL, "valid")
VOLUME = np.einsum("i,j,k", *(np.hanning(n) + 0.5 for n in (8, 7, 6)))


def test_the_scene_follows_from_y_and_the_kernel(command, rng):
    y, weights = np.where(rng.random(SEEN.shape) < 0.05, np.nan, SEEN), 1 + rng.random(SEEN.shape)
    np.savez("in.npz", kernel=KERNEL, y=y, weights=weights)
    command("recover in.npz --blur valid --weights-var weights -o out.npy --plot run.png")
    blur = tfgd.BlurOperator(KERNEL, SCENE.shape, mode="valid")
    assert_close(np.load("out.npy"), tfgd.recover(blur, y, weights=weights).tensor)


@pytest.mark.parametrize(
    ("flags", "shape"), [("valid", (21, 18)), ("valid --shape 22,19", (22, 19)), ("wrap", (20, 16))]
)
def test_subsampling(command, flags, shape):
    np.savez("in.npz", kernel=KERNEL, y=SEEN[::2, ::2])
    command(f"recover in.npz --subsample 2 --prior smooth -o out.npy --blur {flags}")
    assert np.load("out.npy").shape == shape


def test_pictures_keep_their_brightness(command):
    tifffile.imwrite("psf.tif", np.uint16(3200 * KERNEL))
    Image.fromarray(np.uint8(SEEN[..., None] * [200, 100, 50] + 0.5)).save("in.png")
    for output, read in ("out.png", Image.open), ("out.tif", tifffile.imread):
        command(f"recover psf.tif in.png --blur valid --prior smooth -o {output}")
        found = np.squeeze(read(output))
        assert found.dtype.kind == ("u" if output == "out.png" else "f")
        assert_close(found[2:-2, 2:-2], SCENE[2:-2, 2:-2, None] * [200, 100, 50], 0.05)


def k_space(rng):
    maps, axes = rng.normal(size=(*VOLUME.shape, 3, 2)) @ [1, 1j], (0, 1, 2)
    views = np.fft.ifftshift(VOLUME[..., None] * maps, axes)
    whole = np.fft.fftshift(np.fft.fftn(views, axes=axes, norm="ortho"), axes)
    return rng.random(VOLUME.shape) < 0.7, maps, whole


@pytest.mark.parametrize("layout", ["coils last", "coils first", "samples"])
def test_a_volume_through_coils(command, layout, rng):
    mask, maps, whole = k_space(rng)
    first = np.moveaxis(whole, -1, 0)
    y = {"coils last": whole, "coils first": first, "samples": first[:, mask]}[layout]
    np.savez("in.npz", mask=mask, y=y)
    np.save("maps.npy", maps)
    command("recover in.npz --fourier 0,1,2 --centered --coils maps.npy --real -o out.npy")
    assert_close(np.load("out.npy"), VOLUME, 1e-3)


def test_one_axis_with_no_coils(command):
    np.save("mask.npy", np.ones(SCENE.shape))
    np.save("y.npy", np.fft.fft(SCENE, axis=0, norm="ortho"))
    command("recover mask.npy y.npy --fourier 0 -o out.npy")
    assert_close(np.load("out.npy"), SCENE, 1e-3)


def test_a_volume_from_bart(command, rng):
    mask, maps, whole = k_space(rng)
    save_cfl("maps", maps)
    save_cfl("kspace", whole * mask[..., None])
    command("recover maps.cfl kspace.cfl -o x.cfl")
    assert_close(load_cfl("x").squeeze(), VOLUME, 1e-2)


def test_nan_in_a_text_file(command):
    problem = tfgd.datasets.make_problem((6, 5, 2), 1, 120, rng=0)
    np.save("A.npy", problem.A)
    np.savetxt("y.txt", np.where(np.arange(120) % 17 == 0, np.nan, problem.y))
    command("recover A.npy y.txt -o out.npy --plot run.png")
    assert_close(np.load("out.npy"), problem.X, 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("k.npy --blur valid", "holds only the kernel"),
        ("k.npy y.npy --blur valid --shape 20,16", "takes to 18"),
        ("k.npy y.npy --blur wrap --subsample 0", "--subsample is 0"),
        ("cube.npy y.npy --blur wrap", "no more axes than y"),
        ("cube.npy y.npy --fourier 0,1,2", "expected all of k-space"),
        ("y.npy y.npy --fourier 0,1,2", "axes is 2"),
    ],
)
def test_bad_input(command, line, message):
    for name, array in {"k": KERNEL, "y": SEEN, "cube": np.ones((3, 3, 3))}.items():
        np.save(name, array)
    assert message in command(f"recover {line} -o out.npy", 1).err
    assert not Path("out.npy").exists()


@pytest.mark.parametrize("flags", ["--centered", "--subsample 2", "--blur wrap --fourier 0"])
def test_flags_that_do_not_go_together(flags, capsys):
    with pytest.raises(SystemExit):
        main(f"recover A.npy -o out.npy {flags}".split())
    assert flags.split()[0] in capsys.readouterr().err
