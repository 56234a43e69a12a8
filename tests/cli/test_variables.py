"""netCDF, MATLAB, NumPy and BART files: their variables, their attributes and the record."""

import json
import shlex
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import scipy.io
import xarray as xr

import tfgd
from tfgd.io.netcdf import read_netcdf

from ..io.test_arrays import save_mat73
from ..support import assert_close

CUBE = np.einsum(
    "t,y,x->tyx", 1 + np.arange(5) / 9, 2 + np.sin(np.arange(10) / 3), 3 + np.arange(12) / 5
)
GAPS = np.random.default_rng(0).random(CUBE.shape) < 0.15
GAPPY, AXES = np.where(GAPS, np.nan, CUBE), ("time", "lat", "lon")
COORDINATES = {"lat": 50.0 - np.arange(10), "lon": 0.5 * np.arange(12)}


def netcdf(raw, fill=None, **attributes):
    with netCDF4.Dataset("in.nc", "w") as file:
        axes = [file.createDimension(name, n) for name, n in zip(AXES, raw.shape, strict=False)]
        variable = file.createVariable("v", raw.dtype, axes, fill_value=fill)
        variable[...] = raw
        variable.setncatts(attributes)


@pytest.mark.filterwarnings("ignore:.*valid range")
@pytest.mark.parametrize(
    ("raw", "attributes", "expected"),
    [
        (
            np.int16([-900, 50, 900, 3000]),
            {"valid_range": np.float32([-5, 40])},
            [None, 0.5, 9, 30],
        ),
        (np.int16([-900, 50, 900, 3000]), {"valid_range": np.int16([-5, 40])}, [None, 0.5, 9, 30]),
        (np.int16([-9, 50, 900, 3000]), {"valid_range": np.int16([0, 900])}, [None, 0.5, 9, None]),
        (np.uint8([251, 254, 254, 70]), {"valid_range": np.uint8([0, 100])}, [None] * 3 + [0.7]),
        (np.int16([-9990, 50, 1, 2]), {"missing_value": -99.9}, [None, 0.5, 0.01, 0.02]),
        (np.int16([-999, 50, 1, 2]), {"missing_value": -999.0}, [None, 0.5, 0.01, 0.02]),
        (
            np.int8([-1, -2, 1, 2]),
            {"_Unsigned": "true", "valid_max": np.int8(-2)},
            [None, 2.54, 0.01, 0.02],
        ),
        (np.float32([-99.9, 50, 1, 2]), {"missing_value": -99.9}, [None, 0.5, 0.01, 0.02]),
        (np.float32([-9, 50, -8, 2]), {"missing_value": "-9, -8"}, [None, 0.5, None, 0.02]),
    ],
)
def test_attributes_of_any_type_mark_gaps(command, raw, attributes, expected):
    netcdf(raw, scale_factor=np.float32(0.01), **attributes)
    np.testing.assert_allclose(
        read_netcdf(Path("in.nc"), "v").values, np.array(expected, float), 1e-6
    )


def test_the_filling_is_recorded(command):
    hidden = GAPS | (CUBE.max() == CUBE)
    raw = np.where(hidden, 32767, np.rint(100 * CUBE)).astype("i2")
    netcdf(
        raw,
        32767,
        scale_factor=np.float32(0.01),
        valid_range=np.float32([0, 40]),
        actual_range=np.float32([0, 1]),
    )
    with netCDF4.Dataset("in.nc", "r+") as file:
        file.history = "made"
    command("complete in.nc -o out.nc")
    out = xr.load_dataset("out.nc")
    assert np.array_equal(out.v.values[~hidden], xr.load_dataset("in.nc").v.values[~hidden])
    assert np.abs(out.v - CUBE).max() < 0.1 and np.array_equal(
        out[out.v.ancillary_variables], hidden
    )
    assert list(out.v.actual_range) == [out.v.min(), out.v.max()]
    assert out.history.startswith("made\n") and out.history.endswith("complete in.nc -o out.nc")
    np.save("seen.npy", CUBE.min() < CUBE)
    command("complete out.nc --mask seen.npy -o again.nc")
    assert np.array_equal(xr.load_dataset("again.nc").v_filled, hidden | (CUBE.min() == CUBE))


def test_classic_shorts_with_a_double_nan_as_their_fill_value(command):
    with np.errstate(invalid="ignore"), scipy.io.netcdf_file("in.nc", "w") as file:
        for name, n in zip(AXES, CUBE.shape, strict=True):
            file.createDimension(name, n)
            axis = file.createVariable(name, "f", [name])
            axis[:], axis._FillValue = np.arange(n), np.float64("nan")
        for name in "u", "v":
            variable = file.createVariable(name, "h", AXES)
            variable[:] = np.rint(-100 * CUBE)
            variable._FillValue, variable.scale_factor = np.float64("nan"), np.float64(-0.01)
    np.save("seen.npy", ~GAPS)
    command("complete in.nc --var u --mask seen.npy -o out.nc")
    found = xr.load_dataset("out.nc", mask_and_scale=False)
    assert np.abs(found.u / -100 - CUBE).max() < 0.1 and np.isnan(found.u._FillValue)
    assert np.array_equal(found.u_filled, GAPS) and np.array_equal(found.v, np.rint(-100 * CUBE))


