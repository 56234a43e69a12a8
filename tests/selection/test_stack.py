"""The stack, with fits that stand for no model."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from tfgd.run.plan import View
from tfgd.selection.regions import Kind, Regions
from tfgd.selection.stack import stack
from tfgd.selection.weights import convex_weights

from .made_up import COUNT, errors, fit, shares, validation

HALVES = np.arange(COUNT) * 2 // COUNT
TWO_VARIABLES = Regions(HALVES, HALVES, np.ones(2), np.arange(2))


def of_kind(kind, **more):
    """The second half of the entries is of this kind."""
    wanted = np.isin(np.arange(kind + 1), [0, kind]) * 1.0
    return Regions(kind * HALVES, kind * HALVES, wanted, np.zeros(1, int), **more)


def test_independent_errors_are_weighed_by_their_precision():
    found = shares(stack([fit("a", errors(0)), fit("b", errors(1, 2))], validation()))
    assert found == pytest.approx({"a": 0.8, "b": 0.2}, abs=0.04)


def test_twins_gain_nothing_by_their_number():
    copies, twins = np.arange(COUNT) // 200, [fit(name, errors(0)) for name in "abc"]
    found = shares(stack([*twins, fit("other", errors(1))], validation(copies=copies)))
    assert found["other"] == pytest.approx(0.5, abs=0.03) and len(found) == 2


def test_a_far_worse_fit_cannot_offset_the_best_one_by_luck():
    fits = [fit("good", errors(0)), fit("mirror", -5 * errors(0))]
    assert shares(stack(fits, validation())) == {"good": 1}


def test_a_fit_with_a_handicap_must_beat_the_others_by_it():
    for size, is_used in (0.95, False), (0.8, True):
        fits = [fit("likely", errors(0)), fit("doubted", errors(1, size), handicap=1.1)]
        assert ("doubted" in shares(stack(fits, validation()))) == is_used


def test_each_variable_has_its_own_weights_however_small_its_errors():
    first, second = np.where(HALVES, 1e-3, 1) * errors(0), np.where(HALVES, 1e-1, 0.2) * errors(1)
    found = stack([fit("a", first), fit("b", second)], validation(TWO_VARIABLES))
    assert found.predict() == pytest.approx(found.predicted)
    assert found.predicted[HALVES == 1].std() < 1.1e-3 and found.predicted[HALVES == 0].std() < 0.22


def test_a_fit_of_some_variables_fills_only_those():
    part = fit(
        "part", np.where(HALVES, 0.1 * errors(1), np.nan), View(only=(1,)), covers=HALVES == 1
    )
    found = stack([fit("whole", errors(0)), part], validation(TWO_VARIABLES))
    assert found.weights.round(1).tolist() == [[1, 0], [0, 1]]
    assert np.isfinite(found.predicted).all()


def test_a_fit_that_stands_alone_is_all_of_the_answer_or_none():
    others = [fit("a", errors(0)), fit("b", errors(1))]
    for size, names in (0.6, {"alone"}), (0.9, {"a", "b"}):
        found = stack([*others, fit("alone", errors(2, size), stands_alone=True)], validation())
        assert shares(found).keys() == names


def test_the_luck_of_one_gap_does_not_decide():
    sound, lucky = errors(0), errors(0, 1.5)
    sound[0], lucky[0] = 60, 40
    assert np.linalg.norm(lucky) < np.linalg.norm(sound)
    found = stack([fit("sound", sound), fit("lucky", lucky)], validation())
    assert shares(found)["sound"] > 0.5


def test_a_wide_gap_counts_for_its_width():
    near, far, copies = errors(0), errors(0, 1.5), np.arange(COUNT).clip(min=24)
    near[:25], far[:25] = 9, 6
    found = stack([fit("near", near), fit("far", far)], validation(copies=copies))
    assert shares(found) == {"far": 1}


def test_only_order_fills_an_empty_slice():
    fits = [
        fit("ordered", errors(0), View((0,))),
        fit("exact", errors(1, 1e-9), View(), stands_alone=True),
    ]
    found = stack(fits, validation(of_kind(Kind.EMPTY_SLICE, emptied=[0])))
    assert found.weights.tolist() == [[0, 1], [1, 0]]


def test_past_an_end_a_tie_goes_to_a_fit_that_extrapolates():
    fits = [fit("iterative", errors(0, 0.9)), fit("trend", errors(1), extrapolates=True)]
    weights = stack(fits, validation(of_kind(Kind.PAST_THE_END))).weights
    assert weights[Kind.INSIDE, 0] > 0.5 and weights[Kind.PAST_THE_END, 0] == 0


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_weights_are_convex_and_nearly_the_best(seed, count):
    rng = np.random.default_rng(seed)
    residuals = rng.standard_normal(50) + rng.uniform(0.3, 2, (count, 1)) * rng.standard_normal(
        (count, 50)
    )
    gram = residuals @ residuals.T
    (weights,) = convex_weights(gram[None], np.ones((1, count), bool))
    root = np.linalg.cholesky(gram)
    best = scipy.optimize.nnls(root.T, np.linalg.solve(root, np.ones(count)))[0]
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ gram @ weights <= 1.08 * best @ gram @ best / best.sum() ** 2
