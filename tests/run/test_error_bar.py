"""expected_error beside the real error, what it needs, and the warnings where nothing can tell."""

import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import tfgd
from bench import error_cases
from bench.errors import measure
from tfgd.api.loan import borrowed
from tfgd.datasets import low_rank_tensor

FAMILIES = error_cases.families(None)
PROBLEMS = {name: draw for family in FAMILIES.values() for name, draw in family.items()}


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def factor(result, truth, where=...):
    stated = rms(np.broadcast_to(result.expected_error, truth.shape)[where])
    ratio = stated / rms((result.tensor - truth)[where])
    return max(ratio, 1 / ratio)


@pytest.mark.parametrize(
    "name",
    [
        "Gaussian rows", "heavy noise", "T-PSD", "rows of 0 and 1", "rank-one rows", "entries",
        "weighted entries", "signs", "10% outliers", "single pixel", "colour defocus", "motion",
        "blurred smooth field", "8 views", "light noise", "smooth field", "scratches",
        "random walk", "skewed table",
    ],
)  # fmt: skip
def test_the_stated_error_is_near_the_real_one(name, rng):
    run = measure(PROBLEMS[name](rng))
    assert run["factor"] < 2 and not run["warning"]


def test_on_pictures_with_outliers_it_is_near_on_most_draws(rng):
    """The few outliers that are missed make up much of the error, so single draws vary."""
    runs = [measure(PROBLEMS["picture with outliers"](rng)) for _ in range(5)]
    assert np.median([run["factor"] for run in runs]) < 2


@pytest.mark.parametrize(
    "name, cause",
    [
        ("repeated rows", "too few of them are independent"),
        ("two blocks", "2 blocks that share no row or column"),
        ("no zero frequency", "zero frequency"),
        ("every night", "every 24 steps along axis 0, and 12 steps"),
        ("30% outliers", "outliers may be too many"),
    ],
)
def test_what_is_undetermined_warns_and_has_a_wide_bar(name, cause, rng):
    trial = PROBLEMS[name](rng)
    with pytest.warns(tfgd.RecoveryWarning, match=cause):
        result = trial.solve()
    stated = np.broadcast_to(result.expected_error, result.shape).reshape(trial.truth.shape)
    assert result.stop_reason != "exact"
    assert rms(stated[trial.where & np.ones(stated.shape, bool)]) > 0.3 * trial.truth.std()


def test_rows_with_too_few_entries_warn_and_alone_have_a_wide_bar(rng):
    X, seen = low_rank_tensor((60, 60, 1), 2, rng=1)[..., 0], rng.random((60, 60)) < 0.5
    seen[:3] = np.eye(60, dtype=bool)[:3]
    with pytest.warns(tfgd.RecoveryWarning, match="too few entries .* rows 0, 1, 2"):
        result = tfgd.complete(X, seen)
    assert result.stop_reason != "exact"
    assert rms(result.expected_error[3:]) < 1e-6 < 0.3 < rms(result.expected_error[:3]) / X.std()


@pytest.mark.parametrize("as_function", [False, True])
def test_a_row_that_no_measurement_sees_warns(as_function, rng):
    X, A = low_rank_tensor((12, 10, 3), 2, rng=0), rng.standard_normal((400, 12, 10, 3))
    A[:, 4] = 0
    A = A.reshape(400, -1)
    given = LinearOperator(A.shape, A.dot, A.T.dot) if as_function else A
    with pytest.warns(tfgd.RecoveryWarning, match="no measurement depends on row 4"):
        result = tfgd.recover(given, A @ X.ravel(), shape=X.shape, prior="low_rank")
    assert result.stop_reason != "exact"
    assert result.expected_error[4].min() > 100 * result.expected_error[5].max()


def test_regular_sampling_and_gaps_in_a_trend_do_not_warn(rng):
    steps = np.arange(960)
    for values, seen in (np.sin(steps / 20), steps % 4 == 0), (steps / 90, steps % 24 < 12):
        noisy = values + rng.normal(0, 0.2, 960)
        assert rms(tfgd.complete(noisy, seen).tensor - values) < 0.3


def test_thinly_observed_rows_have_wider_bars(rng):
    X = low_rank_tensor((100, 100, 3), 3, rng=0)
    shares = rng.permutation(np.geomspace(0.07, 0.8, 100))[:, None, None]
    seen = rng.random(X.shape) < shares
    result = tfgd.complete(X + 0.1 * X.std() * rng.standard_normal(X.shape), seen)
    for rows in shares < 0.1, shares > 0.3:
        assert factor(result, X, ~seen & rows) < 1.35


def test_each_column_has_its_own_error(rng):
    X = rng.standard_normal((1500, 1)) + rng.standard_normal((1500, 4)) * [0.02, 0.02, 0.3, 3]
    seen = rng.random(X.shape) > 0.1
    result = tfgd.complete(X, seen)
    assert max(factor(result, X, ~seen & (np.arange(4) == j)) for j in range(4)) < 1.8


def test_one_wide_gap_among_scattered_ones_is_filled_and_stated_as_such(rng):
    ratios, widths = [], []
    for _ in range(15):
        X, hidden = error_cases.gap_cases.smooth_field(rng, 1000, 12), rng.random(1000) < 0.15
        X, hidden[116:141] = X + rng.normal(0, 0.02, 1000), True
        result, line = (
            tfgd.complete(X, ~hidden),
            np.interp(range(1000), *np.nonzero(~hidden), X[~hidden]),
        )
        ratios.append(rms(result.tensor - X) / rms(line - X))
        widths.append(result.expected_error[128] / np.median(result.expected_error[hidden]))
    assert np.median(ratios) < 0.9 and np.median(widths) > 2


