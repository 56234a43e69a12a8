"""The figure that --plot writes."""

from pathlib import Path
from typing import Any

import numpy as np

import tfgd
from tfgd import plot
from tfgd.host.atomic import atomic_path
from tfgd.io.extras import import_extra
from tfgd.io.reading import require_suffix


def _figure_type() -> Any:
    # Not pyplot, which looks for a display.
    return import_extra("matplotlib.figure", "plot", "--plot").Figure


def check_figure(path: Path) -> None:
    require_suffix(path, "--plot", (".png", ".pdf", ".svg", ".jpg", ".jpeg"))
    _figure_type()


def _draw_errors(errors: Any, axes: Any) -> None:
    """Of the slice that the pictures show, or over their three colours."""
    if errors.ndim == 1:
        axes.plot(errors, linewidth=1)
        axes.set(title="Expected error")
        return
    errors = np.atleast_3d(errors[..., *(length // 2 for length in errors.shape[3:])])
    depth = errors.shape[2]
    shown = np.sqrt(np.mean(errors**2, axis=2)) if depth == 3 else errors[..., depth // 2]
    is_strip = max(shown.shape) > 4 * min(shown.shape)
    image = axes.imshow(shown, vmin=0, aspect="auto" if is_strip else "equal")
    axes.set(title="Expected error", xticks=[], yticks=[])
    axes.figure.colorbar(image, ax=axes, shrink=0.7)


def _map_first(values: Any, time_axis: int | None) -> Any:
    """A file with a time axis has its map on the last two of the others."""
    if values is None or time_axis is None:
        return values
    grid = [axis for axis in range(values.ndim) if axis != time_axis][-2:]
    return np.moveaxis(values, grid, (0, 1))


def write_figure(
    path: Path, results: list[tfgd.Result], before: Any, mask: Any, time_axis: int | None
) -> None:
    """Before, after and the expected error, above convergence and singular values."""
    figure = _figure_type()(figsize=(10, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    first = results[0]
    pictures = top.subplots(1, 2 if first.expected_error is None else 3)
    before, after, mask = (_map_first(each, time_axis) for each in (before, first.tensor, mask))
    plot.before_after(before, after, mask=mask, axes=pictures[:2])
    if first.expected_error is not None:
        errors = np.broadcast_to(first.expected_error, first.shape)
        _draw_errors(_map_first(errors, time_axis), pictures[2])
    left, right = bottom.subplots(1, 2)
    plot.convergence(results, ax=left)
    plot.singular_values(first.tensor, transform=first.transform, axis=first.axis, ax=right)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)
