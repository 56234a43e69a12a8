"""Plots of results. They need the `plot` extra, and return the axes that they drew on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import tfgd
from tfgd._checks import padded
from tfgd.io.extras import import_extra
from tfgd.problem.masks import spread_mask
from tfgd.tubes.tubing import Tubing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["before_after", "convergence", "singular_values"]

# Between -0.5 and 1.5 of white, so that an estimate's overshoot does not darken the picture.
_HEADROOM = 0.5


def _matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot", "plotting")


def _new_axes(count: int = 1) -> Any:
    return _matplotlib("pyplot").subplots(1, count, layout="constrained")[1]


def _whole_ticks() -> Any:
    return _matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1)


def _listed(name: str, given: Any) -> list[tfgd.Result]:
    results = list(given) if isinstance(given, Sequence) else [given]
    for each in results:
        if not hasattr(each, "history"):
            raise TypeError(f"{name} holds a {type(each).__name__}; expected a Result")
    return results


def _draw_curve(axes: Axes, curve: NDArray[Any], **style: Any) -> Any:
    iterations, shown = np.arange(1, len(curve) + 1), np.where(curve > 0, curve, np.nan)
    return axes.semilogy(iterations, shown, marker="o" if len(curve) == 1 else "", **style)[0]


def _draw_histories(axes: Axes, results: list[tfgd.Result]) -> None:
    kinds = {
        "residual": ("C0", "-", [each.history["residual"] for each in results]),
        "change": ("C1", "--", [each.history["change"] for each in results]),
        "true error": ("C2", "-", [e.true_errors for e in results if e.true_errors is not None]),
    }
    for label, (colour, dashes, curves) in kinds.items():
        drawable = [curve for curve in curves if np.any(np.isfinite(curve) & (curve > 0))]
        for number, curve in enumerate(drawable):
            _draw_curve(axes, curve, color=colour, ls=dashes, label=None if number else label)
    if axes.lines:
        axes.legend()


def _colours(taken: int, count: int) -> list[Any]:
    """The style's next ones. It would repeat itself where it has too few."""
    pyplot = _matplotlib("pyplot")
    own = pyplot.rcParams["axes.prop_cycle"].by_key().get("color", [])
    free = list(dict.fromkeys(own))[taken:]
    return free[:count] if count <= len(free) else list(pyplot.cm.turbo(np.linspace(0, 1, count)))


def _draw_named(axes: Axes, runs: dict[str, list[tfgd.Result]]) -> None:
    """One quantity for all, since a residual cannot be compared with an error."""
    has_truth = all(each.true_errors is not None for group in runs.values() for each in group)
    handles, labels = axes.get_legend_handles_labels()
    for (name, group), colour in zip(runs.items(), _colours(len(handles), len(runs)), strict=True):
        for number, each in enumerate(group):
            curve: Any = each.true_errors if has_truth else each.history["residual"]
            line = _draw_curve(axes, curve, color=colour, label=None if number else name)
            if not number:
                handles.append(line)
                labels.append(name)
    if handles:
        axes.legend(handles, labels)
        axes.set(ylabel="relative error" if has_truth else "relative residual")


