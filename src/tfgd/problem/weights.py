"""The user's weights, checked and laid out as the measurements are."""

from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import FLOAT64, Array, Shape

_ORDINARY = 0.9  # a quantile
_MOST_PRECISE = 1e12  # times that weight: float32 cannot tell such a measurement from an exact one


def require_broadcast(given: Shape, shape: Shape, what: str) -> None:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"weights has shape {given}; expected one that broadcasts to {what}'s, {shape}"
        )


def spread_weights(weights: Any, shape: Shape, what: str = "data") -> Array:
    """A view of this shape, with NaN where their container marks a gap."""
    array = _checks.gappy_array("weights", weights, real=True)
    require_broadcast(array.shape, shape, what)
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(FLOAT64), np.nan)
    return np.broadcast_to(np.asarray(array), shape)


def require_valid(weights: Array) -> None:
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(f"weights holds {weights[bad][0]}; expected finite values, none negative")


def normalised_weights(weights: Array) -> tuple[Array, float]:
    """With a mean of 1, and that mean. Weights of zero do not count."""
    typical = float(np.quantile(weights[weights > 0], _ORDINARY, method="lower"))
    with np.errstate(over="ignore"):
        relative = (weights / typical).clip(max=_MOST_PRECISE)
    mean = float(relative[weights > 0].mean())
    return relative / mean, typical * mean


def winsorised_weights(weights: Array) -> Array:
    """For judging a fit. At the most precise measurements its own error outweighs their noise."""
    return weights.clip(max=np.quantile(weights[weights > 0], _ORDINARY))


def _stored_at(weights: Any, shape: Shape, positions: Array) -> Array:
    _checks.require_numbers("weights", weights.dtype, real=True)
    if weights.shape != shape:
        raise ValueError(f"weights is sparse, of shape {weights.shape}; expected data's, {shape}")
    entries = weights.tocoo()
    stored = np.ravel_multi_index(entries.coords, shape)
    places = positions.searchsorted(stored).clip(max=len(positions) - 1)
    is_used = positions[places] == stored
    return np.bincount(places[is_used], entries.data[is_used], len(positions))


def checked_weights(weights: Any, shape: Shape, what: str, positions: Array | None = None) -> Array:
    """They broadcast against `what`, of this shape. With positions, only those there matter."""
    if positions is not None and scipy.sparse.issparse(weights):
        chosen = _stored_at(weights, shape, positions)
    else:
        array = spread_weights(weights, shape, what)
        chosen = np.array(array if positions is None else array.flat[positions], FLOAT64)
    require_valid(chosen)
    if not chosen.any():
        raise ValueError(f"weights is zero for all of {what}; expected some weight above zero")
    return chosen
