"""Running the problems of one operator in step with each other."""

from collections.abc import Iterator

import numpy as np

from ... import _core
from ..._checks import FLOAT64
from ...algebra.factors import Factors, dof
from ...problem.rows import Rows
from ...run.run import Run
from ...run.start import given_factors
from .descent import Descent, Steps, Watch, new_iteration
from .loss import Loss
from .models import Fit, Model, Request, TensorModel, make_model
from .noise_model import EXCESS, NoiseModel, exceeds_noise
from .streaming import StreamingStart

# Right-hand sides share a block's read, but each pays for its own step. These are bytes of a block
# for each side: enough to repay a step at all, and enough to make it cheap.
_WORTH_A_STEP, _CHEAP_STEP = 1 << 20, 1 << 22
_RHS_PER_READ = 4  # whose arithmetic takes as long as a read
_FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_STREAMED_READS = 4, 12, 3


def _stream(
    model: TensorModel, zero: Factors, losses: list[Loss], iterations: list[_core.Iteration]
) -> Iterator[list[Factors]]:
    """The starts, after each block of rows."""
    operator = model.scaled.operator
    nbytes = operator._stored_bytes // min(len(losses), _RHS_PER_READ)
    blocks = min(nbytes // _WORTH_A_STEP, _MOST_BLOCKS if not operator._is_remote else 8)
    if blocks < _FEWEST_BLOCKS:
        return
    may_repeat = nbytes >= blocks * _CHEAP_STEP and not operator._is_remote
    starts = [StreamingStart(zero, iteration, operator.m, blocks) for iteration in iterations]
    for count in range(blocks * (_MOST_STREAMED_READS if may_repeat else 1)):
        if count >= blocks and not any(start.gains_by_more for start in starts):
            break
        part, tensors = (count % blocks, blocks), [start.tensor for start in starts]
        residuals, gradients = model.reader.read_part(losses, tensors, part)
        rows, energies = operator._part_size(part), np.vecdot(residuals, residuals).tolist()
        ready = [
            start
            for start, energy, gradient in zip(starts, energies, gradients, strict=True)
            if start.take(part[0], rows, energy, gradient, keep=may_repeat)
        ]
        if ready:
            _core.plan([start.iteration for start in ready])
        for start in ready:
            start.follow_plan()
        yield [start.factors for start in starts]


def run_in_step(model: Model, descents: list[Steps]) -> None:
    """All plans are made together, and once none is due, all reads."""
    plans: dict[Steps, _core.Iteration] = {}
    reads: dict[Steps, Request] = {}
    answers: dict[Steps, Fit | None] = dict.fromkeys(descents)
    while answers:
        for steps, answer in answers.items():
            try:
                wish = steps.send(answer)
            except StopIteration:
                continue
            if isinstance(wish, Request):
                reads[steps] = wish
            else:
                plans[steps] = wish
        if plans:
            _core.plan(list(plans.values()))
            answers, plans = dict.fromkeys(plans), {}
        else:
            fits = model.evaluate(list(reads.values())) if reads else []
            answers, reads = dict(zip(reads, fits, strict=True)), {}


def leaves_more_than_noise(run: Run) -> bool:
    """Than the noise that the user gave."""
    level, unknowns = run.found.noise_level, run.factors.dof
    return run.stop_reason == "noise" and exceeds_noise(run.problem, level, unknowns)


def note_excess(run: Run) -> None:
    if leaves_more_than_noise(run):
        run.note(EXCESS)


def _note_doubts(run: Run) -> None:
    factors, (n1, n2, _), m = run.factors, run.problem.scaled.shape, run.problem.scaled.m
    if run.stop_reason != "noise":
        return
    more = dof(factors.tubes, n1, n2, min(factors.rank + 1, n1, n2), factors.psd)
    if run.history[-1][0] > 0.9:
        run.update(posterior_error=run.history[-1][0] ** 2)  # the residual may all be signal
        run.note(
            f"little or nothing stands out of the noise in {m} measurements, against {more} "
            "degrees of freedom; the tensor may not be of low tubal rank, or need more of them"
        )
    elif run.options.rank is None and more > m:
        run.note(
            f"too few measurements to tell noise from a higher rank: there are {m}, and tubal "
            f"rank {factors.rank + 1} has {more} degrees of freedom"
        )


def descend(runs: list[Run], goes_on: Watch | None = None) -> list[Descent]:
    """A run that `goes_on` turns down is left running."""
    scaled, options = runs[0].problem.scaled, runs[0].options
    tubes = scaled.tubes(FLOAT64)
    zero = Factors.zero(tubes, *scaled.shape[:2], options.psd)
    given = [given_factors(run.next_start(), scaled, tubes, run.problem.unit) for run in runs]
    for run, start in zip(runs, given, strict=True):
        run.show(start.truncated(options.rank) if start else zero)
    white, whitening = scaled.whitened()
    starts = [run.factors for run in runs]
    if whitening is not None:
        starts = list(map(whitening.inverse().of_factors, starts))
    model = make_model(white, len(runs))
    rows = Rows.of(white, [run.problem.y for run in runs])
    noises = [NoiseModel(run.problem, rows, model.in_order) for run in runs]
    losses = [noise.first_loss() for noise in noises]
    iterations = [new_iteration(white, start) for start in starts]
    is_plain = all(loss.is_plain for loss in losses)
    if isinstance(model, TensorModel) and is_plain and not any(given):
        blocks = _stream(model, zero, losses, iterations)
        for starts in blocks:  # the descents go on from the last
            for run, start in zip(runs, starts, strict=True):
                run.show(whitening.of_factors(start) if whitening else start)
    descents = [
        Descent(run, losses[k], noises[k], iterations[k], starts[k], (white, whitening))
        for k, run in enumerate(runs)
    ]
    run_in_step(model, [descent.steps(goes_on) for descent in descents])
    for run in runs:
        _note_doubts(run)
        note_excess(run)
    return descents
