"""Selection among made-up priors, and what it reports."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

import tfgd

from ..support import error

RNG = np.random.default_rng(0)
TRUTH = tfgd.datasets.low_rank_tensor((14, 12, 3), 6, rng=0)
SEEN = RNG.random(TRUTH.shape) < 0.5
NOISE = RNG.standard_normal(TRUTH.shape) * TRUTH.std()


class Oracle(tfgd.Prior):
    """It comes nearer to the truth at each step, until a plateau that its setting gives."""

    def __init__(self, name, plateaus):
        self.name, self.plateaus, self.steps, self.sizes = (
            name,
            plateaus,
            dict.fromkeys(plateaus, 0),
            [],
        )

    def candidates(self, data):
        return [{"plateau": plateau} for plateau in self.plateaus]

    def fit(self, data, plateau):
        self.sizes.append(len(data.y))
        assert_allclose(data.y, TRUTH[data.indices])
        assert_allclose(data.forward(TRUTH), data.y)
        assert_allclose(data.adjoint(data.y)[data.indices], data.y)
        for step in range(60):
            self.steps[plateau] += 1
            yield TRUTH + (plateau + 0.8**step) * NOISE


@pytest.mark.parametrize("order", [1, -1])
def test_the_lowest_held_out_error_wins_in_any_order(order):
    priors = [Oracle("good", [0.01]), Oracle("poor", [0.3]), "auto"][::order]
    result = tfgd.complete(TRUTH, SEEN, prior=priors)
    assert result.prior == result.plan.prior == "good" and result.converged
    assert result.scores["good"] == pytest.approx(result.holdout_error, rel=0.05)
    assert result.scores["good"] < result.scores["poor"] < result.scores["smooth"]
    assert error(result, TRUTH) < 0.01


def test_weak_candidates_drop_out_on_a_small_budget():
    prior = Oracle("oracle", [0.4, 0.01, 0.2, 0.8])
    result = tfgd.complete(TRUTH, SEEN, prior=prior)
    assert dict(result.plan.stages[0].settings) == {"plateau": 0.01}
    assert prior.steps[0.8] == prior.steps[0.4] < prior.steps[0.2] < prior.steps[0.01] / 4


def test_only_the_last_fit_sees_the_held_out_entries():
    prior = Oracle("oracle", [0.1, 0.2])
    tfgd.complete(TRUTH, SEEN, prior=prior)
    assert prior.sizes[0] == prior.sizes[1] < prior.sizes[2] == SEEN.sum()


def test_a_prior_that_memorises_loses():
    class Memory(tfgd.Prior):
        def fit(self, data):
            yield data.adjoint(data.y)

    assert tfgd.complete(TRUTH, SEEN, prior=[Memory(), Oracle("fair", [0.5])]).prior == "fair"


def test_a_plan_tries_nothing_else_and_a_saved_one_needs_its_prior(tmp_path):
    prior, rival = Oracle("oracle", [0.4, 0.01]), Oracle("rival", [0.5])
    result = tfgd.complete(TRUTH, SEEN, prior=[prior, rival])
    before = prior.steps[0.4], rival.steps[0.5]
    assert tfgd.complete(TRUTH, ~SEEN, plan=result.plan).plan == result.plan
    result.save(tmp_path / "result")
    for copy in tfgd.load_result(tmp_path / "result"), pickle.loads(pickle.dumps(result)):
        assert (copy.plan, copy.scores) == (result.plan, result.scores)
        assert tfgd.complete(TRUTH, SEEN, plan=copy.plan, prior=[rival, prior]).prior == "oracle"
        with pytest.raises(ValueError, match=r"plan uses the prior 'oracle'.*prior= too"):
            tfgd.complete(TRUTH, SEEN, plan=copy.plan)
    assert (prior.steps[0.4], rival.steps[0.5]) == before


def test_every_prior_has_a_score_or_a_reason():
    problem = tfgd.datasets.make_problem((12, 10, 3), 2, rng=0)
    field = scipy.ndimage.gaussian_filter(NOISE.repeat(2, 0).repeat(2, 1), 2)
    for result in (
        tfgd.recover(problem.A, problem.y),
        tfgd.complete(field, RNG.random(field.shape) < 0.5),
        tfgd.robust_pca(tfgd.datasets.low_rank_tensor((30, 30, 3), 2, rng=0)),
    ):
        assert {"low_rank", "smooth", "groups"} <= result.scores.keys()
        assert result.plan.prior == result.prior and result.prior in str(result.plan)


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("kind", [float, complex])
def test_a_denoiser_gets_the_data_s_units_and_shape(scale, kind, rng):
    truth = rng.standard_normal((24, 24, 4)) * (rng.random((24, 24, 4)) < 0.02)
    truth = scale * truth * (1 + 1j if kind is complex else 1)
    camera = tfgd.RandomTransformOperator(truth.shape, truth.size // 3, rng=0)

    def threshold(noisy, sigma):
        assert (noisy.shape, noisy.dtype) == (truth.shape, kind)
        return np.where(abs(noisy) > sigma, noisy, 0)

    result = tfgd.recover(camera, camera.forward(truth), prior=["groups", threshold])
    assert result.prior == "threshold" and error(result, truth) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": []}, "prior is empty"),
        ({"prior": ["smooth", 3]}, "prior is 3; expected one of"),
        ({"prior": Oracle}, "expected one of .* an instance"),
        ({"prior": lambda noisy, sigma: noisy[1:]}, r"'denoiser' has shape \(13, 12, 3\)"),
        ({"prior": lambda noisy, sigma: noisy * np.nan}, "is nan"),
        ({"prior": Oracle("odd", [1j])}, "'odd' has the candidate"),
        ({"plan": "groups"}, "plan is 'groups'; expected the `plan` of a Result"),
        ({"prior": np.add, "method": "tnn"}, "uses low rank alone"),
    ],
)
def test_bad_priors_and_plans_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tfgd.complete(TRUTH, SEEN, **options)


def test_priors_of_one_name_are_told_apart():
    priors = [Oracle("twin", [np.float32(0.01)]), Oracle("twin", [0.5])]
    result = tfgd.complete(TRUTH, SEEN, prior=priors)
    assert result.scores["twin"] < result.scores["twin 2"]
    assert error(tfgd.complete(TRUTH, SEEN, plan=result.plan), TRUTH) < 0.01
