"""The user's weights, checked and laid out as the measurements are."""

from typing import Any

import numpy as np

from .. import _checks
from .._checks import FLOAT64, Array, Shape


def checked_weights(weights: Any, shape: Shape, what: str, positions: Array | None = None) -> Array:
    """They broadcast against `what`, of this shape. With positions, only those there matter."""
    array = _checks.real_array("weights", weights)
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"weights has shape {array.shape}; expected one that broadcasts to {what}'s, {shape}"
        ) from None
    chosen = np.array(array if positions is None else array.flat[positions], FLOAT64)
    if (bad := ~(np.isfinite(chosen) & (chosen >= 0))).any():
        raise ValueError(f"weights holds {chosen[bad][0]}; expected finite values, none negative")
    if not chosen.any():
        raise ValueError(f"weights is zero for all of {what}; expected some weight above zero")
    return chosen
