"""complete(method="auto"): low tubal rank and smoothness, weighed on held-out entries."""

from .dispatch import solve_completion

__all__ = ["solve_completion"]
