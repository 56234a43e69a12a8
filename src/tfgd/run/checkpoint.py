"""Saving a run at intervals, so that it can go on after it is killed."""

import hashlib
import math
import os
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import OWN_SEED, Array
from ..algebra.norms import norm
from ..operators.mask import MaskOperator
from . import result_file
from .fingerprint import fingerprint
from .report import Given
from .result import Result
from .truth import true_error

_WORK_PER_SAVE = 20  # so saving takes at most a twentieth of the time
_SAME = 1e-5  # relative: a y that is computed again may round differently


def _sketch(y: Array) -> Array:
    rng = np.random.default_rng(OWN_SEED)
    return np.array([(rng.random(len(y)) - 0.5) @ y for _ in range(4)])


def _request(given: Given) -> str:
    """What else shapes a search and its answer. Code that cannot be read matches nothing."""
    options = given.problem.options
    own = [prior for prior in options.prior if not isinstance(prior, str)]
    layouts = {name: vars(make()) for name, make in options.layouts.items()}
    plan = options.plan and (options.plan._to_json(), options.plan._own)
    labels = options.times, options.unused, layouts
    facts = options.bounds, plan, given.kept is None, given.splits_exactly, labels, own
    return fingerprint(facts) or secrets.token_hex()


class Checkpoint:
    """One of other measurements is refused. One of another request for these is replaced."""

    def __init__(self, path: str, given: Given) -> None:
        problem = given.problem
        folder = os.path.dirname(os.path.abspath(path))
        if not os.path.isdir(folder):
            raise FileNotFoundError(
                f"checkpoint is {path!r}; expected a path in a folder that exists"
            )
        options, operator = problem.options, problem.scaled.operator
        settings = (
            operator.shape,
            operator.m,
            options.method,
            options.psd,
            options.rank,
            options.tubing.axis,
        )
        digest = hashlib.sha256(repr((*settings, options.loss.is_robust, options.lam)).encode())
        digest.update(np.asarray(options.tubing.transform).tobytes())
        names = ",".join(prior if isinstance(prior, str) else "own" for prior in options.prior)
        if options.method == "auto" and names != "auto":
            digest.update(names.encode())
        if options.loss.is_likelihood or options.noise is not None:
            digest.update(repr((options.loss.name, options.noise)).encode())
        if problem.weights is not None:
            digest.update(problem.weights.astype(np.float16).tobytes())
        if isinstance(operator, MaskOperator):
            digest.update(operator._positions.data)
        self._path, self._problem, self._gain = path, digest.hexdigest(), problem.scaled.gain
        self._sketch = _sketch(problem.y) * problem.y_unit
        self._request = _request(given) if options.method == "auto" else ""
        self._truth, self._truth_mark = given.truth, fingerprint(given.truth) or ""
        self._next_save = -math.inf

    def load(self) -> tuple[Result, dict[str, Array]] | None:
        if not os.path.exists(self._path):
            return None
        fields, state = result_file.read(self._path)
        if not (
            str(state.get("problem")) == self._problem
            and math.isclose(state["gain"], self._gain, rel_tol=_SAME)
            and norm(state["sketch"] - self._sketch) <= _SAME * norm(self._sketch)
        ):
            raise ValueError(
                f"checkpoint {self._path!r} belongs to another problem or method; "
                "expected one from this call, so delete it or choose another path"
            )
        if "made_from" not in state:  # before format 4, so only its estimate can be relied on
            fields.update(plan=None, scores={})
        elif str(state["made_from"]) != self._request:
            return None
        return self._scored(Result(**fields), str(state.get("truth"))), state

    def _scored(self, saved: Result, mark: str) -> Result:
        """Against this call's truth. If it had another, only its last iterate can be scored."""
        if mark == self._truth_mark:
            return saved
        if self._truth is None:
            return saved._with(true_errors=None)
        errors = np.full(saved.n_iter, np.nan)
        errors[-1:] = true_error(saved.tensor, self._truth)
        return saved._with(true_errors=errors)

    def is_due(self) -> bool:
        return time.perf_counter() >= self._next_save

    def save(self, result: Callable[[], Result], state: Callable[[], Mapping[str, Any]]) -> None:
        start = time.perf_counter()
        marks = {"problem": self._problem, "gain": self._gain, "sketch": self._sketch}
        marks |= {"made_from": self._request, "truth": self._truth_mark}
        result_file.write(self._path, result().__getstate__(), {**state(), **marks})
        self._next_save = start + _WORK_PER_SAVE * (time.perf_counter() - start)
