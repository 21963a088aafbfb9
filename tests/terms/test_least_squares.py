"""Fits and their standard errors, against NIST's certified values and the linear formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import arq2_jax as aj
from bench.fitting.problems import nist
from tests.support import Recorder, assert_same_bits, inside

RAT = nist("Rat42")
DESIGN = np.random.default_rng(0).normal(size=(9, 3))
MEASURED = DESIGN @ [0.5, -0.2, 0.7] + np.random.default_rng(1).normal(0, 0.05, 9)
SMALL = aj.METHODS["jde"](population_size=10)  # It compiles fast, for tests of the errors alone.


def rat(b):
    return RAT.model(np, b, RAT.x) - RAT.y


def fit_rat(residuals=rat, **options):
    return aj.least_squares(aj.host(residuals), RAT.lower, RAT.upper, budget=300, **options)


def linear_fit(design, measured):
    x, squares, *_ = np.linalg.lstsq(design, measured)
    return x, squares / (len(design) - len(x)) * np.linalg.inv(design.T @ design)


def test_a_host_fit_has_the_certified_values_within_its_box_and_budget(tmp_path):
    recorder = Recorder(rat)
    fit, points = fit_rat(recorder, log=tmp_path / "log.csv"), recorder.take()
    assert (
        len(points) == fit.nfev == len((tmp_path / "log.csv").read_text().splitlines()) - 1 == 300
    )
    assert inside(points, RAT.lower, RAT.upper)
    np.testing.assert_allclose(fit.x, RAT.answer, rtol=1e-7)
    np.testing.assert_allclose(fit.x_stderr, RAT.stderr, rtol=1e-5)
    np.testing.assert_array_equal(fit.residuals, rat(fit.x))
    assert fit.fun == (fit.residuals**2).sum() and "± [1.7, 0.088, 0.0034]" in str(fit)


def test_a_fit_that_reaches_its_target_has_its_errors():
    fit = fit_rat(method=SMALL, x0=RAT.answer, target=RAT.target)
    assert fit.message == "target reached" and fit.nfev < 50
    np.testing.assert_allclose(fit.x_stderr, RAT.stderr, rtol=1e-5)


def test_a_compiled_fit_that_runs_out_of_time_has_its_errors():
    x, covariance = linear_fit(DESIGN, MEASURED)
    fit = aj.least_squares(
        lambda b: DESIGN @ b - MEASURED, [-2] * 3, 2, method=SMALL, x0=x, max_time=0
    )
    assert fit.message == "out of time"
    np.testing.assert_allclose(fit.x_stderr**2, np.diag(covariance), rtol=1e-3)


def test_a_fit_that_was_stopped_has_its_residuals_and_claims_no_errors():
    fit = fit_rat(callback=lambda so_far: so_far.nfev > 30)
    np.testing.assert_array_equal(fit.residuals, rat(fit.x))
    assert np.isnan(fit.x_stderr).all()


def test_a_model_in_single_precision_is_fitted_by_a_search_in_double():
    fit = fit_rat(lambda b: RAT.model(np, np.float32(b), np.float32(RAT.x)) - RAT.y, seed=range(4))
    np.testing.assert_allclose(fit.x / RAT.answer, 1, rtol=1e-3)
    np.testing.assert_allclose(fit.x_stderr / RAT.stderr, 1, rtol=2e-2)


def test_residuals_that_fail_in_a_part_of_the_box_do_no_harm():
    fit = fit_rat(lambda b: np.nan if b[0] > 100 else rat(b))
    np.testing.assert_allclose(fit.x, RAT.answer, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")
@pytest.mark.parametrize("fatal_call", [21, 296])
def test_a_fit_resumes_to_the_same_bits(tmp_path, fatal_call):
    calls = itertools.count()

    def fragile(b):
        if next(calls) == fatal_call:
            raise OSError("power cut")
        return rat(b)

    with pytest.raises(OSError, match="power cut"):
        fit_rat(fragile, checkpoint=tmp_path / "fit")
    for _ in range(2):
        assert_same_bits(fit_rat(fragile, checkpoint=tmp_path / "fit"), fit_rat())
    assert next(calls) == 301


def test_an_optimizer_takes_residuals_in_the_place_of_values():
    optimizer = aj.Optimizer(RAT.lower, RAT.upper, method=SMALL, budget=300)
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(residuals=list(map(rat, x)))
        if optimizer.result.nfev == len(x):
            with pytest.raises(ValueError, match="residuals must be given with every batch"):
                optimizer.tell(np.zeros(len(optimizer.ask())))
    fit, twin = optimizer.result, fit_rat(method=SMALL)
    assert_same_bits(*((each.x, each.residuals, each.x_stderr) for each in (fit, twin)))


def test_variables_that_the_data_do_not_fix_have_infinite_errors():
    def residuals(b):
        return DESIGN[:, :2] @ [b[0], b[1] * b[2]] - MEASURED

    fit = aj.least_squares(aj.host(residuals), [-2] * 3, 2, budget=300)
    x, covariance = linear_fit(DESIGN[:, :2], MEASURED)
    np.testing.assert_allclose([fit.x[0], fit.x[1] * fit.x[2]], x, rtol=1e-6)
    np.testing.assert_allclose(fit.x_stderr, [covariance[0, 0] ** 0.5, np.inf, np.inf], rtol=1e-5)


@pytest.mark.slow
def test_a_start_needs_no_bounds_and_no_scale():
    fit = aj.least_squares(aj.host(rat), x0=np.array([1, 1, 0.1]), budget=300)
    np.testing.assert_allclose(fit.x, RAT.answer, rtol=1e-6)
    np.testing.assert_allclose(fit.x_stderr, RAT.stderr, rtol=1e-4)


@pytest.mark.slow
def test_the_errors_respect_an_equality():
    fit = aj.least_squares(
        aj.host(lambda b: DESIGN @ b - MEASURED),
        [-2] * 3,
        2,
        equalities=lambda b: b.sum() - 1,
        budget=300,
    )
    basis = np.array([[1, 0], [0, 1], [-1, -1]])
    x, covariance = linear_fit(DESIGN @ basis, MEASURED - DESIGN[:, 2])
    np.testing.assert_allclose(fit.x, basis @ x + [0, 0, 1], atol=2e-6)
    np.testing.assert_allclose(fit.x_stderr**2, np.diag(basis @ covariance @ basis.T), rtol=1e-3)


@pytest.mark.slow
def test_many_fits_in_float32_under_jit_and_vmap_with_a_log_scale_and_jaxs_slopes():
    t = np.linspace(0, 4000, 40)
    space = {"rate": aj.Real(1e-6, 1, log=True), "size": aj.Real(0, 9), "floor": aj.Real(1, 1)}
    data = 3 * np.exp(-np.outer([1e-3, 2e-3, 5e-4], t)) + 1
    data += np.random.default_rng(0).normal(0, 0.05, data.shape)

    def residuals(x, y):
        return x["size"] * jnp.exp(-x["rate"] * t) + x["floor"] - y

    def one(y):
        return aj.least_squares(
            residuals, space | {"unit": "s"}, args=(y,), budget=300, polish=True
        )

    fits = jax.jit(jax.vmap(one))(data)
    assert fits.x_stderr["unit"] is None and not fits.x_stderr["floor"].any()
    for at, y in enumerate(data):
        x, covariance = scipy.optimize.curve_fit(
            lambda t, rate, size: size * np.exp(-rate * t) + 1, t, y, [1e-3, 3]
        )
        for place, name in enumerate(["rate", "size"]):
            assert fits.x[name][at] == pytest.approx(x[place], rel=1e-3)
            assert fits.x_stderr[name][at] ** 2 == pytest.approx(covariance[place, place], rel=5e-3)
    np.testing.assert_allclose((fits.residuals**2).sum(axis=1), fits.fun, rtol=1e-5)


@pytest.mark.parametrize(
    ("residuals", "error", "words"),
    [
        ([1, 2], TypeError, "residuals must be a function"),
        (lambda x: x[:0], ValueError, "residuals returned no numbers"),
        (lambda x: "x", TypeError, "residuals must return real numbers"),
        (lambda x: np.exp(x), aj.NotTraceableError, r"aj.host\(residuals\)"),
        (aj.command(["echo", "1"]), ValueError, "cannot work with aj.command"),
    ],
)
def test_bad_residuals_are_refused(residuals, error, words):
    with pytest.raises(error, match=words):
        aj.least_squares(residuals, [0, 0], 1)


def test_so_many_residuals_that_points_are_evaluated_one_at_a_time():
    t = np.linspace(0, 1, 300_000)
    y = 2 * t + np.sin(1e4 * t)
    method = aj.METHODS["jde"](population_size=10)
    fit = aj.least_squares(lambda x: x * t - y, 0, 5, method=method, budget=300)
    assert fit.x == pytest.approx(t @ y / (t @ t), abs=0.01)
    assert fit.fun == pytest.approx(((float(fit.x) * t - y) ** 2).sum(), rel=1e-4)
