"""The fewest entries, or Gaussian measurements, that give a matrix or a tensor exactly."""

import time
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import tfgd
from tfgd import datasets

from .harness import RESULTS, relative_error, run_parts

SUCCESS = 1e-6


def scarce_entries(shape, rank, multiple, condition, seed):
    """Each row and column has at least as many entries as it has unknowns."""
    rng, (n1, n2, n3) = np.random.default_rng(seed), shape
    U, V = (tfgd.tqr(rng.standard_normal((n, rank, n3)), full_matrices=False)[0] for n in (n1, n2))
    X = tfgd.tprod(U * np.geomspace(condition, 1, rank)[:, None], tfgd.ttranspose(V))
    m = int(multiple * datasets.degrees_of_freedom(shape, rank))
    while True:
        seen = np.zeros(shape, bool)
        seen.put(rng.choice(X.size, m, replace=False), True)
        if min(seen.sum((1, 2)).min(), seen.sum((0, 2)).min()) >= rank * n3:
            return np.where(seen, X, np.nan), X


def trials(shape, rank, multiple, condition, seeds=10):
    errors, seconds = [], []
    for seed in range(seeds):
        data, X = scarce_entries(shape, rank, multiple, condition, seed)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tfgd.RecoveryWarning)  # failures are the subject
            result = tfgd.complete(data, rank=rank)
        seconds.append(time.perf_counter() - start)
        errors.append(relative_error(result.tensor, X))
    return {
        "shape": "x".join(map(str, shape)),
        "condition": condition,
        "entries / unknowns": multiple,
        "share recovered": np.mean(np.array(errors) < SUCCESS),
        "median error": np.median(errors),
        "median s": np.median(seconds),
    }


def fewest_rows():
    for multiple, condition in (1.6, 10), (2, 1e5), (6, 10):
        yield trials((1000, 1000, 1), 5, multiple, condition)
    yield trials((100, 100, 4), 3, 1.6, 1e3)


def gaussian_rows(shape=(16, 16, 4), rank=2, seeds=20):
    for multiple in 1.02, 1.05, 1.1, 1.2:
        m, solved, silent = int(multiple * datasets.degrees_of_freedom(shape, rank)), 0, 0
        start = time.perf_counter()
        for seed in range(seeds):
            problem = datasets.make_problem(shape, rank, m, rng=seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                error = relative_error(tfgd.recover(problem.A, problem.y, rank).tensor, problem.X)
            solved += error < SUCCESS
            silent += error >= SUCCESS and not caught
        yield {
            "measurements / unknowns": multiple,
            f"solved of {seeds}": solved,
            "failed with no warning": silent,
            "mean s": (time.perf_counter() - start) / seeds,
        }


def phase_rows():
    figure = Figure((6, 3.6), layout="constrained")
    axes, run = figure.subplots(), partial(trials, (300, 300, 1), 5, seeds=6)
    multiples = 1.15, 1.3, 1.45, 1.6, 1.8, 2, 2.5, 3, 3.5
    for condition, style in (10, "o-"), (1e5, "s--"):
        rows = [run(multiple, condition) for multiple in multiples]
        shares = [row["share recovered"] for row in rows]
        axes.plot(multiples, shares, style, label=f"condition number {condition:,.0f}")
        yield from rows
    axes.set(xlabel="entries for each unknown", ylabel="share of seeds recovered to 1e-6")
    axes.set_ylim(-0.04, 1.04)
    axes.legend()
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "completion_phase.png", dpi=110)


PARTS = {"fewest": fewest_rows, "gaussian": gaussian_rows, "phase": phase_rows}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
