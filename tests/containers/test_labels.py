"""Coordinates and keys as people have them. They help, and never do harm."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import tfgd

RNG = np.random.default_rng(0)
WAVE = np.sin(np.arange(240) / 11) + np.arange(240) / 60
LOST = (RNG.random(240) < 0.1) | (abs(np.arange(240) - 120) < 3)
NIGHT = pd.date_range("2024-01-01 22:00", periods=240, freq="min")


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))


LABELS = {
    "clock": NIGHT.time,
    "clock as text": NIGHT.strftime("%H:%M"),
    "clock on one date": pd.to_datetime(NIGHT.strftime("%H:%M"), format="%H:%M"),
    "clock as a number": 100 * NIGHT.hour + NIGHT.minute,
    "NaT": NIGHT.where(np.arange(240) % 50 != 0),
    "serial numbers": pd.Index(RNG.permutation(5000)[:240], name="id"),
    "rising serial numbers": RNG.pareto(1, 240).cumsum(),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_are_no_worse_than_none(name):
    gappy = np.where(LOST, np.nan, WAVE)
    # Nearly all the error is in one gap beside the start, which only some splits imitate.
    labelled, plain = (
        np.median([rms(tfgd.fill(data, rng=seed) - WAVE) for seed in range(5)])
        for data in (pd.Series(gappy, LABELS[name]), gappy)
    )
    assert labelled <= 1.05 * plain + 1e-6  # float32's floor


def test_one_missing_time_does_not_lose_the_others():
    days = np.cumsum(RNG.choice([1, 1, 9], 80))
    times = (pd.Timestamp("2024") + pd.to_timedelta(days, "D")).where(np.arange(80) != 40)
    truth = np.sin(days / 40)
    frame = pd.DataFrame({"time": times, "level": np.where(LOST[:80], np.nan, truth)})
    assert rms(tfgd.fill(frame).level - truth) < rms(frame.level.interpolate().bfill() - truth) / 2


@pytest.mark.parametrize("names", ["dates", "text", "years"])
def test_columns_can_be_times(names):
    days = np.cumsum(np.random.default_rng(0).choice([1, 1, 2, 12], 40))
    dates = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    labels = {
        "dates": dates,
        "text": dates.strftime("%Y-%m-%d"),
        "years": (1800 + days).astype(str),
    }
    truth = pd.DataFrame([np.sin(days / (25 + 6 * k) + k) for k in range(4)], columns=labels[names])
    frame = truth.mask(np.random.default_rng(1).random(truth.shape) < 0.2)
    filled = tfgd.fill(frame.assign(site=list("abcd"))).drop(columns="site")
    assert rms(filled - truth) < rms(tfgd.fill(frame.to_numpy()) - truth) / 2


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("kind", ["seam", "date line", "sorted date line"])
def test_longitudes_go_round(kind, is_lazy):
    field = gaussian_filter(np.random.default_rng(0).normal(size=(24, 60)), 3, mode="wrap")
    gappy = field.copy()
    gappy[4:20, 28:32] = np.nan
    longitudes = np.arange(60) * 6.0 - 180 if kind == "seam" else np.arange(60) + 150.0
    data = xr.DataArray(gappy, {"lon": longitudes}, ("lat", "lon"))
    data["lon"] = data.lon % 360 if kind == "seam" else (data.lon + 180) % 360 - 180
    given = data if kind == "date line" else data.sortby("lon")
    filled = tfgd.fill(given.chunk() if is_lazy else given, prior="smooth").sel(lon=data.lon)
    assert rms(filled - field) < 1.5 * rms(tfgd.fill(gappy, prior="smooth") - field)


def test_the_seam_of_a_map_that_is_cut_into_pieces():
    truth = np.sin(np.arange(1200) * np.pi / 50 + np.arange(120)[:, None] / 30)
    data = xr.DataArray(truth.copy(), {"lon": np.arange(1200) * 0.3}, ("lat", "lon"))
    data[:, :6] = np.nan
    assert abs(tfgd.fill(data.chunk(lon=600), prior="smooth") - truth).max() < 0.05


@pytest.mark.parametrize("kind", ["by year", "shuffled", "numbered", "no year", "own times"])
def test_a_long_table_is_unstacked(kind):
    rng = np.random.default_rng(0)
    values = rng.uniform(10, 500, 8) + rng.normal(size=(40, 8)).cumsum(0)
    truth = pd.DataFrame({"year": np.arange(1980, 2020).repeat(8), "value": values.ravel()})
    truth["key"] = np.tile(np.arange(8) if kind == "numbered" else list("abcdefgh"), 40)
    frame = truth.assign(value=truth.value.mask(rng.random(320) < 0.15))
    peer = frame.groupby("key").value.transform(lambda v: v.interpolate(limit_direction="both"))
    if kind == "own times":
        frame["year"] = pd.Timestamp("2024") + pd.to_timedelta(rng.random(320).cumsum(), "D")
    frame = frame.drop(columns=["year"] * (kind == "no year"))
    frame = frame.sample(frac=1, random_state=0) if kind == "shuffled" else frame
    filled = tfgd.fill(frame, prior="smooth")
    assert filled.drop(columns="value").equals(frame.drop(columns="value"))
    assert rms(filled.value - truth.value) < 1.5 * rms(peer - truth.value)


@pytest.mark.parametrize("classes", [4, 60])
def test_categories_predict(classes):
    rng = np.random.default_rng(0)
    key, x = rng.integers(classes, size=600), rng.normal(size=600)
    y, lost = rng.normal(0, 3, classes)[key] + x + rng.normal(0, 0.3, 600), rng.random(600) < 0.2
    frame = pd.DataFrame({"key": pd.Categorical(key), "x": x, "y": np.where(lost, np.nan, y)})
    assert rms((tfgd.fill(frame).y - y)[lost]) < 0.7


def test_classes_are_filled_when_named_and_counted_when_not():
    size = np.random.default_rng(0).uniform(0, 9, 240)
    kind = pd.Categorical.from_codes((size // 3).astype(int), ["small", "middle", "big"])
    truth = pd.DataFrame({"size": size, "kind": kind, "heavy": pd.array(size > 5, "boolean")})
    frame = truth.copy()
    frame.loc[LOST, ["kind", "heavy"]] = None
    filled, error = tfgd.fill(frame, columns=["kind", "heavy"], return_error=True)
    assert filled.dtypes.equals(truth.dtypes) and (filled == truth)[LOST].mean().min() > 0.9
    assert 0 <= error.kind.max() < 0.15
    with pytest.warns(tfgd.RecoveryWarning, match=f"{LOST.sum()} in 'heavy'"):
        assert tfgd.fill(frame, columns="kind").heavy.equals(frame.heavy)


def test_a_state_that_lasts_is_filled_from_its_neighbours():
    truth = pd.Series(np.repeat(["idle", "run", "idle", "fault"], 60), NIGHT)
    assert (tfgd.fill(truth.mask(LOST)) == truth).mean() > 0.97


@pytest.mark.parametrize("kind", ["DataArray", "lazy", "Dataset", "text"])
def test_a_map_of_classes_is_never_averaged(kind):
    codes = np.array([1, 5, 17], "u1")
    truth = codes[gaussian_filter(np.random.default_rng(0).normal(size=(3, 30, 30)), 4).argmax(0)]
    lost = np.random.default_rng(1).random(truth.shape) < 0.2
    attributes = {"flag_values": codes, "_FillValue": 255}
    data = xr.DataArray(np.where(lost, 255, truth), attrs=attributes, name="cover")
    if kind == "text":
        truth = truth.astype(str)
        data = xr.DataArray(np.where(lost, None, truth))
    if kind == "Dataset":
        filled = tfgd.fill(data.to_dataset(), columns="cover").cover
    else:
        filled = tfgd.fill(data.chunk() if kind == "lazy" else data)
    assert filled.dtype == data.dtype and set(filled.values.flat) == set(truth.flat)
    assert (filled == truth).values[lost].mean() > 0.85


@pytest.mark.parametrize("swing", [25, 400])
@pytest.mark.parametrize(("units", "turn"), [("degree", 360), ("rad", 2 * np.pi), ("", 360)])
def test_angles_wrap(units, turn, swing):
    truth = swing * np.sin(np.arange(240) / 30) * turn / 360 % turn
    data = xr.DataArray(np.where(LOST, np.nan, truth), name="wind_dir", attrs={"units": units})
    filled = tfgd.fill(data if units else data.to_series()).to_numpy()
    assert np.array_equal(filled[~LOST], truth[~LOST]) and 0 <= filled.min() < filled.max() <= turn
    assert abs((filled - truth + turn / 2) % turn - turn / 2).max() < turn / 100


def _smooth_and_rough(rng, length=1500):
    weather = 3 * gaussian_filter(rng.normal(size=length), 2.5)
    truth = {
        "tide": np.sin(np.arange(length) / 40),
        "inside": weather + rng.normal(0, 0.05, length),
        "outside": 2 * weather + rng.normal(0, 0.05, length),
    }
    truth = pd.DataFrame(truth, pd.date_range("2020", periods=length, freq="h", name="time"))
    return truth, (rng.random((length // 10, 3)) < 0.15).repeat(10, axis=0)


@pytest.mark.parametrize("container", [pd.DataFrame, xr.Dataset.from_dataframe])
def test_variables_help_each_other_but_do_not_spoil_a_smooth_one(rng, container):
    truth, hidden = _smooth_and_rough(rng)
    gappy = truth.mask(hidden)
    filled, stated = tfgd.fill(container(gappy), return_error=True)
    for name, limit in ("tide", 1.05), ("inside", 0.8), ("outside", 0.8):
        alone = tfgd.fill(gappy[name].to_numpy())
        errors = [np.linalg.norm(np.asarray(each) - truth[name]) for each in (filled[name], alone)]
        assert errors[0] <= limit * errors[1]
    assert np.max(stated["tide"]) < 0.01


def test_series_that_add_up_are_not_filled_apart(rng):
    truth, hidden = _smooth_and_rough(rng)
    truth["total"] = truth.tide + truth.inside
    filled = tfgd.fill(truth.mask(hidden[:, [0, 0, 1, 0]]))
    assert np.allclose(filled.total, filled.tide + filled.inside, rtol=0, atol=1e-9)


def test_a_frame_is_one_run_with_one_warning(rng):
    truth, hidden = _smooth_and_rough(rng)
    with pytest.warns(tfgd.RecoveryWarning, match="max_iter") as caught:
        tfgd.fill(truth.mask(hidden), max_iter=1)
    assert len(caught) == 1
