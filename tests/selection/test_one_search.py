"""Watching, rounding, a common factor and the container change nothing."""

import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import tfgd
from tfgd.api import fill_runs
from tfgd.run.plan import Plan, Stage, View

few, seeds = settings(max_examples=4), st.integers(0, 1000)
quiet = pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")


def field(rng, shape, width):
    values = gaussian_filter(rng.standard_normal(shape), width)
    return values / values.std()


def holed(rng, values, share=0.3):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))


def blur(width):
    return lambda noisy, sigma: gaussian_filter(noisy, width)


@few
@given(seeds)
def test_watching_changes_nothing(seed):
    rng, states = np.random.default_rng(seed), []
    smooth, rough = field(rng, (24, 24), 4), field(rng, (24, 24), 0.5)
    data = xr.Dataset(
        {
            "smooth": (("y", "x"), holed(rng, smooth)),
            "rough": (("y", "x"), holed(rng, rough)),
            "on another grid": ("t", holed(rng, field(rng, 60, 4))),
        }
    )
    plain = tfgd.fill(data)
    assert rms(plain.smooth - smooth) < 0.02
    assert tfgd.fill(data, callback=states.append).identical(plain) and states
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            assert tfgd.fill(data, checkpoint=Path(folder, "run.npz")).identical(plain)


@settings(max_examples=12)
@given(seeds, st.integers(2, 4))
def test_rounding_raises_no_warning(seed, columns):
    line = np.arange(40.0)[:, None]
    data = line * (1 + 1e-16 * np.random.default_rng(seed).standard_normal((40, columns)))
    data[[7, 20]] = np.nan
    assert_allclose(tfgd.fill(pd.DataFrame(data, line[::-1, 0])), line + 0 * data[:1], atol=0.01)


@few
@given(seeds, st.sampled_from([1e-300, 1e307]))
def test_a_common_factor_on_the_weights_changes_nothing(seed, factor):
    rng = np.random.default_rng(seed)
    data = holed(rng, field(rng, (24, 24), 3) + 0.1 * rng.standard_normal((24, 24)))
    weights = rng.uniform(0.5, 1, data.shape)
    plain, scaled = (tfgd.complete(data, weights=f * weights).tensor for f in (1, factor))
    assert_allclose(scaled, plain, atol=1e-3)


@few
@given(seeds, st.sampled_from([2.0**-560, 2.0**530]))
def test_a_common_factor_on_a_table_changes_nothing(seed, factor):
    rng = np.random.default_rng(seed)
    table = holed(rng, rng.normal(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 4)), 0.05), 0.15)
    plain, scaled = (tfgd.Imputer().fit_transform(f * table) / f for f in (1, factor))
    assert_allclose(scaled, plain, atol=1e-3)


@quiet
@few
@given(seeds, st.sampled_from([1.001, 100, 1e6, 1e100]))
def test_a_few_precise_entries_spoil_neither_the_fill_nor_its_bar(seed, weight):
    rng = np.random.default_rng(seed)
    truth, seen, weights = field(rng, (40, 40), 3), rng.random((40, 40)) < 0.5, np.ones((40, 40))
    weights.flat[rng.choice(np.flatnonzero(seen), 5, replace=False)] = weight
    data = truth + 0.2 * rng.standard_normal(truth.shape) / np.sqrt(weights)
    told, untold = tfgd.complete(data, seen, weights=weights), tfgd.complete(data, seen)
    error = rms((told.tensor - truth)[~seen])
    assert error < 1.25 * rms((untold.tensor - truth)[~seen])
    assert error / 2 < rms(told.expected_error[~seen]) < 2 * np.hypot(error, 0.2)


@settings(max_examples=10)
@given(seeds)
def test_nearly_equal_weights_lose_no_rank(seed):
    rng = np.random.default_rng(seed)
    data = holed(rng, rng.normal(rng.normal(size=(40, 2)) @ rng.normal(size=(2, 40)), 0.2), 0.5)
    weights = np.where(rng.random(data.shape) < 0.01, 1.001, 1)
    ranks = (tfgd.complete(data, prior="low_rank", weights=w).rank for w in (weights, None))
    assert len(set(ranks)) == 1


