"""The warning that the measurements do not fit the operator."""

import warnings

import numpy as np
import pytest
import scipy.sparse

import tfgd
from tfgd.datasets import make_problem
from tfgd.run import misfit

ROW, COLUMN = np.indices((24, 24)).reshape(2, -1) - 11.5
OFFSETS = [
    np.arange(-17, 18)[:, None] - ROW * np.cos(angle) - COLUMN * np.sin(angle)
    for angle in np.arange(24) * np.pi / 24
]
RAYS = scipy.sparse.csr_array(np.maximum(0, 1 - abs(np.vstack(OFFSETS))))
CLEAN = RAYS @ (np.hypot(ROW - 2, 1.5 * COLUMN) < 8) / 16
NOISE = np.random.default_rng(0).standard_normal((2, len(CLEAN)))
UNLOGGED = np.exp(-2.5 * CLEAN)
PLACES = np.arange(len(CLEAN))
WEIGHTS = np.where(PLACES < 300, 1e-4, 1)


def complaints(A, y, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        tfgd.recover(A, y, **options)
    return [text for each in caught if "do not fit A" in (text := str(each.message))]


WRONG = {
    "no logarithm": (UNLOGGED, {}),
    "offset": (CLEAN + 0.4 + 0.01 * NOISE[0], {}),
    "transposed": (CLEAN.reshape(24, -1).T.ravel(), {}),
    "gaps": (np.where(PLACES % 2, np.nan, UNLOGGED), {}),
    "complex": (CLEAN - 1j * UNLOGGED, {}),
    "counts": (np.round(100 * UNLOGGED), {"loss": "poisson"}),
    "robust": (UNLOGGED, {"loss": "huber"}),
}
NOISY = {
    "heavy": (CLEAN + NOISE[0], {}),
    "complex": (CLEAN + NOISE[0] + 1j * NOISE[0], {}),
    "uneven": (CLEAN + 0.05 * NOISE[0] / np.sqrt(WEIGHTS), {}),
    "discounted": (CLEAN + 0.1 * NOISE[0] + (WEIGHTS < 1), {"weights": WEIGHTS}),
    "few counts": (np.random.default_rng(0).poisson(CLEAN), {"loss": "poisson"}),
    "a burst": (CLEAN + 0.1 * NOISE[0] + 9 * (PLACES // 20 == 9), {"loss": "huber"}),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_named(name):
    y, options = WRONG[name]
    (message,) = complaints(RAYS, y, shape=(24, 24), **options)
    assert all(cause in message for cause in ("logarithm", "offset", "geometry"))


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_no_misfit(name):
    y, options = NOISY[name]
    assert not complaints(RAYS, y, shape=(24, 24), **options)


def test_a_limit_of_the_users_is_among_the_causes():
    (message,) = complaints(RAYS, UNLOGGED, shape=(24, 24), bounds=(0, None))
    assert "the given bounds" in message


def test_a_good_fit_costs_no_read(monkeypatch):
    monkeypatch.setattr(misfit, "_residual", None)
    for noise in 0, 0.01:
        problem = make_problem((8, 7, 3), 1, 200, noise=noise, rng=0)
        assert tfgd.recover(problem.A, problem.y, max_iter=500).converged


def test_the_ratio(rng):
    white = rng.standard_normal(10_000)
    assert misfit.structure(white, 1) == misfit.structure(white[:3], 4) == 1
    assert misfit.structure(white + 3, 1) == pytest.approx(np.sqrt(10), 0.03)
    assert misfit.structure(np.ones(100), 1) > 100
