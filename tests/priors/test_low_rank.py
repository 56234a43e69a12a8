from types import SimpleNamespace

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse.linalg

import tfgd
from bench.solver import with_condition_number
from tfgd import datasets, reference
from tfgd.priors.low_rank import reader
from tfgd.problem.rows import Rows
from tfgd.problem.scaled import ScaledOperator
from tfgd.tubes.tubing import Tubing

from ..support import assert_close, error, measure, orthogonal_matrix

SHAPE = (20, 20, 4)
both_models = pytest.mark.parametrize("psd", [True, False])


def problem_with(multiple, psd, shape=SHAPE, rank=2, **options):
    m = int(multiple * datasets.degrees_of_freedom(shape, rank, psd=psd))
    return datasets.make_problem(shape, rank, m, psd=psd, **{"rng": 0, **options})


@both_models
def test_noisy_data_reach_the_limit_in_a_few_reads(psd):
    problem = datasets.make_problem((30, 30, 5), 3, psd=psd, noise=0.3, rng=1)
    limit = datasets.error_floor(problem.X.shape, 3, len(problem.y), 0.3, psd=psd)
    for rank in None, 5:
        result = tfgd.recover(problem.A, problem.y, rank, psd=psd)
        assert (result.rank, result.stop_reason, result.converged) == (3, "noise", True)
        assert np.linalg.norm(result.tensor - problem.X) <= 1.1 * limit
        assert result.noise_level == pytest.approx(0.3, 0.03)
        assert result.n_passes <= 6


@both_models
@pytest.mark.parametrize(("condition", "rank"), [(2, 6), (1e4, None), (1e7, 6)])
def test_exact_data(psd, condition, rank):
    problem = problem_with(10, psd, rank=3)
    X = with_condition_number(problem.X, 3, condition, psd)
    result = tfgd.recover(problem.A, measure(problem.A, X), rank, psd=psd)
    assert (result.rank, result.stop_reason) == (3, "exact")
    assert error(result, X) <= 1e-8
    assert result.n_passes <= 60
    assert not psd or tfgd.is_psd(result.tensor)


@both_models
def test_it_finds_the_minimum_that_its_twin_finds(psd):
    problem = problem_with(8, psd, (9, 9, 4), noise=1e-3)
    twin = reference.scaled_descent(problem.A, problem.y, 2, 80, psd)
    result = tfgd.recover(problem.A, problem.y, 2, psd=psd, tol=1e-11)
    assert np.linalg.norm(result.tensor - twin) < 0.01 * np.linalg.norm(twin - problem.X)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 6, 3), (7, 1, 2), (2, 2, 1), (3, 3, 7), (30, 4, 1)]
)
def test_tiny_and_thin_shapes(shape):
    for rank in {1, min(shape[:2])}:
        problem = datasets.make_problem(shape, rank, rng=0)
        assert error(tfgd.recover(problem.A, problem.y), problem.X) < 1e-8


@both_models
@pytest.mark.parametrize("seed", range(3))
def test_few_measurements(psd, seed):
    problem = problem_with(1.5, psd, rng=seed)
    assert error(tfgd.recover(problem.A, problem.y, 2, psd=psd), problem.X) < 1e-6


def test_few_noisy_measurements_are_not_overfitted():
    problem = problem_with(2, False, noise=0.3)
    result = tfgd.recover(problem.A, problem.y)
    limit = datasets.error_floor(SHAPE, 2, len(problem.y), 0.3)
    assert np.linalg.norm(result.tensor - problem.X) < 1.3 * limit


def test_too_few_measurements_are_reported_with_both_counts():
    problem = problem_with(0.5, False)
    with pytest.warns(tfgd.RecoveryWarning) as caught:
        tfgd.recover(problem.A, problem.y, 2)
    assert "there are 152, and a tensor of tubal rank 2 has 304" in str(caught[0].message)
    with pytest.warns(tfgd.RecoveryWarning, match="152"):
        tfgd.recover(problem.A, problem.y)


