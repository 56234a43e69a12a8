"""The search, with candidates that stand for no model."""

from collections import Counter

import numpy as np

from tfgd.priors.base import Candidate
from tfgd.run.plan import Stage, View
from tfgd.selection.resampling import settled
from tfgd.selection.search import Outcome, search

from .made_up import COUNT, candidate, errors, fit, shares, validation


def searched(*rounds):
    steps = Counter()
    offers = [lambda _, own=own: own for own in rounds]

    def watch(latest):
        steps[latest.stage.prior] = max(steps[latest.stage.prior], getattr(latest, "count", 0))

    return search(offers, validation(), watch), steps


def test_the_better_half_goes_on_with_twice_the_budget():
    outcome, steps = searched([candidate(str(n), [n + 1] * 40, budget=2) for n in range(8)])
    assert [steps[str(n)] for n in range(8)] == [40, 8, 4, 4, 2, 2, 2, 2]
    assert shares(outcome.best) == {"0": 1}


def test_a_fit_that_is_behind_and_slow_is_dropped():
    outcome, steps = searched(
        [candidate("good", [1])], [candidate("poor", 4 * 0.99 ** np.arange(50))]
    )
    assert steps["poor"] == 2 and shares(outcome.best) == {"good": 1}


def test_a_fit_that_is_behind_but_catching_up_goes_on():
    outcome, _ = searched([candidate("good", [1])], [candidate("brisk", 4 * 0.7 ** np.arange(20))])
    assert shares(outcome.best) == {"brisk": 1}


def test_a_slow_starter_is_not_dropped_while_it_warms_up():
    slow = candidate("slow", [5] * 10 + [2, 0.1], warm_up=11)
    assert shares(searched([candidate("good", [1])], [slow])[0].best) == {"slow": 1}


def test_a_fit_that_is_behind_goes_on_if_the_stack_can_use_it():
    outcome, steps = searched([candidate("good", [1])], [candidate("other", [1.2] * 9, seed=1)])
    assert steps["other"] == 9 and shares(outcome.best).keys() == {"good", "other"}


def test_the_best_under_another_view_goes_on_if_the_stack_can_use_it():
    rivals = [candidate("a", [1] * 6), candidate("b", [1.1] * 6, seed=1, view=View((0,)))]
    assert searched(rivals)[1] == {"a": 6, "b": 6}


def test_a_conclusive_fit_ends_the_search():
    exact = candidate("exact", [1e-9], is_conclusive=True)
    outcome, steps = searched([exact, candidate("next", [1])], [candidate("later", [1])])
    assert steps.keys() == {"exact"} and list(outcome.tried) == [Stage("exact")]


def test_a_round_starts_from_the_stack_of_those_before():
    starts = []
    offers = [lambda _: [candidate("a", [1]), candidate("b", [1], seed=1)]]
    search([*offers, lambda so_far: starts.append(so_far.best) or []], validation(), lambda _: None)
    assert shares(starts[0]).keys() == {"a", "b"}


def test_a_candidate_that_cannot_apply_says_why():
    refusal = Candidate(lambda budget, watch: "it needs an axis", Stage("picky"))
    outcome, _ = searched([refusal])
    assert outcome.best is None and outcome.tried == {Stage("picky"): "it needs an axis"}


def test_a_fit_that_ran_away_never_wins():
    outcome, _ = searched([candidate("lost", [np.nan]), candidate("poor", [1e6])])
    assert shares(outcome.best) == {"poor": 1}


def on_a_split(sizes, gaps):
    """Each fit errs by its own size in each gap."""
    copies = np.arange(COUNT) * gaps // COUNT
    smooth = np.repeat(np.random.default_rng(0).choice([-1, 1], gaps), COUNT // gaps)
    fits = [fit(name, np.take(own, copies) * smooth) for name, own in sizes.items()]
    offer = [Candidate(lambda *_, own=own: own, own.stage) for own in fits]
    judge = validation(copies=copies)
    return search([lambda _: offer], judge, lambda _: None), judge


def test_a_choice_that_rests_on_few_gaps_gets_more_splits():
    first, _ = on_a_split({"lucky": [0.2, 1.5], "sound": [1.5, 0.6]}, 2)
    best, calibration = settled(first, lambda _: on_a_split({"lucky": [4, 4], "sound": [2, 2]}, 2))
    assert shares(first.best)["lucky"] > 0.5 > shares(best).get("lucky", 0)
    assert calibration > 1.3


def test_a_clear_choice_needs_one_split():
    first, _ = on_a_split({"good": errors(0, 0.1)[:40] + 1, "poor": errors(1, 0.1)[:40] + 1.5}, 40)
    asked = []
    best, calibration = settled(first, lambda stages: asked.append(stages) or (Outcome(), None))
    assert best is first.best and calibration == 1 and not asked
