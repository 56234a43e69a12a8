"""Reading and writing TIFF images and stacks, with the pages on the tensor's last axis."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfgd.io.extras import import_extra
from tfgd.io.limits import require_plausible, require_stored
from tfgd.io.variable import Picture, require_numbers, split_channels


def tifffile() -> Any:
    return import_extra("tifffile", "io", "a TIFF image")


def _require_whole(file: Any) -> None:
    """tifffile returns what is left of a truncated stack, and zeros for absent strips."""
    handle, layout = file.filehandle, file.tiff
    for page in file.pages:
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
            require_stored(offset + count, handle.size)
        if page.compression == tifffile().COMPRESSION.NONE:
            require_stored(page.size * page.bitspersample // 8, sum(page.databytecounts))
    handle.seek(file.pages.next_page_offset)
    next_page = handle.read(layout.offsetsize)
    if len(next_page) < layout.offsetsize or struct.unpack(layout.offsetformat, next_page)[0]:
        raise ValueError("it is truncated or damaged: some of its pages are absent")


def _read_pages(path: Path, file: Any) -> NDArray[Any]:
    """All the images, as `(pages, height, width, samples)`."""
    first = file.pages.first
    # A stack that was written a page at a time has one series for each page.
    series = [part for part in file.series if not part.keyframe.is_reduced]
    if any(part.keyframe.shape != first.shape or part.dtype != first.dtype for part in series):
        raise ValueError("its pages differ in size or type; expected a stack of like pages")
    require_numbers(first.dtype, may_be_complex=False)
    require_plausible(path, sum(math.prod(part.shape) for part in series) * first.dtype.itemsize)
    for part in series:
        if sum(length > 1 for length in part.shape) > 3 and "S" not in part.axes:
            raise ValueError(f"it has the axes {part.axes}, {part.shape}; expected at most three")
    pages = np.concatenate([part.asarray().reshape(-1, *first.shaped) for part in series])
    claimed = sum(math.prod(part.get("shape", ())) for part in file.shaped_metadata or ())
    if claimed > sum(part.size for part in file.series) or (
        file.is_imagej and file.imagej_metadata.get("images", 1) > len(pages)
    ):
        raise ValueError("it is truncated or damaged: some of its pages are absent")
    planes, _, height, width, samples = first.shaped
    return np.moveaxis(pages, 1, -1).reshape(-1, height, width, planes * samples)


def read_tiff(path: Path) -> Picture:
    with tifffile().TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it is truncated or damaged: it has no pages")
        _require_whole(file)
        pages, first = _read_pages(path, file), file.pages.first
        kind = first.photometric.name
        # In an ImageJ file a palette is only a way to show the values.
        if kind == "PALETTE" and not file.is_imagej and len(pages) == 1:
            colours = first.colormap.T
            colours = colours >> 8 if colours.max() > 255 else colours
            return Picture(colours.astype(np.uint8)[pages[0, ..., 0].astype(int)], colour=True)
        has_alpha = any(first.extrasamples)
    count, _, _, samples = pages.shape
    if samples == 1:
        return Picture(pages[0, ..., 0] if count == 1 else np.moveaxis(pages[..., 0], 0, -1))
    if count > 1:
        raise ValueError(
            f"it has {count} pages of {samples} channels, which is four axes; "
            "expected one colour image or a stack of grey ones"
        )
    if (kind in ("RGB", "YCBCR") and samples == 3 + has_alpha) or (samples == 2 and has_alpha):
        return split_channels(pages[0])
    return Picture(pages[0])


def write_tiff(path: Path, picture: Picture) -> None:
    samples = picture.with_alpha()
    if picture.colour or picture.alpha is not None:
        tifffile().imwrite(
            path,
            samples,
            photometric="rgb" if picture.colour else "minisblack",
            planarconfig="contig",
            extrasamples=None if picture.alpha is None else ["unassalpha"],
        )
    else:
        pages = np.moveaxis(samples, -1, 0) if samples.ndim == 3 else samples
        tifffile().imwrite(path, pages, photometric="minisblack")
