"""The three kernels and a whole FGD solve, each beside NumPy."""

import statistics
from functools import partial

import numpy as np

import tfgd
from tfgd import _core
from tfgd.host.threads import ThreadScope, default_threads
from tfgd.tubes.spectra import tubes_for
from tfgd.tubes.tubing import Tubing

from . import baselines
from .harness import median_time, relative_error, run_parts

PRODUCT_SHAPES = [
    (50, 5, 50, 5),
    (256, 32, 256, 3),
    (256, 256, 256, 32),
    (145, 20, 145, 200),
    (512, 16, 512, 64),
    (32, 32, 32, 1024),
]


def gradient_rows():
    problem = tfgd.datasets.make_problem((50, 50, 5), 5, psd=True, noise=0.3, rng=0)
    A, y, X = problem.A, problem.y, 0.9 * problem.X
    matrix, x = A.reshape(len(A), -1), X.ravel()
    reads = [
        lambda: matrix @ x,
        lambda: y @ matrix,
        lambda: _core.row_energy(matrix, default_threads()),
    ]
    bandwidth = A.nbytes / min(median_time(read, 9)[0] for read in reads)
    baseline, expected = median_time(lambda: matrix.T @ (matrix @ x - y), 11)
    expected = expected.reshape(X.shape)
    yield {"case": "fastest plain read", "ms": 1e3 * A.nbytes / bandwidth, "GB/s": bandwidth / 1e9}
    yield {"case": "NumPy", "ms": 1e3 * baseline, "GB/s": 2 * A.nbytes / baseline / 1e9}
    for name, symmetric, dtype in [
        ("the user's array", False, np.float64),
        ("symmetric float64", True, np.float64),
        ("symmetric float32", True, np.float32),
    ]:
        operator = tfgd.DenseOperator(A, symmetric=symmetric, dtype=dtype)
        seconds, (_, found) = median_time(partial(operator.gradient, X, y), 21)
        truth = (expected + tfgd.ttranspose(expected)) / 2 if symmetric else expected
        yield {
            "case": name,
            "ms": 1e3 * seconds,
            "GB/s": operator._stored_bytes / seconds / 1e9,
            "% of bandwidth": 100 * operator._stored_bytes / seconds / bandwidth,
            "speed-up": baseline / seconds,
            "error": relative_error(found, truth),
        }


def complex_gradient_rows():
    for dtype in np.complex128, np.complex64:
        problem = tfgd.datasets.make_problem((40, 40, 5), 3, 10_000, dtype=dtype, rng=0)
        y, X, matrix = problem.y, problem.X / 2, problem.A.reshape(10_000, -1)
        # Conjugating the vectors spares a copy of the matrix.
        baseline, expected = median_time(
            lambda A=matrix, X=X, y=y: ((A @ X.ravel() - y).conj() @ A).conj(), 11
        )
        seconds, (_, found) = median_time(partial(tfgd.DenseOperator(problem.A).gradient, X, y), 11)
        yield {
            "dtype": dtype.__name__,
            "NumPy ms": 1e3 * baseline,
            "tfgd ms": 1e3 * seconds,
            "speed-up": baseline / seconds,
            "error": relative_error(found.ravel(), expected),
        }


def mprod_product(a, b):
    from mprod import m_prod

    return m_prod(a, b, partial(np.fft.fft, axis=-1), partial(np.fft.ifft, axis=-1)).real


def product_rows():
    rng, ratios = np.random.default_rng(0), []
    for n1, n2, q, n3 in PRODUCT_SHAPES:
        a, b = rng.standard_normal((n1, n2, n3)), rng.standard_normal((n2, q, n3))
        repeats = max(9, 5_000_000 // (n1 * q * n3))
        baseline, expected = median_time(partial(baselines.tprod, a, b), repeats)
        seconds, found = median_time(partial(tfgd.tprod, a, b), repeats)
        rival, _ = median_time(partial(mprod_product, a, b), max(3, repeats // 10), warmups=0)
        ratios.append(baseline / seconds)
        yield {
            "n1, n2, q, n3": f"{n1}, {n2}, {q}, {n3}",
            "NumPy ms": 1e3 * baseline,
            "mprod ms": 1e3 * rival,
            "tfgd ms": 1e3 * seconds,
            "speed-up": ratios[-1],
            "error": relative_error(found, expected),
        }
    yield {"n1, n2, q, n3": "geometric mean", "speed-up": statistics.geometric_mean(ratios)}


def step_rows():
    rng = np.random.default_rng(0)
    for n, rank, n3 in [(50, 5, 5), (256, 16, 32)]:
        F, G = rng.standard_normal((n, rank, n3)), rng.standard_normal((n, n, n3))
        numpy_step = partial(baselines.fgd_step, baselines.to_slices(F), G, 1e-3, True)
        repeats = max(11, 10_000_000 // G.size)
        baseline, (_, expected) = median_time(numpy_step, repeats)
        with ThreadScope():
            tubes = tubes_for(Tubing((n3,), "fft"), F.dtype)
            stepper = _core.FgdStep(tubes.kernel, tubes.forward(F), None, 1e-3, 0)
            stepper.advance(G)
            error = relative_error(stepper.tensor, expected)
            seconds, _ = median_time(partial(stepper.advance, 1e-6 * G), repeats)
        yield {
            "case": f"one step, n={n}, rank {rank}, n3={n3}",
            "NumPy ms": 1e3 * baseline,
            "tfgd ms": 1e3 * seconds,
            "speed-up": baseline / seconds,
            "error": error,
        }
    problem = tfgd.datasets.make_problem((50, 50, 5), 3, 4850, psd=True, rng=0)
    limits = {"step": 0.001, "tol": 0, "max_iter": 100}
    arguments = problem.A, problem.y, 3
    baseline, (expected, _) = median_time(
        partial(baselines.published_loop, *arguments, symmetric=True, **limits), 3, 0
    )
    seconds, result = median_time(
        partial(tfgd.recover, *arguments, psd=True, method="fgd", **limits), 3, 0
    )
    yield {
        "case": "100 iterations, n=50, rank 3, m=4850",
        "NumPy ms": 1e3 * baseline,
        "tfgd ms": 1e3 * seconds,
        "speed-up": baseline / seconds,
        "error": relative_error(result.tensor, expected),
    }


PARTS = {
    "gradient": gradient_rows,
    "complex-gradient": complex_gradient_rows,
    "tprod": product_rows,
    "fgd": step_rows,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
