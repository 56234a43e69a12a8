"""method="auto": preconditioned descent on the factors, with the ranks taken from the data."""

from .solver import solve_auto

__all__ = ["solve_auto"]
