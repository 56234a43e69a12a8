"""Weights, counts and signs that make no sense, and inputs as imaging users have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tfgd
from tfgd.datasets import make_problem

from ..support import assert_close

PROBLEM = make_problem((6, 5, 3), 1, 200, rng=0)
A, Y, X = PROBLEM.A, PROBLEM.y, PROBLEM.X
PICTURE = np.outer(np.hanning(24), np.hanning(20)) + 0.5
CALLS = {
    "recover": lambda y, **options: tfgd.recover(A, y, **options),
    "complete": lambda y, **options: tfgd.complete(y, **options),
    "fill": lambda y, **options: tfgd.fill(y, **options),
}


def with_one(value):
    return np.where(np.arange(200) == 7, value, 1)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"weights": with_one(-1)}, "weights holds -1.*none negative"),
        (Y, {"weights": with_one(np.nan)}, "weights holds nan"),
        (Y, {"weights": with_one(np.inf)}, "weights holds inf"),
        (Y, {"weights": with_one(1j)}, "weights has dtype complex"),
        (Y, {"weights": np.ones(7)}, r"weights has shape \(7,\); expected"),
        (Y, {"weights": np.zeros(200)}, "weights is zero"),
        (Y, {"noise": -1}, "noise is -1"),
        (with_one(-2), {"loss": "poisson"}, "holds -2.*none negative"),
        (with_one(2), {"loss": "poisson", "noise": 1}, "noise is 1.*fixes the noise"),
        (with_one(2), {"loss": "logistic"}, "holds 1, 2.*expected -1 and 1, or 0 and 1"),
        (np.arange(200) % 3 - 1, {"loss": "logistic"}, "holds -1, 0, 1"),
    ],
)
def test_bad_input(call, y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CALLS[call](y, **options)


@pytest.mark.parametrize("options", [{"weights": np.ones(200)}, {"noise": 1}, {"loss": "poisson"}])
def test_other_methods_refuse_a_noise_model(options):
    with pytest.raises(ValueError, match="method='fgd' does not use"):
        tfgd.recover(A, np.abs(Y), 1, method="fgd", **options)


def test_inputs_stay_as_they_are():
    y, weights = Y.copy(), with_one(0) * np.linspace(1, 2, 200)
    y[7] = np.nan
    y.flags.writeable = weights.flags.writeable = False
    assert_close(tfgd.recover(A, y, weights=weights).tensor, X, 1e-8)


def test_a_mask_operator_takes_weight_zero_as_a_gap(rng):
    seen = rng.random(PICTURE.shape) < 0.7
    operator = tfgd.MaskOperator(np.ones(PICTURE.shape, bool))
    result = tfgd.recover(operator, np.where(seen, PICTURE, 99).ravel(), weights=seen.ravel())
    assert_close(result.tensor.reshape(PICTURE.shape), PICTURE, 1e-6)


def test_complete_aligns_weights_by_labels(rng):
    seen = rng.random(PICTURE.shape) < 0.7
    data, weights = pd.DataFrame(np.where(seen, PICTURE, 0)), pd.DataFrame(1.0 * seen)
    assert_close(tfgd.complete(data, weights=weights.iloc[::-1, ::-1]).tensor, PICTURE, 1e-6)


def test_y_and_weights_in_the_shape_of_the_operator():
    blur = tfgd.BlurOperator(np.array([[0.1, 0.8, 0.1]]), PICTURE.shape)
    y, weights = blur.forward(PICTURE), np.linspace(1, 2, PICTURE.size)
    flat = tfgd.recover(blur, y, weights=weights)
    shaped = tfgd.recover(blur, y.reshape(PICTURE.shape), weights=weights.reshape(PICTURE.shape))
    assert_array_equal(shaped.tensor, flat.tensor)
    assert_close(shaped.tensor, PICTURE, 1e-3)
    with pytest.raises(ValueError, match=r"y has shape \(20, 24\).*\(24, 20\)"):
        tfgd.recover(blur, y.reshape(20, 24))


def test_a_shape_of_two_axes_and_a_picture_as_the_start(rng):
    matrix = rng.standard_normal((300, PICTURE.size))
    for init in None, PICTURE:
        result = tfgd.recover(matrix, matrix @ PICTURE.ravel(), shape=PICTURE.shape, init=init)
        assert_close(result.tensor, PICTURE, 1e-3)


def test_pylops_as_it_comes():
    pylops = pytest.importorskip("pylops")
    kernel = np.outer([0.1, 0.8, 0.1], [0.1, 0.8, 0.1])
    blur = pylops.signalprocessing.Convolve2D(PICTURE.shape, kernel, offset=(1, 1))
    assert_close(tfgd.recover(blur, blur @ PICTURE).tensor, PICTURE, 1e-3)
