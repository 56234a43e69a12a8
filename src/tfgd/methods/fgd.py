"""method="fgd": Algorithm 1 of the paper, and its balanced form for general tensors."""

from .. import _core
from ..run.run import Run
from .factored import descend, paper_scale, spread, starting_factors

_STEP_MARGIN = 1.5  # below the step at which the largest component oscillates
_ROUNDING = 4  # epsilons


def solve_fgd(run: Run) -> None:
    problem, options = run.problem, run.options
    start, spectral = starting_factors(run)
    if options.step is not None:
        step = options.step * problem.scaled.gain * problem.y_unit
    else:  # 1 / (rho sigma_1), with rho from the operator's spread on the tangent space
        largest = max(float(each.components().values.max()) for each in (start, spectral))
        step = 1 / (_STEP_MARGIN * spread(run, start) * largest) if largest else 0.0
    right = None if options.psd else start.right
    stepper = _core.FgdStep(start.tubes.kernel, start.left, right, step, 0.5 / paper_scale(run))
    descend(run, start, stepper, step / problem.scaled.gain / problem.y_unit, _ROUNDING)
