"""Dask: each chunk is filled with a margin of its neighbours, when it is computed."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._checks import Array, Shape, require_numbers
from .._unwrap import without_fill_values
from ..problem.masks import mask_layout
from ..run.result import warn
from .arrays import merged, with_nan
from .axes import Filler, Sorting

_MARGIN = 16  # entries: the patches and their search windows reach about this far
_SHORTEST_SIDE = 4 * _MARGIN
_MOST_ENTRIES = 1 << 21  # in a piece with its margins; the priors need up to 150 bytes for each
_FEWEST_ENTRIES = 1 << 16  # with fewer, too little is held out to choose well


def _sides(shape: Shape, chunk: Shape, variables: int) -> list[int]:
    """The user's chunks, grown where they are too thin to fill, and cut where they are too big."""
    sides = [min(n, max(side, _SHORTEST_SIDE)) for n, side in zip(shape, chunk, strict=True)]

    def cut_axes() -> list[int]:
        return [axis for axis, n in enumerate(shape) if sides[axis] < n]

    def entries() -> int:
        return variables * math.prod(
            min(n, s + 2 * _MARGIN) for n, s in zip(shape, sides, strict=True)
        )

    while variables * math.prod(sides) < _FEWEST_ENTRIES and cut_axes():
        axis = min(cut_axes(), key=sides.__getitem__)
        sides[axis] = min(shape[axis], 2 * sides[axis])
    while entries() > _MOST_ENTRIES and max(sides) >= 2 * _MARGIN:
        axis = sides.index(max(sides))
        sides[axis] = -(-sides[axis] // 2)
    return sides


def _even_chunks(length: int, side: int) -> tuple[int, ...]:
    return tuple(np.diff(np.linspace(0, length, -(-length // side) + 1).astype(int)).tolist())


def _gappy(chunk: Array, seen: Array | None = None, *, marks: list[Any]) -> Array:
    return with_nan(without_fill_values(chunk, marks), seen)


def _without_margins(depth: Mapping[int, int], info: Mapping[str, Any]) -> tuple[slice, ...]:
    return tuple(
        slice(depth[axis] if place else 0, -depth[axis] if place < count - 1 else None)
        for axis, (place, count) in enumerate(
            zip(info["chunk-location"], info["num-chunks"], strict=True)
        )
    )


def _fill_piece(
    piece: Array,
    *places: Array,
    axes: Sequence[int],
    depth: Mapping[int, int],
    filler: Filler,
    block_info: Any = None,
) -> Array:
    is_seen = ~np.isnan(piece).all(axis=tuple(range(piece.ndim - 1)))
    if not is_seen.all():
        warn("nothing of a variable is observed in one chunk or its margin, so that is left empty")
    filled = piece.copy()
    if is_seen.any():
        coordinates = {axis: at.ravel() for axis, at in zip(axes, places, strict=True)}
        wanted = _without_margins(depth, block_info[0])
        filled[..., is_seen] = filler(piece[..., is_seen], coordinates, wanted)
    return filled


def _restored(original: Array, gappy: Array, filled: Array) -> Array:
    filled = filled if gappy.dtype.kind == "c" else filled.real
    values = merged(original, gappy, filled)
    if isinstance(original, np.ma.MaskedArray):
        return np.ma.array(values, mask=np.isnan(filled), fill_value=original.fill_value)
    return values


def fill_lazily(
    arrays: Sequence[Any],
    marks: Sequence[list[Any]],
    mask: Any,
    coordinates: Mapping[int, Array],
    filler: Filler,
) -> list[Any]:
    """The arrays share a shape, and are filled together. `marks` are the fill values of each."""
    arrays = list(map(da.asanyarray, arrays))
    shape, sorting, gappy = arrays[0].shape, Sorting.of(coordinates), []
    if np.isnan(shape).any():
        raise ValueError("data has chunks of unknown size; call data.compute_chunk_sizes() first")
    if mask is not None:
        mask = da.asanyarray(mask)
        mask = mask.reshape(mask_layout(mask.shape, shape))
    for array, own in zip(arrays, marks, strict=True):
        require_numbers("data", array.dtype)
        seen = []
        if mask is not None:
            seen = [
                mask.rechunk(
                    [c if n > 1 else 1 for c, n in zip(array.chunks, mask.shape, strict=True)]
                )
            ]
        meta = np.empty((0,) * array.ndim, with_nan(np.zeros(1, array.dtype), None).dtype)
        gappy.append(da.map_blocks(partial(_gappy, marks=own), array, *seen, meta=meta))

    stack = da.stack(gappy, axis=-1)
    for axis, order in sorting.orders.items():
        stack = da.take(stack, order, axis)
    sides = _sides(shape, arrays[0].chunksize, len(arrays))
    stack = stack.rechunk((*map(_even_chunks, shape, sides), -1))
    depth = {axis: min(_MARGIN, *c) * (len(c) > 1) for axis, c in enumerate(stack.chunks)}
    places = []
    for axis, times in sorting.times.items():
        line = da.overlap.overlap(da.from_array(times, (stack.chunks[axis],)), depth[axis], "none")
        places.append(line[tuple(slice(None) if a == axis else None for a in range(stack.ndim))])
    pieces = da.overlap.overlap(stack, depth, "none")
    fill = partial(_fill_piece, axes=list(sorting.times), depth=depth, filler=filler)
    filled = da.map_blocks(fill, pieces, *places, meta=stack._meta, chunks=pieces.chunks)
    filled = da.overlap.trim_internal(filled, depth, "none")
    for axis, order in sorting.orders.items():
        filled = da.take(filled, np.argsort(order), axis)
    return [
        da.map_blocks(_restored, array, own, filled[..., n].rechunk(array.chunks), meta=array._meta)
        for n, (array, own) in enumerate(zip(arrays, gappy, strict=True))
    ]
