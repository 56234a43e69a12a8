"""tfgd.fill on a Dask array that is larger than its cluster's memory, beside the whole array."""

import tempfile
import time
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import psutil
import skimage

import tfgd

from .harness import run_parts
from .problems import psnr

MEMORY_LIMIT, CHUNK = 500_000_000, 512


def photo():
    return skimage.color.rgb2gray(skimage.data.hubble_deep_field()[:768, :768])


def gappy(truth, seed, share):
    return np.where(np.random.default_rng(seed).random(truth.shape) < share, truth, np.nan)


def cluster():
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address=None,
    )


def peak_bytes():
    status = Path("/proc/self/status")
    if not status.exists():
        return psutil.Process().memory_info().rss
    return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])


def accuracy_rows():
    cases = {"deep field": photo(), "astronaut": skimage.data.astronaut() / 255}
    with cluster() as workers, workers.get_client():
        for name, truth in cases.items():
            data = gappy(truth, 0, 0.3)
            yield {
                "data": name,
                "whole dB": psnr(tfgd.fill(data), truth),
                "chunks of 256 dB": psnr(tfgd.fill(da.from_array(data, 256)).compute(), truth),
            }


def large_rows():
    """A mosaic in which one chunk in sixteen has gaps, so that the run takes minutes, not hours."""
    tile, count = photo()[:CHUNK, :CHUNK], 24
    with (
        tempfile.TemporaryDirectory() as folder,
        cluster() as workers,
        workers.get_client() as client,
    ):
        path = Path(folder, "tile.npy")
        np.save(path, tile)

        def read(block_id):
            has_gaps = block_id[0] % 4 == block_id[1] % 4 == 1
            return gappy(np.load(path), block_id, 0.3) if has_gaps else np.load(path)

        data = da.map_blocks(read, chunks=((CHUNK,) * count,) * 2, meta=tile[:0, :0])
        names, start = set(client.nthreads()), time.perf_counter()
        errors = tfgd.fill(data, prior="smooth").map_blocks(
            lambda block: np.full((1, 1), np.mean((block - np.load(path)) ** 2)),
            chunks=(1, 1),
            meta=tile[:0, :0],
        )
        squared = errors.compute()[1::4, 1::4].mean()
        yield {
            "array MB": data.nbytes / 1e6,
            "cluster MB": 2 * MEMORY_LIMIT / 1e6,
            "worker's peak MB": max(client.run(peak_bytes).values()) / 1e6,
            "workers lost": len(names - set(client.nthreads())),
            "s": time.perf_counter() - start,
            "dB": -10 * np.log10(squared),
        }


if __name__ == "__main__":
    run_parts(__doc__, {"lazy-accuracy": accuracy_rows, "lazy-large": large_rows})
