"""Reading and writing TIFF images and stacks, with the pages on the tensor's last axis."""

import math
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfgd.io.extras import import_extra
from tfgd.io.geotiff import read_geotiff
from tfgd.io.limits import require_plausible, require_stored
from tfgd.io.variable import Picture, require_numbers, split_channels

# The pixel scale, tie points, transformation, keys, GDAL's nodata, and rational polynomials.
_GEO_TAGS = 33550, 33922, 34264, 34735, 42113, 50844


def tifffile() -> Any:
    return import_extra("tifffile", "io", "a TIFF image")


def _require_whole(file: Any, *, may_be_sparse: bool = False) -> None:
    """tifffile returns what is left of a truncated stack, and zeros for absent strips."""
    handle, layout = file.filehandle, file.tiff
    for page in file.pages:
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
            require_stored(offset + count, handle.size)
        is_sparse = may_be_sparse and not all(page.databytecounts)  # GDAL omits empty tiles
        if page.compression == tifffile().COMPRESSION.NONE and not is_sparse:
            require_stored(page.size * page.bitspersample // 8, sum(page.databytecounts))
    handle.seek(file.pages.next_page_offset)
    next_page = handle.read(layout.offsetsize)
    if len(next_page) < layout.offsetsize or struct.unpack(layout.offsetformat, next_page)[0]:
        raise ValueError("it is truncated or damaged: some of its pages are absent")


def _chosen_series(file: Any, name: str | None) -> list[Any]:
    """A stack that was written a page at a time has one series for each page."""
    series = [part for part in file.series if not part.keyframe.is_reduced]
    names = [part.name or str(place) for place, part in enumerate(series)]
    listed = ", ".join(f"{n} {part.shape}" for n, part in zip(names, series, strict=True))
    if name in names:
        return [series[names.index(name)]]
    if name is not None and name.isdecimal() and int(name) < len(series):
        return [series[int(name)]]
    if name is not None:
        raise ValueError(f"--var is {name!r}, but it holds {listed}")
    if len(series) > 1 and (file.is_ome or any(len(part.pages) > 1 for part in series)):
        raise ValueError(f"it holds several images: {listed}; pick one with --var")
    return series


def _read_pages(path: Path, file: Any, series: list[Any]) -> NDArray[Any]:
    """All the images, as `(pages, height, width, samples)`."""
    first = series[0].keyframe
    if any(part.keyframe.shape != first.shape or part.dtype != first.dtype for part in series):
        raise ValueError("its pages differ in size or type; expected a stack of like pages")
    require_numbers(first.dtype)
    require_plausible(path, sum(math.prod(part.shape) for part in series) * first.dtype.itemsize)
    pages = np.concatenate([part.asarray().reshape(-1, *first.shaped) for part in series])
    claimed = sum(math.prod(part.get("shape", ())) for part in file.shaped_metadata or ())
    if claimed > sum(part.size for part in file.series) or (
        file.is_imagej and file.imagej_metadata.get("images", 1) > len(pages)
    ):
        raise ValueError("it is truncated or damaged: some of its pages are absent")
    planes, _, height, width, samples = first.shaped
    return np.moveaxis(pages, 1, -1).reshape(-1, height, width, planes * samples)


def _is_for_gdal(path: Path, file: Any) -> bool:
    """One raster, with a place on the map, a nodata value or a mask band."""
    images = [page for page in file.pages if not page.is_reduced and not page.is_mask]
    has_tags = bool(images) and any(tag in images[0].tags for tag in _GEO_TAGS)
    if len(images) == 1 and images[0].photometric.name != "PALETTE":
        return has_tags or any(page.is_mask for page in file.pages) or Path(f"{path}.msk").exists()
    if has_tags:
        warnings.warn(
            f"{path} has a palette or several pages, so it is read as a plain TIFF: its nodata "
            "marks no gap, and an output has no place on the map",
            stacklevel=2,
        )
    return False


def _grey_stack(pages: NDArray[Any], file: Any, series: Any) -> Picture:
    outer = [
        n for n, axis in zip(series.shape, series.axes, strict=True) if axis not in "YXS" and n > 1
    ]
    lengths = outer if len(outer) > 1 else [len(pages)] * (len(pages) > 1)
    pixels = np.moveaxis(pages[..., 0], 0, -1).reshape(*pages.shape[1:3], *lengths)
    is_negative = series.keyframe.photometric.name == "MINISWHITE"
    if pixels.dtype == bool and is_negative:
        # tifffile gives this tag to any boolean array, and does not invert it.
        is_negative = not (file.is_shaped or file.pages.first.software.startswith("tifffile"))
        how = "as it is shown: its 0 bits are white" if is_negative else "as stored: 1 is white"
        warnings.warn(
            f"{file.filename} is bilevel and tagged white-is-zero, and was read {how}. In a mask "
            "white is observed, and --invert-mask swaps that",
            stacklevel=2,
        )
    return Picture(pixels, is_negative=is_negative)


def read_tiff(path: Path, name: str | None = None) -> Picture:
    with tifffile().TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it is truncated or damaged: it has no pages")
        if name is None and _is_for_gdal(path, file):
            _require_whole(file, may_be_sparse=True)
            return read_geotiff(path)
        _require_whole(file)
        series = _chosen_series(file, name)
        pages, first = _read_pages(path, file, series), series[0].keyframe
        kind, has_alpha = first.photometric.name, any(first.extrasamples)
        count, _, _, samples = pages.shape
        # In an ImageJ file a palette is only a way to show the values.
        if kind == "PALETTE" and not file.is_imagej and count == 1:
            colours = first.colormap.T
            colours = colours >> 8 if colours.max() > 255 else colours
            return Picture(colours.astype(np.uint8)[pages[0, ..., 0].astype(int)], colour=True)
        if samples == 1:
            return _grey_stack(pages, file, series[0])
    is_colour = kind in ("RGB", "YCBCR") and samples == 3 + has_alpha
    if count > 1:
        return Picture(np.moveaxis(pages, 0, -1), colour=is_colour and not has_alpha)
    return (
        split_channels(pages[0]) if is_colour or (samples == 2 and has_alpha) else Picture(pages[0])
    )


def write_tiff(path: Path, picture: Picture) -> None:
    samples = picture.with_alpha()
    if picture.colour or picture.alpha is not None:
        tifffile().imwrite(
            path,
            np.moveaxis(samples, -1, 0) if samples.ndim == 4 else samples,
            photometric="rgb" if picture.colour else "minisblack",
            planarconfig="contig",
            extrasamples=None if picture.alpha is None else ["unassalpha"],
        )
    else:
        pages = np.moveaxis(samples, (0, 1), (-2, -1))
        tifffile().imwrite(
            path, pages, photometric="miniswhite" if picture.is_negative else "minisblack"
        )
