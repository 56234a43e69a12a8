"""Blind denoising beside BM3D and BM4D, beside another installation, and as the data grow.

Run as `python -m bench.denoising [FOLDER] [--against PYTHON]`. The peers are the packages `bm3d`
and `bm4d`, where installed. They are told the noise, or given the transform that makes it white.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tracemalloc
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import tfgd

from .harness import median_time, report
from .noise_cases import mixed_cube, through_a_camera, white

NOISE_LEVELS = 5, 10, 25, 50  # of 255


def peer(name):
    return getattr(import_module(name), name) if find_spec(name) else None


def decibels(estimate, truth):
    return float(10 * np.log10(np.ptp(truth) ** 2 / np.mean((estimate - truth) ** 2)))


def photograph_rows(folder):
    """The mean PSNR and the median time over Set12's seven small pictures."""
    truths = np.load(folder / "measured.npz")["set12"] / 255
    noise = np.random.default_rng(0).standard_normal(truths.shape[1:])
    denoisers = {"BM3D": peer("bm3d"), "tfgd": lambda noisy, _: tfgd.denoise(noisy)}
    for level in NOISE_LEVELS:
        row, sigma = {"noise of 255": level}, level / 255
        for name, denoise in (item for item in denoisers.items() if item[1]):
            times, errors = [], []
            for truth in truths:
                seconds, clean = median_time(partial(denoise, truth + sigma * noise, sigma), 1, 0)
                times.append(seconds)
                errors.append(np.mean((clean.clip(0, 1) - truth) ** 2))
            row[f"{name} dB"] = -10 * np.log10(errors).mean()
            row[f"{name} s"] = statistics.median(times)
        yield row | ({"speed-up": row["BM3D s"] / row["tfgd s"]} if "BM3D s" in row else {})


def volumes(folder):
    """Each with its truth, and the way to run a denoiser that needs the level of white noise."""
    rng, stored = np.random.default_rng(0), np.load(folder / "noisy.npz")
    torso = np.load(folder / "mri.npz")["pincat"][:, :, :24]
    cube, nuclei, torso = (x / x.max() for x in (stored["jasper"], stored["nuclei"], torso))
    for name, truth in ("a moving torso", torso), ("a cube", cube):
        yield name, white(rng, truth, 0.05), truth, lambda run, noisy: run(noisy, 0.05)
    levels = rng.uniform(0.01, 0.15, cube.shape[2])
    noisy = white(rng, cube, levels)
    yield "a level for each band", noisy, cube, lambda run, noisy: run(noisy / levels, 1) * levels

    def by_anscombe(run, noisy):
        roots = run(2 * np.sqrt(((noisy - 100) / 2 + 3 / 8 + 1.5**2).clip(0)), 1)
        return 100 + 2 * ((roots / 2) ** 2 - 1 / 8 - 1.5**2)

    yield "nuclei, 20 photons", *through_a_camera(rng, 20 * nuclei), by_anscombe


def volume_rows(folder):
    for name, noisy, truth, told in volumes(folder):
        seconds, clean = median_time(partial(tfgd.denoise, noisy), 3)
        row = {"data": name, "shape": truth.shape, "input dB": decibels(noisy, truth)}
        if bm4d := peer("bm4d"):
            theirs, other = median_time(partial(told, bm4d, noisy), 1, 0)
            row |= {"BM4D dB": decibels(other, truth), "BM4D s": theirs}
            row["speed-up"] = theirs / seconds
        yield row | {"tfgd dB": decibels(clean, truth), "tfgd s": seconds}


def growth_rows():
    """The memory is the peak of what the call allocates, its answer included."""
    for side in 162, 512:
        rng = np.random.default_rng(0)
        truth = mixed_cube(rng, (side, side, 200), 12)
        noisy = white(rng, truth, rng.uniform(0.01, 0.15, 200))
        seconds = median_time(partial(tfgd.denoise, noisy), 3, 0)[0]
        tracemalloc.start()
        clean = tfgd.denoise(noisy)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row = {"shape": truth.shape, "s": seconds, "bytes an entry": peak / truth.size}
        yield row | {"input dB": decibels(noisy, truth), "dB": decibels(clean, truth)}


def small_problems(folder):
    """Each whole array gets even noise, and a volume also gets a level for each slice."""
    rng, arrays = np.random.default_rng(0), dict(np.load(folder / "corpus.npz"))
    skipped = arrays.pop("noisy already")
    for name, truth in arrays.items():
        if name in skipped or name.startswith("table") or np.isnan(truth).any():
            continue
        unit = truth.std(0 if name.startswith("series") and truth.ndim == 2 else None, float)
        uneven = rng.permutation(np.geomspace(0.05, 0.6, truth.shape[-1]))
        for levels in [0.3, uneven][: 1 + (truth.ndim > 2)]:
            yield rng.normal(truth, levels * unit), truth, unit


def small_figures(folder):
    """By a call that every release has."""
    for noisy, truth, unit in small_problems(folder):
        seconds, result = median_time(partial(tfgd.complete, noisy, denoise=True), 3, 0)
        yield seconds, float(np.linalg.norm((result.tensor - truth) / unit))


def small_rows(folder, other):
    command = ["-W", "ignore", "-m", "bench.denoising", folder, "--figures"]
    own, theirs = (
        np.array(json.loads(subprocess.check_output([python, *command])))
        for python in (sys.executable, other)
    )
    yield {
        "problems": len(own),
        "s": own[:, 0].sum(),
        "other s": theirs[:, 0].sum(),
        "time over other's": own[:, 0].sum() / theirs[:, 0].sum(),
        "error over other's": statistics.geometric_mean(own[:, 1] / theirs[:, 1]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="see docs/performance.md")
    parser.add_argument("--against", metavar="PYTHON", help="has another version of tfgd")
    parser.add_argument("--figures", action="store_true", help="prints the small problems' as JSON")
    arguments = parser.parse_args()
    if not (folder := arguments.folder) and (arguments.against or arguments.figures):
        parser.error("the small problems need the folder that holds corpus.npz")
    if arguments.figures:
        return print(json.dumps(list(small_figures(folder))))
    if folder:
        report("denoising_photographs", list(photograph_rows(folder)))
        report("denoising_volumes", list(volume_rows(folder)))
    if arguments.against:
        report("denoising_small", list(small_rows(folder, arguments.against)))
    report("denoising_growth", list(growth_rows()))


if __name__ == "__main__":
    main()
