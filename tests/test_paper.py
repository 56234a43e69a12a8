"""The paper's experiments in their quick setting."""

import json

import pytest

from bench.paper import convergence, scaling
from bench.paper.__main__ import main
from bench.paper.study import Study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    main(["--quick", "--out", str(folder)])
    return Study(folder / "quick", quick=True)


def rates(study, problem, spare):
    return convergence.fitted_rates(study.cached(f"convergence-{problem}-{spare}", pytest.fail))


@pytest.mark.parametrize("problem", ["population", "sample"])
def test_exact_rank_converges_linearly(study, problem):
    for rate in rates(study, problem, 0).values():
        assert rate["linear"] < -0.01
        assert rate["linear misfit"] < rate["power misfit"]


@pytest.mark.parametrize("problem", ["population", "sample"])
def test_over_rank_converges_like_one_over_t(study, problem):
    found = rates(study, problem, 2)
    for part in "T*T^T", "F*F^T - X":
        assert found[part]["power"] == pytest.approx(-1, abs=0.25)
        assert found[part]["power misfit"] < found[part]["linear misfit"]
    for part in "D - S*S^T", "S*T^T":  # only the sample's noise ties these to the slow part
        is_linear = found[part]["linear misfit"] < found[part]["power misfit"]
        assert is_linear == (problem == "population")


def test_error_scales_as_in_theorem_3b(study):
    for (values, errors), power in zip(scaling.sweeps(study).values(), (1, -0.5), strict=True):
        for curve in errors.values():
            assert scaling.slope(values, curve) == pytest.approx(power, abs=0.12)


def test_auto_has_the_lowest_error_in_the_tables(study):
    def error(method):
        return study.cached(f"table-10-1-0.3-{study.budget:g}s-{method}", pytest.fail)["error"]

    assert error("auto") < min(map(error, ("loop", "fgd", "tnn", "irtnn")))


def test_a_second_run_redoes_only_what_is_missing(study):
    cells = sorted((study.folder / "cells").glob("*scaling*"))
    lost, stamps = json.loads(cells[0].read_text()), [cell.stat().st_mtime_ns for cell in cells[1:]]
    cells[0].unlink()
    main(["--quick", "--out", str(study.folder.parent), "scaling"])
    assert json.loads(cells[0].read_text()) == lost
    assert [cell.stat().st_mtime_ns for cell in cells[1:]] == stamps
    assert len(list(study.folder.glob("*.png"))) == 5