def test_classes_are_not_averaged(command):
    classes = np.uint8([10, 50, 80])[(CUBE // 8).astype(int)]
    netcdf(np.where(GAPS, 0, classes).astype("u1"), 0, flag_values=np.uint8([10, 50, 80]))
    command("complete in.nc -o out.nc")
    found = xr.load_dataset("out.nc").v.values
    assert set(found.flat) == {10, 50, 80} and (found == classes).mean() > 0.95


@pytest.mark.parametrize("axes", [("time", "station"), ("station", "time")])
def test_only_a_station_that_is_never_observed_is_left_empty(command, axes):
    values = xr.DataArray(CUBE[0].copy(), dims=("time", "station"), name="v")
    values[:, 3] = values[6] = np.nan
    values.transpose(*axes).to_netcdf("in.nc")
    command("complete in.nc --leave-empty -o out.nc")
    left = xr.load_dataset("out.nc").v.isnull()
    assert left.sum() == 10 and left.isel(station=3).all()


def test_several_variables_with_their_errors_and_places(command):
    variables = {
        "u": (AXES, GAPPY, {"units": "m"}),
        "v": (AXES, GAPPY[::-1]),
        "h": (AXES[1:], GAPPY[0]),
    }
    xr.Dataset(variables, COORDINATES).to_netcdf("in.nc")
    listed = command("info in.nc").out
    assert f"u (time 5, lat 10, lon 12): float64, m, {GAPS.sum()} gaps" in listed
    line = shlex.split(listed.splitlines()[-1].partition("tfgd ")[2])
    results = json.loads(command(" ".join(line) + " --expected-error e.nc --json").out)["results"]
    assert {name for each in results for name in each["name"].split(", ")} == {"u", "v", "h"}
    out, error = xr.load_dataset("in_filled.nc"), xr.load_dataset("e.nc")
    for name, expected in ("u", CUBE), ("v", CUBE[::-1]), ("h", CUBE[0]):
        assert_close(out[name].values, expected, 0.01)
    assert error.u.units == "m" and error.lat.equals(out.lat) and not error.u.values[~GAPS].any()
    command("complete in.nc --var u,v --columns v -o one.nc")
    assert (
        xr.load_dataset("one.nc").u.isnull().any() and xr.load_dataset("one.nc").v.notnull().all()
    )
    assert "one variable" in command("complete in.nc --var u,v -o out.npy", 1).err


def test_maps_and_masks_go_by_the_names_of_their_axes(command):
    data = xr.DataArray(np.where(GAPS[0], 0, CUBE), COORDINATES, AXES, "v")
    data.transpose("lon", "time", "lat").to_netcdf("in.nc")
    xr.DataArray(np.int8(~GAPS[0]), COORDINATES, AXES[1:], "mask")[::-1].to_netcdf("seen.nc")
    command("complete in.nc --mask seen.nc -o out.tif")
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.xy(0, 1)) == ("EPSG:4326", (0.5, 50))
        assert_close(file.read(), CUBE, 0.01)


def test_a_long_gap_is_left_by_its_duration(command):
    series = np.arange(20.0)
    series[[3, 8, 9, 10]] = np.nan
    times = np.datetime64("2024-03-01T00", "ns") + np.arange(20) * np.timedelta64(1, "h")
    xr.Dataset({"v": ("time", series)}, {"time": times}).to_netcdf("in.nc")
    command("complete in.nc --max-gap 2h -o out.nc")
    assert np.flatnonzero(xr.load_dataset("out.nc").v.isnull()).tolist() == [8, 9, 10]


@pytest.mark.filterwarnings("ignore")  # the command's own warnings are shown all the same
def test_an_array_in_a_struct_is_filled_in_its_place(command):
    scipy.io.savemat("in.mat", {"data": {"cube": GAPPY, "unit": "K"}, "at": np.arange(9.0), "X": 3})
    assert "data.cube is taken" in command("complete in.mat -o out.mat").err
    saved = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert (saved["data"]["unit"], saved["input_X"], len(saved["at"])) == ("K", 3, 9)
    assert np.array_equal(saved["X"], saved["data"]["cube"])
    assert_close(saved["X"], CUBE, 1e-3)


def test_the_variables_of_version_7_3_are_kept(command):
    save_mat73("in.mat", at=np.ones((1, 4)))
    with h5py.File("in.mat", "r+") as file:
        file["s/cube"], file["#refs#/a"] = GAPPY.T, np.uint16([[104], [105]])
        file["c"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
        for name, kind in (
            ("s", "struct"),
            ("s/cube", "double"),
            ("#refs#/a", "char"),
            ("c", "cell"),
        ):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    command("complete in.mat -o out.mat")
    saved = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert saved["c"] == "hi" and saved["at"].tolist() == [1] * 4
    assert_close(saved["s"]["cube"], CUBE, 1e-3)


def test_an_archive_keeps_its_arrays_and_their_types(command):
    np.savez("in.npz", counts=np.where(GAPS, 0, 100 * CUBE).astype("u2"), rank=[7, 8], note="a")
    command("complete in.npz --missing 0 -o out.npz")
    saved = np.load("out.npz")
    assert (saved["counts"].dtype, saved["note"], list(saved["input_rank"])) == ("u2", "a", [7, 8])
    assert np.array_equal(saved["counts"], saved["X"].round())


def save_cfl(name, array):
    Path(f"{name}.hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))} 1\n# Creator\nx\n"
    )
    array.astype("c8").T.tofile(f"{name}.cfl")


def load_cfl(name):
    shape = list(map(int, Path(f"{name}.hdr").read_text().splitlines()[1].split()))
    return np.fromfile(f"{name}.cfl", "c8").reshape(shape[::-1]).T


def test_a_matrix_from_bart_is_column_major(command):
    problem = tfgd.datasets.make_problem((6, 5, 2), 1, dtype="F", rng=0)
    save_cfl("A", problem.A.reshape(len(problem.A), -1, order="F"))
    save_cfl("y", problem.y)
    command("recover A.cfl y.cfl --shape 6,5,2 -o x.cfl")
    assert_close(load_cfl("x").squeeze(), problem.X, 1e-3)
    Path("y.cfl").write_bytes(bytes(16))
    assert "truncated" in command("recover A.cfl y.cfl --shape 6,5,2 -o x.cfl", 1).err


def test_coil_maps_and_k_space_from_bart(command):
    image, rng = CUBE[0], np.random.default_rng(0)
    maps = rng.normal(size=(10, 12, 3)) + 1j * rng.normal(size=(10, 12, 3))
    views = np.fft.ifftshift(image[..., None] * maps, (0, 1))
    kspace = np.fft.fftshift(np.fft.fft2(views, axes=(0, 1), norm="ortho"), (0, 1))
    save_cfl("maps", maps[None])
    save_cfl("kspace", (kspace * (rng.random((10, 12, 1)) < 0.6))[None])
    command("recover maps.cfl kspace.cfl -o x.cfl")
    assert load_cfl("x").shape[:4] == (1, 10, 12, 1)
    assert_close(load_cfl("x").squeeze(), image, 1e-2)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_struct_or_text_with_an_output_s_name_is_kept(command, compressed):
    own = {"X": {"cube": GAPPY, "site": "Oslo"}, "converged": "no", "input_X": 3}
    scipy.io.savemat("in.mat", own, do_compression=compressed)
    assert "X is input_input_X" in command("complete in.mat --prior smooth -o out.mat").err
    found = scipy.io.loadmat("out.mat", simplify_cells=True)
    struct = found["input_input_X"]
    assert (struct["site"], found["input_converged"], found["input_X"]) == ("Oslo", "no", 3)
    assert np.array_equal(struct["cube"], found["X"]) and np.abs(found["X"] - CUBE).max() < 0.5


def test_a_scalar_with_an_output_s_name_is_kept(command):
    np.savez_compressed("in.npz", cube=GAPPY, rank=70, X="label")
    command("complete in.npz --prior smooth -o out.npz")
    with np.load("out.npz") as found:
        assert (found["input_rank"], found["input_X"]) == (70, "label")
        assert np.array_equal(found["cube"], found["X"])


def test_data_with_no_gap_still_give_a_summary_and_a_plan(command):
    np.save("in.npy", CUBE)
    summary = json.loads(command("complete in.npy --checkpoint day.run --json -o out.npy").out)
    assert summary["method"] and np.array_equal(np.load("out.npy"), CUBE)
    np.save("in.npy", GAPPY)
    command("complete in.npy --plan day.run -o out.npy")
    assert np.abs(np.load("out.npy") - CUBE).max() < 0.5


def test_time_is_the_fourth_axis_of_a_volume(command):
    axes = "time", "level", "member", "lat", "lon"
    values = np.arange(720.0).reshape(2, 3, 4, 5, 6)
    xr.Dataset({"v": (axes, values)}).to_netcdf("in.nc")
    command("complete in.nc -o out.nii")
    assert np.array_equal(nibabel.load("out.nii").get_fdata(), values.transpose(4, 3, 1, 0, 2))


def test_a_table_is_one_run_even_if_its_series_are_fitted_apart(command, rng):
    steps = np.arange(900)
    table = np.c_[np.sin(steps / 40), rng.normal(size=(900, 1)) + rng.normal(0, 0.1, (900, 2))]
    table[(rng.random((180, 3)) < 0.15).repeat(5, axis=0)] = np.nan
    times = pd.date_range("2020", periods=900, freq="h", name="time")
    pd.DataFrame(table, times, ["tide", "a", "b"]).to_csv("in.csv")
    summary = json.loads(command("complete in.csv -o out.npz --json").out)
    assert "results" not in summary and summary["expected_error"] > 0
    with np.load("out.npz") as saved:
        assert saved["rank"].shape == ()
