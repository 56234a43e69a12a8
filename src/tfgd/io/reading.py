"""Opening a file of any format, and picking one array from it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tfgd.io.matlab import mat_variables
from tfgd.io.numpy_files import npy_variables, npz_variables
from tfgd.io.photos import read_photo
from tfgd.io.tiff import read_tiff
from tfgd.io.variable import UNNAMED, Picture, Variable, require_numbers, require_sound_indices

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
PHOTO_SUFFIXES = (".png", ".jpg", ".jpeg")
TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = PHOTO_SUFFIXES + TIFF_SUFFIXES
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")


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


def read_picture(path: Path) -> Picture:
    with reading(path):
        return read_tiff(path) if path.suffix.lower() in TIFF_SUFFIXES else read_photo(path)


def list_variables(path: Path, *, mapped: bool = False) -> dict[str, Variable]:
    """The arrays of a .npy, .npz or .mat file. With `mapped`, a .npy array stays on disk."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".npy":
            return npy_variables(path, mapped=mapped)
        return npz_variables(path) if suffix == ".npz" else mat_variables(path)


def _describe(variables: dict[str, Variable]) -> str:
    return ", ".join(f"{name or 'one array'} {v.shape}" for name, v in variables.items())


def read_array(
    path: Path,
    name: str | None,
    *,
    flag: str,
    role: str,
    fits: Callable[[str, tuple[int, ...]], bool],
    usual_name: str | None = None,
    mapped: bool = False,
    may_be_complex: bool = False,
) -> tuple[str, Any]:
    """The name and values of the array `name`, or else `usual_name`, or else the one that fits."""
    variables = list_variables(path, mapped=mapped)
    contents = _describe(variables) or "no numeric array"
    if name is not None:
        if name not in variables:
            raise ValueError(f"{flag} is {name!r}, but {path} holds {contents}")
    elif UNNAMED in variables or usual_name in variables:
        name = UNNAMED if UNNAMED in variables else str(usual_name)
    else:
        candidates = {key: v for key, v in variables.items() if fits(key, v.shape)}
        if not candidates:
            raise ValueError(f"{path} holds {contents}; expected {role}")
        if len(candidates) > 1:
            raise ValueError(
                f"{path} holds several candidates: {_describe(candidates)}; pick one with {flag}"
            )
        (name,) = candidates
    with reading(path):
        array = variables[name].load()
        require_numbers(array.dtype, may_be_complex=may_be_complex)
        require_sound_indices(array)
    return name, array
