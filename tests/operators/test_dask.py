import asyncio
import time

import dask.array
import distributed
import numpy as np
import psutil
import pytest
import xarray

import tfgd
from tfgd import datasets
from tfgd.operators import cluster

from ..support import assert_close, error

# Large enough to be streamed, and to be copied to float32 on the workers.
PROBLEM = datasets.make_problem((24, 24, 4), 2, 2400, psd=True, rng=0)
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, **LOCAL) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_workers(client, tmp_path):
    """The workers read their own chunks, and can read them again."""
    path = tmp_path / "A.npy"
    np.save(path, PROBLEM.A)

    def read(block_id):
        return np.load(path, mmap_mode="r")[300 * block_id[0] :][:300].copy()

    with client.as_current():
        client.wait_for_workers(2)
        chunks = ((300,) * 8, *PROBLEM.X.shape)
        A = client.persist(dask.array.map_blocks(read, chunks=chunks, meta=PROBLEM.A[:0]))
        distributed.wait(A)
        yield A


def test_without_a_cluster_and_with_any_chunks():
    problem = datasets.make_problem((8, 7, 3), 1, 200, rng=0)
    signs = (problem.A > 0).astype(np.int8)
    A = dask.array.from_array(signs, chunks=(70, 4, 7, 2))
    assert tfgd.check_adjoint(A) < 1e-12
    assert error(tfgd.recover(A, np.tensordot(signs, problem.X, 3)), problem.X) < 1e-8


def test_a_bad_entry_is_named_by_its_row():
    A = PROBLEM.A[:200].copy()
    A[133, 0, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"A\[133, 0\] is nan"):
        tfgd.recover(dask.array.from_array(A, chunks=50), PROBLEM.y[:200])


def test_workers_give_the_local_answer_and_keep_their_chunks(client, on_workers):
    def received(dask_worker):
        return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)

    result = tfgd.recover(on_workers, PROBLEM.y, psd=True)
    assert_close(result.tensor, tfgd.recover(PROBLEM.A, PROBLEM.y, psd=True).tensor, 1e-8)
    assert sum(client.run(received).values()) < PROBLEM.A.nbytes / 16


def test_a_bad_entry_on_a_worker_is_named(on_workers):
    on_workers[1333, 0, 0, 0] = np.inf
    with pytest.raises(ValueError, match=r"A\[1333, 0\] is inf"):
        tfgd.recover(on_workers, PROBLEM.y, psd=True)


@pytest.mark.parametrize("pause", [0, 0.5])
def test_a_killed_worker_changes_nothing(pause, client, on_workers, monkeypatch):
    monkeypatch.setattr(cluster, "_WATCH_SECONDS", 0.002)  # as if every read were a long one
    victim = psutil.Process(min(client.run(lambda: psutil.Process().pid).values()))

    def kill(state):
        if state.n_iter == 8:
            victim.kill()
            time.sleep(pause)  # the next call then finds no connection, instead of losing one

    assert error(tfgd.recover(on_workers, PROBLEM.y, psd=True, callback=kill), PROBLEM.X) < 1e-8
    assert not victim.is_running()


def test_a_worker_that_joins_late_gets_chunks():
    def held(dask_worker):
        return sum(
            np.size(chunk) >= 300 * 24 * 24
            for chunk in dask_worker.data.values()
            if isinstance(chunk, np.ndarray)
        )

    def grow(state):
        if state.n_iter == 3:
            workers.scale(2)
            client.wait_for_workers(2)
        counts.append(sorted(client.run(held).values()))

    counts = []
    with distributed.LocalCluster(n_workers=1, **LOCAL) as workers, workers.get_client() as client:
        A = dask.array.from_array(PROBLEM.A, chunks=(300, -1, -1, -1))
        assert error(tfgd.recover(A, PROBLEM.y, psd=True, callback=grow), PROBLEM.X) < 1e-8
    assert len(counts[-1]) == 2
    assert counts[-1][0] >= 4


def test_spilled_chunks_are_read_back_one_at_a_time(client, on_workers):
    def spill(dask_worker):
        while dask_worker.data.fast:
            dask_worker.data.evict()
        return len(dask_worker.data.slow)

    spilled, before = [], set(client.nthreads())
    result = tfgd.recover(
        on_workers,
        PROBLEM.y,
        psd=True,
        callback=lambda state: state.n_iter < 4 and spilled.extend(client.run(spill).values()),
    )
    assert max(spilled) > 0
    assert error(result, PROBLEM.X) < 1e-8
    assert set(client.nthreads()) == before


def test_an_asynchronous_client():
    async def solve():
        async with (
            distributed.LocalCluster(n_workers=1, asynchronous=True, **LOCAL) as one,
            distributed.Client(one, asynchronous=True) as client,
        ):
            A = dask.array.from_array(PROBLEM.A, chunks=(600, -1, -1, -1))
            held = client.persist(A + 0)
            with pytest.raises(ValueError, match="to_thread"):
                tfgd.recover(held, PROBLEM.y)
            return [
                tfgd.recover(A, PROBLEM.y, psd=True),
                await asyncio.to_thread(tfgd.recover, held, PROBLEM.y, psd=True),
            ]

    assert max(error(result, PROBLEM.X) for result in asyncio.run(solve())) < 1e-8


@pytest.mark.parametrize("chunks", [None, 600])
def test_a_data_array_as_the_operator(chunks):
    A = xarray.DataArray(PROBLEM.A)
    assert error(tfgd.recover(A.chunk(chunks) if chunks else A, PROBLEM.y), PROBLEM.X) < 1e-8


def test_a_masked_operator_is_refused():
    A = dask.array.ma.masked_greater(dask.array.from_array(PROBLEM.A, 600), 0.05)
    with pytest.raises(ValueError, match="A has masked entries"):
        tfgd.recover(A, PROBLEM.y)
