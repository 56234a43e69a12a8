"""A result as plain values, and as a sentence."""

from typing import Any

import tfgd


def _optional(value: float | None) -> float | None:
    return None if value is None else float(value)


def summarise(result: tfgd.Result) -> dict[str, Any]:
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
    }


def describe(result: tfgd.Result) -> str:
    outcome = "converged" if result.converged else f"did not converge ({result.stop_reason})"
    model = f"tubal rank {result.rank}" if result.prior == "low_rank" else f"{result.prior} prior"
    parts = [outcome, model, f"{result.n_iter} iterations"]
    if result.noise_level is not None:
        parts.append(f"noise level {result.noise_level:.3g}")
    if result.holdout_error is not None:
        parts.append(f"held-out error {result.holdout_error:.3g}")
    return ", ".join(parts)


def format_shape(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
