"""A whole descent in the compiled core, for a small dense operator. See _kernels/solve.pxi.

It stands for the first look at such a problem. Where its outcome leaves any of the questions of
diagnosis.py open, that goes on from it.
"""

import math

import numpy as np

from ... import _core
from ..._checks import FLOAT64, OWN_SEED, Array
from ...algebra.factors import Factors, dof
from ...operators.base import NativeOperator
from ...operators.dense import DenseOperator
from ...operators.rows import sample_columns
from ...problem.covariates import look_white
from ...problem.holdout import FEWEST_MEASUREMENTS
from ...problem.options import Options
from ...problem.probes import SAMPLED_ROWS, are_isotropic, is_blind_to_the_mean
from ...run.doubts import DOUBTFUL_ERROR
from ...run.plan import Plan
from ...run.report import CONVERGED, converged_message, least_squares_error
from ...run.result import HISTORY_DTYPE, Result
from ...run.run import MAX_ITER, Run
from ...tubes.spectra import tubes_for
from .diagnosis import MOSTLY_UNFITTED
from .noise import CLEAR_GAP
from .refinement import BY_CHANCE, SIZEABLE, gradient_limit
from .rules import RULES
from .scarcity import SCARCE, UNLUCKY

# Beyond this, a read outlasts Python's share of an iteration, and is worth several threads.
_MOST_BYTES = 1 << 24
_RECORD = np.dtype((np.record, HISTORY_DTYPE))


def suits_options(options: Options) -> bool:
    """Whether they ask for least squares under the default rules, with nobody watching."""
    unused = (
        *(options.plan, options.bounds, options.init, options.tol, options.max_iter),
        *(options.callback, options.checkpoint, options.weights, options.noise),
    )
    return (
        all(option is None for option in unused)
        and (options.method, options.loss.name) == ("auto", "squared")
        and options.prior in (("auto",), ("low_rank",))
        and options.tubing.is_plain
        and not options.progress
    )


class CompiledDescents:
    """What the problems of one shape, and of options that suit, have in common."""

    def __init__(
        self, shape: tuple[int, ...], options: Options, plan: Plan, scores: dict[str, float | str]
    ) -> None:
        self.options, self.plan, self.scores = options, plan, scores
        self.tubes, (n1, n2, _) = tubes_for(options.tubing, FLOAT64), shape
        self.zero, self.size = Factors.zero(self.tubes, n1, n2, options.psd), math.prod(shape)
        self.has_rivals = options.prior == ("auto",) and not options.psd
        self.edge = (math.sqrt(n1) + math.sqrt(n2)) * math.sqrt(self.tubes.gain)
        self.sides, self._dofs = (n1, n2), dict[int, int]()

    def dof(self, rank: int) -> int:
        if rank not in self._dofs:
            full = min(rank, *self.sides)
            self._dofs[rank] = dof(self.tubes, *self.sides, full, self.options.psd)
        return self._dofs[rank]

    def of(self, operator: NativeOperator, y: Array, *, copy: bool) -> "CompiledDescent | None":
        """With `copy`, it holds rows of its own."""
        rows = operator._plain_rows(_MOST_BYTES) if isinstance(operator, DenseOperator) else None
        fewest = max(FEWEST_MEASUREMENTS, self.dof(self.options.rank or 1))
        if rows is None or y.ndim > 1 or len(y) < fewest:
            return None
        return CompiledDescent(self, rows.copy() if copy else rows, y.astype(FLOAT64, copy=copy))


