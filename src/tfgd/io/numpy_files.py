"""Reading .npy and .npz files."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse
from numpy.lib import format as npy
from numpy.typing import NDArray

from tfgd.io.limits import require_plausible, require_room, require_stored
from tfgd.io.variable import UNNAMED, Variable, require_numbers

_SPARSE_MEMBERS = {"format", "shape", "data"}


def _read_header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("it does not start as a NumPy array does")
    stream.seek(0)
    major, _ = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    if not dtype.hasobject:
        require_stored(math.prod(shape) * dtype.itemsize, size - stream.tell())
    return shape, dtype


def npy_variables(path: Path, *, mapped: bool) -> dict[str, Variable]:
    with path.open("rb") as stream:
        shape, dtype = _read_header(stream, path.stat().st_size)
    require_numbers(dtype)
    if not mapped:
        require_room(path, math.prod(shape) * dtype.itemsize)
    load = partial(np.load, path, mmap_mode="r" if mapped else None, allow_pickle=False)
    return {UNNAMED: Variable(shape, load)}


def _load_member(path: Path, member: zipfile.ZipInfo, dtype: np.dtype[Any]) -> NDArray[Any]:
    require_numbers(dtype)
    require_plausible(path, member.file_size)
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def npz_variables(path: Path) -> dict[str, Variable]:
    variables, total = {}, 0
    if not zipfile.is_zipfile(path):
        raise ValueError("it is truncated, or is not a .npz archive")
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                shape, dtype = _read_header(stream, member.file_size)
            name = member.filename.removesuffix(".npy")
            variables[name] = Variable(shape, partial(_load_member, path, member, dtype))
            total += member.file_size
    if variables.keys() >= _SPARSE_MEMBERS and variables.keys() & {"indices", "row", "coords"}:
        return {UNNAMED: _sparse_variable(path, variables, total)}
    return variables


def _sparse_variable(path: Path, members: dict[str, Variable], nbytes: int) -> Variable:
    require_plausible(path, nbytes)
    shape = tuple(members["shape"].load().tolist())

    def from_coordinates() -> Any:
        """SciPy 1.15's `load_npz` does not know this layout."""
        coordinates = tuple(members["coords"].load())
        return scipy.sparse.coo_array((members["data"].load(), coordinates), shape=shape)

    if "coords" in members:
        return Variable(shape, from_coordinates)
    if len(shape) > 2:
        raise ValueError(
            f"it holds indices for 2 of its {len(shape)} axes, as SciPy 1.15's save_npz leaves "
            "them; expected all, so save it again with a newer SciPy"
        )
    return Variable(shape, partial(scipy.sparse.load_npz, path))
