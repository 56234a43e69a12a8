"""The decompositions of slices against NumPy, in batches and by LAPACK."""

import numpy as np
import pytest

from tfgd import _core
from tfgd.algebra import slicewise
from tfgd.tubes.spectra import tubes_for
from tfgd.tubes.tubing import Tubing

pytestmark = pytest.mark.usefixtures("every_kernel")
SIDES = [(1, 1), (1, 5), (6, 1), (2, 2), (7, 7), (13, 4), (5, 12), (37, 34)]


@pytest.fixture(params=[True, False], ids=["batches", "lapack"], autouse=True)
def route(request):
    _core.force_batches(request.param)
    yield
    _core.force_batches(None)


def awkward(rng, m, n, parts, reach):
    """Random, zero, deficient, graded, huge and tiny slices, and ones with repeated values."""
    a = rng.standard_normal((10, m, n, 2)) @ [1, 1j if parts == 2 else 0]
    a[1], a[2], a[3] = 0, np.eye(m, n), a[3, :, :1] * a[3, :1]
    a[4] *= np.geomspace(1, 1 / reach, n)
    a[5] *= np.geomspace(1 / reach, 1, m)[:, None]
    a[6], a[7], a[8], a[9, :, 0] = a[6] * reach, a[7] / reach, 1, 0
    return a


def spectra(rng, dtype, sides):
    """(tubes, a spectrum, its slices), all real and then nearly all complex."""
    reach = 1e28 if dtype == np.float32 else 1e280
    for tubing in Tubing((10,), "dct"), Tubing((20,)):
        tubes = tubes_for(tubing, dtype)
        spectrum = tubes.zeros(*sides)
        for parts, stack in enumerate(tubes.stacks(spectrum), 1):
            stack[...] = awkward(rng, *sides, parts, reach)[: len(stack)]
        yield tubes, spectrum, stacked(tubes, spectrum)


def stacked(tubes, spectrum):
    return np.concatenate(tubes.stacks(spectrum)).astype(complex)


def assert_each_close(found, expected, sizes, dtype):
    """Each slice to its own size."""
    errors = np.abs(found - expected).reshape(len(found), -1).max(axis=1)
    assert (errors <= 60 * np.finfo(dtype).eps * sizes).all()


def assert_orthonormal(q, dtype):
    assert_each_close(q.conj().mT @ q, np.eye(q.shape[2]), 1, dtype)


def test_svd(dtype, rng):
    for sides in SIDES:
        for tubes, spectrum, a in spectra(rng, dtype, sides):
            expected, side = np.linalg.svdvals(a), min(sides)
            assert_each_close(slicewise.svd(tubes, spectrum)[1], expected, expected[:, 0], dtype)
            for widths in {sides, (side, side), (1, 1)}:
                u, values, v = slicewise.svd(tubes, spectrum, *widths)
                u, v, k = stacked(tubes, u), stacked(tubes, v), min(widths)
                assert (np.diff(values) <= 0).all()
                assert_each_close(values, expected, expected[:, 0], dtype)
                images = u[:, :, :k] * values[:, None, :k]
                assert_each_close(a @ v[:, :, :k], images, expected[:, 0], dtype)
                assert_orthonormal(u, dtype)
                assert_orthonormal(v, dtype)


def test_qr(dtype, rng):
    for sides in SIDES:
        for tubes, spectrum, a in spectra(rng, dtype, sides):
            for full in False, True:
                q, r = (stacked(tubes, part) for part in slicewise.qr(tubes, spectrum, full=full))
                assert_each_close(q @ r, a, np.linalg.svdvals(a)[:, 0], dtype)
                assert_orthonormal(q, dtype)
                assert not np.tril(r, -1).any()
            for index in 0, tubes.n_real % 10:  # the signs are NumPy's
                assert np.allclose(r[index], np.linalg.qr(a[index], "complete")[1], atol=1e-3)


def test_eigh(dtype, rng):
    for n in 1, 2, 7, 34:
        for tubes, spectrum, a in spectra(rng, dtype, (n, n)):
            a = (a + a.conj().mT) / 2
            expected = np.linalg.eigvalsh(a)[:, ::-1]
            sizes = np.abs(expected).max(axis=1)
            vectors, values = slicewise.eigh(tubes, spectrum)
            vectors = stacked(tubes, vectors)
            for found in values, slicewise.eigh(tubes, spectrum, vectors=False)[1]:
                assert_each_close(found, expected, sizes, dtype)
            assert_each_close(a @ vectors, vectors * values[:, None], 2 * sizes, dtype)
            assert_orthonormal(vectors, dtype)


def test_solve(dtype, rng):
    for n, n3 in (1, 1), (2, 5), (7, 36), (34, 3):
        tubes = tubes_for(Tubing((n3,)), dtype)
        tensor = rng.standard_normal((n, n, n3)) * np.geomspace(1e-4, 1, n)[:, None, None]
        tensor[0, 0] *= n == 1  # which needs a pivot
        spectrum, sides = tubes.forward(tensor), tubes.forward(rng.standard_normal((n, 3, n3)))
        a = stacked(tubes, spectrum)
        for b, expected in (None, np.eye(n)), (sides, stacked(tubes, sides)):
            x = stacked(tubes, slicewise.solve(tubes, spectrum, b))
            assert_each_close(a @ x, expected, (abs(a) @ abs(x)).max(axis=(1, 2)), dtype)
        assert not np.isfinite(slicewise.solve(tubes, 0 * spectrum)).all()


def test_largest_singular_value(dtype, rng):
    for sides in SIDES:
        tubes = tubes_for(Tubing((9,)), dtype)
        spectrum = tubes.forward(rng.standard_normal((*sides, 9)))
        expected = np.linalg.svdvals(stacked(tubes, spectrum)).max()
        found = slicewise.largest_singular_value(tubes, spectrum)
        assert found == pytest.approx(expected, 20 * float(np.finfo(dtype).eps))
