"""Running the problems of one operator in step with each other."""

from collections.abc import Generator

from ..._checks import FLOAT64
from ...algebra.factors import Factors, freedom
from ...run.run import Run
from ...run.start import given_factors
from .conditioning import Conditioner
from .descent import Descent, Watch
from .loss import Loss
from .models import EntryModel, Fit, Request, TensorModel, make_model
from .ranks import RankSearch
from .streaming import StreamingStart, block_count

_STREAMED_BYTES = 1 << 24  # below this, the steps cost more than the reads they save


def _stream(
    model: TensorModel,
    runs: list[Run],
    losses: list[Loss],
    searches: list[RankSearch],
    zero: Factors,
) -> None:
    operator = runs[0].problem.scaled.operator
    blocks = block_count(len(runs), operator._is_remote)
    starts = [StreamingStart(zero, search, operator.m, blocks) for search in searches]
    for block in range(blocks):
        part = block, blocks
        requests = [(loss, start.factors) for loss, start in zip(losses, starts, strict=True)]
        for run, start, found in zip(
            runs, starts, model.evaluate_part(requests, part), strict=True
        ):
            start.take(operator._part_size(part), *found)
            run.estimate = start.factors


def run_in_step(
    model: TensorModel | EntryModel, descents: list[Generator[Request, Fit, None]]
) -> None:
    waiting = {steps: request for steps in descents if (request := next(steps, None))}
    while waiting:
        for steps, fit in zip(list(waiting), model.evaluate(list(waiting.values())), strict=True):
            try:
                waiting[steps] = steps.send(fit)
            except StopIteration:
                del waiting[steps]


def _note_doubts(run: Run) -> None:
    factors, (n1, n2, _), m = run.factors, run.problem.scaled.shape, run.problem.scaled.m
    if run.stop_reason != "noise":
        return
    more = freedom(factors.tubes, n1, n2, min(factors.rank + 1, n1, n2), factors.psd)
    if run.history[-1][0] > 0.9:
        run.notes.append(
            f"little or nothing stands out of the noise in {m} measurements, against {more} "
            "degrees of freedom; the tensor may not be of low tubal rank, or need more of them"
        )
    elif run.options.rank is None and more > m:
        run.notes.append(
            f"too few measurements to tell noise from a higher rank: there are {m}, and tubal "
            f"rank {factors.rank + 1} has {more} degrees of freedom"
        )


def descend(runs: list[Run], goes_on: Watch | None = None) -> list[Descent]:
    """A run that `goes_on` turns down is left running."""
    scaled, options = runs[0].problem.scaled, runs[0].options
    tubes = scaled.tubes(FLOAT64)
    zero = Factors.zero(tubes, *scaled.shape[:2], options.psd)
    given = [given_factors(run.init, scaled, tubes, run.problem.unit) for run in runs]
    for run, start in zip(runs, given, strict=True):
        run.estimate = start.truncated(options.rank) if start else zero
    model = make_model(scaled, len(runs))
    conditioner = Conditioner(scaled, [run.problem.y for run in runs])
    losses = [conditioner.loss(model.in_order(run.problem.y), options.huber) for run in runs]
    searches = [RankSearch(scaled, rng) for rng in options.rng.spawn(len(runs))]
    if (
        isinstance(model, TensorModel)
        and scaled.operator._stored_bytes >= _STREAMED_BYTES
        and conditioner.is_even
        and not options.huber
        and not any(given)
    ):
        _stream(model, runs, losses, searches, zero)
    descents = [
        Descent(run, loss, conditioner, search, run.factors)
        for run, loss, search in zip(runs, losses, searches, strict=True)
    ]
    run_in_step(model, [descent.steps(goes_on) for descent in descents])
    for run in runs:
        _note_doubts(run)
    return descents
