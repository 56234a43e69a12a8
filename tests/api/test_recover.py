"""What all methods share: the checks, the result, and its files."""

import dataclasses
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import tfgd
from tfgd import datasets

from ..support import assert_close, error

PROBLEM = datasets.make_problem((8, 7, 3), 1, 150, rng=0)
A, Y = PROBLEM.A, PROBLEM.y
FORMATS = Path(__file__).parents[1] / "formats"
every_method = pytest.mark.parametrize("method", ["auto", "fgd", "tnn", "irtnn"])


def solve(method, A=A, y=Y, **options):
    return tfgd.recover(A, y, 1 if method == "fgd" else None, method=method, **options)


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        ({"A": A[0, 0]}, ValueError, r"A has shape \(7, 3\)"),
        ({"A": A[:0]}, ValueError, "A is empty"),
        ({"A": A.astype(str).astype(object)}, TypeError, "A has dtype object"),
        ({"A": "A.npy"}, TypeError, "A has dtype"),
        ({"A": 0 * A}, ValueError, "A has norm 0"),
        ({"y": Y[1:]}, ValueError, r"y has shape \(149,\); expected \(150,\)"),
        ({"y": Y * np.nan}, ValueError, "y is NaN or masked everywhere"),
        ({"y": np.r_[np.nan, np.inf, Y[2:]]}, ValueError, r"y\[1\] is inf.*weights"),
        ({"y": np.r_[complex(np.nan, np.inf), Y[1:]]}, ValueError, r"y\[0\] is.*weights"),
        ({"y": np.c_[Y, Y * np.nan]}, ValueError, "whole column of y, column 1"),
        ({"y": Y.astype(str)}, TypeError, "y has dtype <U"),
        ({"A": A.astype("f4"), "y": Y * 1e100}, ValueError, "float32 can hold"),
        ({"rank": 0}, ValueError, "rank is 0; expected an integer from 1 to 7"),
        ({"rank": 8}, ValueError, "rank is 8"),
        ({"rank": 1.5}, TypeError, "rank is 1.5"),
        ({"method": "fgd"}, ValueError, "rank is None"),
        ({"method": "tctf"}, ValueError, "method is 'tctf'"),
        ({"psd": True}, ValueError, "psd=True needs square slices"),
        ({"shape": (7, 8, 3)}, ValueError, "shape is"),
        ({"step": 0.1}, ValueError, "expected method='fgd'"),
        ({"method": "fgd", "step": -1}, ValueError, "step is -1"),
        ({"method": "tnn", "loss": "huber"}, ValueError, "loss is 'huber'"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"threads": 0}, ValueError, "threads is 0"),
        ({"rng": "x"}, TypeError, "rng is 'x'"),
        ({"callback": 3}, TypeError, "callback is 3"),
        ({"init": "best"}, ValueError, "init is 'best'"),
        ({"init": (A[0], A[0])}, ValueError, "init has shape"),
    ],
)
def test_bad_input(change, kind, message):
    with pytest.raises(kind, match=message):
        tfgd.recover(**{"A": A, "y": Y, **change})


def test_a_symmetric_operator_needs_psd():
    operator = tfgd.DenseOperator.gaussian((3, 3, 2), 20, symmetric=True, rng=0)
    with pytest.raises(ValueError, match="expected psd=True"):
        tfgd.recover(operator, np.ones(20))


@every_method
def test_history_callback_and_progress(method, capsys):
    seen = []
    result = solve(method, callback=seen.append, progress=True)
    assert [state.n_iter for state in seen] == list(range(1, result.n_iter + 1))
    assert len(result.history) == result.n_iter
    assert result.history.passes[-1] == result.n_passes
    assert result.history.residual[-1] < 1e-4 < result.history.residual[0]
    assert error(seen[0], PROBLEM.X) > 1e-3 > error(seen[-1], PROBLEM.X)
    assert method in capsys.readouterr().err


