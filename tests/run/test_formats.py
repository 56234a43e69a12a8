"""The files in tests/formats were written by the releases that brought in their formats."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tfgd

FORMATS = Path(__file__).parents[1] / "formats"
ROWS, COLUMNS = np.indices((12, 14))
FIELD = np.sin(ROWS / 3) + np.cos(COLUMNS / 4) + 0.02 * ((ROWS * 7 + COLUMNS * 3) % 5)
DATA = np.where((ROWS * 5 + COLUMNS * 3) % 7 < 4, FIELD, np.nan)


def is_near_field(tensor):
    return np.linalg.norm(tensor - FIELD) < 0.06 * np.linalg.norm(FIELD)


def test_a_checkpoint_of_format_2_opens_and_resumes(tmp_path):
    path = shutil.copy(FORMATS / "checkpoint-2.npz", tmp_path)
    saved = tfgd.load_result(path)
    assert saved.plan is None and not saved.scores and not saved.converged
    resumed = tfgd.complete(DATA, checkpoint=path)
    assert resumed.converged and resumed.n_iter > saved.n_iter and is_near_field(resumed.tensor)


def test_a_result_of_format_3_opens_and_its_plan_runs():
    saved = tfgd.load_result(FORMATS / "result-3.npz")
    assert is_near_field(saved.tensor) and saved.scores["smooth"] < 0.1
    assert is_near_field(tfgd.complete(DATA, plan=saved.plan).tensor)


def test_a_compressed_result_of_format_3_opens():
    assert is_near_field(tfgd.load_result(FORMATS / "compressed-3.npz").tensor[..., 1] / 2)


def test_a_netcdf_output_of_format_1_opens():
    with xr.open_dataset(FORMATS / "output-1.nc") as saved:
        assert is_near_field(saved["v"].values)


def test_a_netcdf_output_of_format_2_opens():
    with xr.open_dataset(FORMATS / "output-2.nc") as saved:
        assert saved.format_version == 2 and saved.X.dims == ("y", "x")
        assert is_near_field(saved.X.values) and saved.x[0] == 500_015


def test_a_plan_with_a_removed_model_runs_its_successors():
    plan = tfgd.load_result(FORMATS / "result-3-factors.npz").plan
    result = tfgd.complete(DATA, plan=plan)
    assert any(stage.model == "factors" for stage in plan.stages)
    assert is_near_field(result.tensor) and "factors" not in str(result.plan)


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_with_a_plan_opens_and_resumes(version, tmp_path):
    path = shutil.copy(FORMATS / f"checkpoint-{version}.npz", tmp_path)
    saved = tfgd.load_result(path)
    assert saved.plan is not None and not saved.converged
    resumed = tfgd.complete(DATA, checkpoint=path)
    assert resumed.converged and resumed.n_iter > saved.n_iter and is_near_field(resumed.tensor)


@pytest.mark.filterwarnings("ignore:.*no better than zeros")  # the second variable is noise
def test_a_result_of_format_4_opens_and_its_plan_runs():
    saved = tfgd.load_result(FORMATS / "result-4.npz")
    assert any(stage.view for stage in saved.plan.stages)
    data = np.stack([DATA, np.where(np.isnan(DATA), np.nan, (ROWS * 37 + COLUMNS**3) % 11)], -1)
    for result in saved, tfgd.complete(data, plan=saved.plan):
        assert is_near_field(result.tensor[..., 0])
