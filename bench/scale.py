"""Large problems: time and peak memory, each case in a process of its own."""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse

import tfgd
from tfgd import datasets

from .harness import median_time, relative_error, run_parts


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def measuring(row):
    """Adds the seconds, and the peak of the whole process's own memory, mapped files apart."""
    process, done, peak = psutil.Process(), threading.Event(), 0

    def watch():
        nonlocal peak
        while not done.wait(0.005):
            memory = process.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    row |= {"s": time.perf_counter() - start, "peak GB": peak / 1e9}


def transform_case():
    X = datasets.low_rank_tensor((1000, 1000, 16), 5, rng=0)
    operator = tfgd.RandomTransformOperator(X.shape, X.size // 20, rng=1)
    y, row = operator.forward(X), {"case": "1000 x 1000 x 16, random transform, m = 5%"}
    with measuring(row):
        result = tfgd.recover(operator, y)
    error = relative_error(result.tensor, X)
    return row | {"iterations": result.n_iter, "rank": result.rank, "error": error}


def sampled_rows(left, right, share, rng):
    """(coordinates, values) of L * R^T, a band of rows at a time."""
    right = tfgd.ttranspose(right)
    for top in range(0, len(left), 50):
        band = tfgd.tprod(left[top : top + 50], right)
        flat = np.sort(rng.choice(band.size, round(share * band.size), replace=False))
        i, j, k = np.unravel_index(flat, band.shape)
        yield np.array([i + top, j, k], np.int32), band.take(flat)


def sparse_case(share):
    shape, rng = (5000, 5000, 16), np.random.default_rng(0)
    left, right = rng.standard_normal((2, 5000, 5, 16))
    coordinates, values = map(np.hstack, zip(*sampled_rows(left, right, share, rng), strict=True))
    data = scipy.sparse.coo_array((values, tuple(coordinates)), shape)
    row = {"case": f"5000 x 5000 x 16, {share:.0%} observed"}
    with measuring(row):
        result = tfgd.complete(data)
    band = tfgd.tprod(left[:20], tfgd.ttranspose(right))
    unseen = np.ones(band.shape, bool)
    unseen[tuple(coordinates[:, coordinates[0] < 20])] = False
    return row | {
        "iterations": result.n_iter,
        "s per iteration": float(np.median(np.diff(result.history.seconds))),
        "rank": result.rank,
        "error": relative_error(result.predict(*np.nonzero(unseen)), band[unseen]),
    }


def gaussian_chunk(shape, rows, index):
    return np.random.default_rng([1, index]).standard_normal((rows, *shape))


def mapped_case():
    shape, rows, chunks = (50, 50, 5), 500, 120
    X = datasets.low_rank_tensor(shape, 5, rng=0)
    with tempfile.TemporaryDirectory(dir="out") as folder:
        path, y = Path(folder) / "A.npy", []
        with open(path, "wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (rows * chunks, *shape)}
            np.lib.format.write_array_header_1_0(file, header)
            for index in range(chunks):
                chunk = gaussian_chunk(shape, rows, index)
                file.write(chunk.data)
                y.append(np.tensordot(chunk, X, 3))
        row = {"case": f"a {path.stat().st_size / 1e9:.0f} GB operator on disk"}
        with measuring(row):
            result = tfgd.recover(np.load(path, mmap_mode="r"), np.concatenate(y))
    error = relative_error(result.tensor, X)
    return row | {"iterations": result.n_iter, "rank": result.rank, "error": error}


def dask_rows():
    import dask.array
    import distributed

    shape, rows, chunks = (50, 50, 5), 3000, 8
    X = datasets.low_rank_tensor(shape, 5, rng=0)
    draw = partial(gaussian_chunk, shape, rows)
    local = np.concatenate([draw(index) for index in range(chunks)])
    y = np.tensordot(local, X, 3)
    baseline, expected = median_time(partial(tfgd.recover, local, y))
    read, _ = median_time(partial(tfgd.DenseOperator(local).gradient, X, y))
    name = f"two local threads, {local.nbytes / 1e9:.1f} GB"
    yield {"case": name, "s": baseline, "reads": expected.n_passes, "one read, ms": 1e3 * read}
    del local

    def remote_array(height):
        blocks = [dask.delayed(gaussian_chunk)(shape, height, index) for index in range(chunks)]
        A = dask.array.concatenate(
            [dask.array.from_delayed(b, (height, *shape), float) for b in blocks]
        )
        distributed.wait(A := A.persist())
        return A

    def read_time(A):
        operator = tfgd.operators.convert.as_operator(A, None, "C")
        return 1e3 * median_time(partial(operator.gradient, X, y[: len(A)]), 11)[0]

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield {
            "case": "a round trip with next to no rows",
            "one read, ms": read_time(remote_array(1)),
        }
        A = remote_array(rows)
        victim = psutil.Process(min(client.run(lambda: psutil.Process().pid).values()))

        def kill(state):
            if state.n_iter == 5:
                victim.kill()

        for name, callback, runs in ("two workers", None, (5, 1)), ("one killed", kill, (1, 0)):
            read = read_time(A) if callback is None else None
            seconds, result = median_time(partial(tfgd.recover, A, y, callback=callback), *runs)
            yield {
                "case": name,
                "s": seconds,
                "reads": result.n_passes,
                "one read, ms": read,
                "times local": seconds / baseline,
                "difference from local": relative_error(result.tensor, expected.tensor),
            }


PARTS = {
    "transform": lambda: [in_new_process(transform_case)],
    "sparse": lambda: [in_new_process(sparse_case, share) for share in (0.01, 0.1)],
    "mapped": lambda: [in_new_process(mapped_case)],
    "dask": dask_rows,
}

if __name__ == "__main__":
    Path("out").mkdir(exist_ok=True)
    run_parts(__doc__, PARTS)