def test_a_huge_noise_is_refused_by_name(rng):
    with pytest.raises(ValueError, match="noise is"):
        tfgd.complete(holed(rng, field(rng, (12, 12), 2)), noise=1e200)


@quiet
@few
@given(seeds)
def test_the_container_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    cube = holed(rng, np.stack([field(rng, (20, 22), width) for width in (4, 2, 0.5)], -1))
    plain, dims = tfgd.complete(cube).tensor, ("y", "x", "variable")
    labelled = xr.DataArray(cube, dims=dims)
    assert_array_equal(tfgd.fill(cube), plain)
    assert_array_equal(tfgd.fill(labelled), plain)
    dataset = xr.Dataset({str(n): labelled[..., n] for n in range(3)})
    assert_array_equal(tfgd.fill(dataset).to_dataarray().transpose(*dims), plain)


@quiet
def test_labels_take_one_call(monkeypatch, rng):
    calls, complete_at = [], fill_runs.complete_at
    monkeypatch.setattr(
        fill_runs, "complete_at", lambda *a, **k: calls.append(a) or complete_at(*a, **k)
    )
    index = pd.MultiIndex.from_product([list("pqrs"), pd.date_range("2020", periods=4)])
    frame = pd.DataFrame(holed(rng, rng.normal(size=(16, 4)).cumsum(0), 0.15), index)
    tfgd.fill(frame.assign(kind=list("ab") * 8), return_error=True)
    assert len(calls) == 1


def test_bounds_hold_beside_categories_and_the_plan_names_the_layout(rng):
    kind, size, results = rng.integers(3, size=150), rng.uniform(1, 10, 150), []
    level = 3 * size + 15 * kind - 10 + 0.1 * rng.standard_normal(150)
    frame = pd.DataFrame(
        {"level": np.where(level < 0, np.nan, holed(rng, level, 0.15)), "size": size}
    )
    frame["kind"] = pd.Categorical(np.array(["p", "q", "r"])[kind])
    filled = tfgd.fill(frame, bounds=(-100, 1000), callback=results.append)
    assert rms(filled.level - level) < 0.2
    assert results[-1].plan.view.layout


