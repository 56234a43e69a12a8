"""A result as plain values, and as a sentence."""

from collections.abc import Callable
from typing import Any

import numpy as np

import tfgd
from tfgd._checks import Array
from tfgd.algebra.norms import rms

Arranger = Callable[[Array], Array]  # to the output's order, with NaN where it is left empty


def _optional(value: float | None) -> float | None:
    return None if value is None else float(value)


def _expected_error(result: tfgd.Result, arranged: Arranger) -> float | None:
    """Its root mean square over the entries that were filled in."""
    if (errors := result.expected_error) is None:
        return None
    if result._kept is None:
        return rms(errors)
    filled = np.broadcast_to(errors, result.shape).copy()
    filled.put(result._kept[0], np.nan)
    filled = arranged(filled)
    filled = filled[~np.isnan(filled)]
    return rms(filled if filled.size else errors)


def summarise(result: tfgd.Result, arranged: Arranger = np.asarray) -> dict[str, Any]:
    return {
        "method": result.method,
        "prior": result.prior,
        "rank": int(result.rank),
        "converged": bool(result.converged),
        "stop_reason": str(result.stop_reason),
        "message": result.message,
        "n_iter": int(result.n_iter),
        "n_passes": int(result.n_passes),
        "noise_level": _optional(result.noise_level),
        "holdout_error": _optional(result.holdout_error),
        "expected_error": _expected_error(result, arranged),
    }


def describe(result: tfgd.Result, arranged: Arranger = np.asarray) -> str:
    outcome = "converged" if result.converged else f"did not converge ({result.stop_reason})"
    model = f"tubal rank {result.rank}" if result.prior == "low_rank" else f"{result.prior} prior"
    parts = [outcome, model, f"{result.n_iter} iterations"]
    if result.noise_level is not None:
        parts.append(f"noise level {result.noise_level:.3g}")
    if result.holdout_error is not None:
        parts.append(f"held-out error {result.holdout_error:.3g}")
    if (error := _expected_error(result, arranged)) is not None:
        parts.append(f"expected error {error:.3g}")
    return ", ".join(parts)


def format_shape(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
