"""Every function of the algebra beside NumPy, over shapes, dtypes and thread counts."""

import itertools
import statistics
import time
from functools import partial

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import tfgd
from tfgd.host.threads import default_threads

from .baselines import Slicewise, adjoint
from .harness import POOLS_ASLEEP_SECONDS, median_time, relative_error, run_parts

SHAPES = [
    (8, 8, 8),
    (4, 4, 2048),
    (16, 16, 127),
    (48, 48, 16),
    (400, 12, 10),
    (20, 150, 5),
    (160, 160, 3),
    (200, 200, 1),
]
DTYPES = np.float32, np.float64, np.complex128
_SECONDS_EACH = 0.01
_LARGEST_MATRIX = 1 << 22  # entries of bcirc and bdiag


def best_time(function):
    times, stop = [], time.perf_counter() + _SECONDS_EACH
    while len(times) < 3 or time.perf_counter() < stop:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def calls(shape, dtype):
    """(name, arguments, the ways to do it in NumPy, of which the fastest counts)."""
    rng, (n1, n2, n3) = np.random.default_rng(0), shape
    side, how = min(n1, n2), Slicewise(n3, dtype)
    slices, tensor, linalg = how.slices, how.tensor, np.linalg

    def draw(*sides):
        real, imaginary = rng.standard_normal((2, *sides, n3))
        return (real + 1j * imaginary if how.is_complex else real).astype(dtype)

    def values(X):
        return linalg.svdvals(slices(X))

    def condition_number(X):
        found = values(X)
        return found.max() / found[found > how.tol * found.max()].min()

    def tubal_rank(X):
        found = values(X)
        return (found > how.tol * found.max()).sum(axis=1).max()

    def by_gram(X):
        S = slices(X)
        return np.sqrt(linalg.eigvalsh(adjoint(S) @ S if n1 > n2 else S @ adjoint(S)).max())

    def each_lstsq(A, B):
        return tensor(np.array([linalg.lstsq(*pair)[0] for pair in zip(*map(slices, (A, B)))]))  # noqa: B905

    X, B = draw(n1, n2), draw(n1, 4)
    yield "tprod", (X, draw(n2, side)), [lambda A, B: tensor(slices(A) @ slices(B))]
    yield "tsvd", (X,), [how.tsvd]
    yield "tqr", (X,), [lambda X: [tensor(part) for part in linalg.qr(slices(X))]]
    yield "tlstsq", (X, B), [each_lstsq, lambda A, B: tensor(linalg.pinv(slices(A)) @ slices(B))]
    yield "tpinv", (X,), [lambda X: tensor(linalg.pinv(slices(X)))]
    yield "column_space", (X,), [how.column_space]
    yield "prox_tnn", (X, np.sqrt(max(n1, n2) * n3)), [how.prox_tnn]
    yield "singular_values", (X,), [values]
    yield "tubal_rank", (X,), [tubal_rank]
    yield "condition_number", (X,), [condition_number]
    yield "spectral_norm", (X,), [lambda X: values(X).max(), by_gram]
    yield "nuclear_norm", (X,), [lambda X: how.weights @ values(X).sum(axis=1)]
    yield "ttranspose", (X,), [how.ttranspose]
    yield "is_f_diagonal", (X,), [how.is_f_diagonal]
    yield "unfold", (X,), [lambda X: X.transpose(2, 0, 1).copy().reshape(-1, n2)]
    yield (
        "fold",
        (tfgd.unfold(X), n3),
        [lambda M, n3: M.reshape(n3, n1, n2).transpose(1, 2, 0).copy()],
    )
    if X.size * n3 <= _LARGEST_MATRIX:
        yield "bcirc", (X,), [how.bcirc]
        yield "bdiag", (X,), [lambda X: scipy.linalg.block_diag(*X.transpose(2, 0, 1))]
    if n1 == n2:
        P = tfgd.tprod(X, tfgd.ttranspose(X))
        yield "tidentity", (n1, n3), [how.tidentity]
        yield "tinv", (X,), [lambda X: tensor(linalg.inv(slices(X)))]
        yield "tsolve", (X, B), [lambda A, B: tensor(linalg.solve(slices(A), slices(B)))]
        yield "teigh", (P,), [how.teigh]
        yield "psd_factor", (P,), [how.psd_factor]
        yield "is_symmetric", (P,), [how.is_symmetric]
        yield "is_psd", (P,), [how.is_psd]
        yield "is_orthogonal", (tfgd.tqr(X)[0],), [how.is_orthogonal]


