"""Tensor regression: error and time against the correlation, beside other regressors."""

import itertools
import warnings

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator
from tensorly.regression import CPRegressor, TuckerRegressor

import tfgd
from tfgd import datasets

from .harness import median_time, relative_error, run_parts

SHAPE, M, NOISE = (16, 16, 4), 720, 0.02  # the noise is a share of the responses' spread


def ridge(A, y):
    """At the weight with the least leave-one-out error, from one eigendecomposition."""
    rows = A.reshape(len(A), -1)
    values, vectors = scipy.linalg.eigh(rows @ rows.T, driver="evd")
    gains = 1 / np.add.outer(values.clip(0), values[-1] * np.geomspace(1e-10, 1, 50))
    duals = vectors @ (gains * (vectors.T @ y)[:, None])
    left_out = duals / (np.square(vectors) @ gains)
    return (rows.T @ duals[:, np.square(left_out).sum(axis=0).argmin()]).reshape(A.shape[1:])


def cp(A, y, rank, penalty):
    return CPRegressor(rank, reg_W=penalty, random_state=0, verbose=0).fit(A, y).weight_tensor_


def tucker(A, y, rank, penalty):
    ranks = [min(rank, length) for length in A.shape[1:]]
    return TuckerRegressor(ranks, reg_W=penalty, random_state=0, verbose=0).fit(A, y).weight_tensor_


def at_its_best(method, A, y, X, ranks):
    """The settings are chosen against the truth, and only the best one's fit is timed."""
    settings = itertools.product(ranks, (1e-3, 1e-2, 1e-1))
    best = min(settings, key=lambda pair: relative_error(method(A, y, *pair), X))
    return lambda: method(A, y, *best)


def truths():
    """Each with the ranks that suit TensorLy's CP and Tucker regressors."""
    rng = np.random.default_rng(1)
    yield "tubal rank 2", datasets.low_rank_tensor(SHAPE, 2, rng=rng), (8, 12), (6, 8)
    factors = (rng.standard_normal((n, 3)) for n in SHAPE)
    yield "CP rank 3", np.einsum("ir,jr,kr->ijk", *factors), (3,), (3,)
    left, _, right = tfgd.tsvd(rng.standard_normal(SHAPE))
    decaying = tfgd.tprod(left * 0.5 ** np.arange(SHAPE[0])[:, None], tfgd.ttranspose(right))
    yield "values that halve", decaying, (8, 12), (6, 8)


def row(name, correlation, X, cp_ranks, tucker_ranks):
    A = datasets.make_problem(SHAPE, 1, M, correlation=correlation, rng=0).A
    y = np.tensordot(A, X, 3)
    y += NOISE * y.std() * np.random.default_rng(2).standard_normal(M)
    seconds, result = median_time(lambda: tfgd.recover(A, y), 3)
    found = {"truth": name, "correlation": correlation, "tfgd": relative_error(result.tensor, X)}
    found |= {"stated": np.sqrt(np.mean(result.expected_error**2) / np.mean(X**2)), "s": seconds}
    rivals = {
        "ridge": lambda: ridge(A, y),
        "CP": at_its_best(cp, A, y, X, cp_ranks),
        "Tucker": at_its_best(tucker, A, y, X, tucker_ranks),
    }
    for rival, fit in rivals.items():
        theirs, estimate = median_time(fit, 3, warmups=0)
        found |= {rival: relative_error(estimate, X), f"{rival}'s time over ours": theirs / seconds}
    return found


def correlations():
    with warnings.catch_warnings(action="ignore"):  # TensorLy divides by zero at some settings
        for (name, *truth), correlation in itertools.product(truths(), (0, 0.5, 0.8, 0.9)):
            yield row(name, correlation, *truth)


def large(shape=(50, 50, 5), m=23750):
    """Beside the same solver when it is run until its steps have died out."""
    problem = datasets.make_problem(shape, 5, m, correlation=0.8, rng=0)
    matrix, rng = problem.A.reshape(m, -1), np.random.default_rng(1)
    read, _ = median_time(lambda: (matrix @ problem.X.ravel()) @ matrix, 3)
    for noise in 0.05, 0.3, 1.0:
        y = problem.y + noise * rng.standard_normal(m)
        converged = tfgd.recover(problem.A, y, tol=1e-5, max_iter=150)
        for name, A in ("array", problem.A), ("no matrix", aslinearoperator(matrix)):
            with warnings.catch_warnings(action="ignore", category=tfgd.RecoveryWarning):
                seconds, result = median_time(
                    lambda A=A, y=y: tfgd.recover(A, y, shape=shape), 3 if noise < 1 else 1, 0
                )
            error = relative_error(result.tensor, problem.X)
            yield {
                "noise": noise,
                "A": name,
                "reads": result.n_passes,
                "s": seconds,
                "in NumPy gradients": seconds / read,
                "error": error,
                "over converged": error / relative_error(converged.tensor, problem.X),
            }


if __name__ == "__main__":
    run_parts(__doc__, {"correlations": correlations, "large": large})
