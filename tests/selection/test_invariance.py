"""What should not matter to the answer, does not."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st

import tfgd
from bench.gap_cases import smooth_field
from tfgd.host import memory

from ..support import error

PHOTO = skimage.data.astronaut() / 255
few = settings(max_examples=4)
seeds, kinds = st.integers(0, 1000), st.sampled_from(["photo", "field", "low rank"])


def draw(kind, seed, side=56):
    rng = np.random.default_rng(seed)
    if kind == "photo":
        top, left = rng.integers(20, 300, 2)
        truth = PHOTO[top : top + 2 * side : 2, left : left + 2 * side : 2]
    elif kind == "field":
        truth = smooth_field(rng, (side, side, 3), 2) + 0.05 * rng.standard_normal((side, side, 3))
    else:
        truth = tfgd.datasets.low_rank_tensor((side, side, 3), 2, rng=rng)
        truth += 0.1 * truth.std() * rng.standard_normal(truth.shape)
    return truth, rng.random(truth.shape) < 0.4


@few
@given(kinds, seeds)
def test_a_gain_on_the_rows(kind, seed):
    (truth, seen), rng = draw(kind, seed), np.random.default_rng(seed)
    rows = scipy.sparse.eye_array(truth.size, format="csr")[rng.permutation(np.flatnonzero(seen))]
    A = scipy.sparse.diags_array(rng.choice([-3, 0.5, 2], seen.sum())) @ rows
    found = tfgd.recover(A, A @ truth.ravel(), shape=truth.shape)
    expected = tfgd.complete(truth, seen, denoise=True)
    assert error(found, truth) == pytest.approx(error(expected, truth), rel=0.03)


@few
@given(kinds, seeds, st.permutations(range(3)))
def test_the_order_of_axes(kind, seed, order):
    truth, seen = draw(kind, seed)
    moved = tfgd.complete(truth.transpose(order), seen.transpose(order))
    assert error(moved, truth.transpose(order)) < 1.1 * error(tfgd.complete(truth, seen), truth)


@few
@given(kinds, seeds)
def test_one_more_pixel_or_another_rng(kind, seed):
    truth, seen = draw(kind, seed, 64)
    plain = error(tfgd.complete(truth[1:, 1:], seen[1:, 1:]), truth[1:, 1:])
    larger = tfgd.complete(truth, seen).tensor[1:, 1:]
    other = tfgd.complete(truth[1:, 1:], seen[1:, 1:], rng=seed).tensor
    for tensor in larger, other:
        found = np.linalg.norm(tensor - truth[1:, 1:]) / np.linalg.norm(truth[1:, 1:])
        assert found == pytest.approx(plain, rel=0.15)


@few
@given(kinds, seeds)
@pytest.mark.filterwarnings("ignore::tfgd.RecoveryWarning")
def test_the_default_is_as_good_as_any_named_prior(kind, seed):
    truth, seen = draw(kind, seed, 80)
    default, *named = (
        error(tfgd.complete(truth, seen, prior=prior), truth)
        for prior in ("auto", "low_rank", "smooth", "groups")
    )
    assert default < 1.04 * min(named)


@pytest.mark.parametrize("hole", [False, True])
def test_less_free_memory_gives_tiles_under_one_plan(hole, monkeypatch):
    truth = PHOTO[:256, 100:356]
    seen = np.random.default_rng(0).random(truth.shape) < 0.4
    seen[100:150, 30:80] &= not hole
    whole = tfgd.complete(truth, seen)
    monkeypatch.setattr(memory, "memory_rooms", lambda: [80_000_000])
    tiled = tfgd.complete(truth, seen)
    assert tiled.converged and tiled.n_iter < 20 < whole.n_iter
    assert error(tiled, truth) < (1.5 if hole else 1.04) * error(whole, truth)
    stated = [np.linalg.norm(result.expected_error[~seen]) for result in (tiled, whole)]
    assert stated[0] == pytest.approx(stated[1], rel=0.5)


def test_an_operator_that_cannot_be_tiled_names_the_priors_left_out(monkeypatch):
    truth = tfgd.datasets.low_rank_tensor((400, 300, 3), 2, rng=0)
    camera = tfgd.RandomTransformOperator(truth.shape, 30_000, rng=0)
    y = camera.forward(PHOTO[:400, :300])
    monkeypatch.setattr(memory, "memory_rooms", lambda: [70_000_000])
    with pytest.raises(MemoryError, match="prior='groups'"):
        tfgd.recover(camera, y, prior="groups")
    with pytest.warns(tfgd.RecoveryWarning) as caught:
        tfgd.recover(camera, y, max_iter=12)
    assert any("'sparse'] were left out" in str(each.message) for each in caught)


@pytest.mark.parametrize("view", ["frames first", "dct"])
@pytest.mark.parametrize("call", ["complete", "recover"])
def test_low_rank_under_other_tubes_is_found(view, call, rng):
    slices = rng.standard_normal((8, 16, 1)) @ rng.standard_normal((8, 1, 15))
    truth = scipy.fft.idct(slices.transpose(1, 2, 0), norm="ortho")
    if view == "frames first":
        truth = tfgd.datasets.low_rank_tensor((24, 22, 4), 2, rng=0).transpose(2, 0, 1)
    A = rng.standard_normal((1000, *truth.shape))

    def solve(**options):
        if call == "complete":
            return tfgd.complete(truth, A[0] < 0.3, **options)
        return tfgd.recover(A, np.tensordot(A, truth, 3), **options)

    result = solve()
    assert max(error(result, truth), error(solve(plan=result.plan), truth)) < 1e-7
    left, right = result.factors
    assert np.allclose(tfgd.tprod(left, tfgd.ttranspose(right)), truth)


def test_a_log_normal_field_is_fitted_on_the_log_scale(rng):
    truth = np.exp(2 * smooth_field(rng, (90, 90), 4))
    seen = rng.random(truth.shape) < 0.3
    result = tfgd.complete(truth, seen, prior="smooth")
    assert result.plan.view.power == 0
    assert any("log scale" in name for name in result.scores)
    linear = next(score for name, score in result.scores.items() if name.startswith("view"))
    assert result.scores["blend"] < linear


@pytest.mark.parametrize("are_signal", [False, True])
def test_rare_large_values_are_faults_unless_they_can_be_predicted(are_signal, rng):
    truth = smooth_field(rng, (120, 120), 4)
    if are_signal:
        truth += 500 * np.exp(-((np.indices(truth.shape) - 60) ** 2).sum(axis=0) / 10)
    data = truth + (not are_signal) * 500 * (rng.random(truth.shape) < 0.003)
    seen = rng.random(truth.shape) < 0.6
    result = tfgd.complete(data, seen, prior="smooth")
    assert result.plan.view.faults != are_signal
    assert (result.tensor - truth)[~seen].std() < 0.1 * truth.std()


def test_missing_fourier_lines_are_not_taken_for_an_exact_fit():
    truth = skimage.data.camera().reshape(64, 8, 64, 8, 1).mean(axis=(1, 3)) / 255
    frequencies = np.abs(np.fft.fftfreq(64, 1 / 64))[:, None, None]
    scanner = tfgd.FourierOperator((frequencies % 3 == 0) | (frequencies < 5) | (truth < -1))
    y = scanner.forward(truth)
    zero_filled = np.linalg.norm(scanner.adjoint(y).real - truth) / np.linalg.norm(truth)
    assert error(tfgd.recover(scanner, y, real=True), truth) < 0.7 * zero_filled


def test_rare_ones_among_zeros_are_no_faults(rng):
    links = np.einsum("ir,jr,kr", *(rng.random((n, 2)) < 0.15 for n in (60, 60, 20))) * 1.0
    seen = rng.random(links.shape) < 0.9
    assert links.mean() < 0.01 and error(tfgd.complete(links, seen), links) < 0.1