@every_method
def test_stopping(method):
    def stop(state):
        raise StopIteration

    stopped = solve(method, callback=stop)
    assert (stopped.n_iter, stopped.stop_reason, stopped.converged) == (1, "callback", False)
    with pytest.warns(tfgd.RecoveryWarning, match="did not converge.*raise max_iter") as caught:
        assert not solve(method, max_iter=2).converged
    assert caught[0].filename == __file__
    assert solve(method, tol=0, max_iter=400).n_iter == 400
    loose = solve(method, tol=1e-3)
    assert loose.converged
    assert loose.history.change[-1] <= 1e-3


@every_method
def test_float32_stays_float32(method):
    result = solve(method, A.astype("f4"), Y.astype("f4"))
    assert result.tensor.dtype == result.factors[0].dtype == np.float32
    assert error(result, PROBLEM.X) < 1e-3


@every_method
def test_zero_and_constant_data(method):
    zero = solve(method, y=0 * Y)
    assert zero.converged
    assert not zero.tensor.any()
    ones = np.ones(PROBLEM.X.shape)
    assert error(solve(method, y=A.sum(axis=(1, 2, 3)), tol=1e-4), ones) < 0.1


@every_method
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_extreme_scales(method, scale):
    assert error(solve(method, y=scale * Y), scale * PROBLEM.X) < 1e-3
    assert error(solve(method, scale * A, scale * Y), PROBLEM.X) < 1e-3


def test_result_is_frozen_and_predicts():
    result = solve("auto")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.converged = False
    assert result.predict(1, -2, 2) == pytest.approx(PROBLEM.X[1, -2, 2])
    assert "tensor" not in vars(result)
    assert_close(
        result.predict([[0], [3]], [1, 2, 4], 1), PROBLEM.X[[[0], [3]], [1, 2, 4], 1], 1e-8
    )
    with pytest.raises(IndexError, match="j holds 7"):
        result.predict(0, 7, 0)


@pytest.mark.parametrize("transform", ["fft", np.eye(3)], ids=["fft", "matrix"])
def test_results_survive_saving_and_pickling(transform, tmp_path):
    result = solve("auto", transform=transform, tol=0, max_iter=5)
    result.save(tmp_path / "result")
    for copy in tfgd.load_result(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        for field in dataclasses.fields(result):
            np.testing.assert_equal(getattr(copy, field.name), getattr(result, field.name))
        assert np.array_equal(copy.tensor, result.tensor)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_files_of_format_1_still_open():
    X = np.arange(1.0, 4)[:, None, None] * np.arange(1.0, 4)[:, None] * [2, 1]
    result = tfgd.load_result(FORMATS / "result-1.npz")
    assert_close(result.tensor, X, 1e-8)
    assert (result.rank, result.converged, len(result.history)) == (1, True, result.n_iter)
    operator = tfgd.load_operator(FORMATS / "operator-1.tfgd")
    assert_close(operator.forward(X), np.arange(36).reshape(2, 18) @ X.ravel())


def test_damaged_and_newer_results_are_refused(tmp_path):
    path, whole = tmp_path / "result.npz", FORMATS / "result-1.npz"
    path.write_bytes(whole.read_bytes()[:-200])
    with pytest.raises(ValueError, match="damaged"):
        tfgd.load_result(path)
    np.savez(path, **{**np.load(whole), "format_version": 99})
    with pytest.raises(ValueError, match="format version is 99"):
        tfgd.load_result(path)
    with zipfile.ZipFile(path, "w") as archive, archive.open("left.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="claims 8,000,000,000,000 bytes"):
        tfgd.load_result(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    path, result = tmp_path / "result.npz", solve("auto")
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        result.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_stored_result_of_format_2_opens():
    result = tfgd.load_result(FORMATS / "result-2.npz")
    assert result.prior == "smooth" and result.tensor.shape == result.expected_error.shape == (
        12,
        14,
    )
    assert result.tensor.max() == result.predict(11, 13) == 20
