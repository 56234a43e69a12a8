import numpy as np
import pytest

import tfgd
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import error


def fgd(problem, rank, **options):
    return tfgd.recover(problem.A, problem.y, rank, method="fgd", **options)


@pytest.mark.parametrize("psd", [True, False])
def test_it_keeps_a_surplus_width_from_slowing_fgd(psd):
    problem, limits = make_problem((12, 12, 3), 2, m=600, psd=psd, rng=0), {"psd": psd, "tol": 0}
    first = fgd(problem, 5, init="small", max_iter=1, **limits).tensor
    assert 0 < np.linalg.norm(first) < 1e-6 * np.linalg.norm(problem.X)
    small, spectral = (fgd(problem, 5, init=i, max_iter=600, **limits) for i in ("small", None))
    assert error(small, problem.X) < 0.1 * error(spectral, problem.X)


@pytest.mark.parametrize("psd", [True, False])
def test_a_loose_tol_waits_for_the_factors_to_grow(psd, dtype):
    problem = make_problem((8, 8, 3), 1, psd=psd, dtype=dtype, condition=1, rng=0)
    result = fgd(problem, 1, psd=psd, init="small", step=1e-3, tol=0.02)
    assert result.converged and error(result, problem.X) < 0.9


@pytest.mark.parametrize("psd", [True, False])
def test_it_does_not_stop_at_the_saddle_before_a_weak_component(psd):
    problem = make_problem((8, 8, 3), 2, psd=psd, condition=30, rng=0)
    result = fgd(problem, 2, psd=psd, init="small")
    assert result.converged and error(result, problem.X) < 1e-3


@pytest.mark.parametrize("method", ["auto", "fgd", "scaled", "tnn", "irtnn"])
def test_every_method_recovers_from_it(method):
    problem = make_problem((8, 7, 3), 2, m=300, rng=0)
    result = tfgd.recover(problem.A, problem.y, 2, method=method, init="small")
    assert result.converged and error(result, problem.X) < 1e-3


@pytest.mark.parametrize("method", ["auto", "fgd", "scaled", "tnn", "irtnn", "tctf"])
def test_every_method_completes_from_it(method, rng):
    X = low_rank_tensor((20, 20, 3), 2, rng=0)
    result = tfgd.complete(X, rng.random(X.shape) < 0.7, 2, method=method, init="small")
    assert result.converged and error(result, X) < 1e-3
