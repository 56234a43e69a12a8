"""Reading MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5."""

import io
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from tfgd.io.extras import import_extra
from tfgd.io.limits import require_plausible, require_room
from tfgd.io.matlab_tags import Entry, file_of, is_tagged, numeric_entries, require_sound_version_4
from tfgd.io.variable import Variable, require_numbers, require_sound_indices

_HDF5_OFFSET = 512
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DTYPES = {
    "double": "float64",
    "single": "float32",
    "sparse": "float64",
    "logical": "bool",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}


def mat_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as stream:
        start = stream.read(_HDF5_OFFSET + len(_HDF5_SIGNATURE))
    if start[_HDF5_OFFSET:] == _HDF5_SIGNATURE or start.startswith(b"MATLAB 7.3"):
        return _hdf5_variables(path)
    if start.startswith((b"# Created by Octave", b"Octave-1", _HDF5_SIGNATURE)):
        raise ValueError("it is not in a MATLAB format; in Octave, write it with save -v7")
    if is_tagged(path):
        entries = list(numeric_entries(path))
    else:
        require_sound_version_4(path)
        entries = [
            Entry(*found, found[2] == "sparse", 0, 0) for found in scipy.io.whosmat(str(path))
        ]
    return {
        entry.name: Variable(entry.shape, partial(_load_classic, path, entry))
        for entry in entries
        if entry.kind in _DTYPES and entry.name and not entry.name.startswith("__")
    }


def _load_classic(path: Path, entry: Entry) -> Any:
    name, dtype = entry.name, np.dtype(_DTYPES[entry.kind])
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    count = entry.shape[1] if entry.is_sparse else math.prod(entry.shape)
    require_plausible(path, count)
    require_room(path, count * dtype.itemsize + entry.end - entry.start)
    source: Any = io.BytesIO(file_of(path, entry)) if entry.end else str(path)
    # Not mat_dtype=True, which drops imaginary parts.
    array = scipy.io.loadmat(source, variable_names=[name], spmatrix=False)[name]
    if isinstance(array, str):  # how SciPy reports a variable that it could not read
        raise ValueError(array)
    require_numbers(array.dtype)
    require_sound_indices(array)
    return array if array.dtype.kind == "c" else array.astype(dtype, copy=False)


def _open_hdf5(path: Path) -> Any:
    return import_extra("h5py", "io", "a MATLAB 7.3 file").File(path, "r")


def _class_of(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    variables = {}
    with _open_hdf5(path) as file:
        for name in file:
            if hasattr(file.get(name, getlink=True), "path"):  # a link, perhaps to another file
                continue
            node = file[name]
            if _class_of(node) not in _DTYPES or node.attrs.get("MATLAB_empty"):
                continue
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
                variables[name] = Variable(shape, partial(_load_hdf5_sparse, path, name, shape))
            elif hasattr(node, "shape"):
                variables[name] = Variable(node.shape[::-1], partial(_load_hdf5, path, name))
    return variables


def _read_dataset(path: Path, dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} refers to other files, which are never opened")
    is_complex = dataset.dtype.names == ("real", "imag")
    require_numbers(dataset.dtype["real"] if is_complex else dataset.dtype)
    require_plausible(path, math.prod(dataset.shape) * dataset.dtype.itemsize)
    array = dataset[...]
    return array["real"] + 1j * array["imag"] if is_complex else array


def _load_hdf5(path: Path, name: str) -> Any:
    with _open_hdf5(path) as file:
        # HDF5 is row-major, so MATLAB's axes are stored in reverse.
        array = _read_dataset(path, file[name]).T
        return array.astype(bool) if _class_of(file[name]) == "logical" else array


def _load_hdf5_sparse(path: Path, name: str, shape: tuple[int, int]) -> Any:
    with _open_hdf5(path) as file:
        if "data" not in file[name]:
            return scipy.sparse.csc_array(shape)
        values, rows, starts = (_read_dataset(path, file[name][k]) for k in ("data", "ir", "jc"))
    return scipy.sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
