"""tfgd.compress at a tenth of the numbers, and Result.project beside a new fit.

Run as `python -m bench.compression [FOLDER]`.
"""

import argparse
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data

import tfgd

from .harness import median_time, relative_error, report

RATIO = 10


def tensors(folder):
    yield "astronaut", skimage.data.astronaut()
    if folder is not None:
        yield "hall", np.load(folder / "video.npz")["hall"]
        yield "toys", np.load(folder / "toys.npz")["toys"]


def decibels(estimate, X):
    return float(10 * np.log10(X.max() ** 2 / np.mean((estimate - X) ** 2)))


def compression_row(name, stored):
    X = stored.astype(float)
    n1, n2, _ = X.shape
    U, S, V = tfgd.tsvd(X, n1 * n2 // (RATIO * (n1 + n2)))
    row = {"data": name}
    row["one rank dB"] = decibels(tfgd.tprod(tfgd.tprod(U, S), tfgd.ttranspose(V)), X)
    for transform in "fft", "dct", "auto":
        call = partial(tfgd.compress, X, ratio=RATIO, transform=transform)
        seconds, result = median_time(call, 3, 0)
        row[f"{transform} dB"] = decibels(result.tensor, X)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "small.npz")
        size = path.stat().st_size
    return row | {
        "seconds": seconds,
        "peak copies": peak / X.nbytes,
        "file kB": size / 1e3,
        "float64 / file": X.nbytes / size,
    }


def projection_row():
    rng, X = np.random.default_rng(0), tfgd.datasets.low_rank_tensor((100, 501, 10), 4, rng=0)
    data = X + 0.05 * X.std() * rng.standard_normal(X.shape)
    data[rng.random(X.shape) > 0.3] = np.nan
    baseline, again = median_time(lambda: tfgd.complete(data).tensor, 3, 0)
    seconds, found = median_time(partial(tfgd.complete(data[:, :-1]).project, data[:, -1:]), 21)
    return {
        "new fit ms": 1e3 * baseline,
        "project ms": 1e3 * seconds,
        "speed-up": baseline / seconds,
        "new fit error": relative_error(again[:, -1:], X[:, -1:]),
        "project error": relative_error(found, X[:, -1:]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds video.npz and toys.npz")
    report("compression", [compression_row(*pair) for pair in tensors(parser.parse_args().folder)])
    report("projection", [projection_row()])


if __name__ == "__main__":
    main()
