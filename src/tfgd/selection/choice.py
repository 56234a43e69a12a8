"""method="auto": which priors a problem needs to try."""

import numpy as np

from .._checks import FLOAT64
from ..algebra.factors import Factors
from ..host.memory import fits_in_memory, format_bytes, require_memory
from ..priors.layout import MOST_CHANNELS
from ..priors.low_rank.models import Fit
from ..priors.low_rank.solver import descend
from ..priors.simple.means import lines
from ..run.report import Deferred
from ..run.run import Run
from ..run.start import given_factors
from .diagnosis import (
    is_determined,
    is_worth_going_on,
    may_be_overfit,
    residual_is_signal,
    unexplained_axes,
)
from .doubts import note_if_undetermined
from .race import race
from .smoothness import find_smooth_axes
from .splits import FEWEST_MEASUREMENTS
from .survey import Survey
from .tuning import PRIORS

# Unless a prior is named, a tensor is formed only if it is this small, or has this share of its
# entries observed.
_SMALL_TENSOR, _DENSE_SHARE = 1 << 22, 0.04
_BYTES_PER_ENTRY = 150  # the whole-tensor priors' peak
_MAX_ITER = 1000


def _constant_factors(run: Run) -> Factors:
    """Of the tensor that equals the first observed entry everywhere."""
    scaled = run.problem.scaled
    tubes, (n1, n2, n3) = scaled.tubes(FLOAT64), scaled.shape
    left = tubes.forward(np.full((n1, 1, n3), run.problem.y[0] * scaled.gain))
    right = tubes.from_slices([np.ones((n2, 1))] * tubes.n_slices)
    return Factors(tubes, left, right, np.ones(tubes.n_slices, int)).truncated(None)


def _begin(run: Run) -> None:
    scaled, options, tubes = run.problem.scaled, run.options, run.problem.scaled.tubes(FLOAT64)
    if (
        isinstance(start := run.init, np.ndarray)
        and options.prior != "low_rank"
        and not options.rank
    ):
        whole = Deferred(min(scaled.shape[:2]), lambda: start / run.problem.unit)
        return run.begin(whole, tol=0.0, max_iter=run.n_iter + _MAX_ITER)
    given = given_factors(run.init, scaled, tubes, run.problem.unit)
    zero = Factors.zero(tubes, *scaled.shape[:2], options.psd)
    first = given.truncated(options.rank) if given else zero
    run.begin(first, tol=0.0, max_iter=run.n_iter + _MAX_ITER)


def _complete_from_few(run: Run) -> None:
    """Nothing can be held out: straight lines along an axis known to be ordered, else low rank."""
    problem, scaled, options = run.problem, run.problem.scaled, run.options
    shape = scaled.operator.shape
    axes = [a for a, n in enumerate(shape) if a in options.times or n == scaled.size]
    if not axes or options.rank or options.psd or options.prior == "low_rank":
        descend([run])
        return
    assert problem.positions is not None
    axis, values, mask = max(axes, key=shape.__getitem__), np.zeros(shape), np.zeros(shape)
    values.put(problem.positions, problem.y * scaled.gain)
    mask.put(problem.positions, 1)
    tensor = scaled.tubing.folded(lines(values, mask, axis, options.times.get(axis)))
    run.prior, run.smooth_axes = "smooth", [axis]
    run.record(Deferred(min(tensor.shape[:2]), lambda: tensor), 0.0, 0.0, reason="exact")


def _complete(run: Run) -> None:
    problem, scaled, options = run.problem, run.problem.scaled, run.options
    _begin(run)
    run.floor = np.zeros((1,) * len(scaled.grid)) if problem.y.min() >= 0 else None
    if not run.running:
        return
    if not options.psd and problem.y.min() == problem.y.max():
        run.noise_level, run.smooth_axes = 0.0, list(scaled.user_axes)
        run.holdout_error = 0.0 if scaled.m >= FEWEST_MEASUREMENTS else None
        return run.record(_constant_factors(run), 0.0, 0.0, reason="exact")
    if scaled.m < FEWEST_MEASUREMENTS:
        return _complete_from_few(run)
    is_sparse = scaled.size > max(_SMALL_TENSOR, scaled.m / _DENSE_SHARE)
    if options.psd or options.prior == "low_rank" or (is_sparse and options.prior == "auto"):
        return _race_low_rank(run)
    if fits_in_memory(needed := _BYTES_PER_ENTRY * scaled.size):
        survey = Survey.of_entries(problem)
        run.floor = survey.variables.floor(problem.y) if run.floor is None else run.floor
        return race(run, survey)
    if find_smooth_axes(problem, problem.y):
        run.notes.append(
            f"the data are smooth, but using that needs {format_bytes(needed)} of memory, so "
            "only low rank was used; solve the tensor in parts for a better fit"
        )
    _race_low_rank(run)


def _race_low_rank(run: Run) -> None:
    race(run, Survey.blind(run.problem, [], is_dense=False))


def _reconsider(run: Run, fit: Fit) -> None:
    """After a descent on all measurements."""
    if run.stop_reason in ("max_iter", "callback"):
        return
    is_doubted = may_be_overfit(run)
    if is_doubted and is_determined(run):
        return run.recount_reads()
    axes = unexplained_axes(run, fit) if _may_leave_low_rank(run) else []
    if axes or is_doubted:
        run.notes.clear()
        run.begin(run.factors, tol=0.0, max_iter=run.n_iter + _MAX_ITER)
        if run.running:
            race(run, Survey.blind(run.problem, axes, is_dense=bool(axes)))
        if is_doubted:
            note_if_undetermined(run)
    elif residual_is_signal(run, fit):
        run.expect_residual_as_error()
        run.notes.append(
            "the residual is unfitted signal, not noise: too few rows are independent for the "
            "tensor's rank; measure more, or pass a higher rank if the rows outnumber the entries"
        )
    run.recount_reads()


def _may_leave_low_rank(run: Run) -> bool:
    is_free = run.options.prior == "auto" and not run.options.psd
    return is_free and fits_in_memory(_BYTES_PER_ENTRY * run.problem.scaled.size)


def _recover(runs: list[Run]) -> None:
    first, scaled = runs[0], runs[0].problem.scaled
    if scaled.m < FEWEST_MEASUREMENTS:
        descend(runs)
    elif first.options.prior in PRIORS or (
        _may_leave_low_rank(first) and all(isinstance(run.init, np.ndarray) for run in runs)
    ):
        long_axes = [axis for axis, n in enumerate(scaled.operator.shape) if n > MOST_CHANNELS]
        for run in runs:
            _begin(run)
            if run.running:
                race(run, Survey.blind(run.problem, long_axes, is_dense=True))
    else:
        descents = descend(runs, is_worth_going_on if _may_leave_low_rank(first) else None)
        for run, descent in zip(runs, descents, strict=True):
            if run.n_iter:
                _reconsider(run, descent.fit)


def solve_auto(runs: list[Run]) -> None:
    scaled, prior = runs[0].problem.scaled, runs[0].options.prior
    if prior in PRIORS:
        require_memory(
            _BYTES_PER_ENTRY * scaled.size,
            f"prior={prior!r} on a tensor of shape {scaled.operator.shape}",
            "solve it in parts, or pass prior='low_rank'",
        )
    if runs[0].problem.positions is None:
        return _recover(runs)
    for run in runs:
        _complete(run)
