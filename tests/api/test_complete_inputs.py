"""The ways to say what is observed, and what tfgd.complete refuses."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import tfgd
from tfgd.problem.observed import observed_entries


@pytest.fixture
def problem():
    rng = np.random.default_rng(1)
    truth = tfgd.tprod(rng.integers(-2, 3, (20, 2, 3)), rng.integers(-2, 3, (2, 18, 3))).round()
    return truth, rng.random(truth.shape) < 0.7


def test_every_form_gives_the_same_bits_and_is_unchanged(problem):
    truth, mask = problem
    assert (truth[mask] == 0).any()
    junk = np.where(mask, truth, np.inf)
    order = np.random.default_rng(0).permutation(mask.sum())
    coords = [index[order] for index in np.nonzero(mask)]
    sparse = scipy.sparse.coo_array((truth[mask][order], coords), shape=truth.shape)
    expected = tfgd.complete(np.where(mask, truth, np.nan)).tensor
    assert_allclose(expected, truth, atol=1e-6)
    assert_array_equal(expected[mask], truth[mask])
    for arguments in [
        (junk, mask),
        (np.asfortranarray(junk).astype(">f8"), mask.astype(np.uint8)),
        (junk.tolist(), scipy.sparse.coo_array(mask)),
        (np.ma.array(junk, mask=~mask),),
        (truth.astype(np.int8), mask),
        (sparse,),
        (sparse, np.ones(truth.shape)),
    ]:
        assert_array_equal(tfgd.complete(*arguments).tensor, expected)
    assert_array_equal(sparse.data, truth[mask][order])
    assert_array_equal(sparse.coords, coords)
    assert_array_equal(junk, np.where(mask, truth, np.inf))


@pytest.mark.parametrize("method", ["auto", "fgd", "tnn", "irtnn", "tctf"])
def test_each_method_completes_a_float32_matrix(method):
    rng = np.random.default_rng(2)
    truth = (rng.normal(size=(30, 2)) @ rng.normal(size=(2, 25))).astype(np.float32)
    result = tfgd.complete(truth, rng.random(truth.shape) < 0.8, 2, method=method)
    assert (result.tensor.shape, result.tensor.dtype) == (truth.shape, np.float32)
    assert np.linalg.norm(result.tensor - truth) < 0.05 * np.linalg.norm(truth)


def test_repeated_entries_are_added_without_wrapping():
    rows, columns = np.divmod(np.arange(32) % 16, 4)
    data = scipy.sparse.coo_array((np.full(32, 200, np.uint8), (rows, columns)))
    with pytest.warns(tfgd.RecoveryWarning, match="added up"):
        assert_array_equal(tfgd.complete(data).tensor, np.full((4, 4), 400))


def test_positions_past_32_bits():
    coords = np.int32([[99_999, 0], [99_999, 1], [9, 2]])
    data = scipy.sparse.coo_array(([1.0, 0.0], tuple(coords)), shape=(100_000, 100_000, 10))
    observed = observed_entries(data, None)
    assert (observed.positions.tolist(), observed.values.tolist()) == ([12, 10**11 - 1], [0, 1])


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (np.full((3, 3), np.nan), None, "no observed entries"),
        (scipy.sparse.coo_array((3, 3, 2)), None, "no observed entries"),
        (np.ones((3, 3, 2)), np.ones((3, 4)), r"mask has shape \(3, 4\)"),
        (np.ones((3, 3)), np.full((3, 3), 2), "mask holds 2"),
        (3.0, None, "data is a single value"),
        ([[1, 2], [-np.inf, 3]], None, r"data\[1, 0\] is -inf"),
        (np.ones((3, 3), str), None, "expected numbers"),
    ],
)
def test_bad_input_is_named(data, mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tfgd.complete(data, mask)


def test_a_missing_column_of_rough_data_is_named_and_spoils_nothing(problem):
    truth, mask = problem
    mask[:, 4] = False
    with pytest.warns(tfgd.RecoveryWarning, match=r"column 4 \(axis 1\): not filled"):
        tensor = tfgd.complete(truth, mask).tensor
    assert_allclose(np.delete(tensor, 4, 1), np.delete(truth, 4, 1), atol=1e-5)


@pytest.mark.parametrize("value", [0, -3.5, 1e100])
def test_constant_data(problem, value):
    truth, mask = problem
    result = tfgd.complete(np.full(truth.shape, value), mask)
    assert result.converged
    assert_allclose(result.tensor, value, rtol=1e-12)
