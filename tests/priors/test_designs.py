"""Low rank under correlated rows, and tensors that are only nearly of low rank."""

import warnings

import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from scipy.sparse.linalg import aslinearoperator

import tfgd
from bench.regression import ridge
from tfgd.algebra.norms import rms
from tfgd.datasets import degrees_of_freedom, low_rank_tensor, make_problem
from tfgd.problem import ridge as ridge_step

from ..support import error, measure, orthogonal_matrix, relative_error

SHAPE, M = (14, 12, 3), 450


def correlated(correlation=0.8, shape=SHAPE, m=M, **options):
    return make_problem(shape, 2, m, correlation=correlation, rng=3, **options)


def noisy(y, share, rng):
    return y + share * y.std() * rng.standard_normal(y.shape)


def decaying(values, rng, shape=SHAPE, psd=False):
    left, _, right = tfgd.tsvd(rng.standard_normal(shape), full_matrices=False)
    scaled = left * values(np.arange(1.0, left.shape[1] + 1))[:, None]
    return tfgd.tprod(scaled, tfgd.ttranspose(left if psd else right))


def assert_honest(result, truth, factor=1.5):
    assert 1 / factor < rms(result.expected_error) / rms(abs(result.tensor - truth)) < factor


@pytest.fixture
def undecomposed(monkeypatch):
    """As for an operator that is too large to decompose."""
    monkeypatch.setattr(ridge_step, "_MOST_ENTRIES", 0)