OPERATORS = {
    "signs": lambda A, rng: np.sign(A),
    "zeros and ones": lambda A, rng: A > 0,
    "common pattern": lambda A, rng: A + 3 * A[0],
    "unequal rows": lambda A, rng: A * 10 ** rng.uniform(-3, 3, (len(A), 1, 1, 1)),
    "unequal ones": lambda A, rng: (A > 0) * 10 ** rng.uniform(-2, 2, (len(A), 1, 1, 1)),
    "rare giants": lambda A, rng: A * np.where(rng.random((len(A), 1, 1, 1)) < 0.01, 1e3, 1),
    "dead rows": lambda A, rng: A * (rng.random((len(A), 1, 1, 1)) < 0.8),
}


@both_models
@pytest.mark.parametrize("kind", OPERATORS)
def test_uneven_operators(psd, kind, rng):
    problem = problem_with(8, psd)
    A = OPERATORS[kind](problem.A, rng)
    y = measure(A, problem.X)
    result = tfgd.recover(A, y, psd=psd)
    assert error(result, problem.X) < 1e-8
    assert result.n_passes <= 60
    noise = 0.02 * np.median(np.abs(y - np.median(y)))
    noisy = tfgd.recover(A, y + noise * rng.standard_normal(len(y)), psd=psd)
    assert noisy.converged
    assert error(noisy, problem.X) < 0.02
    assert noisy.noise_level == pytest.approx(noise, 0.3)


def test_an_operator_with_correlated_columns():
    problem = problem_with(6, False)
    A = scipy.ndimage.gaussian_filter(problem.A, (0, 0.6, 0.6, 0))
    assert error(tfgd.recover(A, measure(A, problem.X)), problem.X) < 1e-8


@pytest.mark.parametrize(("a", "b"), [(1e-100, 1), (1e100, 1e100), (7, 1e-100), (1e-100, 1e100)])
def test_units_do_not_matter(a, b):
    problem = problem_with(6, False, (10, 8, 3), noise=0.1)
    plain, scaled = tfgd.recover(problem.A, problem.y), tfgd.recover(a * problem.A, b * problem.y)
    assert_close(scaled.tensor * (a / b), plain.tensor, 1e-9)
    assert scaled.noise_level / b == pytest.approx(plain.noise_level)


def test_each_slice_has_its_own_rank(rng):
    slices = [rng.standard_normal((16, r)) @ rng.standard_normal((r, 14)) for r in (4, 1, 0, 2)]
    X = np.fft.irfft(np.stack(slices, axis=2), 6)
    A = rng.standard_normal((1500, *X.shape))
    assert tfgd.recover(A, measure(A, X)).slice_ranks.tolist() == [4, 1, 0, 2, 0, 1]


@pytest.mark.parametrize("m", [1200, 4000])
@pytest.mark.parametrize("remainder", [1e-3, 0.05])
def test_nearly_low_rank_data_get_a_sensible_rank(m, remainder, rng):
    problem = datasets.make_problem(SHAPE, 2, m, rng=0)
    X = problem.X + remainder * problem.X.std() * rng.standard_normal(SHAPE)
    result = tfgd.recover(problem.A, measure(problem.A, X))
    assert 2 <= result.rank <= 10
    assert error(result, X) < 1.5 * remainder


@pytest.mark.parametrize("sides", [1, 3, 6])
def test_columns_of_y_share_each_read(sides, rng):
    A = problem_with(10, False).A
    truths = [datasets.low_rank_tensor(SHAPE, 1 + side % 3, rng=rng) for side in range(sides)]
    results = tfgd.recover(A, np.transpose([measure(A, X) for X in truths]))
    assert len(results) == sides
    assert max(map(error, results, truths)) < 1e-8
    assert max(result.n_passes for result in results) <= 60


