"""Video as `(height, width, frames)`, or `(height, width, 3, frames)` in colour."""

import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tfgd._checks import Array
from tfgd.io.extras import import_extra
from tfgd.io.labelled import Change, Labelled
from tfgd.io.limits import require_room
from tfgd.io.packing import Packing, changed_indices
from tfgd.io.photos import pillow

MOVIE_SUFFIXES = (".mp4", ".mov")
VIDEO_SUFFIXES = (*MOVIE_SUFFIXES, ".gif")
_USUAL_SECONDS = Fraction(1, 25)
_QUALITY = {"crf": "10"}  # the constant rate factor; the eye sees no loss below 17
_ENCODERS = {"hevc": {**_QUALITY, "x265-params": "log-level=none"}, "prores": {}, "png": {}}
_COLOUR_TAGS = ("color_primaries", "color_trc", "colorspace", "color_range")
_MATRICES = {1: "ITU709", 4: "FCC", 7: "SMPTE240M", 9: "BT2020", 10: "BT2020"}
_FULL_RANGE, _HDR_TRANSFERS, _HEVC_BLOCK = 2, (16, 18), 64


def pyav() -> Any:
    return import_extra("av", "io", "an mp4 or mov video")


def _stacked(frames: list[Array], seconds: Sequence[Fraction], step: int = 0) -> Labelled:
    """Of RGB or RGBA frames. Those whose colours differ by no more than `step` are grey."""
    if not frames:
        raise ValueError("it has no frames")
    samples = np.stack(frames, axis=-1)
    is_grey = all(np.ptp(frame[..., :3], axis=2).max() <= step for frame in frames)
    values, observed = samples[:, :, 1] if is_grey else samples[:, :, :3], None
    if samples.shape[2] == 4:
        observed = np.broadcast_to(samples[:, :, 3 if is_grey else slice(3, 4)] > 0, values.shape)
    axes = ("y", "x", *["channel"] * (not is_grey), "time")
    timing: Any = {"time_axis": len(axes) - 1, "frame_seconds": seconds}
    return Labelled(values, axes, observed, colour=not is_grey, **timing)


def _read_gif(path: Path) -> Labelled:
    frames, seconds = [], []
    with (
        warnings.catch_warnings(action="ignore", category=pillow().DecompressionBombWarning),
        pillow().open(path, formats=["GIF"]) as image,
    ):
        tags = {key: image.info[key] for key in ("loop", "comment") if key in image.info}
        require_room(path, 8 * image.width * image.height * image.n_frames)
        for frame in pillow("ImageSequence").Iterator(image):
            frames.append(np.asarray(frame.convert("RGBA")))
            seconds.append(Fraction(int(frame.info.get("duration", 0)), 1000) or _USUAL_SECONDS)
    if not path.read_bytes().rstrip(b"\0").endswith(b";"):
        raise ValueError("it is truncated or damaged: its end is absent")
    data = _stacked(frames, seconds)
    return replace(data, own_suffixes=(".gif",), rewrite=partial(_rewrite_gif, path, data, tags))


def _rewrite_gif(original: Path, data: Labelled, tags: Any, path: Path, change: Change) -> None:
    if not change.replaced.any():
        shutil.copyfile(original, path)
        return
    frames = np.moveaxis(Packing().changed(data.values, change), -1, 0)
    for k, frame in enumerate(frames if data.colour else ()):
        own = change.arranged(partial(np.take, indices=k, axis=-1))
        if not own.filled.all():  # new colours would push the observed ones out of the palette
            known = np.where(own.filled, data.values[..., k], frame)
            palette, indices = np.unique(known.reshape(-1, 3), return_inverse=True, axis=0)
            frame[...] = palette[changed_indices(indices.reshape(frame.shape[:2]), palette, own)]
    _write_gif(path, frames, data.frame_seconds, tags)


def _write_gif(path: Path, frames: Array, seconds: Sequence[Fraction], tags: Any) -> None:
    images = [pillow().fromarray(np.ascontiguousarray(frame)) for frame in frames]
    # GIF counts hundredths. Rounding the running time keeps the mean rate.
    ends = np.rint(100 * np.cumsum([0, *map(float, seconds)]))
    durations = (10 * np.diff(ends).clip(1)).tolist()
    images[0].save(path, save_all=True, append_images=images[1:], duration=durations, **tags)


