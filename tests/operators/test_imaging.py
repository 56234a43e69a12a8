"""Blur and Fourier operators against their definitions, and their normal equations."""

import pickle
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_array_equal

import tfgd
from tfgd.api.options import checked_options
from tfgd.host.threads import ThreadScope
from tfgd.operators import convolution, frames
from tfgd.operators.parts import in_parts
from tfgd.problem import probes
from tfgd.problem.scaled import ScaledOperator

from ..support import assert_close

BLURS = [
    ((1,), (1,)),
    ((4,), (13,)),
    ((3,), (6, 5)),
    ((3, 3), (12, 6)),
    ((2, 5), (7, 11, 3)),
    ((6, 1), (6, 12, 1)),
    ((9, 8), (3, 4)),
    ((3, 4, 2), (6, 5, 7)),
    ((3, 3, 5), (6, 6, 12, 2)),
]


def draw(rng, shape, dtype="D"):
    values = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def rows_of(operator):
    units = np.eye(np.prod(operator.shape))
    return np.array([operator.forward(unit.reshape(operator.shape)) for unit in units]).T


def assert_solves(operator, b):
    before, X = b.copy(), operator.solve_normal(b, 0.3)
    assert X.dtype == b.dtype
    tol = 1e-3 if b.dtype.char in "fF" else 1e-11
    assert_close(operator.adjoint(operator.forward(X)) + 0.3 * X, b, tol)
    assert_array_equal(b, before)


@pytest.fixture(params=["whole", "in slabs"])
def slabs(request, monkeypatch):
    """As a large volume is convolved, with a kernel whose spectrum is too large to store."""
    if request.param == "in slabs":
        for name, value in ("_SLAB", 16), ("_MOST_STORED", 0), ("_SMALL", 0):
            monkeypatch.setattr(convolution, name, value)


@pytest.mark.parametrize(
    ("sides", "shape"),
    [*BLURS[:6], *BLURS[7:], ((5, 4), (5, 4)), ((2, 1, 3, 2), (3, 1, 5, 4)), ((4, 4), (13, 7, 2))],
)
@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_valid_blur_is_scipys(sides, shape, step, dtype, rng, slabs):
    kernel, X = draw(rng, sides, dtype), draw(rng, shape, dtype)
    operator = tfgd.BlurOperator(kernel, shape, step=step, mode="valid")
    whole = scipy.signal.convolve(X, kernel.reshape(sides + (1,) * (X.ndim - len(sides))), "valid")
    y, rows = whole[(slice(None, None, step),) * len(sides)], rows_of(operator)
    assert_close(operator.forward(X), y.ravel())
    assert_close(operator.adjoint(y), (y.ravel() @ rows).reshape(shape))
    assert operator.forward(X).dtype == operator.adjoint(y).dtype == dtype
    assert_close(operator._row_energy(), (rows**2).sum(axis=1), 1e-5)
    assert operator.solve_normal(X, 1) is None
    assert_array_equal(pickle.loads(pickle.dumps(operator)).forward(X), operator.forward(X))


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant", "valid"])
def test_a_kernel_as_large_as_the_volume_leaves_little_behind(mode, rng, monkeypatch):
    monkeypatch.setattr(convolution, "_SMALL", 0)
    X = rng.random((48, 48, 32), np.float32)
    tracemalloc.start()
    operator = tfgd.BlurOperator(X, X.shape, mode=mode)
    operator.adjoint(operator.forward(X))
    operator.solve_normal(X, 1)
    operator._row_energy()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 14 * X.size


