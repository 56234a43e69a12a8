"""
Methods against the condition number
====================================

How does the cost of recovery grow as the tensor's singular values spread out? Each method runs with
its default settings until its true error is 1e-4, and the plot counts its reads of the operator.
All are told the rank but the nuclear norm (TNN), which needs none.

Factorized gradient descent (FGD) slows as the condition number grows, and ScaledGD does not. Both
take a fixed step, which is not tuned here, while the default method chooses each step's length.
Reads are the main cost of a large problem, but not the only one: TNN first orthogonalises the rows
of A, which counts as one read, and FGD has the cheapest step.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tfgd

SHAPE, RANK, TRIALS, GOAL = (20, 20, 3), 2, 3, 1e-4
CONDITIONS = [1, 3, 10, 30]
METHODS = {
    "FGD": {"method": "fgd", "rank": RANK},
    "ScaledGD": {"method": "scaled", "rank": RANK},
    "TNN": {"method": "tnn"},
    "tfgd's default": {"rank": RANK},
}
m = 4 * tfgd.datasets.degrees_of_freedom(SHAPE, RANK)


def stop_at_goal(state):
    if state.true_errors[-1] <= GOAL:
        raise StopIteration


def reads_to_goal(condition, seed, options):
    problem = tfgd.datasets.make_problem(SHAPE, RANK, m, condition=condition, rng=seed)
    result = tfgd.recover(problem.A, problem.y, truth=problem.X, callback=stop_at_goal, **options)
    return result.n_passes if result.true_errors[-1] <= GOAL else np.nan


reads = {
    name: [
        np.median([reads_to_goal(condition, seed, options) for seed in range(TRIALS)])
        for condition in CONDITIONS
    ]
    for name, options in METHODS.items()
}

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for (name, counts), marker in zip(reads.items(), "os^D", strict=True):
    axes.loglog(CONDITIONS, counts, marker=marker, label=name)
axes.set(xlabel="condition number", ylabel=f"reads of A to an error of {GOAL:g}")
axes.set_title(f"Rank {RANK}, shape {SHAPE}, {m} exact measurements; median of {TRIALS}", size=10)
axes.set_xticks(CONDITIONS, map(str, CONDITIONS))
axes.legend(loc="upper left")
folder = Path(sys.argv[1] if sys.argv[1:] else "out")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "condition_number.png", dpi=120)
