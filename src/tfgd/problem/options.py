"""The options of recover and complete, checked once."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._atomic import StrPath
from .._checks import Seed, Shape
from .._tubes import Transform, checked_transform
from ..run.result import Result

Callback = Callable[[Result], object]
Init = str | ArrayLike | Result | Sequence[Result] | None

PENALTIES = ("lp", "scad", "mcp", "log")


@dataclass(frozen=True, kw_only=True)
class Options:
    rank: int | None
    psd: bool
    method: str
    step: float | None
    init: Any
    tol: float | None
    max_iter: int | None
    callback: Callback | None
    progress: bool
    rng: np.random.Generator
    transform: Transform
    axis: int
    huber: bool
    lam: float | None
    penalty: str
    checkpoint: str | None

    @classmethod
    def checked(
        cls,
        shape: Shape,
        methods: Sequence[str],
        *,
        rank: int | None,
        psd: bool,
        method: str,
        step: float | None,
        init: Init,
        tol: float | None,
        max_iter: int | None,
        callback: Callback | None,
        progress: bool,
        rng: Seed,
        transform: str | ArrayLike,
        axis: int,
        loss: str,
        lam: float | None,
        penalty: str | None,
        checkpoint: StrPath | None,
    ) -> Self:
        axis, method = _checks.tube_axis(axis), _checks.choice("method", method, methods)
        n1, n2, n3 = _checks.tubes_last_shape(shape, axis)
        if psd := _checks.flag("psd", psd):
            _checks.require_square("psd=True", (n1, n2, n3))
        huber = _checks.choice("loss", loss, ("squared", "huber")) == "huber"
        for name, value, is_given, users in (
            ("step", step, step is not None, ["fgd"]),
            ("lam", lam, lam is not None, ["tnn"]),
            ("penalty", penalty, penalty is not None, ["irtnn"]),
            ("loss", loss, huber, ["auto"]),
            ("psd", psd, psd, ["auto", "fgd", "tnn", "irtnn"]),
        ):
            if is_given and method not in users:
                raise ValueError(
                    f"{name} is {value!r}, which method={method!r} does not use; "
                    f"expected method={' or '.join(map(repr, users))}"
                )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {callback!r}; expected a function of one Result")
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint is {checkpoint!r}; expected a path")
        return cls(
            rank=None if rank is None else _checks.integer("rank", rank, 1, min(n1, n2)),
            psd=psd,
            method=method,
            step=None if step is None else _checks.number("step", step),
            init=init,
            tol=None if tol is None else _checks.number("tol", tol, allow_zero=True),
            max_iter=None if max_iter is None else _checks.integer("max_iter", max_iter, 0),
            callback=callback,
            progress=_checks.flag("progress", progress),
            # A fixed default, so that the same input gives the same bits.
            rng=_checks.generator(_checks.OWN_SEED if rng is None else rng),
            transform=checked_transform(transform, n3),
            axis=axis,
            huber=huber,
            lam=None if lam is None else _checks.number("lam", lam),
            penalty=_checks.choice("penalty", "lp" if penalty is None else penalty, PENALTIES),
            checkpoint=None if checkpoint is None else os.fspath(checkpoint),
        )
