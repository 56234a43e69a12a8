"""What the measurements leave free. Each finding names its cause and its remedy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._checks import OWN_SEED, Array
from ..algebra.entries import axis_indices, entry_indices
from ..algebra.factors import Factors
from ..algebra.norms import norm
from ..priors.low_rank.prior import LOW_RANK
from ..priors.separable import along
from ..problem.problem import Problem
from ..problem.slices import chunks, describe_slices, empty_slices
from ..run.report import CUT_SHORT
from ..run.run import Run
from ..tubes.tubing import Tubing
from .covariance import are_ratings, can_map, laid_out, low_rank_fit

_LINKS = 20  # entries for each line, which nearly always connect what all entries do
_FEWEST_CYCLES, _SHORTEST_RUN = 3, 2
_CYCLIC = 0.2  # the share of the variance about a moving mean that the phase explains


class Undetermined(NamedTuple):
    warning: str
    where: Array | None = None  # broadcasts against the problem's shape; None if the bar knows


def _blocks(problem: Problem, positions: Array, tubing: Tubing) -> Array:
    """A label for each row and then each column. A line with no entry has one of its own."""
    n1, n2, _ = tubing.folded_shape(problem.shape)
    rows, columns = (entry_indices(problem.shape, positions, tubing, side) for side in (0, 1))
    links = scipy.sparse.coo_array(
        (np.ones(len(rows), bool), (rows, n1 + columns.astype(np.int64))), (n1 + n2, n1 + n2)
    )
    return np.asarray(connected_components(links, directed=False)[1])


def _unconnected(problem: Problem, positions: Array, tubing: Tubing) -> Iterator[Undetermined]:
    n1, n2, _ = tubing.folded_shape(problem.shape)
    if len(positions) > 2 * (wanted := _LINKS * (n1 + n2)):
        few = positions[np.random.default_rng(OWN_SEED).integers(len(positions), size=wanted)]
        if not _blocks(problem, few, tubing).any():
            return
    labels = _blocks(problem, positions, tubing)
    if (count := np.count_nonzero(np.bincount(labels) > 1)) > 1:
        rows, columns = labels[:n1, None], labels[None, n1:]
        apart = rows != (
            columns if can_map(n1 * n2, len(positions)) else np.bincount(labels).argmax()
        )
        yield Undetermined(
            f"the observed entries form {count} blocks that share no row or column, so nothing "
            "determines the entries between them; observe some entries that join the blocks",
            laid_out(apart, tubing),
        )


def _thin_lines(
    problem: Problem, positions: Array, factors: Factors, spare: int
) -> Iterator[Undetermined]:
    tubing, unknowns = factors.tubes.tubing, int(factors.tubes.planes @ factors.ranks)
    counts = [np.zeros(length, int) for length in tubing.folded_shape(problem.shape)[:2]]
    for chunk in chunks(len(positions)):
        for side, own in enumerate(counts):
            lines = entry_indices(problem.shape, positions[chunk], tubing, side)
            own += np.bincount(lines, minlength=len(own))
    for side, own in enumerate([counts[0] + counts[1]] if factors.psd else counts):
        if (thin := np.flatnonzero((own > 0) & (own < unknowns + spare))).size:
            slices = describe_slices(thin, tubing.order[side], tubing.order)
            yield Undetermined(
                f"too few entries are observed in {slices}: "
                f"at tubal rank {factors.rank} each has {unknowns} unknowns, so its gaps are not "
                "determined; observe more there, or lower the rank"
            )


def _longest_run(flags: Array) -> int:
    """Around a circle."""
    breaks = np.flatnonzero(~np.tile(flags, 2))
    return int(np.diff(breaks).max(initial=1)) - 1


def _unseen_phases(problem: Problem, positions: Array, axis: int) -> Iterator[Undetermined]:
    """Held-out entries follow from the same phase of other cycles, and the gaps cannot."""
    length = problem.shape[axis]
    is_seen = np.ones(length, bool)
    is_seen[empty_slices(problem.shape, positions, axis)] = False
    if length < 4 * _FEWEST_CYCLES or is_seen.mean() > 0.95:
        return
    padded = scipy.fft.next_fast_len(2 * length, True)
    spectrum = np.abs(scipy.fft.rfft(is_seen - is_seen.mean(), padded)) ** 2
    alike = scipy.fft.irfft(spectrum, padded)[: length // _FEWEST_CYCLES + 1]
    period = 2 * _SHORTEST_RUN + int(alike[2 * _SHORTEST_RUN :].argmax())
    has_phase = np.bincount(np.flatnonzero(is_seen) % period, minlength=period) > 0
    is_regular = np.count_nonzero(~has_phase) / period > (1 - is_seen.mean()) / 2
    if not is_regular or min(_longest_run(has_phase), _longest_run(~has_phase)) < _SHORTEST_RUN:
        return
    times = axis_indices(problem.shape, positions, axis).astype(np.int64)
    stride = int(np.prod(problem.shape[axis + 1 :]))
    fibres = np.unique(positions - times * stride, return_inverse=True)[1]

    def about_means(values: Array, groups: Array) -> Array:
        return np.asarray(
            values - (np.bincount(groups, values) / np.bincount(groups).clip(1))[groups]
        )

    # Cycles start in the unseen part, so that each stretch of data lies in one.
    shifted = times - int(np.argmin(has_phase)) + period
    within = about_means(problem.y, fibres * (length // period + 3) + shifted // period)
    rest = about_means(within, fibres * period + times % period)
    if norm(rest) ** 2 < (1 - _CYCLIC) * (1 - period / length) * norm(within) ** 2:
        yield Undetermined(
            f"the data repeat every {period} steps along axis {axis}, and "
            f"{np.count_nonzero(~has_phase)} steps of that cycle are never observed, so their "
            "values are a guess; observe that part of the cycle at least once",
            along(~has_phase[np.arange(length) % period], axis, len(problem.shape)) > 0,
        )


def _unseen_mean(run: Run) -> Iterator[Undetermined]:
    """No prior tells the level: an offset keeps a picture smooth, and adds at most 1 to a rank."""
    if run.problem.scaled.probes.misses_the_mean(tuple(run.found.smooth_axes)):
        yield Undetermined(
            "A does not measure the mean (the zero frequency), so the answer may be off by a "
            "constant; measure it, or add the known mean afterwards",
            np.ones((1,) * len(run.problem.shape), bool),
        )


def _unseen_lines(run: Run, tubing: Tubing) -> Iterator[Undetermined]:
    scaled = run.problem.scaled
    if scaled.acts_on_factors or scaled.options.psd or (seen := scaled.probes.seen()).all():
        return
    for axis in tubing.order[:2]:
        others = tuple(other for other in range(seen.ndim) if other != axis)
        if (unseen := np.flatnonzero(~seen.any(others))).size:
            yield Undetermined(
                f"no measurement depends on {describe_slices(unseen, axis, tubing.order)}, so the "
                "values there are not determined; measure them, or leave them out",
                np.asarray(~seen.any(others, keepdims=True)),
            )


def _unseen_directions(run: Run) -> Iterator[Undetermined]:
    """As where the covariates are combinations of a few channels."""
    scaled = run.problem.scaled
    if scaled.acts_on_factors or scaled.design is None:
        return
    if count := scaled.design.unmeasured(scaled.probes.as_seen(scaled.probes.probe_back)):
        yield Undetermined(
            f"no measurement depends on {count} combinations of the tensor's slices, so the answer "
            "may be off by any multiple of them; drop the covariates that follow from the others",
            np.ones((1,) * len(run.problem.shape), bool),
        )


def undetermined(run: Run) -> Iterator[Undetermined]:
    problem, found, positions = run.problem, run.found, run.problem.positions
    factors = low_rank_fit(run)
    tubing = problem.options.tubing if factors is None else factors.tubes.tubing
    if run.stop_reason in CUT_SHORT or not np.ptp(problem.y):
        return
    if positions is None:
        free = list(_unseen_mean(run))
        if found.prior == LOW_RANK.name:
            free = [*free, *_unseen_lines(run, tubing)] or list(_unseen_directions(run))
        yield from free
        return
    if len(positions) == problem.scaled.size:
        return
    if not set(found.smooth_axes) & set(tubing.order[:2]) and not problem.options.psd:
        yield from _unconnected(problem, positions, tubing)
    if factors is not None:
        if not are_ratings(run):  # their bar allows for thin lines, and every data set has them
            # With no entry to spare, a line fits its noise exactly, and can err without bound.
            yield from _thin_lines(problem, positions, factors, run.stop_reason != "exact")
    elif len(found.smooth_axes) == 1:
        yield from _unseen_phases(problem, positions, found.smooth_axes[0])
