"""Opening a file of any format, and picking one array from it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tfgd.io.matlab import mat_variables
from tfgd.io.netcdf import NETCDF_SUFFIXES, netcdf_variables
from tfgd.io.numpy_files import npy_variables, npz_variables
from tfgd.io.photos import read_photo
from tfgd.io.tiff import read_tiff
from tfgd.io.variable import UNNAMED, Picture, Variable, require_numbers, require_sound_indices
from tfgd.io.video import VIDEO_SUFFIXES, read_frames, read_video

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
PHOTO_SUFFIXES = (".png", ".jpg", ".jpeg")
TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = PHOTO_SUFFIXES + TIFF_SUFFIXES
NAMED_SUFFIXES = ARRAY_SUFFIXES + NETCDF_SUFFIXES
PICTURE_SUFFIXES = IMAGE_SUFFIXES + VIDEO_SUFFIXES


def require_suffix(path: Path, role: str, suffixes: tuple[str, ...]) -> str:
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"{role} is {path}; expected a name that ends in {', '.join(suffixes)}")
    return suffix


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one ValueError that names the file."""
    try:
        if not path.is_file():
            raise ValueError("it is not a file" if path.exists() else "there is no such file")
        if path.stat().st_size == 0:
            raise ValueError("it is empty")
        yield
    except (ImportError, MemoryError):
        raise
    except (ValueError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: {reason}") from error
    except Exception as error:
        raise ValueError(f"cannot read {path}: it is damaged ({error})") from error


def read_picture(path: Path, name: str | None = None) -> Picture:
    """An image, a video or a folder of frames. `name` picks one of a TIFF's images."""
    suffix = path.suffix.lower()
    if name is not None and (path.is_dir() or suffix not in TIFF_SUFFIXES):
        raise ValueError(f"--var is {name!r}, but {path} is an image")
    if path.is_dir():
        return read_frames(path, IMAGE_SUFFIXES, read_picture)
    with reading(path):
        if suffix in TIFF_SUFFIXES:
            return read_tiff(path, name)
        return read_video(path) if suffix in VIDEO_SUFFIXES else read_photo(path)


def list_variables(path: Path, *, mapped: bool = False) -> dict[str, Variable]:
    """The arrays of a .npy, .npz, .mat or netCDF file. A `mapped` .npy array stays on disk."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".npy":
            return npy_variables(path, mapped=mapped)
        if suffix in NETCDF_SUFFIXES:
            return netcdf_variables(path)
        return npz_variables(path) if suffix == ".npz" else mat_variables(path)


def _describe(variables: dict[str, Variable]) -> str:
    return ", ".join(f"{name or 'one array'} {v.shape}" for name, v in variables.items())


def choose_variable(
    path: Path,
    variables: dict[str, Variable],
    name: str | None,
    *,
    flag: str,
    role: str,
    fits: Sequence[Callable[[str, tuple[int, ...]], bool]],
    usual_name: str | None = None,
) -> str:
    """`name`, or else `usual_name`, or else the one that passes the first test that any passes."""
    contents = _describe(variables) or "no numeric array"
    if name is not None:
        if name not in variables:
            raise ValueError(f"{flag} is {name!r}, but {path} holds {contents}")
        return name
    if UNNAMED in variables or usual_name in variables:
        return UNNAMED if UNNAMED in variables else str(usual_name)
    for test in fits:
        found = {
            key: v for key, v in variables.items() if not v.is_auxiliary and test(key, v.shape)
        }
        if len(found) > 1:
            raise ValueError(
                f"{path} holds several candidates: {_describe(found)}; pick one with {flag}"
            )
        if found:
            return next(iter(found))
    raise ValueError(f"{path} holds {contents}; expected {role}")


def load_variable(path: Path, variable: Variable) -> Any:
    with reading(path):
        array = variable.load()
        require_numbers(array.dtype)
        require_sound_indices(array)
    return array


def read_array(
    path: Path, name: str | None, *, mapped: bool = False, **how: Any
) -> tuple[str, Any]:
    """The name and values of the array that `choose_variable` picks."""
    variables = list_variables(path, mapped=mapped)
    name = choose_variable(path, variables, name, **how)
    return name, load_variable(path, variables[name])
