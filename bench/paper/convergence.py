"""Lemmas 3 and 6: how fast each part of the error falls."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

import tfgd
from tfgd import datasets

from ..harness import markdown_table
from .study import N3, solve

PARTS = ("D - S*S^T", "S*T^T", "T*T^T", "F*F^T - X")
CASES = [(problem, spare) for problem in ("population", "sample") for spare in (0, 2)]


def error_parts(estimate, X, projector):
    """Spectral norms of the error's blocks on and off X's column space, then its norm."""
    error = estimate - X
    on_rows = tfgd.tprod(projector, error)
    inside = tfgd.tprod(on_rows, projector)
    outside = error - on_rows - tfgd.tprod(error - on_rows, projector)
    return [*map(tfgd.spectral_norm, (inside, on_rows - inside, outside)), np.linalg.norm(error)]


def curves(study, problem, spare):
    """Rows of (iteration, the four parts)."""
    n, rank = (16, 2) if study.quick else (50, 3)
    shape, rng = (n, n, N3), study.rng("convergence")
    sample = datasets.make_problem(shape, rank, 10 * (2 * n - rank) * N3, psd=True, rng=rng)
    X, start = sample.X, solve("fgd", sample.A, sample.y, rank + spare, max_iter=0)
    if problem == "population":  # every entry, once
        operator = tfgd.MaskOperator(np.ones(shape))
    else:
        operator = tfgd.DenseOperator(sample.A, symmetric=True)
    basis = tfgd.column_space(X)
    projector, rows = tfgd.tprod(basis, tfgd.ttranspose(basis)), []
    last = 2000 if spare else 150
    watched = set(np.geomspace(1, last, 60).astype(int)) if spare else range(1, last + 1, 3)

    def watch(state):
        if state.n_iter in watched:
            rows.append([state.n_iter, *error_parts(state.tensor, X, projector)])

    limits = {"tol": 0, "max_iter": last, "init": start, "callback": watch}
    solve("fgd", operator, operator.forward(X), rank + spare, **limits)
    return rows


def fitted_rates(rows):
    """Per part, over the later iterations above rounding: the slope of log(error) against t
    and against log(t), and the root-mean-square misfit of each line."""
    rows, rates = np.array(rows), {}
    for part, values in zip(PARTS, rows[:, 1:].T, strict=True):
        live = values > 1e-11 * values[0]
        late = live & (rows[:, 0] >= rows[live, 0].max() / 5)
        t, logs, rates[part] = rows[late, 0], np.log(values[late]), {}
        for name, abscissa in ("linear", t), ("power", np.log(t)):
            line = np.polyfit(abscissa, logs, 1)
            rates[part][name] = line[0]
            rates[part][f"{name} misfit"] = np.std(logs - np.polyval(line, abscissa))
    return rates


def run(study):
    figure, table = Figure((13, 3.3), layout="constrained"), []
    for axes, (problem, spare) in zip(figure.subplots(1, 4), CASES, strict=True):
        name = f"{problem}, {'over' if spare else 'exact'} rank"
        rows = study.cached(
            f"convergence-{problem}-{spare}", partial(curves, study, problem, spare)
        )
        iterations, *parts = np.transpose(rows)
        for part, values in zip(PARTS, parts, strict=True):
            axes.semilogy(iterations, values, label=part)
        axes.set(title=name, xlabel="iteration", xscale="log" if spare else "linear")
        table.append({"case": name})
        for part, rate in fitted_rates(rows).items():
            is_linear = rate["linear misfit"] < rate["power misfit"]
            table[-1][part] = (
                f"{np.exp(rate['linear']):.3f}^t" if is_linear else f"t^{rate['power']:.2f}"
            )
    figure.axes[0].set_ylabel("norm")
    figure.axes[0].legend()
    study.save("convergence", figure)
    study.write("convergence.md", markdown_table(table))
