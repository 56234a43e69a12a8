"""tfgd beside Richardson-Lucy on 3-D stacks, NNLS on stars, and BART on a many-echo scan.

Run as `python -m bench.microscopy [FOLDER]`. The folder holds instruments.npz, and without it only
the generated problems run. Its hollow bars are by EPFL's Biomedical Imaging Group, as
hammerlab/flowdec reduced them, and its liver is from marcsous/pdff. BART is the `bart` on the PATH.

Richardson-Lucy runs twice. "RL, NumPy" models the border exactly, be the data circular or a crop.
"RL, scikit-image" takes the outside to be dark, so it gets the stack padded by a kernel's width:
periodically for circular data, and by mirroring for a crop. It is left out on the bars, because it
misplaces a kernel of even size by one voxel. On the large stack it gets no padding, which gives its
best time and spoils its border.
"""

import argparse
import shutil
import subprocess
import tempfile
import tracemalloc
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.ndimage
import skimage.restoration

import tfgd

from .harness import median_time, relative_error, report

STEPS = 30, 100, 300
NNLS_STEPS = 100, 300, 1000, 3000
BART_WEIGHTS = 0.00025, 0.0005, 0.001, 0.002, 0.004
BART_STEPS = 50, 100
SHAPE, LARGE_SHAPE = (64, 64, 32), (256, 256, 128)
PHOTONS, BACKGROUND = 500, 2  # in the brightest voxel of a blurred specimen, and added to each

timed = partial(median_time, warmups=0)


