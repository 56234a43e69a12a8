"""GeoTIFF through rasterio, with the bands on the last axis and the values as stored."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tfgd._checks import Array
from tfgd.containers.arrays import quantised
from tfgd.io.extras import import_extra
from tfgd.io.limits import require_plausible
from tfgd.io.variable import Picture, beside

_LOSSLESS = (None, "lzw", "deflate", "packbits", "zstd", "lzma")


@contextmanager
def _opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "io", "a GeoTIFF")
    # A file beside the output would miss its atomic replacement.
    settings = {"GDAL_PAM_ENABLED": mode == "r", "GDAL_TIFF_INTERNAL_MASK": True}
    with warnings.catch_warnings(), rasterio.Env(**settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
        with rasterio.open(path.resolve(), mode, **profile | {"driver": "GTiff"}) as raster:
            yield raster


def _is_alpha(raster: Any, bands: Array) -> Array:
    """GDAL tags any fourth band of bytes so. Beside a nodata value, one with shades is data."""
    is_alpha = np.array([kind.name == "alpha" for kind in raster.colorinterp])
    if raster.nodata is not None:
        for band in np.flatnonzero(is_alpha):
            is_alpha[band] = len(np.unique(bands[band])) <= 2
    return is_alpha


def read_geotiff(path: Path) -> Picture:
    with _opened(path) as raster:
        size = raster.count * raster.height * raster.width
        require_plausible(path, size * np.dtype(raster.dtypes[0]).itemsize)
        bands = raster.read()
        is_data = ~_is_alpha(raster, bands)
        observed = (raster.read_masks()[is_data] > 0) & (bands[~is_data] > 0).all(axis=0)
        if raster.nodata is not None:  # GDAL ignores it when there is a mask band too
            with np.errstate(over="ignore"):
                observed &= bands[is_data] != raster.nodata
        names = [kind.name for kind in raster.colorinterp]
    pixels, observed = (
        each[0] if len(each) == 1 else np.moveaxis(each, 0, -1)
        for each in (bands[is_data], observed)
    )
    return Picture(
        pixels,
        colour=names[:3] == ["red", "green", "blue"] and is_data.sum() == 3,
        observed=observed,
        own_suffixes=(".tif", ".tiff"),
        rewrite=partial(_rewrite, path),
    )


def _copy_metadata(source: Any, target: Any) -> None:
    for name in "colorinterp", "descriptions", "scales", "offsets", "units":
        setattr(target, name, getattr(source, name))
    for band in 0, *source.indexes:
        tags = source.tags(band).items()
        target.update_tags(band, **{k: v for k, v in tags if not k.startswith("STATISTICS_")})
    if source.gcps[0]:
        target.gcps = source.gcps
    if source.rpcs:
        target.rpcs = source.rpcs


def _rewrite(original: Path, path: Path, tensor: Array, replaced: Array) -> None:
    values, replaced = (np.moveaxis(np.atleast_3d(each), -1, 0) for each in (tensor, replaced))
    is_empty = np.isnan(values)
    with _opened(original) as source:
        bands, profile = source.read(), dict(source.profile)
        is_alpha = _is_alpha(source, bands)
        if profile.get("compress") not in _LOSSLESS:
            profile |= {"compress": "deflate", "photometric": None}
        values = quantised(np.nan_to_num(values), bands.dtype)
        if source.nodata is not None:
            values = np.where(
                is_empty, np.array(source.nodata, bands.dtype), beside(values, source.nodata)
            )
        bands[~is_alpha] = np.where(replaced, values, bands[~is_alpha])
        if is_alpha.any():
            opaque = np.iinfo(bands.dtype).max if bands.dtype.kind in "iu" else 255
            bands[is_alpha] = np.where(
                (bands[is_alpha] == 0) & ~is_empty.any(0), opaque, bands[is_alpha]
            )
        profile = {key: value for key, value in profile.items() if value is not None}
        with _opened(path, "w", **profile) as target:
            _copy_metadata(source, target)
            target.write(bands)
            if is_empty.any() and source.nodata is None and not is_alpha.any():
                target.write_mask(~is_empty.any(axis=0))
