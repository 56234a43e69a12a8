import time

import dask.array
import distributed
import numpy as np
import psutil
import pytest

import tfgd
from tfgd import datasets
from tfgd.operators import cluster

from .support import assert_close, error

# Large enough to be streamed, and to be copied to float32 on the workers.
PROBLEM = datasets.make_problem((24, 24, 4), 2, 2400, psd=True, rng=0)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as workers,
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
