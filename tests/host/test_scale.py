import gc
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import tfgd
from tfgd import _core, datasets
from tfgd.algebra.norms import norm
from tfgd.host import cgroups, memory
from tfgd.host.threads import default_threads

from ..support import assert_close, error

PROBLEM = datasets.make_problem((10, 9, 3), 2, 260, rng=0)


@pytest.mark.parametrize("stored", ["<f8", ">f8"])
def test_a_mapped_operator_is_never_copied_whole(stored, tmp_path):
    problem = datasets.make_problem((24, 24, 4), 1, 4000, rng=0)
    np.save(tmp_path / "A.npy", problem.A.astype(stored))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    tracemalloc.start()
    result = tfgd.recover(tfgd.DenseOperator(A), problem.y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert error(result, problem.X) < 1e-8
    assert peak < 0.3 * A.nbytes


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_prepared_operator_is_saved_and_mapped(symmetric, dtype, tmp_path, rng):
    operator = tfgd.DenseOperator.gaussian((5, 5, 4), 30, symmetric=symmetric, dtype=dtype, rng=0)
    operator.save(tmp_path / "A.tfgd")
    mapped, X = tfgd.load_operator(tmp_path / "A.tfgd"), rng.standard_normal((5, 5, 4))
    assert isinstance(mapped._rows, np.memmap)
    assert (mapped.symmetric, mapped.dtype) == (symmetric, dtype)
    assert_close(mapped.forward(X), operator.forward(X))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-8], "truncated"),
        (lambda data: data[:30], "damaged"),
        (lambda data: data[1:], "not an operator"),
        (lambda data: data.replace(b'"m": 3,', b'"m": 3000000000000000,'), "truncated"),
        (lambda data: data.replace(b'version": 1', b'version": 3'), "format version is 3"),
    ],
)
def test_a_damaged_operator_is_refused(damage, message, tmp_path):
    path = tmp_path / "A.tfgd"
    tfgd.DenseOperator(PROBLEM.A[:3]).save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        tfgd.load_operator(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a sparse file")
def test_an_operator_past_two_to_the_31_elements(tmp_path):
    A = np.memmap(tmp_path / "A", np.float32, "w+", shape=(2049, 256, 256, 16))
    A[-1, -1, -1, -1] = 3
    operator = tfgd.DenseOperator(A)
    residual, gradient = operator._gradients(
        np.ones((1, *A.shape[1:]), "f4"), np.zeros((1, 2049), "f4"), part=(99, 100)
    )
    assert A.size > 2**31
    assert (residual[0, -1], gradient.sum(), gradient[0, -1, -1, -1]) == (3, 9, 9)


@pytest.mark.parametrize("method", ["auto", "fgd", "tnn", "irtnn"])
def test_a_stopped_run_goes_on_from_its_checkpoint(method, tmp_path):
    def stop(state):
        if state.n_iter == 20:
            raise StopIteration

    def solve(**options):
        return tfgd.recover(PROBLEM.A, PROBLEM.y, 2, method=method, **options)

    whole, path, seen = solve(), tmp_path / "run.npz", []
    solve(checkpoint=path, callback=stop)
    resumed = solve(checkpoint=path, callback=seen.append)
    assert seen[0].n_iter == 21
    assert abs(resumed.n_iter - whole.n_iter) <= 0.15 * whole.n_iter
    assert_close(resumed.tensor, whole.tensor, 1e-4)
    with pytest.raises(ValueError, match="belongs to another problem"):
        tfgd.recover(PROBLEM.A, PROBLEM.y + 1, 2, method=method, checkpoint=path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_goes_on(tmp_path):
    path = tmp_path / "run.npz"
    code = f"""
import os, tfgd
problem = tfgd.datasets.make_problem((10, 9, 3), 2, 260, rng=0)
die = lambda state: state.n_iter == 9 and os.kill(os.getpid(), 9)
tfgd.recover(problem.A, problem.y, checkpoint={str(path)!r}, callback=die)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == -signal.SIGKILL
    saved, seen = tfgd.load_result(path), []
    y = np.nextafter(PROBLEM.y, np.inf)  # as if computed again, with other rounding
    result = tfgd.recover(PROBLEM.A, y, checkpoint=path, callback=seen.append)
    assert seen[0].n_iter == saved.n_iter + 1 > 1
    assert error(result, PROBLEM.X) < 1e-8


def test_huge_allocations_are_refused_with_the_size_and_a_way_out():
    with pytest.raises(MemoryError, match=r"needs 102\.4 TB.*RandomTransformOperator"):
        tfgd.DenseOperator.gaussian((1000, 1000, 16), 800_000)
    with pytest.raises(MemoryError, match="coo_array"):
        tfgd.RandomTransformOperator((10**5, 10**5, 100), 10)
    with pytest.raises(MemoryError, match="the identity needs"):
        tfgd.tidentity(10**6, 100)
    for decompose in tfgd.tsvd, tfgd.tqr:
        with pytest.raises(MemoryError, match="full_matrices=False"):
            decompose(np.ones((10**6, 1, 2)))


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    def write(line, folder, files):
        (tmp_path / folder).mkdir()
        (tmp_path / "own").write_text(f"3:pids:/\n{line}\n")
        for name, text in files.items():
            (tmp_path / folder / name).write_text(f"{text}\n")
        cgroups.cpu_quota.cache_clear()

    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_OWN_GROUPS", tmp_path / "own")
    yield write
    cgroups.cpu_quota.cache_clear()


@pytest.mark.parametrize(("most", "high"), [(1000, "max"), ("max", 1000), (2000, 1000)])
def test_memory_limits_count_and_shared_memory_is_not_free(most, high, cgroup):
    files = {"max": most, "high": high, "current": 700, "stat": "file 200\nshmem 50"}
    cgroup("0::/a/b", "a", {f"memory.{name}": text for name, text in files.items()})
    assert memory.available_bytes() == 450


def test_memory_limits_of_version_1(cgroup):
    files = {"limit_in_bytes": 1000, "usage_in_bytes": 700, "stat": "total_cache 9\ntotal_shmem 5"}
    cgroup("4:memory:/a/b", "memory", {f"memory.{name}": text for name, text in files.items()})
    assert memory.available_bytes() == 304


@pytest.mark.parametrize(
    "group",
    [
        ("0::/a/b", "a", {"cpu.max": "50000 100000"}),
        ("2:cpu,cpuacct:/a", "cpu,cpuacct", {"cpu.cfs_quota_us": 100, "cpu.cfs_period_us": 100}),
    ],
)
def test_a_cpu_quota_limits_the_threads(group, cgroup):
    cgroup(*group)
    assert default_threads() == 1


@pytest.mark.parametrize("limit", [7, 30, 400])
@pytest.mark.parametrize(("transform", "n3"), [("fft", 4), ("dct", 40)])
def test_blas_calls_are_split_at_its_limit(limit, transform, n3, dtype, rng, monkeypatch):
    def outcomes():
        wide = tfgd.recover(problem.A, problem.y, transform=transform, max_iter=3, tol=0)
        return tfgd.tprod(A, B, transform=transform), wide.tensor, np.array(norm(A))

    def limited_norm(array, **options):
        assert array.size <= _core.largest_blas_count()
        return np.linalg.norm(array)

    monkeypatch.setattr("scipy.linalg.norm", limited_norm)
    A, B = (rng.standard_normal((*shape, n3)).astype(dtype) for shape in [(37, 45), (45, 33)])
    problem = (
        tfgd.datasets.make_problem((33, 12, n3), 1, 4 * 44 * n3, rng=0)
        if n3 < 9
        else (tfgd.datasets.make_problem((3, 2, n3), 1, 600, rng=0))
    )
    expected, usual = outcomes(), _core.set_largest_blas_count(limit)
    try:
        found = outcomes()
    finally:
        _core.set_largest_blas_count(usual)
    for each in zip(found, expected, strict=True):
        assert_close(*each, 1e-4)


@pytest.mark.parametrize("gaps", ["scattered", "hole"])
def test_a_call_leaves_no_tensor_for_the_cycle_collector(gaps):
    """A worker that fills piece after piece would otherwise grow until the collector runs."""
    rng = np.random.default_rng(0)
    data = np.sin(np.indices((150, 150)).prod(axis=0) / 900) + 0.05 * rng.random((150, 150))
    data[rng.random(data.shape) < 0.6 if gaps == "scattered" else np.s_[40:100, 40:100]] = np.nan
    tfgd.complete(data)
    gc.disable()
    tracemalloc.start()
    try:
        tfgd.complete(data)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < data.nbytes
