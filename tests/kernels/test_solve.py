"""The compiled solve, and the thin products of a rank-one operator, against the reference."""

from dataclasses import replace

import numpy as np
import pytest

import tfgd
from tfgd import _core, datasets, reference
from tfgd.algebra.factors import Factors
from tfgd.priors.low_rank.rules import RULES
from tfgd.run.result import HISTORY_DTYPE
from tfgd.tubes.spectra import tubes_for
from tfgd.tubes.tubing import Tubing

from ..support import assert_close

pytestmark = pytest.mark.usefixtures("every_kernel")


def solved(problems, rank, psd, rules=RULES):
    (n1, n2, n3), dtype = problems[0].X.shape, problems[0].A.dtype
    tubes, solves = tubes_for(Tubing((n3,)), np.dtype(float)), []
    for each in problems:
        zero, m = Factors.zero(tubes, n1, n2, psd), len(each.y)
        iteration = _core.Iteration(
            rules.compiled, tubes.kernel, zero, m, rank, None, np.finfo(dtype).eps, 1, False
        )
        solves.append(_core.Solve(iteration, each.A, each.y.astype(float), 100, 24))
    _core.solve_all(solves)
    for solve in solves:
        left, right, _ = solve.factors(solve.y_unit / solve.gain)
        solve.write_history(history := np.empty(solve.n_iter, HISTORY_DTYPE))
        yield reference.tprod(left, reference.ttranspose(right)), history["residual"]


# A side is so short that the probes for new components span it, and the paths are the same.
@pytest.mark.parametrize(
    ("shape", "psd"),
    [((1, 13, 4), False), ((4, 9, 3), False), ((11, 4, 1), False), ((4, 4, 7), True)],
)
def test_a_whole_solve(shape, psd, dtype):
    bound = min(2, *shape[:2])
    problems = [
        datasets.make_problem(shape, 1, 300, psd=psd, noise=0.05, dtype=dtype, rng=seed)
        for seed in range(2)
    ]
    for each, (X, residuals) in zip(problems, solved(problems, bound, psd), strict=True):
        twin, expected = reference.solve(each.A.astype(float), each.y.astype(float), bound, psd)
        assert residuals == pytest.approx(expected, 1e-3)
        assert_close(X, twin, 1e-5)


def test_both_follow_the_rules_that_they_are_given():
    each = datasets.make_problem((4, 9, 3), 2, 300, rng=0)
    lengths = []
    for rules in RULES, replace(RULES, exact_residual=1e-4):
        ((X, residuals),) = solved([each], 2, False, rules)
        assert len(residuals) == len(reference.solve(each.A, each.y, 2, rules=rules)[1])
        assert_close(X, each.X, 3 * rules.exact_residual)
        lengths.append(len(residuals))
    assert lengths[1] < lengths[0] / 2


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1, 1, 1), (7, 3, 5, 4, 2), (131, 67, 30, 1, 3), (6, 2, 2, 3, 9)]
)
def test_rank_one_operator(sizes, is_complex, dtype, rng):
    m, n1, n2, n3, width = sizes

    def draw(*shape):
        parts = rng.standard_normal((*shape, 2)).astype(dtype)
        return parts.view(np.result_type(dtype, "F"))[..., 0] if is_complex else parts[..., 0]

    a, b, L, R, y = (
        draw(m, n1, n3),
        draw(m, n2, n3),
        draw(n1, width, n3),
        draw(n2, width, n3),
        draw(m),
    )
    tprod, flip = reference.tprod, reference.ttranspose
    A = np.array([tprod(p[:, None], flip(q[:, None])).conj() for p, q in zip(a, b, strict=True)])
    operator, X, G = tfgd.RankOneOperator(a, b), tprod(L, flip(R)), reference.adjoint(A, y)
    first = tprod(tprod(flip(a[0, :, None]), X), b[0, :, None])[0, 0, 0]
    assert operator.forward(X)[0] == pytest.approx(first, 1e-3)
    for found, expected in [
        (operator.forward(X), reference.forward(A, X)),
        (operator.adjoint(y), G),
        (operator.forward_factors(L, R), reference.forward(A, X)),
        (operator.adjoint_times(y, R), tprod(G, R)),
        (operator.adjoint_times(y, L, transposed=True), tprod(flip(G), L)),
    ]:
        assert found.dtype == a.dtype
        assert_close(found, expected)
    assert operator._row_energy() == pytest.approx((abs(A) ** 2).sum(axis=(1, 2, 3)), 1e-4)
