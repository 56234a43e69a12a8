import numpy as np
import pytest

import tfgd
from tfgd import datasets, reference

from ..support import assert_close, error


@pytest.mark.parametrize("n3", [1, 4, 5])
@pytest.mark.parametrize(("psd", "n2"), [(True, 8), (False, 6)])
@pytest.mark.parametrize("rank", [2, 4])
def test_iterates_are_those_of_the_reference(n3, psd, n2, rank):
    problem = datasets.make_problem((8, n2, n3), 2, psd=psd, noise=0.1, rng=0)
    seen = []
    options = {"psd": psd, "method": "fgd", "step": 0.003, "tol": 0}
    tfgd.recover(problem.A, problem.y, rank, max_iter=25, callback=seen.append, **options)
    seen.insert(0, tfgd.recover(problem.A, problem.y, rank, max_iter=0, **options))
    for count in 0, 1, 25:
        expected = reference.fgd(problem.A, problem.y, rank, 0.003, count, psd)
        assert_close(seen[count].tensor, expected, 1e-10)


@pytest.mark.parametrize(("rank", "goal", "iterations"), [(3, 1e-5, 100), (5, 1e-2, 300)])
def test_the_papers_iteration_counts(rank, goal, iterations):
    X = datasets.low_rank_tensor((50, 50, 5), 3, psd=True, rng=0)
    operator = tfgd.DenseOperator.gaussian(X.shape, 4850, symmetric=True, dtype="f4", rng=0)

    def stop_at_goal(state):
        if error(state, X) <= goal:
            raise StopIteration

    options = {"psd": True, "method": "fgd", "step": 0.001, "callback": stop_at_goal}
    result = tfgd.recover(operator, operator.forward(X), rank, **options)
    assert 0.5 * iterations <= result.n_iter <= 1.5 * iterations


@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize("scale", [1e-100, 1, 3e4])
def test_default_step_suits_any_scale(psd, scale):
    problem = datasets.make_problem((10, 10, 3), 2, psd=psd, rng=0)
    result = tfgd.recover(scale * problem.A, scale * problem.y, 2, psd=psd, method="fgd")
    assert result.converged
    assert error(result, problem.X) < 1e-5


def test_divergence_stops_at_once_and_names_the_step():
    problem = datasets.make_problem((10, 10, 3), 2, psd=True, rng=0)
    with pytest.warns(tfgd.RecoveryWarning, match="step=0.5 is too large"):
        result = tfgd.recover(problem.A, problem.y, 2, psd=True, method="fgd", step=0.5)
    assert (result.converged, result.stop_reason) == (False, "diverged")
    assert result.n_iter < 5
    assert np.isfinite(result.tensor).all()


def test_a_narrower_result_is_widened():
    problem = datasets.make_problem((10, 9, 3), 3, rng=0)
    first = tfgd.recover(problem.A, problem.y, 1)
    assert error(tfgd.recover(problem.A, problem.y, 3, method="fgd", init=first), problem.X) < 1e-5
