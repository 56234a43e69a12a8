"""method="scaled": scaled gradient descent (ScaledGD) under the t-product.

With G = M*(M(L * R^T) - y), both factors move from the same point:

    L <- L - step G * R * (R^T * R)^-1,        R <- R - step G^T * L * (L^T * L)^-1.

A T-PSD tensor has L = R, and the symmetric part of G. The rate does not depend on the tensor's
condition number. Source: Tong, Ma and Chi, "Accelerating Ill-Conditioned Low-Rank Matrix Estimation
via Scaled Gradient Descent", JMLR 2021.

The new product does not depend on how the old one was factored. So each step starts from the
balanced factors U S^1/2 and V S^1/2 of its t-SVD, whose Gram matrices are both the diagonal S.
That is singular if the width is above the true rank, and tiny after a small start. So a value of S
is raised, where need be, until its column moves by no more than 1.5 times its length.

A step costs one gradient, and O(n1 n2 n3 r) as that of "fgd" does.
"""

import math

import numpy as np

from .._checks import Array
from ..algebra import slicewise
from ..algebra.factors import Factors, scaled_columns
from ..algebra.norms import norm, relative
from ..run.run import Run
from ..tubes.spectra import Tubes
from .factored import descend, spread, starting_factors

# Of 0.5, 1, 1.5 and 2 lengths, the first two also damp runs that need no help, and the last
# stalled from a random start.
_LONGEST_MOVE = 1.5
# For a Gaussian operator. A longer step is damped no further, so that its divergence shows.
_USUAL_STEP = 0.5
_STEP_SHARE = 0.9  # of one over the spread; 0.7 is as safe, and up to 1.3 times slower
_ROUNDING = 16  # epsilons; each step's decompositions round the tensor anew


def _column_norms(tubes: Tubes, spectrum: Array) -> Array:
    return np.concatenate([np.linalg.norm(stack, axis=1) for stack in tubes.stacks(spectrum)])


class ScaledStep:
    """A `Stepper`. Its products and decompositions are those of the compiled kernels."""

    def __init__(self, start: Factors, step: float) -> None:
        self._tubes, self._psd, self._step = start.tubes, start.psd, step
        self.left, self.right, self.tensor = start.left, start.right, start.tensor()

    def _decomposed(self) -> tuple[Array, Array, Array]:
        """U, S and V, from decompositions no larger than the factors."""
        tubes, width = self._tubes, self.left.shape[2]
        if self._psd:
            vectors, roots, _ = slicewise.svd(tubes, self.left, width, width)
            return vectors, roots**2, vectors
        (q1, r1), (q2, r2) = slicewise.qr(tubes, self.left), slicewise.qr(tubes, self.right)
        u, values, v = slicewise.svd(tubes, tubes.multiply(r1, r2, adjoint_b=True), width, width)
        return tubes.multiply(q1, u), values, tubes.multiply(q2, v)

    def advance(self, gradient: Array) -> float:
        tubes, spectrum = self._tubes, self._tubes.forward(gradient)
        u, values, v = self._decomposed()
        left_pull = tubes.multiply(spectrum, v)
        right_pull = tubes.multiply(spectrum, u, adjoint_a=True)
        if self._psd:
            left_pull = right_pull = (left_pull + right_pull) / 2
        pulls = np.maximum(_column_norms(tubes, left_pull), _column_norms(tubes, right_pull))
        gram = np.maximum(values, min(self._step, _USUAL_STEP) * pulls / _LONGEST_MOVE)
        roots = np.sqrt(values)

        def moved(vectors: Array, pull: Array) -> Array:
            return scaled_columns(tubes, vectors, roots) - scaled_columns(tubes, pull, lengths)

        with np.errstate(over="ignore", invalid="ignore"):  # the loop reports a divergence
            lengths = self._step * np.divide(roots, gram, out=np.zeros_like(roots), where=gram > 0)
            self.left = moved(u, left_pull)
            self.right = self.left if self._psd else moved(v, right_pull)
            previous, self.tensor = self.tensor, tubes.expand(self.left, self.right)
            return relative(norm(self.tensor - previous), norm(previous))


def _default_step(run: Run, spectral: Factors) -> float:
    """From the curvature along M*(y), which leans to an uneven operator's strong directions."""
    tensor = spectral.tensor()
    curvature = relative(norm(run.problem.scaled.forward(tensor)), norm(tensor)) ** 2
    return min(
        _STEP_SHARE / spread(run, spectral), _USUAL_STEP / curvature if curvature else math.inf
    )


def solve_scaled(run: Run) -> None:
    start, spectral = starting_factors(run)
    gain, given = run.problem.scaled.gain, run.options.step
    step = _default_step(run, spectral) if given is None else given * gain * gain
    descend(run, start, ScaledStep(start, step), step / gain / gain, _ROUNDING, is_damped=True)
