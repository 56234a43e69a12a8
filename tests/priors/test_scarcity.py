"""Barely enough measurements."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import tfgd
from bench.samples import scarce_entries
from tfgd.datasets import degrees_of_freedom, make_problem
from tfgd.priors.low_rank import jacobians

from ..support import error

SHAPE = (10, 10, 3)


def scarce(multiple, psd=False, **options):
    m = int(multiple * degrees_of_freedom(SHAPE, 2, psd=psd))
    return make_problem(SHAPE, 2, m, psd=psd, **{"rng": 1, **options})


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_exact_measurements(psd, dtype):
    problem = scarce(1.15, psd, dtype=dtype)
    result = tfgd.recover(problem.A, problem.y, 2, psd=psd)
    assert result.stop_reason == "exact"
    assert error(result, problem.X) < (1e-4 if dtype == np.float32 else 1e-7)


def test_a_little_noise_and_no_matrix():
    problem = scarce(1.15, noise=1e-4)
    A = aslinearoperator(problem.A.reshape(len(problem.y), -1))
    assert error(tfgd.recover(A, problem.y, 2, shape=SHAPE), problem.X) < 1e-3


def test_a_false_minimum_warns(monkeypatch):
    monkeypatch.setattr(jacobians, "_MOST_WORK", 0)
    problem, (data, _) = scarce(1.02, rng=0), scarce_entries((150, 150, 1), 5, 1.3, 10, seed=0)
    with pytest.warns(tfgd.RecoveryWarning):
        assert error(tfgd.recover(problem.A, problem.y, 2), problem.X) > 0.1
    with pytest.warns(tfgd.RecoveryWarning):
        tfgd.complete(data, rank=5, prior="low_rank")