@pytest.mark.parametrize("name", ["labels", "report"])
def test_fill_takes_no_private_arguments(name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        tfgd.fill(np.array([1, 2, np.nan, 4]), **{name: {}})


@pytest.mark.parametrize(
    ("first", "second"),
    [({"prior": blur(6)}, {"prior": blur(0.7)}), ({"bounds": (0, 0.1)}, {"bounds": (-9, 9)})],
)
def test_a_checkpoint_of_another_request_is_replaced(first, second, tmp_path, rng):
    data, path = holed(rng, field(rng, (24, 24), 3)), tmp_path / "run.npz"
    tfgd.complete(data, checkpoint=path, **first)
    resumed, fresh = tfgd.complete(data, checkpoint=path, **second), tfgd.complete(data, **second)
    assert_array_equal(resumed.tensor, fresh.tensor)
    assert resumed.scores == fresh.scores
    states = []
    tfgd.complete(data, checkpoint=path, callback=states.append, **second)
    assert not states


def test_a_checkpoint_knows_its_dates(tmp_path, rng):
    days = np.sort(rng.choice(2000, 200, replace=False))
    values, path = holed(rng, np.sin(days / 40)), tmp_path / "run.npz"
    even, uneven = (pd.Series(values, pd.to_datetime(d, unit="D")) for d in (range(200), days))
    tfgd.fill(even, checkpoint=path)
    assert tfgd.fill(uneven, checkpoint=path).equals(tfgd.fill(uneven))


def test_the_bar_needs_the_prior_as_it_was(rng):
    data, widths = holed(rng, rng.normal(field(rng, (24, 24), 3), 0.2)), [1]
    result = tfgd.complete(data, prior=lambda x, _: gaussian_filter(x, widths[0]), denoise=True)
    widths[0] = 8
    with pytest.warns(tfgd.RecoveryWarning, match="your prior, which has changed"):
        assert result.expected_error is None


def test_the_bar_of_a_prior_that_cannot_be_read_is_made_at_once(rng):
    data, lock, widths = holed(rng, rng.normal(field(rng, (24, 24), 3), 0.2)), threading.Lock(), [1]

    def denoiser(noisy, sigma):
        with lock:
            return gaussian_filter(noisy, widths[0])

    early, late = (tfgd.complete(data, prior=denoiser, denoise=True) for _ in range(2))
    before = early.expected_error
    widths[0] = 8
    assert_array_equal(late.expected_error, before)


def test_a_plan_says_what_was_done(rng):
    data, other = (holed(rng, field(rng, (40, 40), width)) for width in (3, 0.7))
    plan = tfgd.complete(data).plan
    again = tfgd.complete(other, plan=plan).plan
    assert again == plan and [s.share for s in again.stages] != [s.share for s in plan.stages]
    assert sum(stage.share for stage in again.stages) == pytest.approx(1, abs=0.01)


def smooth_and_noisy_columns(rng, length):
    steps = np.arange(length)
    wave = np.sin(steps / 9)
    return np.c_[wave, 100 + 20 * np.cos(steps / 15), rng.normal(5 + 2 * wave, 0.3)]


def test_a_plan_whose_models_miss_some_variables_still_fills_them(rng):
    truth, view = smooth_and_noisy_columns(rng, 300), View((0,), 1)
    apart = Stage("smooth", "kriging", view=replace(view, only=(0, 1)))
    plan = Plan(2, view, (Stage("smooth", "surface"), apart))  # no gap is a hole
    data = np.where(np.arange(900).reshape(300, 3) % 7 == 3, np.nan, truth)
    assert np.abs(tfgd.complete(data, plan=plan).tensor - truth).max() < 2


def test_the_huber_loss_judges_each_column_by_its_own_errors(rng):
    truth = smooth_and_noisy_columns(rng, 300)
    data = holed(rng, truth, 0.2)
    robust, plain = (tfgd.complete(data, loss=loss).tensor for loss in ("huber", "squared"))
    assert rms((robust - truth)[:, 2]) < 1.2 * rms((plain - truth)[:, 2])


@quiet
def test_a_start_from_another_view_cannot_magnify_a_constant_variable():
    nan, days = np.nan, [5, 6, 2, 4, 3, 1, 2, 0, 5, 3, 6, 4, 3, 2, 1, 0, 0, 5, 1]
    frame = pd.DataFrame(
        {
            "t": pd.to_datetime(days, unit="D"),
            "s": [1, 0, 2, 0, 1, 0, 1, 1, 0, 2, 2, 1, 0, 0, 1, 0, 2, 2, 2],
            "f": [nan, nan, 4, nan, 6, nan, 4, 0, nan, 6, 12, 8, nan, nan, nan, nan, 0, 10, 2],
            "b": [
                0.04,
                nan,
                nan,
                1.7,
                79,
                0.09,
                0.5,
                3,
                *[nan] * 5,
                0.12,
                0.03,
                nan,
                1.3,
                nan,
                nan,
            ],
        }
    )
    assert all(tfgd.fill(frame, rng=seed).b.abs().max() < 200 for seed in (None, *range(5)))


@pytest.mark.parametrize("rank", [None, 3])
def test_tiles_fill_a_picture_and_keep_to_a_rank(monkeypatch, rank, rng):
    for module in "select", "tiles":
        monkeypatch.setattr(f"tfgd.selection.{module}.FEWEST", 1000)
        monkeypatch.setattr(f"tfgd.selection.{module}.most_in_one_piece", lambda: 6000)
    truth = field(rng, (90, 90), 8)
    result = tfgd.complete(holed(rng, truth), rank=rank, prior="smooth")
    assert result.rank == (rank or 90) and rms(result.tensor - truth) < (0.3 if rank else 0.01)