def test_a_smooth_peak_is_no_fault():
    case = error_cases.gap_cases.chlorophyll(np.random.default_rng([2, *b"chlorophyll"]))
    assert "faults" not in str(tfgd.complete(case.data[30:, 40:, 10:]).plan)


def test_too_few_values_to_hold_out_give_their_spread():
    assert tfgd.complete([1, 2, np.nan, 4, 5]).expected_error == pytest.approx(
        [0, 0, 1.58, 0, 0], 0.01
    )


class Blur:
    """Counts its calls, and may carry weight."""

    def __init__(self, ballast=0):
        self._blur = tfgd.BlurOperator(np.ones((3, 3)) / 9, (32, 32))
        self.shape, self.calls, self.gain, self.ballast = (32, 32), 0, 1.0, np.zeros(ballast)

    def forward(self, X):
        self.calls += 1
        return self.gain * self._blur.forward(X)

    def adjoint(self, y):
        self.calls += 1
        return self.gain * self._blur.adjoint(y)


def deblurred(A, y=None):
    X = error_cases.picture(np.random.default_rng(0), 32)
    y = np.empty(X.size) if y is None else y
    y[:] = error_cases.noisy(Blur().forward(X), 0.05, np.random.default_rng(1))
    return tfgd.recover(A, y, rng=0)


def test_the_error_is_computed_once_on_first_use_and_costs_about_as_much_as_the_fit():
    result = deblurred(A := Blur())
    fit, _ = A.calls, (result.tensor, repr(result))
    assert A.calls == fit
    first = result.expected_error
    assert fit < (total := A.calls) <= 2.2 * fit
    assert result.expected_error is first and A.calls == total


def test_changes_to_y_and_to_the_answer_do_not_matter():
    result = deblurred(Blur(), y := np.empty(1024))
    y[:], result.tensor[:] = 0, 0
    assert np.allclose(result.expected_error, deblurred(Blur()).expected_error, 1e-3)


def test_a_changed_operator_is_noticed():
    result = deblurred(A := Blur())
    A.gain = 2.0
    with pytest.warns(tfgd.RecoveryWarning, match="cannot be had.*before A is changed"):
        assert result.expected_error is None


def test_a_large_operator_is_not_pinned_and_a_small_one_only_until_first_use():
    large, small = Blur(1 << 23), Blur()
    results, left = [deblurred(large), deblurred(small)], list(map(weakref.ref, (large, small)))
    del large, small
    gc.collect()
    assert left[0]() is None and results[1].expected_error.min() > 0
    gc.collect()
    assert left[1]() is None
    with pytest.warns(tfgd.RecoveryWarning, match="cannot be had.*freed"):
        assert results[0].expected_error is None


def test_gaussian_rows_are_not_needed_again():
    problem = tfgd.datasets.make_problem((12, 10, 3), 2, noise=0.1, rng=0)
    A = np.array(problem.A)
    result, left, X = tfgd.recover(A, problem.y, max_iter=100), weakref.ref(A), problem.X
    del A
    gc.collect()
    assert left() is None and factor(result, X) < 1.5


def test_files_pickles_and_copies_hold_the_error(tmp_path):
    deblurred(Blur()).save(tmp_path / "result.npz")
    copies = pickle.loads(pickle.dumps(deblurred(Blur()))), replace(deblurred(Blur()), n_iter=0)
    for copy in tfgd.load_result(tmp_path / "result.npz"), *copies:
        assert np.allclose(copy.expected_error, deblurred(Blur()).expected_error, 1e-3)


def test_a_huge_sparse_tensor_has_a_bar_for_each_row_or_column(rng):
    left, right = rng.standard_normal((2, 3000, 2))
    i, j = np.divmod(np.unique(rng.integers(3000**2, size=150_000)), 3000)
    clean = np.vecdot(left[i], right[j])
    data = clean + rng.normal(0, 0.1, len(i))
    result = tfgd.complete(scipy.sparse.coo_array((data, (i, j)), (3000, 3000)), rank=2)
    real = rms(result.predict(j, i) - np.vecdot(left[j], right[i]))
    assert result.expected_error.size == 3000
    assert rms(result.expected_error) == pytest.approx(real, 0.5)


def test_a_small_hole_among_scattered_gaps_is_not_stated_as_one_of_them(rng):
    factors = []
    for _ in range(5):
        X = error_cases.gap_cases.smooth_field(rng, (30, 30), 3)
        hidden = rng.random(X.shape) < 0.2
        hidden[10:16, 10:16] = True
        factors.append(factor(tfgd.complete(X, ~hidden), X, hidden))
    assert np.median(factors) < 4, factors


def test_one_held_out_value_vouches_for_nothing():
    errors = tfgd.complete([[1, 2], [2, 4], [np.nan, 6], [4, np.nan]]).expected_error
    assert min(errors[2, 0], errors[3, 1]) > 0.5


def test_a_constant_column_is_no_fill_value(rng):
    table = np.c_[np.full(60, 2024), rng.normal(size=(60, 1)) + rng.normal(0, 0.1, (60, 3))]
    table[::7, 2] = np.nan
    assert np.nanmax(np.abs(tfgd.fill(table) - table)) == 0


def test_a_view_of_a_large_operator_lasts_as_long_as_its_data():
    data = np.arange(600.0).reshape(20, 30).copy()
    view = borrowed(data[3:, ::-2].T, limit=100)
    assert np.array_equal(view(), data[3:, ::-2].T)
    del data
    assert view() is None