class CompiledDescent:
    """`_core.solve_all` runs its `solve`."""

    def __init__(self, shared: CompiledDescents, rows: Array, y: Array) -> None:
        self._shared, self.rows, self.y, m = shared, rows, y, len(y)
        self._epsilon = float(np.finfo(rows.dtype).eps)
        iteration = _core.Iteration(
            *(RULES.compiled, shared.tubes.kernel, shared.zero, m, shared.options.rank, None),
            *(self._epsilon, OWN_SEED, False),
        )
        self.solve = _core.Solve(iteration, rows, y, MAX_ITER, min(SAMPLED_ROWS, m))

    def _noise(self) -> float | None:
        spare = len(self.y) - self.solve.unknowns
        return self.solve.residual / math.sqrt(spare) if spare > 0 else None

    def _sees_every_line(self) -> bool:
        if np.count_nonzero(self.rows[0]) == self._shared.size:
            return True
        seen: Array = np.asarray(
            self.rows.reshape(len(self.y), *self._shared.sides, -1).any((0, 3))
        )
        return bool(seen.any(axis=0).all() and seen.any(axis=1).all())

    def _is_beyond_doubt(self, ranks: list[int]) -> bool:
        rank = max(ranks)
        solve, shared, m = self.solve, self._shared, len(self.y)
        if solve.is_doubted or (noise := self._noise()) is None or not rank:
            return False
        if solve.residual <= RULES.fitted:  # then copies of a row have one measurement
            sizes = np.sort(np.abs(self.y))
            rounding = max(100 * solve.residual, 8 * self._epsilon) * solve.y_unit / math.sqrt(m)
            if np.count_nonzero(sizes[1:] - sizes[:-1] > rounding) < solve.unknowns:
                return False
        if not self._sees_every_line() or is_blind_to_the_mean(self.rows[0]):
            return False
        if solve.reason == "exact":
            return True
        bound, size = shared.options.rank, shared.size
        is_clear = solve.weakest > CLEAR_GAP * shared.edge * noise
        has_fixed_tubes = bound or shared.options.psd
        limit = gradient_limit(size, m, solve.unknowns, solve.residual, rank == bound)
        return (
            least_squares_error(noise, solve.unknowns, m, 1) < DOUBTFUL_ERROR
            and solve.residual <= (MOSTLY_UNFITTED if has_fixed_tubes else SIZEABLE)
            and (is_clear or (min(ranks) == bound and not shared.has_rivals))
            and m >= SCARCE * shared.dof(bound or rank + (not is_clear)) + UNLUCKY
            and m >= shared.dof(bound or rank + 1)
            and solve.gradient_energy <= limit * solve.energy
            and not (shared.has_rivals and solve.colour > BY_CHANCE / math.sqrt(size))
            and are_isotropic(sample_columns(self.rows.reshape(m, -1)))
            and look_white(self.rows.reshape(m, *shared.sides, -1), False)
        )

    def _history(self) -> Array:
        history = np.ndarray.__new__(np.recarray, self.solve.n_iter, _RECORD)
        self.solve.write_history(history)
        return history

    def result(self) -> Result | None:
        """None unless low rank explains the measurements beyond doubt."""
        solve, shared, dtype = self.solve, self._shared, self.rows.dtype
        if solve.reason not in CONVERGED:
            return None
        options, unit = shared.options, solve.y_unit / solve.gain
        left, right, ranks = solve.factors(unit)
        if not self._is_beyond_doubt(ranks.tolist()):
            return None
        noise = self._noise()
        assert noise is not None
        error = unit * least_squares_error(noise, solve.unknowns, len(self.y), shared.size)
        left = left.astype(dtype, copy=False)
        return Result(
            shape=options.given_shape,
            slice_ranks=ranks[shared.tubes.slice_of_frequency],
            method=options.method,
            prior=shared.plan.stages[0].prior,
            plan=shared.plan,
            scores=dict(shared.scores),
            converged=True,
            stop_reason=solve.reason,
            message=converged_message(solve.reason, solve.n_iter),
            n_iter=solve.n_iter,
            n_passes=solve.reads,
            history=self._history(),  # type: ignore[arg-type]
            noise_level=noise * solve.y_unit,
            holdout_error=None,
            expected_error=np.array(error, dtype, ndmin=len(options.given_shape)),
            transform=options.tubing.transform,
            axis=options.tubing.axis,
            _fit=(left, left if options.psd else right.astype(dtype, copy=False)),
        )

    def hand_over(self, run: Run) -> None:
        """A descent that reached a noise level need not be made again."""
        solve = self.solve
        run.problem.scaled.reads.add(solve.reads)
        if solve.reason == "noise" and solve.unknowns and solve.residual > RULES.fitted:
            run.continue_from(solve.factors(solve.y_unit / solve.gain)[:2], self._history())
            run.estimate_noise(solve.residual, solve.unknowns)
