"""The options that the public calls share: declared and checked here alone."""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Seed, Shape
from ..host.atomic import StrPath
from ..operators.base import NativeOperator
from ..priors.catalogue import PRIORS
from ..priors.public import Prior
from ..problem.losses import LOSSES
from ..problem.options import Options
from ..run.plan import Plan
from ..run.result import Result
from ..tubes.tubing import Axis, Tubing

Call = TypeVar("Call", bound=Callable[..., Any])

OnePrior = str | Prior | Callable[[Any, float], Any]

PENALTIES = ("lp", "scad", "mcp", "log")


class SharedOptions(TypedDict, total=False):
    psd: bool
    method: str
    prior: OnePrior | Sequence[OnePrior]
    plan: Plan | None
    bounds: tuple[float | None, float | None] | None
    step: float | None
    init: str | ArrayLike | Result | Sequence[Result] | None
    tol: float | None
    max_iter: int | None
    callback: Callable[[Result], object] | None
    progress: bool
    threads: int | None
    rng: Seed
    transform: str | ArrayLike
    axis: Axis
    loss: str
    weights: ArrayLike | None
    noise: float | None
    lam: float | None
    penalty: str | None
    checkpoint: StrPath | None


_DEFAULTS: dict[str, Any] = dict.fromkeys(SharedOptions.__annotations__) | {
    "psd": False,
    "method": "auto",
    "prior": "auto",
    "progress": False,
    "transform": "fft",
    "axis": 2,
    "loss": "squared",
}
# The methods that use an option, where not all of them do.
_USERS = {
    "step": ["fgd", "scaled"],
    "lam": ["tnn"],
    "penalty": ["irtnn"],
    "loss": ["auto"],
    "plan": ["auto"],
    "weights": ["auto"],
    "noise": ["auto"],
    "psd": ["auto", "fgd", "scaled", "tnn", "irtnn"],
}


def shows_shared_options(call: Call) -> Call:
    """Spell out **options in the call's signature, for help() and editors."""
    signature = inspect.signature(call)
    *own, _ = signature.parameters.values()
    shared = (
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS[name], annotation=annotation
        )
        for name, annotation in SharedOptions.__annotations__.items()
    )
    call.__signature__ = signature.replace(parameters=[*own, *shared])  # type: ignore[attr-defined]
    return call


def is_given(options: Mapping[str, Any], name: str) -> bool:
    """Whether an option differs from its default."""
    value, default = options.get(name, _DEFAULTS[name]), _DEFAULTS[name]
    return value is not default and not (np.isscalar(value) and value == default)


def _require_compatible(given: Mapping[str, Any]) -> None:
    method, prior = given["method"], given["prior"]
    for name, users in _USERS.items():
        value, default = given[name], _DEFAULTS[name]
        if method not in users and (value is not None if default is None else value != default):
            shown = "given" if name in ("weights", "plan") else repr(value)
            raise ValueError(
                f"{name} is {shown}, which method={method!r} does not use; "
                f"expected method={' or '.join(map(repr, users))}"
            )
    is_low_rank = isinstance(prior, str) and prior in ("auto", "low_rank")
    if not is_low_rank and (method != "auto" or given["psd"]):
        other = "psd=True" if method == "auto" else f"method={method!r}"
        raise ValueError(
            f"prior is {prior!r}, but {other} uses low rank alone; expected 'auto' or 'low_rank'"
        )


def _checked_priors(given: Any) -> tuple[Any, ...]:
    priors = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not priors:
        raise ValueError("prior is empty; expected at least one prior")
    for prior in priors:
        is_own = (callable(prior) or isinstance(prior, Prior)) and not isinstance(prior, type)
        if not (is_own or (isinstance(prior, str) and prior in PRIORS)):
            raise ValueError(
                f"prior is {prior!r}; expected one of {', '.join(map(repr, PRIORS))}, an "
                "instance of tfgd.Prior, a function f(noisy, sigma), or a list of these"
            )
    return priors


