"""What the plots draw."""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import tfgd
import tfgd.plot
from tfgd.datasets import low_rank_tensor, make_problem


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_convergence_draws_the_history():
    problem = make_problem((6, 5, 3), 1, 150, rng=0)
    result = tfgd.recover(problem.A, problem.y)
    axes = tfgd.plot.convergence(result)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.history["residual"])
    assert len(tfgd.plot.convergence([result, result]).lines) == 2 * len(axes.lines)


@pytest.fixture(scope="module")
def runs():
    problem = make_problem((6, 5, 3), 1, 150, rng=0)
    return {
        method: tfgd.recover(problem.A, problem.y, 1, method=method, truth=problem.X)
        for method in ("auto", "fgd", "scaled")
    }


def legend_of(axes):
    pairs = zip(axes.get_legend().get_texts(), axes.get_legend().get_lines(), strict=True)
    return {text.get_text(): to_hex(line.get_color()) for text, line in pairs}


def test_named_runs_show_true_errors_only_if_all_have_them(runs):
    axes = tfgd.plot.convergence(runs)
    for line, (name, result) in zip(axes.lines, runs.items(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), result.true_errors)
        assert legend_of(axes)[name] == to_hex(line.get_color())
    axes = tfgd.plot.convergence(runs | {"blind": replace(runs["fgd"], true_errors=None)})
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), runs["fgd"].history.residual)
    assert axes.get_ylabel() == "relative residual"
    assert "true error" in legend_of(tfgd.plot.convergence(runs["fgd"]))


@pytest.mark.parametrize("names", [["_private", 0.5], range(10), range(25)])
def test_each_name_has_its_own_colour(runs, names):
    legend = legend_of(tfgd.plot.convergence({name: [runs["fgd"]] * 2 for name in names}))
    assert list(legend) == list(map(str, names)) and len(set(legend.values())) == len(names)


def test_named_runs_join_earlier_ones(runs):
    axes = tfgd.plot.convergence({"first": runs["fgd"]})
    assert len(set(legend_of(tfgd.plot.convergence(runs, ax=axes)).values())) == 4
    assert tfgd.plot.convergence({}).texts[0].get_text() == "no iterations"
    with pytest.raises(TypeError, match=r"result\['a'\] holds a float; expected a Result"):
        tfgd.plot.convergence({"a": 1.0})


@pytest.mark.parametrize(("transform", "curves"), [("fft", 3), ("dct", 5)])
def test_singular_values_draws_each_distinct_slice(transform, curves):
    X = np.random.default_rng(0).random((6, 4, 5))
    lines = tfgd.plot.singular_values(X, transform=transform).lines
    expected = tfgd.singular_values(X, transform=transform)[:curves]
    np.testing.assert_allclose([line.get_ydata() for line in lines], expected)


@pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
def test_zeros_can_be_drawn():
    zeros = np.zeros((4, 4, 3))
    for axes in (tfgd.plot.singular_values(zeros), tfgd.plot.before_after(zeros, zeros)[0]):
        axes.figure.canvas.draw()
        assert axes.has_data()


def test_three_slices_are_a_colour_picture_with_black_gaps():
    after = np.full((4, 5, 3), 204, np.uint8)
    mask = np.eye(4, 5, dtype=bool)
    left, right = tfgd.plot.before_after(after, after, mask=mask)
    np.testing.assert_allclose(right.images[0].get_array(), 0.8)
    np.testing.assert_allclose(left.images[0].get_array()[..., 0], 0.8 * mask)


def test_slices_share_a_scale_and_the_input_is_unchanged():
    after = low_rank_tensor((6, 5, 4), 1, rng=0)
    before = np.where(after > 0, after, np.nan)
    kept = before.copy()
    left, right = (side.images[0] for side in tfgd.plot.before_after(before, after, index=1))
    assert left.get_clim() == right.get_clim()
    np.testing.assert_array_equal(left.get_array().mask, after[..., 1] <= 0)
    np.testing.assert_array_equal(before, kept)


def test_bad_arguments():
    X = np.ones((4, 5, 2))
    with pytest.raises(ValueError, match="same shape"):
        tfgd.plot.before_after(X, X[1:])
    with pytest.raises(ValueError, match="index is 2"):
        tfgd.plot.before_after(X, X, index=2)
    with pytest.raises(ValueError, match="mask has shape"):
        tfgd.plot.before_after(X, X, mask=X[1:])


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        tfgd.plot.singular_values(np.ones((2, 2, 2)))