def on_disk(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


FORMS = {
    "array": lambda A, _: A,
    "float32": lambda A, _: A.astype(np.float32),
    "on disk": on_disk,
    "dask": lambda A, _: dask.array.from_array(A, (120, *A.shape[1:])),
    "no matrix": lambda A, _: aslinearoperator(A.reshape(len(A), -1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_correlated_covariates(form, tmp_path, rng):
    problem = correlated()
    A, y = FORMS[form](problem.A, tmp_path), noisy(problem.y, 0.02, rng)
    result = tfgd.recover(A, y, shape=SHAPE)
    assert result.rank == 2 and result.holdout_error is None
    assert error(result, problem.X) < 0.2 * relative_error(ridge(problem.A, y), problem.X)
    assert result.noise_level == pytest.approx(0.02 * problem.y.std(), rel=0.15)
    assert_honest(result, problem.X)
    exact = tfgd.recover(A, problem.y, shape=SHAPE)
    assert exact.stop_reason == "exact"
    assert error(exact, problem.X) < (1e-4 if form == "float32" else 1e-7)


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_complex_and_psd_tensors_under_correlation(psd, dtype):
    clean = correlated(shape=(10, 10, 3), m=330, psd=psd, dtype=dtype)
    result = tfgd.recover(clean.A, clean.y, psd=psd)
    assert error(result, clean.X) < 1e-7 and result.n_passes < 120
    problem = correlated(shape=(10, 10, 3), m=330, psd=psd, dtype=dtype, noise=0.03)
    result = tfgd.recover(problem.A, problem.y, psd=psd)
    assert error(result, problem.X) < 0.1 and (tfgd.is_psd(result.tensor) or not psd)
    assert_honest(result, problem.X)


@pytest.mark.parametrize("transform", ["dct", orthogonal_matrix(3)], ids=["dct", "matrix"])
def test_other_transforms_and_axes_under_correlation(transform, rng):
    left, right = rng.standard_normal((14, 2, 3)), rng.standard_normal((2, 12, 3))
    X = np.moveaxis(tfgd.tprod(left, right, transform=transform), 2, 0)
    A = np.moveaxis(correlated().A, 3, 1)
    result = tfgd.recover(A, noisy(measure(A, X), 0.01, rng), transform=transform, axis=0)
    assert result.rank == 2 and error(result, X) < 0.06


def test_weights_and_outliers_under_correlation(rng):
    problem = correlated(m=600)
    weights = np.exp(rng.normal(0, 1.5, 600))
    y = problem.y + 0.05 * rng.standard_normal(600) / np.sqrt(weights)
    weighted, plain = (tfgd.recover(problem.A, y, weights=w) for w in (weights, None))
    assert error(weighted, problem.X) < 0.7 * error(plain, problem.X)
    y = noisy(problem.y, 0.01, rng)
    corrupt = y + (rng.random(600) < 0.1) * rng.normal(0, 10 * y.std(), 600)
    robust = tfgd.recover(problem.A, corrupt, loss="huber")
    assert error(robust, problem.X) < 2 * error(tfgd.recover(problem.A, y), problem.X)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_likelihoods_under_correlation(loss, rng):
    A = make_problem((8, 8, 2), 1, 4000, correlation=0.6, rng=0).A * np.sqrt(4000)
    X = tfgd.tprod(rng.random((8, 1, 2)), rng.random((1, 8, 2)))
    if loss == "poisson":
        y = rng.poisson(measure(A := np.exp(A), X))
    else:
        X = low_rank_tensor(X.shape, 1, rng=rng)
        X *= 3 / measure(A, X).std()
        y = rng.logistic(size=4000) < measure(A, X)
    result = tfgd.recover(A, y, loss=loss, prior="low_rank")
    assert error(result, X) < 0.3
    assert_honest(result, X, 2)


def test_patches_of_a_photograph_as_covariates(rng):
    picture, (n1, n2, _) = skimage.data.astronaut()[::2, ::2] / 255, SHAPE
    A = np.stack([picture[i : i + n1, j : j + n2] for i, j in rng.integers(240, size=(M, 2))])
    X = low_rank_tensor(SHAPE, 2, rng=rng)
    y = noisy(measure(A, X), 0.001, rng)
    result = tfgd.recover(A, y)
    assert error(result, X) < 0.3 * relative_error(ridge(A, y), X)
    assert_honest(result, X)


def test_a_large_correlated_operator_takes_few_reads(undecomposed):
    problem = make_problem((24, 24, 4), 2, 3600, correlation=0.8, noise=0.05, rng=0)
    result, converged = (tfgd.recover(problem.A, problem.y, tol=tol) for tol in (None, 1e-6))
    assert result.n_passes <= 20 and error(result, problem.X) < 1.1 * error(converged, problem.X)
    assert_honest(result, problem.X)


def test_right_hand_sides_share_the_plain_and_the_whitened_decomposition(monkeypatch, rng):
    made, build = [], ridge_step.Decomposition.__init__
    monkeypatch.setattr(
        ridge_step.Decomposition, "__init__", lambda *given: made.append(build(*given))
    )
    A, truths = correlated().A, [low_rank_tensor(SHAPE, 2, rng=seed) for seed in range(3)]
    results = tfgd.recover(A, noisy(np.column_stack([measure(A, X) for X in truths]), 0.01, rng))
    assert len(made) == 2 and max(map(error, results, truths)) < 0.06


@pytest.mark.parametrize("is_decomposed", [True, False])
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_shrinkage_beats_any_rank_and_ridge(correlation, is_decomposed, request, rng):
    if not is_decomposed:
        request.getfixturevalue("undecomposed")
    A, X = correlated(correlation, m=400).A, decaying(lambda k: k**-1.5, rng)
    y = noisy(measure(A, X), 0.01, rng)
    result = tfgd.recover(A, y)
    with warnings.catch_warnings(action="ignore", category=tfgd.RecoveryWarning):
        rivals = [error(tfgd.recover(A, y, rank), X) for rank in (2, 3, 4)]
    assert error(result, X) < min(*rivals, 0.6 * relative_error(ridge(A, y), X))
    L, R = result.factors
    assert np.allclose(tfgd.tprod(L, tfgd.ttranspose(R)), result.tensor)
    assert L.shape[1] == result.rank == tfgd.tubal_rank(result.tensor)
    assert_honest(result, X)


def test_a_rank_bounds_a_shrunken_fit_and_psd_stays_psd(rng):
    X = decaying(lambda k: 2**-k, rng, (12, 12, 3), psd=True)
    A = rng.standard_normal((200, *X.shape))
    y = noisy(measure(A, X), 0.02, rng)
    free, bounded = (tfgd.recover(A, y, rank, psd=True) for rank in (None, 3))
    assert bounded.rank == 3 and tfgd.is_psd(free.tensor) and tfgd.is_psd(bounded.tensor)
    assert error(free, X) < error(bounded, X) < 0.25


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_a_tensor_of_full_rank_gets_ridge_and_a_warning(correlation, rng):
    A, X = correlated(correlation, m=300).A, rng.standard_normal(SHAPE)
    y = noisy(measure(A, X), 0.05, rng)
    with pytest.warns(tfgd.RecoveryWarning):
        result = tfgd.recover(A, y)
    assert error(result, X) < 1.05 * relative_error(ridge(A, y), X)
    assert_honest(result, X)


@pytest.mark.parametrize(("correlation", "share"), [(0, 1.5), (0.9, 0.2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_drowned_tensor_warns_and_is_no_worse_than_ridge(correlation, share, seed):
    problem = make_problem(SHAPE, 2, M, correlation=correlation, rng=seed)
    y = noisy(problem.y, share, np.random.default_rng(seed + 9))
    with pytest.warns(tfgd.RecoveryWarning):
        result = tfgd.recover(problem.A, y)
    assert 0.4 < error(result, problem.X) < 1.05 * relative_error(ridge(problem.A, y), problem.X)


def test_many_noisy_measurements_give_a_right_answer_and_no_warning(rng):
    problem = make_problem((6, 5, 2), 1, 20000, rng=0)
    assert error(tfgd.recover(problem.A, noisy(problem.y, 3, rng)), problem.X) < 0.15


def test_a_smooth_tensor_under_correlation_reaches_the_other_priors(rng):
    X = scipy.ndimage.gaussian_filter(rng.standard_normal((16, 16, 3)), (2, 2, 0.7))
    A = make_problem(X.shape, 1, 400, correlation=0.5, rng=0).A
    y = noisy(measure(A, X), 0.1, rng)
    assert error(tfgd.recover(A, y), X) < 0.6 * relative_error(ridge(A, y), X)


@pytest.mark.parametrize("form", ["array", "no matrix"])
def test_rows_that_sum_to_zero_warn(form, rng):
    problem = correlated(0)
    A, X = problem.A - problem.A.mean((1, 2, 3), keepdims=True), problem.X + 1
    with pytest.warns(tfgd.RecoveryWarning, match="does not measure the mean"):
        result = tfgd.recover(FORMS[form](A, None), noisy(measure(A, X), 0.01, rng), shape=SHAPE)
    assert rms(result.expected_error) > 0.5 * rms(result.tensor - X)


def test_covariates_that_follow_from_others_warn(rng):
    A = np.einsum(
        "ia,majk->mijk", rng.standard_normal((14, 11)), rng.standard_normal((M, 11, 12, 3))
    )
    with pytest.warns(tfgd.RecoveryWarning, match="3 combinations of the tensor's slices"):
        tfgd.recover(A, measure(A, low_rank_tensor(SHAPE, 2, rng=rng)))


def test_a_channel_that_is_hardly_measured_widens_the_bar(rng):
    problem = correlated(0)
    A = problem.A * np.where(np.arange(14) == 5, 0.01, 1)[:, None, None]
    result = tfgd.recover(A, noisy(measure(A, problem.X), 0.02, rng))
    assert error(result, problem.X) > 0.05
    assert_honest(result, problem.X, 2)


def test_an_ill_conditioned_operator_of_no_structure(rng):
    X = low_rank_tensor(SHAPE, 2, rng=rng)
    A = orthogonal_matrix(350) * np.geomspace(1, 1e-4, 350) @ orthogonal_matrix(X.size)[:350]
    result = tfgd.recover(A, A @ X.ravel(), shape=SHAPE)
    assert result.stop_reason == "exact" and error(result, X) < 1e-6


def test_the_callback_and_the_limit_stop_message_passing(rng):
    problem = correlated()
    y = noisy(problem.y, 0.02, rng)
    whole = tfgd.recover(problem.A, y, truth=problem.X)
    assert whole.true_errors[-1] == pytest.approx(error(whole, problem.X))

    def stop(state):
        if state.n_iter == whole.n_iter - 2:
            raise StopIteration

    stopped = tfgd.recover(problem.A, y, callback=stop)
    assert (stopped.stop_reason, stopped.n_iter) == ("callback", whole.n_iter - 2)
    with pytest.warns(tfgd.RecoveryWarning, match="max_iter"):
        assert tfgd.recover(problem.A, y, max_iter=whole.n_iter - 2).n_iter == whole.n_iter - 2


@pytest.mark.parametrize("kind", ["two sides", "psd", "complex psd"])
def test_correlated_rank_one_measurements_take_no_more_reads(kind, rng):
    psd, n3 = "psd" in kind, 1 if "complex" in kind else 3
    F = rng.standard_normal((16, 2, n3, 2)) @ [1, 1j if "complex" in kind else 0]
    X = tfgd.tprod(F, tfgd.ttranspose(F if psd else F[::-1]))
    X = X if "complex" in kind else X.real
    white = rng.standard_normal((2, 6 * degrees_of_freedom(X.shape, 2), 16, n3, 2))
    white = white @ [1, 1j] if "complex" in kind else white[..., 0]
    root = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(np.arange(16), np.arange(16))))
    reads = []
    for a, b in white, root @ white:
        A = tfgd.RankOneOperator(a, None if psd else b)
        result = tfgd.recover(A, A.forward(X), psd=psd)
        assert error(result, X) < 1e-7
        reads.append(result.n_passes)
    assert reads[1] < 1.5 * reads[0]


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("rank", [None, 2])
def test_symmetric_rows_give_the_symmetric_tensor(as_matrix, rank, rng):
    F, a = rng.standard_normal((12, 2)), rng.standard_normal((220, 12))
    X = F * [1, -1] @ F.T
    A = a[:, :, None] * a[:, None] if as_matrix else tfgd.RankOneOperator(a)
    result = tfgd.recover(A, np.vecdot(a, a @ X), rank)
    assert result.converged and error(result, X) < 1e-7


def test_huber_knows_the_noise_of_a_tiny_problem():
    problems = [make_problem((7, 9, 2), 2, 90, noise=0.05, rng=seed) for seed in range(8)]
    with warnings.catch_warnings(action="ignore", category=tfgd.RecoveryWarning):
        levels = [tfgd.recover(each.A, each.y, 2, loss="huber").noise_level for each in problems]
    assert 0.05 / 1.6 < min(levels) < max(levels) < 0.05 * 1.6


def test_tiny_psd_problems_are_solved_or_warn():
    solved = 0
    for seed in range(40):
        problem = make_problem((4, 4, 3), 2, 38, psd=True, rng=seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            is_right = error(tfgd.recover(problem.A, problem.y, psd=True), problem.X) < 1e-6
        assert is_right or caught, seed
        solved += is_right
    assert solved >= 36


@pytest.mark.parametrize("seed", range(3))
def test_more_exact_measurements_than_entries_solve_any_tensor(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((8, 7, 3))
    A = rng.standard_normal((340, *X.shape)) * np.exp(rng.standard_normal(X.shape))
    assert error(tfgd.recover(A, measure(A, X)), X) < 1e-6


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_blurred_covariates_do_no_worse_than_ridge(tol, rng):
    A = scipy.ndimage.gaussian_filter(rng.standard_normal((600, 10, 9, 4)), (0, 1.2, 1.2, 1.2))
    X = decaying(lambda k: 2**-k, rng, A.shape[1:])
    y = noisy(measure(A, X), 0.1, rng)
    with pytest.warns(tfgd.RecoveryWarning):
        result = tfgd.recover(A, y, tol=tol)
    assert error(result, X) < 1.05 * relative_error(ridge(A, y), X)


def test_a_common_mean_alone_needs_no_decomposition(monkeypatch, rng):
    monkeypatch.delattr(ridge_step.Decomposition, "for_measurements")
    problem = correlated(0)
    A = problem.A > 0
    assert error(tfgd.recover(A, noisy(measure(A, problem.X), 0.02, rng)), problem.X) < 0.03
