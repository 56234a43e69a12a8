"""The file of a result or a checkpoint: an .npz archive with no pickles."""

import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Shape
from ..host.atomic import StrPath, atomic_path
from ..host.memory import require_memory
from ..tubes.tubing import Tubing
from .plan import Plan
from .ragged import unpacked

FORMAT_VERSION = 4
_SUMMARY = (
    "shape",
    "method",
    "prior",
    "converged",
    "stop_reason",
    "message",
    "n_iter",
    "n_passes",
    "noise_level",
    "holdout_error",
    "axis",
)
_OPTIONAL = {
    "expected_error": "expected_error",
    "outliers": "outliers",
    "true_errors": "true_errors",
    "noise_map": "_noise_map",
    "bounds": "_bounds",
}  # arrays, and their fields
_STATE_PREFIX = "state_"


def _fit_arrays(fit: tuple[Array, Array] | Array) -> dict[str, Array]:
    if not isinstance(fit, tuple):
        return {"fit": fit}
    left, right = fit
    return {"left": left} if right is left else {"left": left, "right": right}


def write(path: StrPath, fields: Mapping[str, Any], state: Mapping[str, Any] | None = None) -> None:
    """`fields` are a Result's; `state` is what else a solver needs to go on."""
    arrays = {
        "format_version": FORMAT_VERSION,
        "summary": json.dumps({name: fields[name] for name in _SUMMARY}),
        **{name: fields[name] for name in ("slice_ranks", "history", "transform")},
        **(fields["_packed"].arrays() if fields["_packed"] else _fit_arrays(fields["_fit"])),
        **{_STATE_PREFIX + name: value for name, value in (state or {}).items()},
    }
    arrays |= {name: fields[key] for name, key in _OPTIONAL.items() if fields[key] is not None}
    arrays["scores"] = json.dumps(fields["scores"])
    if fields["plan"] is not None:
        arrays["plan"] = fields["plan"]._to_json()
    if fields["_kept"] is not None:
        arrays["kept_positions"], arrays["kept_values"] = fields["_kept"]
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{member.filename} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        claimed = math.prod(shape) * dtype.itemsize
        if claimed > member.file_size:
            raise ValueError(
                f"{member.filename} claims {claimed:,} bytes but holds {member.file_size:,}"
            )
        require_memory(claimed, member.filename, "load the result on a larger machine")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _checked_fit(
    arrays: dict[str, Array], shape: Shape, tubing: Tubing
) -> tuple[Array, Array] | Array:
    if "fit" in arrays:
        if arrays["fit"].shape != shape:
            raise ValueError(f"its fit has shape {arrays['fit'].shape}, for a tensor of {shape}")
        return arrays["fit"]
    n1, n2, _ = tubing.folded_shape(shape)
    factors = arrays["left"], arrays.get("right", arrays["left"])
    found = [tuple(factor.shape[axis] for axis in tubing.order) for factor in factors]
    if found != [(n, found[0][1], *tubing.lengths) for n in (n1, n2)]:
        raise ValueError(f"its factors have shapes {found}, for a tensor of {shape}")
    return factors


def _fields(arrays: dict[str, Array]) -> dict[str, Any]:
    version = arrays["format_version"].item()
    _checks.integer("its format version", version, 1, FORMAT_VERSION)
    summary = json.loads(arrays["summary"].item())
    if version == 1:  # it did not record the prior, and only held-out entries could change that
        summary["prior"] = "low_rank" if summary["holdout_error"] is None else None
    fields = {name: summary[name] for name in _SUMMARY}
    fields["shape"] = tuple(fields["shape"])
    shape = _checks.tensor_shape(_checks.padded(fields["shape"]))
    transform = arrays["transform"]
    transform = transform if transform.ndim else transform.item()
    tubing = Tubing.of(shape, transform, fields["axis"])
    fields["transform"], fields["axis"] = tubing.transform, tubing.axis
    if "packed" in arrays:
        fields |= unpacked(arrays, shape, tubing)
    else:
        fields["_fit"] = _checked_fit(arrays, shape, tubing)
        fields["slice_ranks"] = arrays["slice_ranks"]
    fields["history"] = arrays["history"].view(np.recarray)
    fields |= {key: arrays.get(name) for name, key in _OPTIONAL.items()}
    if "scores" in arrays:
        fields["scores"] = dict(json.loads(arrays["scores"].item()))
    if "plan" in arrays:
        fields["plan"] = Plan._from_json(arrays["plan"].item())
    if "kept_positions" in arrays:
        fields["_kept"] = arrays["kept_positions"], arrays["kept_values"]
    return fields


def read(path: StrPath) -> tuple[dict[str, Any], dict[str, Array]]:
    """The two arguments of `write`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = {
                    member.filename.removesuffix(".npy"): _read_member(archive, member)
                    for member in archive.infolist()
                }
            fields = _fields(arrays)
        except MemoryError:
            raise
        except Exception as error:  # zipfile and its codecs raise many kinds
            raise ValueError(
                f"{path} is not a saved result, is damaged, or is from a newer tfgd: {error}"
            ) from error
    names = [name for name in arrays if name.startswith(_STATE_PREFIX)]
    return fields, {name.removeprefix(_STATE_PREFIX): arrays[name] for name in names}
