"""Theorem 3(b): the error grows in step with the noise, and falls with the root of m."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import tfgd
from tfgd import datasets

from ..harness import markdown_table, relative_error
from .study import COLOURS, LABELS, N3, solve

METHODS = ("fgd", "auto")


def mean_errors(study, multiple, noise):
    """As in the theorem, A has entries of variance 1 and the noise does not shrink with m.

    Dividing both by the root of m gives the same problem on the paper's scale.
    """
    n, rank, trials = (12, 1, 3) if study.quick else (30, 3, 5)
    shape, rng = (n, n, N3), study.rng("scaling")
    m = multiple * datasets.degrees_of_freedom(shape, rank, psd=True)
    X = datasets.low_rank_tensor(shape, rank, psd=True, rng=rng)
    operator = tfgd.DenseOperator.gaussian(shape, m, symmetric=True, dtype=np.float32, rng=rng)
    y = operator.forward(X)[:, None] + noise / np.sqrt(m) * rng.standard_normal((m, trials))
    errors = {}
    for method in METHODS:
        results = solve(method, operator, y, rank, tol=1e-5 if method == "fgd" else None)
        errors[method] = np.mean([relative_error(result.tensor, X) for result in results])
    return errors


def sweeps(study):
    """{variable: (its values, {method: errors})}."""
    settings = {
        "noise level": {noise: (20, noise) for noise in (1, 2, 4, 8, 16)},
        "m / degrees of freedom": {multiple: (multiple, 8) for multiple in (10, 20, 40, 80)},
    }
    found = {}
    for variable, cases in settings.items():
        cells = [
            study.cached(f"scaling-{case[0]}-{case[1]}", partial(mean_errors, study, *case))
            for case in cases.values()
        ]
        found[variable] = list(cases), {name: [cell[name] for cell in cells] for name in METHODS}
    return found


def slope(values, errors):
    return np.polyfit(np.log(values), np.log(errors), 1)[0]


def run(study):
    found, figure, table = sweeps(study), Figure((8, 3), layout="constrained"), []
    for axes, (variable, (values, errors)) in zip(
        figure.subplots(1, 2), found.items(), strict=True
    ):
        table.append({"variable": variable})
        for method, marker in zip(METHODS, ("o-", "x--"), strict=True):
            table[-1][LABELS[method]] = fitted = slope(values, errors[method])
            label = f"{LABELS[method]}, slope {fitted:.2f}"
            axes.loglog(values, errors[method], marker, color=COLOURS[method], label=label)
        axes.set_xticks(values, map(str, values))
        axes.set_xticks([], minor=True)
        axes.set(xlabel=variable, ylabel="relative error")
        axes.legend()
    study.save("scaling", figure)
    study.write("scaling.md", markdown_table(table))
