"""With no gaps a file comes back as it went in, and so it does if every value is written anew."""

import io
import pickle
import tempfile
from pathlib import Path

import av
import imagecodecs
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin

from tfgd.cli import main
from tfgd.cli.arguments import parse_arguments
from tfgd.cli.inputs import read_data
from tfgd.io.writing import Output, whole

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 46e5)}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def values(rng, dtype, *more):
    return rng.uniform(1, 120, (*more, *rng.integers(5, 40, 2))).astype(dtype)


def npy(path, rng):
    np.save(path, values(rng, pick(rng, "f4", "f8", "c8"), 2))
    return np.load


def npz(path, rng):
    np.savez_compressed(path, cube=values(rng, pick(rng, "u1", "f4"), 2), note="text", at=[1, 2])
    return lambda path: [(a.dtype.str, a) for a in map(np.load(path).get, ("cube", "note", "at"))]


def mat(path, rng):
    cube = values(rng, pick(rng, "i2", "f4", "f8", "c16"), 2)
    data = pick(rng, cube, {"unit": "K", "inner": {"cube": cube}, "n": 2.0}, {"c": [cube, "a"]})
    if isinstance(data, dict) and "c" in data:
        data["c"] = np.fromiter(data["c"], object)
    scipy.io.savemat(path, {"data": data, "note": "text"}, do_compression=pick(rng, False, True))
    how = {"variable_names": ["data", "note"], "simplify_cells": True}
    return lambda path: pickle.dumps(scipy.io.loadmat(path, **how) | {"__header__": None})


def cfl(path, rng):
    cube = values(rng, "c8", 2) * np.complex64(1j)
    path.write_bytes(cube.tobytes("F"))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, cube.shape))} 1 1 \n")
    return lambda p: (p.read_bytes(), p.with_suffix(".hdr").read_text().split()[:7])


def netcdf(path, rng):
    raw = values(rng, pick(rng, "i1", "i2", "i4", "f4", "f8"), 3)
    with netCDF4.Dataset(path, "w", format=pick(rng, "NETCDF4", "NETCDF3_CLASSIC")) as file:
        axes = [file.createDimension(name, n) for name, n in zip("tyx", raw.shape, strict=True)]
        variable = file.createVariable("v", raw.dtype, axes, zlib=True, fill_value=-1)
        variable[...], file.title, variable.units = raw, "Größe", "K"
        if raw.dtype.kind == "i":
            variable.scale_factor, variable.add_offset = np.float32(rng.normal(size=2))

    def state(path):
        with netCDF4.Dataset(path) as file:
            known = {k: v for k, v in vars(file["v"]).items() if k != "ancillary_variables"}
            return file.file_format, file.title, known, file["v"].filters(), file["v"][...].data

    return state