@pytest.mark.parametrize(("sides", "shape"), BLURS)
@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize("step", [1, 2, 3])
def test_blur_is_scipys_convolution(sides, shape, mode, step, dtype, rng, slabs):
    kernel, X = rng.random(sides), draw(rng, shape, dtype)
    operator = tfgd.BlurOperator(kernel, shape, step=step, mode=mode)
    whole = scipy.ndimage.convolve(
        X, kernel.reshape(sides + (1,) * (X.ndim - len(sides))), mode=mode
    )
    y = whole[(slice(None, None, step),) * len(sides)]
    assert_close(operator.forward(X), y.ravel())
    rows = rows_of(operator)
    assert_close(operator.adjoint(y), (y.ravel() @ rows).reshape(shape))
    assert operator.forward(X).dtype == operator.adjoint(y.ravel()).dtype == dtype
    assert operator.gradient(X, y)[1].shape == shape
    if mode != "reflect":
        assert_close(operator._row_energy(), (rows**2).sum(axis=1))
    if mode == "wrap" and not np.any(np.remainder(shape[: len(sides)], step)):
        assert_solves(operator, X)
    elif kernel.size > 1:
        assert operator.solve_normal(X, 1) is None


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (11, 8, 3)])
@pytest.mark.parametrize("kind", "fdD")
def test_a_symmetric_blur_with_mirrored_edges_is_solved(shape, kind, rng):
    kernel = np.outer([1, 2, 1], [1, 3, 5, 3, 1]) / 52
    kernel[1, 2] += 0.1
    assert_solves(tfgd.BlurOperator(kernel, shape), draw(rng, shape, kind))


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 6, 1), (4, 9, 3), (5, 5, 2, 2)])
@pytest.mark.parametrize("lines", [None, 0, 1])
@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("kind", "FD")
def test_fourier(shape, lines, count, centered, kind, rng, monkeypatch):
    monkeypatch.setattr(frames, "_BATCH_BYTES", 16 * np.prod(shape))
    mask, X = rng.random(shape) < 0.6, draw(rng, shape, kind)
    mask.flat[0] = True
    if lines is not None:
        np.moveaxis(mask, lines, 0)[1::2] = False
    coils = draw(rng, (count, *shape[:2])) if count else None
    operator = tfgd.FourierOperator(mask, coils=coils, centered=centered)
    seen = coils.reshape(coils.shape + (1,) * (X.ndim - 2)) * X if count else X[None]
    axes = (1, 2) if centered else ()
    seen = np.roll(seen, [-(n // 2) * centered for n in shape[:2]], (1, 2))
    spectra = np.fft.fft2(seen.astype(complex), axes=(1, 2), norm="ortho")
    y = (np.fft.fftshift(spectra, axes) if axes else spectra)[:, mask].ravel().astype(kind)
    assert_close(operator.forward(X), y)
    rows = rows_of(operator)
    assert_close(operator.adjoint(y), (y @ rows.conj()).reshape(shape))
    assert operator.forward(X).dtype == operator.adjoint(y).dtype == kind
    assert_close(operator._row_energy(), (abs(rows) ** 2).sum(axis=1))
    real, both = (in_parts(operator, y, real) for real in (True, False))
    assert real.dtype == both.dtype == X.real.dtype
    assert_close(real.forward(X.real), operator.forward(X.real).view(real.dtype))
    assert_close(real.adjoint(y.view(real.dtype)), operator.adjoint(y).real)
    for each, b in (operator, X), (real, X.real), (both, draw(rng, both.shape, both.dtype)):
        if count:
            assert each.solve_normal(b, 1) is None
        else:
            assert_solves(each, b)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((5, 4, 3), (0, 1, 2)),
        ((3, 5, 4), (2, 0, 1)),
        ((4, 1, 6, 2), (0, 1, 2)),
        ((2, 3, 4, 5), (-1, 1)),
        ((3, 2, 2, 3), (0, 1, 2, 3)),
        ((7, 4), -1),
        ((13,), (0,)),
        ((1, 1, 1), [2]),
    ],
)
@pytest.mark.parametrize("has_lines", [False, True])
@pytest.mark.parametrize("coil_axis", [None, 0, -1])
@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("kind", "FD")
def test_fourier_along_any_axes(shape, axes, has_lines, coil_axis, centered, kind, rng):
    mask, X, own = rng.random(shape) < 0.6, draw(rng, shape, kind), np.ravel(axes) % len(shape)
    mask.flat[0] = True
    if has_lines:
        np.moveaxis(mask, own[0], 0)[1::2] = False
    seen, coils, later = X[None], None, tuple(own + 1)
    if coil_axis is not None:
        maps = draw(rng, (8, *(n if axis in own else 1 for axis, n in enumerate(shape))))
        seen, coils = (
            maps * X,
            np.moveaxis(maps.reshape(8, *np.take(shape, sorted(own))), 0, coil_axis),
        )
    shifted = later if centered else ()
    seen = np.fft.ifftshift(seen, shifted) if centered else seen
    spectra = np.fft.fftn(seen.astype(complex), axes=later, norm="ortho")
    y = (np.fft.fftshift(spectra, shifted) if centered else spectra)[:, mask].ravel().astype(kind)
    operator = tfgd.FourierOperator(mask, axes=axes, coils=coils, centered=centered)
    X, values = X.reshape(operator.shape), draw(rng, operator.m, kind)
    assert_close(operator.forward(X), y)
    assert_close(operator.adjoint(values), (values @ rows_of(operator).conj()).reshape(X.shape))
    real = in_parts(operator, y, True)
    assert_close(real.forward(X.real), operator.forward(X.real).view(real.dtype))
    assert_close(real.adjoint(values.view(real.dtype)), operator.adjoint(values).real)
    if coils is None:
        assert_solves(operator, X)
        assert_solves(real, X.real)


def test_the_gain_of_a_large_operator_keeps_no_image(monkeypatch):
    blur = tfgd.BlurOperator(np.ones((3, 3)), (12, 12))
    options = checked_options(blur, ("auto",), None, {})
    gain = ScaledOperator(blur, options).gain
    monkeypatch.setattr(probes, "_MOST_KEPT", 100)
    scaled = ScaledOperator(blur, options)
    assert scaled.gain == gain and "probe_image" not in vars(scaled.probes)


def test_a_mask_of_two_axes_still_gives_three():
    for operator in tfgd.FourierOperator(np.eye(4)), tfgd.MaskOperator(np.eye(4)):
        assert operator.adjoint(np.ones(4)).shape == operator._given_shape == (4, 4, 1)


@pytest.mark.parametrize(
    ("shape", "axes"), [((13,), 1), ((1, 1), 2), ((7, 10), 2), ((6, 5, 3), 2), ((4, 5, 6), 3)]
)
@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize(("kind", "tol"), [("F", 5e-4), ("D", 1e-8)])
def test_nonuniform_fourier(shape, axes, count, kind, tol, rng):
    frame, points, X = shape[:axes], rng.uniform(-0.5, 0.5, (31, axes)), draw(rng, shape, kind)
    coils = draw(rng, (count, *frame)) if count else None
    operator = tfgd.NonuniformFourierOperator(points, shape, coils=coils)
    pixels = np.indices(frame).reshape(axes, -1) - np.array(frame)[:, None] // 2
    rows = np.exp(-2j * np.pi * points @ pixels) / np.sqrt(pixels.shape[1])
    rows = np.vstack(rows * coils.reshape(count, 1, -1)) if count else rows
    rows = np.kron(rows, np.eye(X.size // pixels.shape[1]))
    y = draw(rng, operator._measured_shape or operator.m, kind)
    assert_close(operator.forward(X), rows @ X.ravel(), tol)
    assert_close(operator.adjoint(y), (y.ravel() @ rows.conj()).reshape(shape), tol)
    assert operator.forward(X).dtype == operator.adjoint(y).dtype == kind
    assert_close(operator._row_energy(), (abs(rows) ** 2).sum(axis=1))
    assert tfgd.check_adjoint(operator) < 1e-11
    assert_array_equal(pickle.loads(pickle.dumps(operator)).forward(X), operator.forward(X))


def test_threads_change_no_bit_of_a_nonuniform_transform(rng):
    points, coils = rng.uniform(-0.5, 0.5, (20, 300, 2)), draw(rng, (6, 48, 48))
    operator = tfgd.NonuniformFourierOperator(points, (48, 48), coils=coils)
    y, found = draw(rng, (6, 20, 300)), []
    for threads in 1, 2:
        with ThreadScope(threads):
            found.append(operator.forward(operator.adjoint(y)))
    assert_array_equal(*found)


@pytest.mark.parametrize("shape", [(180, 180), (1500, 8), (200_000,)])
def test_large_frames_in_single_precision(shape):
    operator = tfgd.NonuniformFourierOperator(np.zeros((1, len(shape))), shape)
    assert_close(operator.forward(np.ones(shape, "f")), np.sqrt([np.prod(shape)]), 0.05)


def test_a_missing_finufft_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(ImportError, match="pip install finufft"):
        tfgd.NonuniformFourierOperator([[0, 0]], (4, 4))


BOX = tfgd.BlurOperator(np.ones((2, 2)), (4, 4), step=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tfgd.BlurOperator(np.ones((2, 2, 2)), (4, 4)), r"kernel has shape \(2, 2, 2\)"),
        (lambda: tfgd.BlurOperator(1.0, (4, 4)), r"kernel has shape \(\)"),
        (lambda: tfgd.BlurOperator([1, np.nan], (4,)), r"kernel\[1\] is nan"),
        (lambda: tfgd.BlurOperator([0, 0], (4,)), "kernel is all zero"),
        (lambda: tfgd.BlurOperator([1j], (4,)), "expected real numbers"),
        (lambda: tfgd.BlurOperator([1], 4), "shape is 4"),
        (lambda: tfgd.BlurOperator([1], (4, 0)), r"shape\[1\] is 0"),
        (lambda: tfgd.BlurOperator([1], (4,), step=0), "step is 0"),
        (lambda: tfgd.BlurOperator([1], (4,), mode="nearest"), "mode is 'nearest'"),
        (lambda: tfgd.BlurOperator([1] * 5, (4, 9), mode="valid"), r"\(5,\).*inside shape \(4, 9"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=(0, 1, 2)), "axes is 2.*from -2 to 1"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=(1, -1)), r"axes is \(1, -1\).*distinct"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=()), r"axes is \(\)"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=None), "axes is None"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=(0.0, 1.0)), "axes is 0.0"),
        (lambda: tfgd.FourierOperator(np.eye(2), axes=0, coils=np.ones((3, 2, 2))), r"\(c, 2\)"),
        (lambda: BOX.forward(np.ones((4, 3))), r"X has shape \(4, 3\).*\(4, 4\)"),
        (lambda: BOX.adjoint(np.ones((4, 4))), r"expected \(4,\) or \(2, 2\)"),
        (lambda: BOX.solve_normal(np.ones((4, 4)), 0), "ridge is 0"),
        (lambda: BOX.solve_normal(np.ones(4), 1), "b has shape"),
        (lambda: tfgd.FourierOperator(np.eye(2), centered="yes"), "centered is 'yes'"),
        (lambda: tfgd.FourierOperator(np.eye(2), coils=np.ones((3, 3))), "coils has shape"),
        (lambda: tfgd.NonuniformFourierOperator(np.zeros((2, 9)), (4, 4)), "points has shape"),
        (lambda: tfgd.NonuniformFourierOperator([[0, 3]], (4, 4)), "cycles a pixel"),
        (lambda: tfgd.NonuniformFourierOperator([[0, np.inf]], (4, 4)), r"points\[0, 1\] is inf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
