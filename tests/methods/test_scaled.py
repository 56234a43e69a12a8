import numpy as np
import pytest

import tfgd
from tfgd import reference
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import assert_close, error, measure, orthogonal_matrix


def scaled(problem, rank, **options):
    return tfgd.recover(problem.A, problem.y, rank, method="scaled", **options)


@pytest.mark.parametrize("n3", [1, 4, 5])
@pytest.mark.parametrize(("psd", "n2"), [(True, 8), (False, 6)])
def test_iterates_are_those_of_the_published_loop(n3, psd, n2):
    problem = make_problem((8, n2, n3), 2, psd=psd, noise=0.1, rng=0)
    T, times = tfgd.ttranspose, tfgd.tprod
    L, R = reference.spectral_start(problem.A, problem.y, 2, psd)
    for _ in range(10):
        G = reference.gradient(problem.A, times(L, T(R)), problem.y, psd)[1]
        L, R = (
            L - 0.4 * times(times(G, R), tfgd.tinv(times(T(R), R))),
            R - 0.4 * times(times(T(G), L), tfgd.tinv(times(T(L), L))),
        )
    result = scaled(problem, 2, psd=psd, step=0.4, tol=0, max_iter=10)
    assert result.method == "scaled"
    assert_close(result.tensor, times(L, T(R)), 1e-10)
    assert_close(result.tensor, reference.scaled_gd(problem.A, problem.y, 2, 0.4, 10, psd), 1e-10)


def test_the_rate_is_free_of_the_condition_number():
    results = [scaled(make_problem((10, 9, 3), 2, condition=c, rng=0), 2) for c in (1, 1e4)]
    assert all(each.converged for each in results)
    assert results[1].n_iter < 1.5 * results[0].n_iter


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize("width", [2, 4])
def test_every_kind_of_tensor_at_any_width(dtype, psd, width):
    problem = make_problem((8, 8, 3, 2), 2, psd=psd, dtype=dtype, rng=0)
    result = scaled(problem, width, psd=psd)
    assert result.converged and result.tensor.dtype == dtype
    assert error(result, problem.X) < 1e-4


@pytest.mark.parametrize("transform", ["dct", orthogonal_matrix(4)], ids=["dct", "matrix"])
def test_other_transforms(transform, rng):
    X = tfgd.tprod(*map(rng.standard_normal, [(8, 2, 4), (2, 7, 4)]), transform=transform)
    A = rng.standard_normal((800, *X.shape))
    assert error(tfgd.recover(A, measure(A, X), 2, method="scaled", transform=transform), X) < 1e-5


@pytest.mark.parametrize("scale", [1e-100, 3e4])
def test_a_step_is_in_the_operators_units_and_the_default_suits_any(scale):
    problem = make_problem((8, 7, 3), 2, rng=0)
    A, y, start = (
        scale * problem.A,
        scale * problem.y,
        reference.spectral_start(problem.A, problem.y, 2, False),
    )
    assert error(tfgd.recover(A, y, 2, method="scaled"), problem.X) < 1e-5
    result = tfgd.recover(
        A, y, 2, method="scaled", step=0.4 / scale**2, init=start, tol=0, max_iter=4
    )
    assert_close(result.tensor, reference.scaled_gd(problem.A, problem.y, 2, 0.4, 4), 1e-10)


def test_the_default_step_suits_a_correlated_operator_and_a_mask(rng):
    problem = make_problem((8, 7, 3), 2, correlation=0.5, rng=0)
    assert error(scaled(problem, 2), problem.X) < 1e-4
    X = low_rank_tensor((20, 20, 3), 2, rng=0)
    assert error(tfgd.complete(X, rng.random(X.shape) < 0.5, 2, method="scaled"), X) < 1e-4


@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize("step", [1.2, 5, 1e300])
def test_divergence_names_the_step(psd, step):
    with pytest.warns(tfgd.RecoveryWarning, match="step=.* is too large"):
        result = scaled(make_problem((10, 10, 3), 2, psd=psd, rng=0), 2, psd=psd, step=step)
    assert result.stop_reason == "diverged" and result.n_iter < 200
    assert np.isfinite(result.tensor).all()


def test_a_singular_start_stays_finite():
    problem = make_problem((8, 7, 3), 1, rng=0)
    L, R = reference.spectral_start(problem.A, problem.y, 1, False)
    twice = np.hstack([L, L]), np.hstack([R, R]) / 2
    assert error(scaled(problem, 2, init=twice), problem.X) < 1e-5
    assert not tfgd.recover(problem.A, 0 * problem.y, 2, method="scaled").tensor.any()


def test_a_column_that_dwindles_is_not_convergence():
    # At full rank, a real slice cannot change the sign of its determinant.
    problem = make_problem((4, 4, 3), 4, rng=0)
    with pytest.warns(tfgd.RecoveryWarning, match="did not converge"):
        assert error(scaled(problem, 4, max_iter=100), problem.X) > 1e-3


@pytest.mark.parametrize("options", [{}, {"step": 0.3}, {"init": "small"}])
def test_a_checkpoint_resumes_the_same_path(options, tmp_path):
    problem, options = make_problem((8, 7, 3), 2, rng=0), options | {"tol": 0}
    scaled(problem, 3, max_iter=10, checkpoint=tmp_path / "run", **options)
    resumed = scaled(problem, 3, max_iter=30, checkpoint=tmp_path / "run", **options)
    assert resumed.n_iter == 30
    assert_close(resumed.tensor, scaled(problem, 3, max_iter=30, **options).tensor, 1e-6)


def test_the_width_is_required():
    with pytest.raises(ValueError, match="method='scaled' expected the width"):
        scaled(make_problem((4, 4, 2), 1, rng=0), None)


def test_the_command(command):
    problem = make_problem((8, 7, 3), 2, rng=0)
    np.save("A.npy", problem.A)
    np.save("y.npy", problem.y)
    command("recover A.npy y.npy --method scaled --rank 2 --step 0.4 --init small -o X.npy")
    assert_close(np.load("X.npy"), problem.X, 1e-5)