def geotiff(path, rng):
    bands = values(rng, pick(rng, "u1", "i2", "f4"), pick(rng, 1, 3, 4, 5))
    options = {"compress": pick(rng, "none", "lzw", "deflate"), "nodata": pick(rng, None, 0)}
    options |= pick(rng, {}, {"tiled": True, "blockxsize": 16, "blockysize": 16}, {"predictor": 2})
    shape = bands.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, dtype=bands.dtype, **PLACE, **options) as file:
        file.write(bands)
        file.scales, file.offsets = rng.uniform(0.1, 2, (2, len(bands))).tolist()
        file.descriptions, file.units = list("abcde")[: len(bands)], ["K"] * len(bands)
        file.update_tags(TIFFTAG_ARTIST="survey", AREA_OR_POINT=pick(rng, "Area", "Point"))
        file.update_tags(1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.6")
        file.build_overviews(pick(rng, [], [2]))

    def state(path):
        with rasterio.open(path) as f:
            tags = f.tags(), f.tags(1, ns="IMAGERY"), f.tags(ns="IMAGE_STRUCTURE")
            bands = f.scales, f.offsets, f.descriptions, f.units, f.colorinterp, f.overviews(1)
            return f.read(), dict(f.profile), tags, bands

    return state


def tiff(path, rng):
    planes = {"photometric": "rgb", "planarconfig": "separate"}
    stack, options = pick(
        rng,
        (values(rng, "u2", 2, 3, 2), {"imagej": True, "metadata": {"axes": "TZCYX", "unit": "um"}}),
        (values(rng, "f4", 2, 5), {"ome": True, "metadata": {"axes": "ZCYX", "PhysicalSizeX": 2}}),
        (values(rng, "u1", 3), planes),
        (values(rng, "u1", 2, 3), planes),
        (np.moveaxis(values(rng, "u2", 4), 0, -1), {"photometric": "rgb", "byteorder": ">"}),
        (values(rng, "i2", 5), {"tile": (16, 16), "bigtiff": True}),
        (values(rng, "u1"), {"colormap": rng.integers(0, 2**16, (3, 256), "u2")}),
    )
    options |= pick(rng, {}, {"compression": "lzw"}, {"compression": "zlib", "predictor": True})
    tags = [(274, "H", 1, pick(rng, 1, 6), True), (65000, "s", 0, "a maker's note", True)]
    tifffile.imwrite(path, stack, resolution=(9, 7), extratags=tags, iccprofile=PROFILE, **options)

    def state(path):
        with tifffile.TiffFile(path) as file:
            tags = [(t.name, t.value) for page in file.pages for t in page.aspage().tags]
            return file.asarray(), [t for t in tags if not t[0].endswith(("Offsets", "Counts"))]

    return state


def picture_state(path):
    with Image.open(path) as image:
        return np.array(image), image.mode, image.getpalette(), image.info


def photo_options(rng):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = int(rng.integers(1, 9)), "maker"
    return {"icc_profile": PROFILE, "dpi": (600, 300), "exif": exif}


def png(path, rng):
    colours = Image.fromarray(2 * np.moveaxis(values(rng, "u1", 4), 0, -1))
    few, deep = colours.convert("RGB").quantize(4), Image.fromarray(values(rng, "u2") * 500)
    image = pick(rng, few, deep, *map(colours.convert, ("1", "L", "LA", "RGB", "RGBA")))
    (notes := PngImagePlugin.PngInfo()).add_text("Title", "survey")
    image.save(path, pnginfo=notes, **photo_options(rng))
    return picture_state


def deep_png(path, rng):
    samples = np.ascontiguousarray(values(rng, "u2", pick(rng, 2, 3, 4)).T) * 500
    path.write_bytes(imagecodecs.png_encode(samples))
    return lambda path: imagecodecs.png_decode(path.read_bytes())


def jpeg(path, rng):
    image = Image.fromarray(np.moveaxis(values(rng, "u1", 3), 0, -1))
    image.convert(pick(rng, "L", "RGB")).save(path, comment="survey", **photo_options(rng))
    return picture_state


def gif(path, rng):
    first, *rest = (Image.fromarray(f.T).quantize(9) for f in values(rng, "u1", 3, 3))
    tags = pick(rng, {}, {"loop": 2, "comment": "survey"})
    first.save(path, save_all=True, append_images=rest, duration=[30, 80, 50], **tags)

    def state(path):
        with Image.open(path) as image:
            tags = [image.info.get(key) for key in ("loop", "comment")]
            frames = (image.seek(k) or image.convert("RGB") for k in range(image.n_frames))
            return tags, [(np.array(frame), frame.info["duration"]) for frame in frames]

    return state


def mp4(path, rng):
    with av.open(str(path), "w") as file:
        stream, sound = file.add_stream("h264", 30), file.add_stream("aac", 8000)
        codec, file.metadata["title"] = stream.codec_context, "survey"
        codec.width, codec.height = 32, 16
        codec.pix_fmt = pick(rng, "yuv420p", "yuv420p10le", "yuv444p")
        codec.color_trc, codec.color_primaries, codec.colorspace = pick(rng, (18, 9, 9), (1, 1, 1))
        for colour in rng.integers(60, 200, (4, 3), "u1"):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.tile(colour, (16, 32, 1)))))
        noise = av.AudioFrame.from_ndarray(rng.random((2, 1024), "f4"), "fltp")
        noise.sample_rate = 8000
        file.mux([*stream.encode(), *sound.encode(noise), *sound.encode()])

    def state(path):
        with av.open(io.BytesIO(path.read_bytes())) as file:
            frames, c = list(file.decode(video=0)), file.streams.video[0].codec_context
            lumas = [f.reformat(format="yuv444p").to_ndarray() for f in frames]
            tags = c.pix_fmt, c.color_trc, c.color_primaries, c.colorspace, file.metadata["title"]
            return np.array(lumas), tags, len(file.streams.audio), [f.time for f in frames]

    return state