@contextmanager
def _opened(path: Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    # With the format named, FFmpeg follows no playlist to other files or hosts.
    kind = "mp4" if mode == "r" else path.suffix[1:].lower()
    with path.open(f"{mode}b") as stream, pyav().open(stream, mode, kind, **options) as file:
        yield file


def _conversion(codec: Any, *, to_rgb: bool) -> dict[str, Any]:
    """The stream's own matrix and range, which PyAV does not take by itself."""
    known = pyav().video.reformatter.Colorspace.__members__
    matrix = known.get(_MATRICES.get(codec.colorspace, ""), known["ITU601"])
    is_full = codec.color_range == _FULL_RANGE or codec.format.is_rgb
    ranges = ["JPEG" if is_full else "MPEG", "JPEG"][:: 1 if to_rgb else -1]
    how = {"src_colorspace": matrix, "dst_colorspace": matrix}
    return how | {"src_color_range": ranges[0], "dst_color_range": ranges[1]}


def _read_mp4(path: Path) -> Labelled:
    with _opened(path) as file:
        if not file.streams.video:
            raise ValueError("it has no video")
        frames: list[Array] = []
        stream, packets = file.streams.video[0], 0
        codec = stream.codec_context
        bits = codec.format.components[0].bits
        frame_bytes = 6 * codec.width * codec.height * (1 + (bits > 8))
        require_room(path, frame_bytes * stream.frames)
        form = "rgb48le" if bits > 8 else "rgb24"
        for packet in file.demux(stream):
            packets += bool(packet.size) and not packet.is_corrupt
            require_room(path, frame_bytes * packets // 2)  # a fragmented file gives no count
            for frame in packet.decode():  # ProRes describes its colours only in its frames
                samples = frame.to_ndarray(format=form, **_conversion(codec, to_rgb=True))
                frames.append(np.rot90(samples, frame.rotation // 90))
        if packets < stream.frames:
            raise ValueError(
                f"it is truncated or damaged: it has {packets} of {stream.frames} frames"
            )
        rate = stream.average_rate or stream.guessed_rate
        tags = {tag: getattr(codec, tag) for tag in _COLOUR_TAGS}
        is_wide = codec.color_trc in _HDR_TRANSFERS
        metadata = {"sound": bool(file.streams.audio), "HDR colour description": is_wide}
    seconds = [1 / rate if rate else _USUAL_SECONDS] * len(frames)
    data = _stacked(frames, seconds, 1 << (16 - bits) if bits > 8 else 0)
    rewrite = partial(_rewrite_mp4, path, data, tags)
    return replace(data, metadata=metadata, own_suffixes=MOVIE_SUFFIXES, rewrite=rewrite)


def _frame(samples: Array) -> Any:
    colours = np.broadcast_to(np.atleast_3d(samples), (*samples.shape[:2], 3)).copy()
    return pyav().VideoFrame.from_ndarray(colours, "rgb24" if samples.itemsize == 1 else "rgb48le")


def _like(file: Any, source: Any, shape: tuple[int, ...], tags: Any) -> Any:
    """A stream with the source's depth, colour description and, if it can be, its codec."""
    old, supported = source.codec_context, file.supported_codecs
    name = old.name if old.name in _ENCODERS and old.name in supported else "h264"
    if name == "hevc" and min(shape[:2]) < _HEVC_BLOCK:  # x265 corrupts memory on a smaller frame
        name = "h264"
    stream = file.add_stream(name, source.average_rate, _ENCODERS.get(name, _QUALITY))
    new = stream.codec_context
    formats = [each.name for each in new.codec.video_formats]
    new.height, new.width, new.time_base = *shape[:2], source.time_base
    usual = "yuv444p10le" if old.format.components[0].bits > 8 else "yuv444p"
    is_odd = name != "png" and (shape[0] % 2 or shape[1] % 2)
    new.pix_fmt = old.pix_fmt if old.pix_fmt in formats and not is_odd else usual
    for tag in _COLOUR_TAGS if old.format.is_rgb == new.format.is_rgb else ():
        setattr(new, tag, tags[tag])
    if ratio := source.sample_aspect_ratio:
        new.sample_aspect_ratio = 1 / ratio if shape[0] != old.height else ratio
    if name == old.name == "hevc":
        new.codec_tag = old.codec_tag  # Apple's players take only hvc1
    stream.metadata.update(source.metadata)
    return stream


def _rewrite_mp4(original: Path, data: Labelled, tags: Any, path: Path, change: Change) -> None:
    if not change.replaced.any() and path.suffix.lower() == original.suffix.lower():
        shutil.copyfile(original, path)
        return
    frames = iter(np.moveaxis(Packing().changed(data.values, change), -1, 0))
    with _opened(original) as source, _opened(path, "w") as file:
        video, copies = source.streams.video[0], {}
        stream = _like(file, video, data.values.shape, tags)
        file.metadata.update(source.metadata)
        for other in source.streams:
            if (
                other.type == "audio"
                and other.codec_context.codec.canonical_name in file.supported_codecs
            ):
                copies[other.index] = file.add_stream_from_template(other)
            elif other is not video:
                warnings.warn(f"the {other.type} track of {original} is not copied", stacklevel=2)
        how = _conversion(stream.codec_context, to_rgb=False)
        for packet in source.demux(video, *(source.streams[index] for index in copies)):
            if packet.stream is video:
                for old in packet.decode():
                    new = _frame(next(frames)).reformat(format=stream.codec_context.pix_fmt, **how)
                    new.pts, new.time_base = old.pts, old.time_base
                    for tag in _COLOUR_TAGS:
                        with suppress(AttributeError):  # an older PyAV sets only some
                            setattr(new, tag, getattr(stream.codec_context, tag))
                    file.mux(stream.encode(new))
            elif packet.dts is not None:
                packet.stream = copies[packet.stream.index]
                file.mux(packet)
        file.mux(stream.encode())


def read_video(path: Path) -> Labelled:
    return _read_gif(path) if path.suffix.lower() == ".gif" else _read_mp4(path)


def write_video(path: Path, samples: Array, seconds: Sequence[Fraction]) -> None:
    frames = np.moveaxis(np.atleast_3d(samples), -1, 0)
    (count, height, width), seconds = frames.shape[:3], seconds or [_USUAL_SECONDS] * len(frames)
    if path.suffix.lower() == ".gif":
        return _write_gif(path, frames, seconds, {"loop": 0})
    with _opened(path, "w") as file:
        rate = (count / sum(seconds, Fraction())).limit_denominator(10_000)
        stream = file.add_stream("h264", rate, _QUALITY)
        codec = stream.codec_context
        codec.height, codec.width = height, width
        # Every player takes halved chroma, but that needs even sides.
        chroma = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        codec.pix_fmt = chroma + "10le" * (samples.itemsize > 1)
        for frame in frames:
            file.mux(stream.encode(_frame(frame)))
        file.mux(stream.encode())
