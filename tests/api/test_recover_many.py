import weakref

import numpy as np
import pytest

import tfgd
from tfgd.api import recover_many, recovery
from tfgd.datasets import low_rank_tensor, make_problem

from ..support import assert_close, error, measure


def small(seed, **options):
    return make_problem((8, 7, 3), 1, 150, rng=seed, **options)


def pairs(count, **options):
    return [(each.A, each.y) for each in (small(seed, **options) for seed in range(count))]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"rank": 2}, {"tol": 1e-3}, {"transform": "dct", "rank": 3}]
)
@pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")
def test_the_answers_are_those_of_recover(options, threads):
    other = make_problem((6, 6, 2), 1, 100, dtype=np.float32, rng=0)
    problems = [*pairs(2), *pairs(2, noise=0.05), *pairs(1, noise=0.5), (other.A, other.y)]
    before = [(A.copy(), y.copy()) for A, y in problems]
    results = tfgd.recover_many(iter(problems), threads=threads, **options)
    for found, (A, y), copies in zip(results, problems, before, strict=True):
        alone = tfgd.recover(A, y, threads=threads, **options)
        assert np.array_equal(found.tensor, alone.tensor)
        assert (found.message, found.n_passes) == (alone.message, alone.n_passes)
        assert all(map(np.array_equal, (A, y), copies))


@pytest.mark.parametrize("psd", [False, True])
def test_a_compiled_solve_reports_what_a_watched_one_does(psd, dtype, monkeypatch, tmp_path):
    problem = make_problem((9, 9, 4), 2, 500, psd=psd, noise=0.05, dtype=dtype, rng=0)
    watched = tfgd.recover(problem.A, problem.y, psd=psd, callback=lambda _: None)
    monkeypatch.setattr(recovery, "drive", None)
    tfgd.recover(problem.A, problem.y, psd=psd).save(tmp_path / "result")
    found = tfgd.load_result(tmp_path / "result")
    for name in "shape", "prior", "plan", "scores", "stop_reason", "converged", "axis", "rank":
        assert getattr(found, name) == getattr(watched, name)
    assert found.noise_level == pytest.approx(watched.noise_level, 0.01)
    for name in "tensor", "expected_error":
        ours, theirs = getattr(found, name), getattr(watched, name)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert_close(ours, theirs, 0.01)


def test_an_exact_fit_to_dependent_rows_is_not_trusted(rng):
    problem = small(0)
    for mixing in rng.standard_normal((150, 36)), np.eye(36)[np.arange(150) % 36]:
        A = np.tensordot(mixing, problem.A[:36], 1)
        with pytest.warns(tfgd.RecoveryWarning, match="^problem 1: "):
            tfgd.recover_many([*pairs(1), (A, measure(A, problem.X))], 1)


def test_a_bad_problem_is_named_and_loses_no_other():
    problems = pairs(5)
    problems[1][0][77, 1, 2, 0], problems[3] = np.nan, problems[3][0]
    with pytest.raises(
        ValueError, match=r"problem 1: A\[77, 1, 2, 0\] is nan.*failed: 3"
    ) as caught:
        tfgd.recover_many(problems)
    assert [each is None for each in caught.value.result] == [False, True, False, True, False]
    assert error(caught.value.result[4], small(4).X) < 1e-8


def test_an_interrupted_iterator_keeps_what_it_gave():
    def problems():
        yield from pairs(2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        tfgd.recover_many(problems())
    assert [each.stop_reason for each in caught.value.result] == ["exact"] * 2


def test_bad_arguments():
    assert tfgd.recover_many([]) == []
    with pytest.raises(TypeError, match="problems is 3; expected an iterable of pairs"):
        tfgd.recover_many(3)
    with pytest.raises(TypeError, match="keyword argument 'ranks'"):
        tfgd.recover_many([], ranks=2)


def test_an_iterator_is_let_go_and_may_reuse_its_buffers(monkeypatch, capsys):
    monkeypatch.setattr(recover_many, "_WAITING", 2)
    held, init, (A, y) = weakref.WeakSet(), recovery.Recovery.__init__, pairs(1)[0]

    def counted(self, *arguments, **options):
        held.add(self)
        assert len(held) <= 3
        init(self, *arguments, **options)

    def problems():
        for A[:], y[:] in pairs(7):
            yield A, y

    monkeypatch.setattr(recovery.Recovery, "__init__", counted)
    results = tfgd.recover_many(problems(), threads=1, progress=True)
    assert max(error(result, small(seed).X) for seed, result in enumerate(results)) < 1e-8
    assert "7 problems" in capsys.readouterr().err


def test_each_problem_has_its_own_checkpoint(tmp_path):
    tfgd.recover_many(pairs(2), checkpoint=tmp_path / "run")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.0", "run.1"]


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("old", [np.s_[:, :-3], np.s_[:-2, :-1], np.s_[:, :, :-1]])
def test_a_start_with_fewer_slices(old, axis, rng):
    X = low_rank_tensor((24, 26, 4), 1, rng=rng)
    data = np.moveaxis(np.where(rng.random(X.shape) < 0.6, X, np.nan), 2, axis)
    fewer = np.moveaxis(np.moveaxis(data, axis, 2)[old], 2, axis)
    options = {"axis": axis, "prior": "low_rank"}
    result = tfgd.complete(data, init=tfgd.complete(fewer, **options), **options)
    assert error(result, np.moveaxis(X, 2, axis)) < 1e-8
    with pytest.raises(ValueError, match=r"init has shape .* or fewer slices"):
        tfgd.complete(fewer, init=result, **options)