def nifti(path, rng):
    kind, affine = pick(rng, nibabel.Nifti1Image, nibabel.Nifti2Image), np.diag([2, -3, 4, 1.0])
    volume = kind(values(rng, pick(rng, "u1", "i2", "f4"), *pick(rng, [2], [2, 3])), affine)
    if volume.get_data_dtype().kind != "f":
        volume.header.set_slope_inter(*pick(rng, (1, 0), (0.37, -5)))
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"survey"))
    nibabel.save(volume, path)
    return lambda path: nibabel.openers.Opener(path).read()


def table(path, rng):
    delimiter, mark = pick(rng, (",", "."), (";", ","), ("\t", "."), ("  ", "."))
    unit, ending = pick(rng, "", "%", "mm"), pick(rng, "\n", "\r\n")
    rows = [["day", "a", "b"]] + [
        [f"2024-03-{k + 1:02}", *(f"{v:.2f}{unit}".replace(".", mark) for v in row)]
        for k, row in enumerate(rng.uniform(10, 99, (rng.integers(3, 20), 2)))
    ]
    text = "# Größe" + ending + "".join(delimiter.join(row) + ending for row in rows)
    path.write_bytes(text.encode(pick(rng, "utf-8", "utf-8-sig", "utf-16", "cp1252")))
    return Path.read_bytes


def folder(path, rng):
    path.mkdir()
    write, suffix = pick(rng, (geotiff, "tif"), (png, "png"))
    seed = rng.integers(100)
    states = [write(path / f"f{k}.{suffix}", np.random.default_rng(seed)) for k in (9, 10)]
    return lambda path: [(file.name, states[0](file)) for file in sorted(path.iterdir())]


FORMATS = {
    **{"a.npy": npy, "a.npz": npz, "a.mat": mat, "a.cfl": cfl, "a.nc": netcdf, "a.csv": table},
    **{"map.tif": geotiff, "a.tif": tiff, "a.png": png, "deep.png": deep_png, "a.jpg": jpeg},
    **{"a.gif": gif, "a.mp4": mp4, "a.nii": nifti, "a.nii.gz": nifti, "frames": folder},
}
LOSSY = {"a.jpg": 16, "a.mp4": 3}  # the largest change of a value


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_a_file_with_no_gaps_comes_back_as_it_was(name, seed):
    with tempfile.TemporaryDirectory() as scratch:
        source, same, anew = (Path(scratch, f"{k}{name}") for k in range(3))
        state = FORMATS[name](source, np.random.default_rng(seed))
        line = ["complete", str(source), "-o", str(same)]
        assert main(line) == 0
        np.testing.assert_equal(state(same), state(source))
        if name == "a.nc":
            assert same.read_bytes() == source.read_bytes()

        (data,) = read_data(parse_arguments(line))
        Output(anew, [data]).write([whole(data.values * 1.0)])
        found, expected = state(anew), state(source)
        if name in LOSSY:
            assert np.abs(found[0].astype(int) - expected[0]).max() <= LOSSY[name]
            found, expected = found[1:], expected[1:]
        np.testing.assert_equal(found, expected)
