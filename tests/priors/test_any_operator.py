"""Any operator with any prior, and the choice between them."""

import numpy as np
import pytest
import scipy.sparse
import skimage
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.sparse.linalg import LinearOperator

import tfgd
from bench import problems
from bench.problems import astronaut, single_pixel
from tfgd import datasets

from ..support import assert_close, error

PHOTO = skimage.data.astronaut()[40:232:3, 120:336:3] / 255
VIDEO = np.stack(
    [skimage.data.camera()[80 + k : 208 + k : 2, 180:308:2] / 255 for k in range(6)], 2
)
CAMERA = tfgd.RandomTransformOperator(PHOTO.shape, PHOTO.size // 3, rng=0)
Y = CAMERA.forward(PHOTO)


@pytest.fixture(scope="module")
def plain():
    return tfgd.recover(CAMERA, Y)


@pytest.mark.filterwarnings("ignore:too few measurements")
def test_each_prior_beats_the_one_before_on_a_photograph(plain):
    results = [tfgd.recover(CAMERA, Y, prior=prior) for prior in ("low_rank", "smooth", "groups")]
    assert [result.prior for result in results] == ["low_rank", "smooth", "groups"]
    low_rank, smooth, groups = (error(result, PHOTO) for result in results)
    assert groups < 0.9 * smooth < 0.5 * low_rank
    assert plain.prior == "groups" and plain.converged and error(plain, PHOTO) < 1.1 * groups
    assert plain.holdout_error == pytest.approx(error(plain, PHOTO), rel=0.7)


@pytest.mark.parametrize(
    "instrument",
    [
        lambda X: problems.snapshot(X, np.random.default_rng(0).random(X.shape) < 0.5),
        lambda X: problems.dynamic_mri(X, 12),
        lambda X: problems.tomography(X, 10),
    ],
    ids=["snapshot", "mri", "ct"],
)
def test_instruments_need_no_options(instrument):
    problem = instrument(VIDEO)
    result = problem.recovered()
    assert result.converged and error(result, VIDEO) < 0.13


def test_blur():
    def blur(x):
        return gaussian_filter(x.reshape(PHOTO.shape), (1, 1, 0), mode="wrap").ravel()

    y = blur(PHOTO) + np.random.default_rng(0).normal(0, 0.003, PHOTO.size)
    result = tfgd.recover(
        LinearOperator((y.size,) * 2, blur, blur, dtype=float), y, shape=PHOTO.shape
    )
    assert error(result, PHOTO) < 0.6 * np.linalg.norm(y - PHOTO.ravel()) / np.linalg.norm(PHOTO)


def test_units_and_the_place_of_colour_do_not_matter(plain):
    moved = 1e-9 * np.moveaxis(PHOTO, 2, 0)
    camera = tfgd.RandomTransformOperator(moved.shape, CAMERA.m, rng=0)
    assert error(tfgd.recover(camera, camera.forward(moved)), moved) < 1.2 * error(plain, PHOTO)


def test_noise_is_found():
    result = tfgd.recover(CAMERA, Y + np.random.default_rng(0).normal(0, 0.3 * Y.std(), Y.size))
    assert result.noise_level == pytest.approx(0.3 * Y.std(), rel=0.5)


def test_groups_keep_out_the_noise_that_smoothing_found():
    problem = single_pixel(astronaut(), 0.25, 0.03)
    result = problem.recovered()
    assert result.noise_level == pytest.approx(0.03, rel=0.35)
    assert problem.decibels(result.tensor, problem.truth) > 32.5


def test_outliers(plain):
    spoiled = Y + 20 * Y.std() * (np.random.default_rng(0).random(Y.size) < 0.02)
    assert error(tfgd.recover(CAMERA, spoiled, loss="huber"), PHOTO) < 2 * error(plain, PHOTO)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("width", [0.01, 3])
def test_low_rank_data_pay_nothing_for_the_choice(noise, width):
    rng = np.random.default_rng(0)
    left, right = gaussian_filter1d(rng.standard_normal((2, 30, 2, 3)), width, axis=1)
    truth = tfgd.tprod(left, tfgd.ttranspose(right))
    A = rng.standard_normal((2000, *truth.shape)) / np.sqrt(2000)
    y = np.tensordot(A, truth, 3) + rng.normal(0, noise * truth.std(), 2000)
    assert tfgd.recover(A, y).n_passes == tfgd.recover(A, y, prior="low_rank").n_passes


def test_factors_rank_and_saving(plain, tmp_path):
    assert "factors" not in vars(plain)
    assert_close(
        tfgd.tprod(plain.factors[0], tfgd.ttranspose(plain.factors[1])), plain.tensor, 1e-9
    )
    plain.save(tmp_path / "result")
    loaded = tfgd.load_result(tmp_path / "result")
    assert loaded.prior == "groups"
    assert_array_equal(loaded.tensor, plain.tensor)
    assert tfgd.tubal_rank(tfgd.recover(CAMERA, Y, 12, prior="groups").tensor) == 12


def test_a_poor_start_that_fits_every_measurement_does_no_harm(plain):
    start = tfgd.recover(CAMERA, Y, prior="smooth", max_iter=4, tol=0)
    assert error(tfgd.recover(CAMERA, Y, init=start), PHOTO) < 1.1 * error(plain, PHOTO)


def test_an_interrupt_and_a_checkpoint(plain, tmp_path):
    def interrupt(state):
        if state.prior == "groups":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        tfgd.recover(CAMERA, Y, callback=interrupt, checkpoint=tmp_path / "run")
    assert error(caught.value.result, PHOTO) < 2 * error(plain, PHOTO)
    for start in {"checkpoint": tmp_path / "run"}, {"init": plain}:
        assert error(tfgd.recover(CAMERA, Y, **start), PHOTO) < 1.1 * error(plain, PHOTO)


def test_a_named_prior_that_does_not_fit_in_memory_is_refused():
    data = scipy.sparse.coo_array((np.arange(9.0), [np.arange(9)] * 3), shape=(10**4,) * 3)
    with pytest.raises(MemoryError, match="prior='groups'"):
        tfgd.complete(data, prior="groups")


@pytest.mark.parametrize("copies", [3, 6])
def test_repeated_rows(copies):
    problem = datasets.make_problem((16, 16, 4), 2, m=400, rng=0)
    result = tfgd.recover(np.concatenate([problem.A] * copies), np.tile(problem.y, copies))
    assert result.rank == 2 and error(result, problem.X) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_too_few_rows_repeated_are_not_trusted(seed):
    problem = datasets.make_problem((16, 16, 4), 2, m=200, rng=seed)
    with pytest.warns(tfgd.RecoveryWarning):
        tfgd.recover(np.concatenate([problem.A] * 5), np.tile(problem.y, 5))


@pytest.mark.parametrize("seed", range(2))
def test_too_few_rows_mixed_into_more_are_not_trusted(seed):
    problem = datasets.make_problem((16, 16, 4), 2, m=200, rng=seed)
    mixing = np.linalg.qr(np.random.default_rng(9 + seed).standard_normal((900, 200)))[0]
    with pytest.warns(tfgd.RecoveryWarning, match="independent"):
        result = tfgd.recover(np.tensordot(mixing, problem.A, 1), mixing @ problem.y)
    assert not result.converged


@pytest.mark.parametrize("seed", [1, 4])
def test_a_determined_fit_needs_no_rows_to_spare(seed):
    m = int(1.25 * datasets.degrees_of_freedom((30, 30, 5), 3, psd=True))
    problem = datasets.make_problem((30, 30, 5), 3, m, psd=True, rng=seed)
    result = tfgd.recover(problem.A, problem.y, 3, psd=True)
    assert result.stop_reason == "exact" and error(result, problem.X) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_fourier_rows_of_a_real_tensor(seed):
    truth = datasets.low_rank_tensor((24, 24, 4), 2, rng=seed)
    scanner = tfgd.FourierOperator(np.random.default_rng(seed).random(truth.shape) < 0.4)
    result = tfgd.recover(scanner, scanner.forward(truth), real=True)
    assert result.rank == 2 and error(result, truth) < 1e-8


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_complex_rows(form, rng):
    truth = datasets.low_rank_tensor((8, 7, 3), 1, rng=0)
    A = form(rng.standard_normal((80, truth.size, 2)) @ [1, 1j])
    assert error(tfgd.recover(A, A @ truth.ravel(), shape=truth.shape, real=True), truth) < 1e-8


def test_a_subclass_of_operator(plain):
    class Camera(tfgd.Operator):
        shape, m = CAMERA.shape, CAMERA.m

        def forward(self, X):
            return CAMERA.forward(X)

        def adjoint(self, y):
            return CAMERA.adjoint(y)

    assert error(tfgd.recover(Camera(), Y), PHOTO) < 1.15 * error(plain, PHOTO)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 5), (8, 1, 4), (31, 17, 7)])
