"""What is kept when an operator, a file or the process fails."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import scipy.ndimage
from scipy.sparse.linalg import LinearOperator

import tfgd

from ..support import error, run_python

PROBLEM = tfgd.datasets.make_problem((10, 10, 3), 1, 200, rng=0)
MATRIX = PROBLEM.A.reshape(200, -1)
FIELD = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((40, 40)), 2)
SEEN = np.random.default_rng(1).random(FIELD.shape) < 0.4


def recovered(forward, adjoint, **options):
    operator = LinearOperator(MATRIX.shape, forward, adjoint, dtype=float)
    return tfgd.recover(operator, PROBLEM.y, shape=PROBLEM.X.shape, **options)


@pytest.mark.parametrize("factor", [-1, 1 / 300, 2])
def test_a_wrongly_scaled_adjoint_is_named_and_corrected(factor):
    with pytest.warns(tfgd.RecoveryWarning, match=f"adjoint is about {factor:.4g} times"):
        result = recovered(MATRIX.dot, (factor * MATRIX.T).dot)
    assert error(result, PROBLEM.X) < 1e-8


@pytest.mark.parametrize("back", [np.linalg.pinv(MATRIX), MATRIX.T[::-1], 0 * MATRIX.T])
def test_a_wrong_adjoint_is_refused(back):
    with pytest.raises(ValueError, match="adjoint does not match"):
        recovered(MATRIX.dot, back.dot)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_an_operator_s_exception_carries_the_estimate(loss):
    calls = []

    def forward(x):
        calls.append(None)
        if len(calls) > 15:
            raise ConnectionError("the scanner is gone")
        return MATRIX @ x

    with pytest.raises(ConnectionError, match="scanner") as caught:
        recovered(forward, MATRIX.T.dot, loss=loss)
    assert caught.value.result.stop_reason == "interrupted"
    assert error(caught.value.result, PROBLEM.X) < 0.5


def test_a_checkpoint_s_exception_carries_the_estimate(tmp_path):
    folder = tmp_path / "scratch"
    folder.mkdir()

    def lose_the_disk(state):
        if state.n_iter == 3:
            folder.rename(tmp_path / "gone")

    with pytest.raises(FileNotFoundError) as caught:
        tfgd.recover(PROBLEM.A, PROBLEM.y, checkpoint=folder / "run", callback=lose_the_disk)
    assert caught.value.result.n_iter >= 3 and error(caught.value.result, PROBLEM.X) < 0.5


def test_a_checkpoint_keeps_the_plan_and_a_finished_one_the_answer(tmp_path):
    def once_chosen(state):
        if state.plan:
            raise KeyboardInterrupt

    path, seen = tmp_path / "run", []
    with pytest.raises(KeyboardInterrupt):
        tfgd.complete(FIELD, SEEN, checkpoint=path, callback=once_chosen)
    saved = tfgd.load_result(path)
    resumed = tfgd.complete(FIELD, SEEN, checkpoint=path)
    assert resumed.plan == saved.plan and resumed.scores == saved.scores and resumed.converged
    again = tfgd.complete(FIELD, SEEN, checkpoint=path, callback=seen.append)
    assert not seen and np.array_equal(again.tensor, resumed.tensor)
    assert tfgd.complete(FIELD, SEEN, checkpoint=path, bounds=(-0.3, None)).tensor.min() == -0.3


def test_a_finished_checkpoint_warns_again(tmp_path):
    noise = np.random.default_rng(0).standard_normal(FIELD.shape)
    for _ in range(2):
        with pytest.warns(tfgd.RecoveryWarning, match="no better than zeros|nothing stands out"):
            tfgd.complete(noise, SEEN, checkpoint=tmp_path / "run")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_the_next_save_removes_what_a_killed_one_left(tmp_path):
    code = f"""
import os, tfgd
os.replace = lambda *_: os.kill(os.getpid(), 9)
tfgd.complete([1.0, 2.0]).save({str(tmp_path / "result")!r})
"""
    subprocess.run([sys.executable, "-c", code], timeout=120)
    (left,) = tmp_path.iterdir()
    live = left.with_name(f"{left.name.rpartition('-')[0]}-{os.getpid()}")
    live.touch()
    tfgd.complete([1.0, 2.0]).save(tmp_path / "result")
    assert set(tmp_path.iterdir()) == {live, tmp_path / "result"}


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_an_address_space_limit_counts():
    free = run_python("""
        import psutil, resource
        from tfgd.host.memory import available_bytes
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
        print(available_bytes())
    """)
    assert 9e7 < int(free) <= 1e8


def test_complex_outliers_leak_no_warning():
    truth = tfgd.datasets.make_problem((20, 20, 3), 1, 1, dtype=complex, rng=0).X
    with warnings.catch_warnings(action="error"):
        result = tfgd.complete(truth + 50 * (truth.real > 3.5), loss="huber", denoise=True)
    assert result.outliers.dtype == complex
