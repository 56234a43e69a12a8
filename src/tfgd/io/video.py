"""Video as `(height, width, frames)`, or `(height, width, 3, frames)` in colour."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from tfgd._checks import Array
from tfgd.io.extras import import_extra
from tfgd.io.limits import require_room
from tfgd.io.photos import pillow
from tfgd.io.variable import Picture

VIDEO_SUFFIXES = (".mp4", ".mov", ".gif")
_USUAL_SECONDS = Fraction(1, 25)
_QUALITY = "10"  # x264's constant rate factor; the eye sees no loss below 17


def pyav() -> Any:
    return import_extra("av", "io", "an mp4 or mov video")


def _stacked(frames: list[Array], seconds: Sequence[Fraction]) -> Picture:
    """Of RGB or RGBA frames."""
    if not frames:
        raise ValueError("it has no frames")
    samples = np.stack(frames, axis=-1)
    is_grey = bool((samples[:, :, :1] == samples[:, :, 1:3]).all())
    pixels, observed = samples[:, :, 0] if is_grey else samples[:, :, :3], None
    if samples.shape[2] == 4:
        observed = np.broadcast_to(samples[:, :, 3 if is_grey else slice(3, 4)] > 0, pixels.shape)
    return Picture(pixels, not is_grey, observed=observed, frame_seconds=seconds)


def _read_gif(path: Path) -> Picture:
    frames, seconds = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow().DecompressionBombWarning)
        with pillow().open(path, formats=["GIF"]) as image:
            require_room(path, 8 * image.width * image.height * image.n_frames)
            for frame in pillow("ImageSequence").Iterator(image):
                frames.append(np.asarray(frame.convert("RGBA")))
                seconds.append(Fraction(int(frame.info.get("duration", 0)), 1000) or _USUAL_SECONDS)
    if not path.read_bytes().rstrip(b"\0").endswith(b";"):
        raise ValueError("it is truncated or damaged: its end is absent")
    return _stacked(frames, seconds)


def _read_mp4(path: Path) -> Picture:
    # With the format named, FFmpeg follows no playlist to other files or hosts.
    with path.open("rb") as source, pyav().open(source, format="mp4") as file:
        if not file.streams.video:
            raise ValueError("it has no video")
        stream, frames, packets = file.streams.video[0], [], 0
        frame_bytes = 6 * stream.codec_context.width * stream.codec_context.height
        require_room(path, frame_bytes * stream.frames)
        if file.streams.audio:
            warnings.warn(f"the sound of {path} is not copied", stacklevel=2)
        for packet in file.demux(stream):
            packets += bool(packet.size) and not packet.is_corrupt
            require_room(path, frame_bytes * packets // 2)  # a fragmented file gives no count
            for frame in packet.decode():
                frames.append(np.rot90(frame.to_ndarray(format="rgb24"), frame.rotation // 90))
        if packets < stream.frames:
            raise ValueError(
                f"it is truncated or damaged: it has {packets} of {stream.frames} frames"
            )
        rate = stream.average_rate or stream.guessed_rate
    return _stacked(frames, [1 / rate if rate else _USUAL_SECONDS] * len(frames))


def read_video(path: Path) -> Picture:
    return _read_gif(path) if path.suffix.lower() == ".gif" else _read_mp4(path)


def _natural_order(path: Path) -> list[Any]:
    return [int(p) if n % 2 else p for n, p in enumerate(re.split(r"(\d+)", path.name.lower()))]


def read_frames(folder: Path, suffixes: Sequence[str], read: Callable[[Path], Picture]) -> Picture:
    paths = [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "."]
    if not paths:
        raise ValueError(f"the folder {folder} has no frames; expected {', '.join(suffixes)} files")
    paths.sort(key=_natural_order)
    first = read(paths[0])
    require_room(folder, 4 * first.pixels.nbytes * len(paths))
    frames = [first, *map(read, paths[1:])]
    kinds = [f"{frame.pixels.shape} {frame.pixels.dtype}" for frame in frames]
    for path, kind in zip(paths, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(f"{path} is {kind}; expected {kinds[0]}, as {paths[0].name} is")
    return replace(
        Picture(np.stack([frame.shown for frame in frames], axis=-1), first.colour),
        observed=np.stack([frame.unmarked for frame in frames], axis=-1),
        frame_names=[path.name for path in paths],
    )


def _write_gif(path: Path, frames: Array, seconds: Sequence[Fraction]) -> None:
    images = [pillow().fromarray(np.ascontiguousarray(frame)) for frame in frames]
    # GIF counts hundredths. Rounding the running time keeps the mean rate.
    ends = np.rint(100 * np.cumsum([0, *map(float, seconds)]))
    durations = (10 * np.diff(ends).clip(1)).tolist()
    images[0].save(path, save_all=True, append_images=images[1:], duration=durations, loop=0)


def _write_mp4(path: Path, frames: Array, seconds: Sequence[Fraction]) -> None:
    av, (count, height, width) = pyav(), frames.shape[:3]
    with path.open("wb") as target, av.open(target, "w", format=path.suffix[1:].lower()) as file:
        rate = (count / sum(seconds, Fraction())).limit_denominator(10_000)
        stream = file.add_stream("h264", rate, {"crf": _QUALITY})
        codec = stream.codec_context
        codec.height, codec.width = height, width
        # Every player takes halved chroma, but that needs even sides.
        codec.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        for frame in frames:
            colours = np.broadcast_to(np.atleast_3d(frame), (height, width, 3)).copy()
            file.mux(stream.encode(av.VideoFrame.from_ndarray(colours, "rgb24")))
        file.mux(stream.encode())


def write_video(path: Path, samples: Array, seconds: Sequence[Fraction]) -> None:
    frames = np.moveaxis(np.atleast_3d(samples), -1, 0)
    write = _write_gif if path.suffix.lower() == ".gif" else _write_mp4
    write(path, frames, seconds or [_USUAL_SECONDS] * len(frames))