def timings():
    """(name, the cell of the grid, NumPy's seconds, ours)."""
    for threads, shape, dtype in itertools.product({1, default_threads()}, SHAPES, DTYPES):
        cell = f"{'x'.join(map(str, shape))} {dtype.__name__}, {threads} thr."
        with threadpool_limits(threads):
            cases = list(calls(shape, dtype))
            time.sleep(POOLS_ASLEEP_SECONDS * (threads > 1))
            theirs = [
                min(best_time(partial(way, *given)) for way in ways) for _, given, ways in cases
            ]
            time.sleep(POOLS_ASLEEP_SECONDS * (threads > 1))
            for (name, given, _), baseline in zip(cases, theirs, strict=True):
                options = {"full_matrices": False} if name in ("tsvd", "tqr") else {}
                options |= {"dtype": dtype} if name == "tidentity" else {}
                ours = best_time(partial(getattr(tfgd, name), *given, **options))
                yield name, cell, baseline, ours


def sweep_rows():
    best, found = {}, {}
    for name, cell, *times in itertools.chain(timings(), timings()):  # a slow spell hits only one
        best[name, cell] = np.minimum(best.get((name, cell), np.inf), times)
    for (name, cell), (baseline, seconds) in best.items():
        found.setdefault(name, []).append((baseline / seconds, cell, seconds - baseline))
    found["all"] = [each for cells in found.values() for each in cells]
    for name, cells in found.items():
        ratios, (worst, where, lost) = [each[0] for each in cells], min(cells)
        yield {
            "function": name,
            "mean speed-up": statistics.geometric_mean(ratios),
            "worst": worst,
            "at": where,
            "us lost there": 1e6 * lost if lost > 0 else None,
            "under 1": f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}",
        }


def small_slice_rows():
    X, how = np.random.default_rng(0).standard_normal((8, 8, 8192)), Slicewise(8192, np.float64)
    for name, theirs in {
        "tsvd": lambda: [how.tensor(part) for part in np.linalg.svd(how.slices(X))[::2]],
        "tqr": lambda: [how.tensor(part) for part in np.linalg.qr(how.slices(X))],
        "tinv": lambda: how.tensor(np.linalg.inv(how.slices(X))),
    }.items():
        baseline, seconds = median_time(theirs)[0], median_time(partial(getattr(tfgd, name), X))[0]
        yield {
            "8x8x8192": name,
            "NumPy ms": 1e3 * baseline,
            "tfgd ms": 1e3 * seconds,
            "speed-up": baseline / seconds,
        }


def randomized_rows():
    """Thirty noisy frames of a pan across a photograph."""
    from skimage.data import camera

    rng, scene = np.random.default_rng(0), np.kron(camera(), np.ones((2, 2)))
    X = np.stack([scene[:720, step : step + 880] for step in range(30)], axis=2)
    X, how = np.float32(X + 2 * rng.standard_normal(X.shape)), Slicewise(30, np.float32)
    baseline, factors = median_time(partial(how.randomized_factors, X, 20), 3)
    yield {
        "rank 20 of 720x880x30": "NumPy, randomized",
        "seconds": baseline,
        "error": relative_error(how.tensor(np.matmul(*factors)), X),
    }
    for method, repeats in ("randomized", 3), ("exact", 1):
        seconds, (U, S, V) = median_time(partial(tfgd.tsvd, X, 20, method=method), repeats, 0)
        yield {
            "rank 20 of 720x880x30": method,
            "seconds": seconds,
            "error": relative_error(tfgd.tprod(tfgd.tprod(U, S), tfgd.ttranspose(V)), X),
            "speed-up": baseline / seconds,
        }


PARTS = {"small-slices": small_slice_rows, "randomized": randomized_rows, "sweep": sweep_rows}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