def _checked_plan(plan: Any, given: Mapping[str, Any], shape: Shape) -> Plan:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan is {plan!r}; expected the `plan` of a Result")
    if len(_checks.padded((1,) * plan.ndim)) != len(_checks.padded(shape)):
        raise ValueError(f"plan is for data of {plan.ndim} axes; expected one for shape {shape}")
    priors = _checked_priors("low_rank" if given["psd"] else given["prior"])
    if all(isinstance(prior, str) and prior not in ("auto", plan.prior) for prior in priors):
        raise ValueError(
            f"plan uses the prior {plan.prior!r}; expected one that uses {priors[0]!r}"
        )
    return plan


def _checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    expected = f"{name} is {bounds!r}; expected (low, high)"
    is_pair = isinstance(bounds, Sequence | np.ndarray) and len(bounds) == 2
    if not (is_pair and all(end is None or isinstance(end, Real) for end in bounds)):
        raise TypeError(f"{expected}, each a number or None")
    low, high = (
        free if end is None else float(end)
        for end, free in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"{expected} with low <= high")
    return low, high


def require_known(options: SharedOptions) -> None:
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        raise TypeError(
            f"got an unexpected keyword argument {unknown[0]!r}; "
            f"expected one of {', '.join(_DEFAULTS)}"
        )


def checked_options(
    operator: NativeOperator, methods: Sequence[str], rank: int | None, options: SharedOptions
) -> Options:
    given: dict[str, Any] = {**_DEFAULTS, **options}
    require_known(options)

    def unless_none(name: str, check: Callable[..., Any], *limits: Any, **how: Any) -> Any:
        return None if given[name] is None else check(name, given[name], *limits, **how)

    shape = operator.shape[: len(operator.shape) - operator.has_parts]
    tubing = Tubing.of(shape, given["transform"], given["axis"], operator.has_parts)
    n1, n2, _ = tubing.folded_shape(shape)
    if tubing.is_complex and given["bounds"] is not None:
        raise ValueError(f"bounds is {given['bounds']!r}, but the tensor is complex; expected None")
    _checks.choice("method", given["method"], methods)
    priors = _checked_priors(given["prior"])
    _checks.choice("loss", given["loss"], list(LOSSES))
    if psd := _checks.flag("psd", given["psd"]):
        _checks.require_square("psd=True", (n1, n2, *tubing.lengths))
    _require_compatible(given)
    loss, bounds = LOSSES[given["loss"]], unless_none("bounds", _checked_bounds)
    if loss.is_likelihood and (given["noise"] is not None or tubing.is_complex):
        found = "the tensor is complex" if tubing.is_complex else f"noise is {given['noise']!r}"
        raise ValueError(
            f"{found}, but loss={loss.name!r} fixes the noise of a real tensor; "
            "expected loss='squared'"
        )
    if math.isfinite(loss.least):
        low, high = bounds or (-math.inf, math.inf)
        bounds = _checked_bounds("bounds", (max(low, loss.least), high))
    callback, checkpoint = given["callback"], given["checkpoint"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}; expected a function of one Result")
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint is {checkpoint!r}; expected a path")
    return Options(
        given_shape=operator._given_shape,
        rank=None if rank is None else _checks.integer("rank", rank, 1, min(n1, n2)),
        psd=psd,
        method=given["method"],
        prior=priors,
        plan=None if given["plan"] is None else _checked_plan(given["plan"], given, shape),
        bounds=bounds,
        step=unless_none("step", _checks.number),
        init=given["init"],
        tol=unless_none("tol", _checks.number, allow_zero=True),
        max_iter=unless_none("max_iter", _checks.integer, 0),
        callback=callback,
        progress=_checks.flag("progress", given["progress"]),
        # A fixed default, so that the same input gives the same bits.
        rng=_checks.generator(_checks.OWN_SEED if given["rng"] is None else given["rng"]),
        tubing=tubing,
        loss=loss,
        weights=given["weights"],
        noise=unless_none("noise", _checks.number, allow_zero=True),
        lam=unless_none("lam", _checks.number),
        penalty=unless_none("penalty", _checks.choice, PENALTIES) or "lp",
        checkpoint=None if checkpoint is None else os.fspath(checkpoint),
    )
