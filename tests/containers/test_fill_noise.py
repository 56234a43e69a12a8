"""fill with weights and likelihoods, in every container."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tfgd

from ..support import assert_close, relative_error

RNG = np.random.default_rng(0)
TRUTH = RNG.standard_normal((60, 2)) @ RNG.standard_normal((2, 40))
WEIGHTS = RNG.choice([0, 0.3**-2, 0.01**-2], TRUTH.shape, p=[0.2, 0.3, 0.5])
DATA = np.where(WEIGHTS > 0, TRUTH + RNG.standard_normal(TRUTH.shape) / (WEIGHTS + 1e-9) ** 0.5, 50)
SHUFFLED = RNG.permutation(60)


def frame(values):
    return pd.DataFrame(values, pd.Index(SHUFFLED * 1.0, name="t"), [f"c{j}" for j in range(40)])


def labelled(values):
    return xr.DataArray(values, {"t": SHUFFLED, "x": np.arange(40)}, ("t", "x"))


PAIRS = {
    "array": lambda: (DATA, WEIGHTS),
    "frame": lambda: (frame(DATA), frame(WEIGHTS).iloc[::-1, ::-1]),
    "frame and array": lambda: (frame(DATA), WEIGHTS),
    "long series": lambda: (frame(DATA).stack(), frame(WEIGHTS).stack().iloc[::-1]),
    "DataArray": lambda: (labelled(DATA), labelled(WEIGHTS).sortby("t").T),
    "lazy DataArray": lambda: (labelled(DATA).chunk(25), labelled(WEIGHTS).sortby("t").T.chunk(7)),
    "Dask": lambda: (da.from_array(DATA, 25), WEIGHTS),
}


@pytest.mark.parametrize("name", PAIRS)
def test_weights_follow_their_entries(name):
    data, weights = PAIRS[name]()
    filled = tfgd.fill(data, weights=weights, denoise=True, prior="low_rank")
    assert type(filled) is type(data)
    assert relative_error(np.asarray(filled).reshape(TRUTH.shape), TRUTH) < 0.01


@pytest.mark.parametrize("name", PAIRS)
def test_weight_zero_is_a_gap(name):
    data, weights = PAIRS[name]()
    filled = np.asarray(tfgd.fill(data, weights=weights, prior="low_rank")).reshape(TRUTH.shape)
    assert_array_equal(filled[WEIGHTS > 0], DATA[WEIGHTS > 0])
    assert relative_error(filled[WEIGHTS == 0], TRUTH[WEIGHTS == 0]) < 0.02


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("is_by_name", [False, True])
def test_weights_of_a_dataset(is_by_name, is_lazy):
    data = xr.Dataset({"a": labelled(DATA), "b": labelled(2 * TRUTH).T})
    weights = labelled(1.0 * (WEIGHTS.mean() < WEIGHTS))
    weights = xr.Dataset({"a": weights}) if is_by_name else weights
    filled = tfgd.fill(data.chunk(30) if is_lazy else data, weights=weights, prior="low_rank")
    assert relative_error(filled["a"].values, TRUTH) < 0.02
    assert relative_error(filled["b"].values.T, 2 * TRUTH) < 0.02


@pytest.mark.filterwarnings("ignore:nothing is observed in columns")
def test_weights_broadcast_over_several_chunks():
    truth = np.outer(np.linspace(1, 2, 600), np.linspace(2, 3, 300))
    seen = np.arange(300) % 7 != 3
    data = da.from_array(np.where(seen, truth, 0), (300, 300))
    assert_close(tfgd.fill(data, weights=seen, prior="smooth").compute(), truth, 2e-3)


def test_gaps_and_labels_need_no_weight():
    data = frame(DATA).where(WEIGHTS > 0).assign(site="north")
    filled = tfgd.fill(data, weights=frame(WEIGHTS).where(WEIGHTS > 0), prior="low_rank")
    assert filled.notna().all(axis=None)


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        (frame(DATA), frame(WEIGHTS).iloc[1:], "weights lacks some of data's labels"),
        (frame(DATA), frame(WEIGHTS).iloc[:, 1:], "weights lacks some of data's labels"),
        (labelled(DATA), labelled(WEIGHTS).rename(x="z"), "weights has the axes"),
        (labelled(DATA).to_dataset(name="a"), WEIGHTS, "expected a DataArray or a Dataset"),
        (labelled(DATA).to_dataset(name="a"), xr.Dataset({"b": 1}), "applies to none"),
        (da.from_array(DATA), np.ones(7), r"weights has shape \(7,\)"),
    ],
)
def test_weights_that_do_not_fit(data, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tfgd.fill(data, weights=weights)


@pytest.mark.parametrize("low", [-1, 0])
def test_signs_are_filled_with_signs(low):
    signs = np.where(TRUTH > 0, 1, low)
    data = np.ma.array(signs, mask=WEIGHTS == 0)
    filled = tfgd.fill(data, loss="logistic", prior="low_rank")
    assert set(np.unique(filled)) == {low, 1} and (filled == data).all()
    assert np.mean((filled == signs)[WEIGHTS == 0]) > 0.9


def test_counts_stay_whole():
    counts = np.random.default_rng(1).poisson(np.outer(np.arange(1, 61), np.arange(1, 41)) / 10)
    data = pd.DataFrame(counts, dtype="Int64").mask(WEIGHTS == 0)
    filled = tfgd.fill(data, loss="poisson", prior="low_rank")
    assert (filled.dtypes == "Int64").all() and relative_error(filled.to_numpy(int), counts) < 0.1