def test_snapshot_and_fourier_operators(shape, dtype, every_kernel, rng):
    X, masks = rng.standard_normal((2, *shape)).astype(dtype)
    camera, y = tfgd.SnapshotOperator(masks), rng.standard_normal(shape[:2])
    residual, gradient = camera.gradient(X, y.ravel())
    assert_close(residual, ((masks * X).sum(-1) - y).ravel())
    assert_close(gradient, masks * residual.reshape(*shape[:2], 1))

    mask, coils = masks >= masks.mean(), rng.standard_normal((2, *shape[:2], 2)) @ [1, 1j]
    scanner = tfgd.FourierOperator(mask, coils=coils)
    spectra = np.fft.fft2(coils[..., None] * X, axes=(1, 2), norm="ortho")
    assert_close(scanner.forward(X), spectra[:, mask].ravel())
    k = rng.standard_normal((scanner.m, 2)) @ [1, 1j]
    assert np.vdot(k, scanner.forward(X)) == pytest.approx(np.vdot(scanner.adjoint(k), X), 1e-5)


def test_a_smooth_series_that_low_rank_cannot_see(rng):
    truth, A = np.sin(np.arange(100) / 7).reshape(100, 1, 1), rng.standard_normal((50, 100))
    assert error(tfgd.recover(A, A @ truth.ravel(), shape=truth.shape), truth) < 0.1


@pytest.mark.parametrize(("prior", "m"), [("auto", 500), ("low_rank", 400)])
def test_unfitted_signal_is_not_passed_off_as_noise(prior, m, rng):
    truth, A = rng.standard_normal((20, 20, 2)), rng.standard_normal((m, 20, 20, 2))
    with pytest.warns(tfgd.RecoveryWarning):
        result = tfgd.recover(A, np.tensordot(A, truth, 3), prior=prior)
    assert result.expected_error.item() == pytest.approx((result.tensor - truth).std(), rel=0.3)
