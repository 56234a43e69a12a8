import numpy as np
import pytest

import tfgd
from tfgd.run import projection

from ..support import assert_close


@pytest.fixture(params=["direct", "iterative"])
def route(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(projection, "_DIRECT_WORK", 0)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("transform", ["fft", "dct"])
@pytest.mark.parametrize("unit", [0, 1j])
def test_exact_slices_are_filled_exactly(unit, transform, rng):
    L, R = (rng.standard_normal((*sides, 4, 2)) @ [1, unit] for sides in ((40, 2), (2, 23)))
    X = tfgd.tprod(L, R, transform=transform)
    fitted, new = tfgd.compress(X[:, :20], tol=1e-10, transform=transform), 1e100 * X[:, 20:]
    seen = rng.random(new.shape) < 0.4
    assert_close(fitted.project(np.where(seen, new, np.nan)), new, 1e-7)
    assert_close(fitted.project(new[:, 0], seen[:, 0]), new[:, 0], 1e-7)


@pytest.mark.usefixtures("route")
def test_noisy_slices_are_filled_as_well_as_by_a_new_fit(rng):
    X = np.moveaxis(tfgd.datasets.low_rank_tensor((50, 68, 4), 2, rng=0), 2, 0)
    data = X + 0.05 * X.std() * rng.standard_normal(X.shape)
    data[rng.random(X.shape) < 0.5] = np.nan
    new, options = data[..., 60:], {"axis": 0, "prior": "low_rank", "rng": 0}
    found = tfgd.complete(data[..., :60], **options).project(new)
    again = tfgd.complete(data, **options).tensor[..., 60:]
    assert np.linalg.norm(found - X[..., 60:]) < 1.15 * np.linalg.norm(again - X[..., 60:])
    assert np.array_equal(found[~np.isnan(new)], new[~np.isnan(new)])


@pytest.mark.usefixtures("route")
def test_too_few_values_and_bad_input(dtype):
    X = tfgd.datasets.low_rank_tensor((12, 10, 3), 2, rng=0).astype(dtype)
    fitted, new = tfgd.compress(X, tol=1e-4), X[:, :2].copy()
    new[:, 1] = np.nan
    with pytest.warns(tfgd.RecoveryWarning, match="slice 1 has 0, and needs at least 6"):
        found = fitted.project(new)
    assert found.dtype == dtype
    assert_close(found, np.nan_to_num(new), 1e-3)
    with pytest.raises(ValueError, match=r"\(11, 10, 3\); expected \(12, any, 3\)"):
        fitted.project(X[1:])
    with pytest.raises(TypeError, match="expected real numbers"):
        fitted.project(1j * X)
