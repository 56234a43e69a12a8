import json
import tracemalloc

import numpy as np
import pytest

import tfgd

from ..support import assert_close, error, orthogonal_matrix


def scene(shape, kind="d"):
    """Its energy falls along every axis, in a random basis."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((*shape, 2)) @ [1, 1j if kind in "FD" else 0]
    for axis, n in enumerate(shape):
        mixing = orthogonal_matrix(n) * 0.7 ** np.arange(n)
        X = np.moveaxis(np.tensordot(mixing, X, (1, axis)), 0, axis)
    return X.astype(kind)


@pytest.mark.parametrize("kind", "fdFD")
@pytest.mark.parametrize("shape", [(23, 17, 6), (9, 20, 3, 2), (30, 7), (1, 1, 5), (5, 5, 41)])
def test_the_error_is_within_tol_and_the_file_gives_it_back(shape, kind, tmp_path):
    X = scene(shape, kind)
    for transform, tol in ("auto", 0.3), ("fft", 1e-2), ("dct", 1e-3), ("auto", 2e-5):
        result = tfgd.compress(X, tol=tol, transform=transform)
        assert (result.tensor.shape, result.tensor.dtype) == (shape, kind)
        assert error(result, X) <= tol
        assert result._packed.numbers.size <= X.size * (1 + (kind in "FD"))
        result.save(tmp_path / "small.npz")
        loaded = tfgd.load_result(tmp_path / "small.npz")
        assert np.array_equal(loaded.tensor, result.tensor)
        assert np.array_equal(loaded.slice_ranks, result.slice_ranks)


def test_the_file_is_as_small_as_the_ratio_says(dtype, tmp_path):
    X = scene((80, 90, 20)).astype(dtype)
    results = [tfgd.compress(X, ratio=20, transform=name) for name in ("auto", "fft", "dct")]
    assert error(results[0], X) < 0.7 * min(error(each, X) for each in results[1:])
    for result in results:
        found = np.sqrt(np.mean((result.tensor - X) ** 2))
        assert found == pytest.approx(result.expected_error.item(), 0.01)
        result.save(tmp_path / "small.npz")
        tfgd.load_result(tmp_path / "small.npz").save(tmp_path / "again.npz")
        assert (tmp_path / "again.npz").stat().st_size < X.nbytes / 20 + 4000


def test_no_other_ranks_do_better():
    X = scene((40, 30, 5))
    values = np.sort(tfgd.singular_values(X, transform="dct"), axis=None)[::-1]
    best = np.linalg.norm(values[X.size // 4 // 70 :]) / np.linalg.norm(X)
    assert error(tfgd.compress(X, ratio=4, transform="dct"), X) == pytest.approx(best, 0.01)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_low_rank_data_keeps_its_rank_at_any_scale(scale):
    X = tfgd.datasets.low_rank_tensor((30, 20, 4), 2, rng=0)
    result = tfgd.compress(scale * X, ratio=2)
    assert (result.rank, result.stop_reason) == (2 * bool(scale), "exact")
    assert_close(result.tensor / (scale or 1), X * bool(scale))


def test_memory():
    X = np.random.default_rng(0).standard_normal((60, 60, 80))
    tracemalloc.start()
    tfgd.compress(X, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * X.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"ratio": 2, "tol": 0.1}, "exactly one"),
        ({"ratio": 0.1}, "ratio is 0.1; expected at least 1"),
        ({"ratio": 100}, "leaves 1 numbers"),
        ({"tol": 1e-20}, "tol is 1e-20"),
        ({"tol": 0.1, "transform": "pca"}, "transform is 'pca'; expected one of 'auto'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tfgd.compress(np.ones((5, 6, 4)), **options)


@pytest.mark.parametrize("damaged", ["packed", "slice_ranks"])
def test_a_damaged_file_is_refused(damaged, tmp_path):
    tfgd.compress(scene((9, 8, 4)), tol=0.1).save(path := tmp_path / "small.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {damaged: arrays[damaged][1:]})
    with pytest.raises(ValueError, match="damaged"):
        tfgd.load_result(path)


def test_the_command(command):
    image = pytest.importorskip("PIL.Image")
    X = scene((40, 50, 3))
    np.save("X.npy", X)
    summary = json.loads(command("compress X.npy --tol 0.01 -o small.npz --json").out)
    assert summary["bytes"] < X.nbytes / 4
    command("decompress small.npz -o back.npy")
    assert_close(np.load("back.npy"), X, 0.01)

    dark = (X > 0).astype(np.uint8)  # which must not be taken for values from 0 to 1
    image.fromarray(dark).save("dark.png")
    command("compress dark.png --tol 1e-3 -o dark.npz")
    command("decompress dark.npz -o back.png")
    assert np.array_equal(image.open("back.png"), dark)

    np.save("gaps.npy", np.where(X > 0, X, np.nan))
    assert "has gaps" in command("compress gaps.npy --ratio 2 -o no.npz", 1).err
    assert "ends in .npz" in command("compress X.npy --ratio 2 -o no.png", 1).err
    assert "not a saved result" in command("decompress X.npy -o no.npy", 1).err