def convergence(
    result: tfgd.Result | Sequence[tfgd.Result] | Mapping[Any, tfgd.Result | Sequence[tfgd.Result]],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot how a run converged, or compare several named runs.

    For one run, the curves are the residual, the relative change of the estimate, and the true
    error if it was given ``truth=``. Named runs get a colour each, and a legend. Their curves are
    the true errors if all of them have those, and otherwise the residuals.

    Parameters
    ----------
    result : Result, list of Result, or dict of these
        One result, the list that several right-hand sides give, or such runs by name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import tfgd.plot
    >>> problem = tfgd.datasets.make_problem((8, 8, 3), rank=1, rng=0)
    >>> tfgd.plot.convergence(tfgd.recover(problem.A, problem.y)).get_title()
    'Convergence'
    >>> runs = {
    ...     method: tfgd.recover(problem.A, problem.y, 1, method=method, truth=problem.X)
    ...     for method in ("fgd", "scaled")
    ... }
    >>> tfgd.plot.convergence(runs).get_ylabel()
    'relative error'
    """
    axes: Axes = _new_axes() if ax is None else ax
    if isinstance(result, Mapping):
        runs = {str(name): _listed(f"result[{name!r}]", own) for name, own in result.items()}
        _draw_named(axes, runs)
    else:
        _draw_histories(axes, _listed("result", result))
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        axes.text(0.5, 0.5, "no iterations", ha="center", transform=axes.transAxes)
    axes.set(title="Convergence", xlabel="iteration")
    axes.xaxis.set_major_locator(_whole_ticks())
    return axes


def singular_values(
    X: ArrayLike, *, transform: Any = "fft", axis: int | Sequence[int] = 2, ax: Axes | None = None
) -> Axes:
    """Plot the singular values of each transformed slice, with one curve for each slice.

    The tubal rank is where the last curve drops. Values that are only rounding error are drawn
    at the level of rounding.

    Parameters
    ----------
    X : array_like of shape (n1, n2, n3, ...)
        A real or complex tensor.
    transform : {"fft", "dct"} or array_like, default "fft"
        The transform along the tubes, as in `tfgd.tprod`.
    axis : int or tuple of int, default 2
        Where the tubes lie, as in `tfgd.tprod`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import tfgd.plot
    >>> X = tfgd.datasets.low_rank_tensor((5, 4, 3), rank=2, rng=0)
    >>> len(tfgd.plot.singular_values(X).lines)  # the third slice is the second's conjugate
    2
    """
    tensor = np.reshape(X, padded(np.shape(X)))
    values = tfgd.singular_values(tensor, transform=transform, axis=axis)
    values = values.reshape(-1, values.shape[-1])
    tubing = Tubing.of(tensor.shape, transform, axis)
    if tubing.is_fourier and not np.iscomplexobj(tensor):  # the others are these, conjugated
        values = values[np.arange(len(values)) <= tubing.negated]
    axes: Axes = _new_axes() if ax is None else ax
    cutoff = np.finfo(values.dtype).eps * (values.max() or 1)
    colours = _matplotlib("cm").ScalarMappable(cmap="viridis")
    colours.set_clim(0, max(len(values) - 1, 1))
    for index, row in enumerate(values):
        axes.semilogy(
            np.arange(1, len(row) + 1),
            np.maximum(row, cutoff),
            color=colours.to_rgba(index),
            marker="." if len(row) <= 40 else "",
        )
    if len(values) > 1:
        axes.figure.colorbar(colours, ax=axes, label="slice", ticks=_whole_ticks())
    axes.set(title="Singular values by slice", xlabel="index")
    axes.xaxis.set_major_locator(_whole_ticks())
    return axes


def _with_gaps(data: ArrayLike, mask: ArrayLike | None) -> Any:
    gappy = np.ma.masked_invalid(data)
    if mask is None:
        return gappy
    observed = np.asarray(mask, dtype=bool)
    if observed.shape == gappy.shape[:2]:
        observed = observed.reshape(observed.shape + (1,) * (gappy.ndim - 2))
    elif observed.shape == (*gappy.shape, 1):
        observed = observed[..., 0]
    return np.ma.masked_where(~spread_mask(observed, gappy.shape), gappy)


def _require_index(index: int, length: int) -> None:
    if not -length <= index < length:
        raise ValueError(f"index is {index}; expected 0 to {length - 1}")


def _draw_series(before: Any, after: Any, axes: Sequence[Axes] | None) -> tuple[Axes, Axes]:
    left, right = _new_axes(2) if axes is None else axes
    for side, series, title in (right, after, "After"), (left, before, "Before"):
        side.plot(series, linewidth=1)
        side.set(title=title, xlim=right.get_xlim(), ylim=right.get_ylim())
    return left, right


def _colour_range(picture: NDArray[Any]) -> tuple[float, float]:
    low, high = float(np.nanmin(picture)), float(np.nanmax(picture))
    for white in (1, 255):
        if low >= -_HEADROOM * high and white / 8 < high <= (1 + _HEADROOM) * white:
            return 0, white
    return low, high if high > low else low + 1


def before_after(
    before: ArrayLike,
    after: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    index: int | None = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Show two tensors side by side on one scale.

    Complex values are shown by their magnitude, and a series as a curve.

    Parameters
    ----------
    before, after : array_like
        Two arrays of one shape. The entries of `before` that are NaN or masked are drawn black.
    mask : array_like of bool, optional
        False at further entries of `before` that are missing.
    index : int, optional
        The frontal slice, or the frame of a colour video. Without it, three slices are shown as a
        colour picture, and any other number by the middle one. Further axes are cut in the middle.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    left, right : matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import tfgd.plot
    >>> series = [1, 2, np.nan, 4]
    >>> left, right = tfgd.plot.before_after(series, tfgd.complete(series).tensor)
    >>> right.get_title()
    'After'
    """
    if np.shape(before) != np.shape(after) or not np.ndim(after):
        raise ValueError(
            f"before has shape {np.shape(before)} and after has shape {np.shape(after)}; "
            "expected the same shape"
        )
    gappy, whole = _with_gaps(before, mask), np.asarray(after)
    if np.iscomplexobj(gappy) or np.iscomplexobj(whole):
        gappy, whole = abs(gappy), abs(whole)
    if whole.ndim == 1:
        return _draw_series(gappy, whole, axes)
    if whole.ndim > 3:
        middle = [length // 2 for length in whole.shape[3:]]
        if index is not None and whole.shape[2] == 3:  # a colour video's frame
            _require_index(index, whole.shape[-1])
            middle[-1], index = index, None
        gappy, whole = gappy[..., *middle], whole[..., *middle]
    gappy, whole = np.ma.atleast_3d(gappy), np.atleast_3d(whole)
    depth, suffix = whole.shape[2], ""
    if index is not None:
        _require_index(index, depth)
    if index is None and depth == 3:
        low, high = _colour_range(whole)
        scaled = [(np.ma.filled(p.astype(float), low) - low) / (high - low) for p in (gappy, whole)]
        pictures, style = [np.clip(picture, 0, 1) for picture in scaled], {}
    else:
        index = depth // 2 if index is None else index
        pictures = [gappy[..., index], whole[..., index]]
        colours = _matplotlib("cm").ScalarMappable(cmap="gray").get_cmap()
        style = {
            "cmap": colours.with_extremes(bad="black"),
            "vmin": np.nanmin(pictures[1]),
            "vmax": np.nanmax(pictures[1]),
        }
        suffix = f", slice {index}" if depth > 1 else ""
    left, right = _new_axes(2) if axes is None else axes
    is_strip = max(whole.shape[:2]) > 4 * min(whole.shape[:2])
    for side, picture, title in zip((left, right), pictures, ("Before", "After"), strict=True):
        side.imshow(picture, aspect="auto" if is_strip else "equal", **style)
        side.set(title=title + suffix, xticks=[], yticks=[])
    return left, right
