"""The figure that --plot writes."""

from pathlib import Path
from typing import Any

import tfgd
from tfgd import plot
from tfgd._atomic import atomic_path
from tfgd.io.extras import import_extra
from tfgd.io.reading import require_suffix


def _figure_type() -> Any:
    # Not pyplot, which looks for a display.
    return import_extra("matplotlib.figure", "plot", "--plot").Figure


def check_figure(path: Path) -> None:
    require_suffix(path, "--plot", (".png", ".pdf", ".svg", ".jpg", ".jpeg"))
    _figure_type()


def write_figure(path: Path, results: list[tfgd.Result], before: Any, mask: Any) -> None:
    """The pictures before and after, above convergence and singular values."""
    figure = _figure_type()(figsize=(10, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    first = results[0]
    plot.before_after(before, first.tensor, mask=mask, axes=top.subplots(1, 2))
    left, right = bottom.subplots(1, 2)
    plot.convergence(results, ax=left)
    plot.singular_values(first.tensor, transform=first.transform, axis=first.axis, ax=right)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=120)