class Blur:
    """The baselines' convolution, by SciPy's FFT. Under "valid", the rim of it is not seen."""

    def __init__(self, kernel, shape, mode):
        self.shape, self.mode = shape, mode
        rims = [side // 2 * (mode == "valid") for side in kernel.shape]
        self.seen = tuple(slice(rim, size - rim) for rim, size in zip(rims, shape, strict=True))
        padded = np.zeros(shape, kernel.dtype)
        padded[tuple(map(slice, kernel.shape))] = kernel
        to_corner = [-(side // 2) for side in kernel.shape]
        self.transfer = scipy.fft.rfftn(np.roll(padded, to_corner, range(kernel.ndim)))
        self.conjugate = self.transfer.conj()

    def forward(self, X):
        return scipy.fft.irfftn(scipy.fft.rfftn(X) * self.transfer, self.shape)[self.seen]

    def adjoint(self, y):
        if self.mode == "valid":
            y = np.pad(y, [(each.start, each.start) for each in self.seen])
        return scipy.fft.irfftn(scipy.fft.rfftn(y) * self.conjugate, self.shape)


@dataclass
class Stack:
    """A blurred specimen. Only the voxels under the measured ones are scored."""

    truth: np.ndarray
    kernel: np.ndarray
    y: np.ndarray
    mode: str
    has_scale: bool = True  # whether the truth is in the units of y

    @property
    def blur(self):
        return Blur(self.kernel, self.truth.shape, self.mode)

    def scores(self, X):
        seen = self.blur.seen
        truth, X = self.truth[seen], X if X.shape == self.y.shape else X[seen]
        return {
            "error": relative_error(X, truth) if self.has_scale else None,
            "correlation": np.corrcoef(X.ravel(), truth.ravel())[0, 1],
            "negative share": abs(X[X < 0]).sum() / abs(X).sum(),
        }

    def recovered(self, **options):
        blur = tfgd.BlurOperator(self.kernel, self.truth.shape, mode=self.mode)
        return tfgd.recover(blur, self.y, **options)


# The baselines


def richardson_lucy(stack, steps):
    """Each step is divided by the share of a voxel's light that reaches the camera."""
    blur, y = stack.blur, stack.y
    share = blur.adjoint(np.ones_like(y)).clip(1e-4)
    X, least = np.full(blur.shape, y.mean()), 1e-6 * y.mean()
    for _ in range(steps):
        X *= blur.adjoint(y / blur.forward(X).clip(least)).clip(0) / share
    return X


def unpadded_richardson_lucy(stack, steps):
    return skimage.restoration.richardson_lucy(stack.y, stack.kernel, steps, clip=False)


def padded_richardson_lucy(stack, steps):
    """With half this padding, the error on the membranes at 300 steps is over twice as large."""
    rims = [(side, side) for side in stack.kernel.shape]
    padded = np.pad(stack.y, rims, "wrap" if stack.mode == "wrap" else "symmetric")
    X = skimage.restoration.richardson_lucy(padded, stack.kernel, steps, clip=False)
    return X[tuple(slice(rim, -rim) for rim, _ in rims)]


def non_negative_least_squares(stack, steps):
    """Projected gradient with Nesterov's momentum. A kernel of sum 1 allows a step of 1."""
    blur = stack.blur
    X = ahead = np.zeros(blur.shape)
    power, back = abs(blur.transfer) ** 2, blur.adjoint(stack.y)
    for step in range(steps):
        gradient = scipy.fft.irfftn(scipy.fft.rfftn(ahead) * power, blur.shape) - back
        earlier, X = X, (ahead - gradient).clip(0)
        ahead = X + step / (step + 3) * (X - earlier)
    return X


# The specimens


def widefield_kernel(side):
    """Scalar diffraction at 520 nm, through an oil objective of NA 1.4, on voxels of 0.1 x 0.1 x
    0.2 micrometres. The optical axis is the last."""
    wavelength, aperture, index = 0.52, 1.4, 1.515
    frequencies, offsets = np.fft.fftfreq(128, 0.1), np.arange(side) - side // 2
    lateral = np.hypot(frequencies[:, None], frequencies)[..., None]
    axial = np.sqrt(((index / wavelength) ** 2 - lateral**2).clip(0))
    pupil = (lateral <= aperture / wavelength) * np.exp(2j * np.pi * axial * 0.2 * offsets)
    kernel = abs(np.fft.ifft2(pupil, axes=(0, 1))[np.ix_(offsets, offsets)]) ** 2
    return np.float32(kernel / kernel.sum())


def membranes(shape, rng):
    """Vesicles, with walls of about two voxels."""
    X, (i, j, k) = np.zeros(shape, np.float32), np.indices(shape, sparse=True)
    for _ in range(max(1, X.size // 10_000)):
        centre, radius = rng.uniform(0, shape), rng.uniform(5, 14)
        near = tuple(slice(max(0, int(each) - 18), int(each) + 18) for each in centre)
        a, b, c = i[near[0]] - centre[0], j[:, near[1]] - centre[1], k[..., near[2]] - centre[2]
        distance = np.sqrt(a**2 + b**2 + (2 * c) ** 2)
        X[near] += rng.uniform(0.4, 1) * np.exp(-((distance - radius) ** 2) / 2)
    return X


def filaments(shape, rng):
    """Paths that bend slowly."""
    X = np.zeros(shape, np.float32)
    for _ in range(X.size // 10_000):
        headings = rng.normal(0, (1, 1, 0.3)) + rng.normal(0, 0.03, (400, 3)).cumsum(axis=0)
        path = (0.25 * headings / np.linalg.norm(headings, axis=1, keepdims=True)).cumsum(axis=0)
        path += rng.uniform(0, shape) - path[200]
        X += rng.uniform(0.4, 1) * np.histogramdd(path, [np.arange(n + 1) for n in shape])[0]
    return scipy.ndimage.gaussian_filter(X, 0.7)


def points(shape, rng, count=60):
    """Each fills one voxel, which is the best case for a sparse prior."""
    X = np.zeros(shape, np.float32)
    X.flat[rng.choice(X.size, count, replace=False)] = rng.uniform(0.2, 1, count)
    return X


def beads(shape, rng):
    """Spheres of 0.3 micrometres, whose centres lie off the grid."""
    fine = points(tuple(3 * n for n in shape), rng)
    i, j, k = np.ogrid[-4:5, -4:5, -2:3]
    fine = scipy.ndimage.grey_dilation(fine, footprint=i**2 + j**2 + (2 * k) ** 2 <= 4.5**2)
    return fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean(axis=(1, 3, 5))


def counted(specimen, shape, mode, side=17):
    """Photon counts of the given shape. Under "valid", the specimen goes on beyond them."""
    rng, kernel = np.random.default_rng(0), widefield_kernel(side)
    shape = tuple(size + (side - 1) * (mode == "valid") for size in shape)
    truth, blur = specimen(shape, rng), Blur(kernel, shape, mode)
    truth = truth * (PHOTONS / blur.forward(truth).max()) + BACKGROUND
    return Stack(truth, kernel, np.float32(rng.poisson(blur.forward(truth))), mode)


def hollow_bars(data):
    truth, kernel, y = (np.float32(data[name]) for name in ("bars", "bars_kernel", "bars_seen"))
    return Stack(truth, kernel, y, "wrap", has_scale=False)


def stars(noise):
    rng, profile = np.random.default_rng(0), np.exp(-((np.arange(-6, 7) / 1.5) ** 2) / 2)
    truth, kernel = np.float64(points((128, 128), rng)), np.outer(profile, profile)
    kernel /= kernel.sum()
    y = Blur(kernel, truth.shape, "wrap").forward(truth) + rng.normal(0, noise, truth.shape)
    return Stack(truth, kernel, y, "wrap")


# The deconvolution tables


def baseline_rows(stack, name, method, budgets, repeats):
    for steps in budgets:
        seconds, X = timed(partial(method, stack, steps), repeats)
        yield {"method": f"{name}, {steps} steps", **stack.scores(X), "s": seconds}


def tfgd_rows(stack, repeats, **option):
    """The default, and then with the option."""
    for options in {}, option:
        seconds, result = timed(partial(stack.recovered, **options), repeats)
        name = ", ".join(["tfgd", *(f"{key}={value!r}" for key, value in options.items())])
        scores = stack.scores(result.tensor.reshape(stack.truth.shape))
        yield {"method": name, **scores, "s": seconds, "prior": result.prior}


def stack_rows(data, repeats):
    stacks = {} if data is None else {"hollow bars": hollow_bars(data)}
    stacks |= {
        "membranes, circular": counted(membranes, SHAPE, "wrap"),
        "filaments, a crop": counted(filaments, SHAPE, "valid"),
        "beads, circular": counted(beads, SHAPE, "wrap"),
        "points, circular": counted(points, SHAPE, "wrap"),
    }
    for name, stack in stacks.items():
        rows = [*baseline_rows(stack, "RL, NumPy", richardson_lucy, STEPS, repeats)]
        if all(side % 2 for side in stack.kernel.shape):
            rows += baseline_rows(stack, "RL, scikit-image", padded_richardson_lucy, STEPS, repeats)
        rows += tfgd_rows(stack, repeats, loss="poisson")
        yield from ({"problem": name} | row for row in rows)


def star_rows(repeats):
    for noise in 0.0002, 0.001, 0.003:
        stack = stars(noise)
        rows = [*baseline_rows(stack, "NNLS", non_negative_least_squares, NNLS_STEPS, repeats)]
        rows += tfgd_rows(stack, repeats, prior="sparse")
        yield from ({"noise": noise} | row for row in rows)


def large_rows(shape):
    stack = counted(membranes, shape, "wrap", side=31)
    rows = [
        *baseline_rows(stack, "RL, NumPy", richardson_lucy, STEPS, 1),
        *baseline_rows(stack, "RL, scikit-image", unpadded_richardson_lucy, STEPS[-1:], 1),
    ]
    seconds, result = timed(stack.recovered, 1)
    row = {"method": "tfgd", **stack.scores(result.tensor), "s": seconds, "prior": result.prior}
    tracemalloc.start()  # it slows the solve, so that run is not timed
    stack.recovered()
    row["peak bytes an entry"] = tracemalloc.get_traced_memory()[1] / stack.truth.size
    tracemalloc.stop()
    return [{"shape": " x ".join(map(str, shape))} | each for each in [*rows, row]]


# Many echoes


def liver_scan(data):
    """(truth, coils, mask, k-space), with the origins in the middle. Each echo has the 7 middle
    lines and 12% of the rest. Four simulated coils lie at the corners, and the noise is 2%."""
    rng, parts = np.random.default_rng(0), np.float32(data["liver"])
    truth = parts[..., 0] + 1j * parts[..., 1]
    height, width, echoes = truth.shape
    lines = rng.random((height, 1, echoes)) < 0.12
    lines[height // 2 - 3 : height // 2 + 4] = True
    mask = np.repeat(lines, width, axis=1)

    place = np.linspace(-1, 1, height)[:, None] + 1j * np.linspace(-1, 1, width)
    turns = np.exp(0.5j * np.pi * (np.arange(4) + 0.5))[:, None, None]
    coils = turns * np.exp(-(abs(place - turns) ** 2) / 1.5 - 1j * (place / turns).imag)
    coils = np.complex64(coils / np.linalg.norm(coils, axis=0))

    images = np.fft.ifftshift(coils[..., None] * truth, (1, 2))
    k_space = np.fft.fftshift(np.fft.fft2(images, axes=(1, 2), norm="ortho"), (1, 2))
    level = 0.02 * np.sqrt(np.mean(abs(truth) ** 2) / 2)
    k_space += rng.normal(0, level, (*k_space.shape, 2)) @ [1, 1j]
    return truth, coils, mask, np.complex64(k_space * mask)


def write_echoes(stem, by_coil):
    """BART's axes are x, y, z, coil, map and echo, in column-major order."""
    array = np.moveaxis(by_coil, 0, 2)[:, :, None, :, None]
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.ravel("F").tofile(stem.with_suffix(".cfl"))


def locally_low_rank(folder, shape, steps, weight):
    """Blocks of 8 x 8. Its time includes starting the program, and its files."""
    options = ["-S", f"-i{steps}", "-R", f"L:3:3:{weight}"]
    command = ["bart", "pics", *options, "k_space", "coils", "image"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return np.fromfile(folder / "image.cfl", np.complex64).reshape(shape, order="F")


def bart_rows(truth, coils, k_space, repeats):
    """At the weight that the truth shows to be best. The search for it is not timed."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_echoes(folder / "k_space", k_space)
        write_echoes(folder / "coils", coils[..., None])
        for steps in BART_STEPS:
            solve = partial(locally_low_rank, folder, truth.shape, steps)
            errors = {weight: relative_error(solve(weight), truth) for weight in BART_WEIGHTS}
            weight = min(errors, key=errors.get)
            seconds, _ = timed(partial(solve, weight), repeats)
            method = f"BART, {steps} steps, weight {weight}"
            yield {"method": method, "error": errors[weight], "s": seconds}


def liver_rows(data, repeats):
    truth, coils, mask, k_space = liver_scan(data)
    if shutil.which("bart"):
        yield from bart_rows(truth, coils, k_space, repeats)
    scanner = tfgd.FourierOperator(mask, coils=coils, centered=True)
    seconds, result = timed(partial(tfgd.recover, scanner, k_space[:, mask].ravel()), repeats)
    error = relative_error(result.tensor, truth)
    yield {"method": "tfgd", "error": error, "s": seconds, "prior": result.prior}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds instruments.npz")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each method")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", choices=["stacks", "stars", "liver"], help="one table")
    choice.add_argument("--large", action="store_true", help="only the large stack, timed once")
    parser.add_argument("--shape", type=int, nargs=3, default=LARGE_SHAPE, help="of that stack")
    arguments = parser.parse_args()
    if arguments.large:
        report("microscopy_large", large_rows(tuple(arguments.shape)))
        return
    data = np.load(arguments.folder / "instruments.npz") if arguments.folder else None
    tables = {"stacks": stack_rows(data, arguments.repeats), "stars": star_rows(arguments.repeats)}
    if data is not None:
        tables["liver"] = liver_rows(data, arguments.repeats)
    elif arguments.only == "liver":
        parser.error("--only liver needs the folder that holds instruments.npz")
    for name, rows in tables.items():
        if arguments.only in (None, name):
            report(f"microscopy_{name}", list(rows))


if __name__ == "__main__":
    main()