@both_models
def test_a_float32_copy_still_gives_float64_accuracy(psd, monkeypatch):
    copies, compact = [], tfgd.DenseOperator._compact
    monkeypatch.setattr(reader, "_CACHED_BYTES", 0)
    monkeypatch.setattr(
        tfgd.DenseOperator, "_compact", lambda *args: copies.append(compact(*args)) or copies[-1]
    )
    problem = problem_with(6, psd)
    assert error(tfgd.recover(problem.A, problem.y, psd=psd, tol=1e-13), problem.X) < 1e-12
    assert [copy._rows.nbytes <= 0.55 * problem.A.nbytes for copy in copies] == [True]


def test_warm_starts():
    problem = problem_with(6, False, noise=0.1)
    cold = tfgd.recover(problem.A, problem.y)
    for init in cold, cold.factors:
        warm = tfgd.recover(problem.A, problem.y, init=init)
        assert warm.n_passes <= 2
        assert_close(warm.tensor, cold.tensor, 3e-3)
    assert_close(tfgd.recover(problem.A, problem.y, 4, init="random").tensor, cold.tensor, 3e-3)


@both_models
@pytest.mark.parametrize("kind", ["signs", "zeros and ones"])
def test_huber_ignores_outliers(psd, kind, rng):
    problem = problem_with(6, psd)
    A = OPERATORS[kind](problem.A, rng)
    y = measure(A, problem.X)
    y[::20] += 100 * y.std()
    assert error(tfgd.recover(A, y, psd=psd, loss="huber"), problem.X) < 1e-6


@pytest.mark.parametrize("method", ["auto", "fgd", "tnn", "irtnn"])
@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("transform", ["fft", "dct", orthogonal_matrix(4)], ids=["fft", "dct", "Q"])
def test_transforms_and_axes(method, axis, transform, rng):
    how = {"transform": transform, "axis": axis}
    L, R = (np.moveaxis(rng.standard_normal((n, 1, 4)), 2, axis) for n in (9, 8))
    X = tfgd.tprod(L, tfgd.ttranspose(R, **how), **how)
    A = rng.standard_normal((250, *X.shape))
    result = tfgd.recover(A, measure(A, X), 1 if method == "fgd" else None, method=method, **how)
    assert error(result, X) < 1e-4
    left, right = result.factors
    assert_close(tfgd.tprod(left, tfgd.ttranspose(right, **how), **how), result.tensor)
    assert_close(result.predict(*np.indices(X.shape)), result.tensor)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "rank", "share"), [((60, 60, 4), 2, 0.25), ((50, 40, 12), 3, 0.5)]
)
def test_a_mask_leaves_no_spare_components(shape, rank, share, seed, rng):
    X, mask = datasets.low_rank_tensor(shape, rank, rng=seed), rng.random(shape) < share
    result = tfgd.recover(tfgd.MaskOperator(mask), X[mask])
    assert result.rank == rank
    assert error(result, X) < 1e-8


def test_many_columns_start_on_a_copy_and_still_name_a_bad_entry(monkeypatch):
    monkeypatch.setattr(reader, "_CACHED_BYTES", 0)
    problem = problem_with(6, True)
    Y = np.outer(problem.y, range(1, 17))
    assert error(tfgd.recover(problem.A, Y, psd=True)[0], problem.X) < 1e-8
    problem.A[5, 3, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"A\[5, 3, 2, 1\] is nan"):
        tfgd.recover(problem.A, Y, psd=True)


def test_uneven_rows_of_an_operator_without_a_matrix(rng):
    X = datasets.low_rank_tensor((13, 9, 4), 2, rng=rng)
    A = rng.standard_normal((800, X.size)) * 10 ** rng.uniform(-3, 3, (800, 1))
    result = tfgd.recover(scipy.sparse.linalg.aslinearoperator(A), A @ X.ravel(), shape=X.shape)
    assert error(result, X) < 1e-8
    assert result.n_iter < 60


@both_models
def test_chance_does_not_make_a_gaussian_operator_uneven(psd):
    options = SimpleNamespace(psd=psd, tubing=Tubing((3,)))
    for seed in range(600):
        operator = tfgd.DenseOperator.gaussian((12, 12, 3), 24, rng=seed)
        scaled = ScaledOperator(operator, options)
        assert Rows.of(scaled, []).are_even and scaled.design is None, seed
