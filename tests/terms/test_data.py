"""Data as people have them: with gaps, in pandas, or complex."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj

T = np.linspace(0, 5, 20)
Y = 0.5 * T + 2 + np.random.default_rng(0).normal(0, 0.1, 20)
GAPS = np.isin(np.arange(20), [3, 4, 11, 12, 17])
BOX = [-1, -10], [1, 10]
QUICK = {"method": aj.ARQ2(population_size=20), "budget": 6000}


def line(x, t, y, weights=1.0):
    return weights * (x[0] * t + x[1] - y)


def assert_is_polyfit(fit, rows=slice(None)):
    x, covariance = np.polyfit(T[rows], Y[rows], 1, cov=True)
    assert_allclose(fit.x, x, rtol=2e-3)
    assert_allclose(fit.x_stderr, np.sqrt(np.diag(covariance)), rtol=5e-3)


@pytest.mark.parametrize("wrap", [lambda fun: fun, aj.host], ids=["traced", "host"])
@pytest.mark.parametrize(
    "args",
    [
        (T, np.ma.masked_equal(np.where(GAPS, -999, Y), -999)),
        (np.ma.masked_array(T, GAPS), Y),
        (T, np.where(GAPS, -999, Y), 1.0 - GAPS),
    ],
    ids=["masked", "masked t", "weights"],
)
def test_missing_rows_play_no_part_in_a_fit_or_its_errors(args, wrap):
    assert_is_polyfit(aj.least_squares(wrap(line), *BOX, args=args, **QUICK), ~GAPS)


def test_a_mask_that_cannot_be_honoured_is_named():
    args = T, np.ma.masked_array(Y, GAPS)
    with pytest.raises(aj.NotTraceableError, match="mask"):
        aj.minimize(lambda x, t, y: (line(x, t, y) ** 2).sum(), *BOX, args=args)
    with pytest.raises(ValueError, match=r"masked.*rows 3, 4, 11, 12, 17"):
        aj.least_squares(lambda x, t, y: line(x, t, y - y.mean()), *BOX, args=args)


def test_a_masked_known_value_is_a_failed_one():
    f0 = np.ma.masked_equal([-999.0, 1.0], -999)
    run = aj.minimize(lambda x: x @ x, *BOX, x0=[[1.0, 1], [1, 0]], f0=f0, **QUICK)
    assert 0 <= run.fun < 1e-6


def test_nan_in_the_data_is_refused_with_its_rows():
    y = np.where(GAPS, np.nan, Y)
    for solve in (
        lambda: aj.least_squares(line, *BOX, args=(T, y)),
        lambda: aj.least_squares(aj.host(line), *BOX, args=(T, y), method="arq2"),
        lambda: aj.minimize(lambda x: (line(x, T, y) ** 2).sum(), *BOX),
        jax.jit(lambda: aj.least_squares(line, *BOX, args=(T, y))),
    ):
        with pytest.raises(ValueError, match="3, 4, 11, 12, 17"):
            solve()


def test_a_function_may_deal_with_nan_itself():
    y = np.where(GAPS, np.nan, Y)
    assert_is_polyfit(
        aj.least_squares(lambda x: jnp.nan_to_num(line(x, T, y)), *BOX, **QUICK), ~GAPS
    )


FRAME = pd.DataFrame({"t": T, "one": 1, "y": Y, "site": "a"})


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (line, (FRAME.t, FRAME.y.astype("Float64"))),
        (lambda x, frame: line(x, frame["t"], frame.y), (FRAME,)),
        (lambda x, frame: frame[["t", "one"]] @ x - frame["y"], (FRAME,)),
        (lambda x, design, y: design @ x - y, (FRAME[["t", "one"]], FRAME.y)),
        (lambda x, frame: line(x, frame.t.values, frame["y"].to_numpy()), (FRAME,)),
    ],
    ids=["columns", "frame", "selection", "matrix", "methods"],
)
def test_pandas_objects_are_data(fun, args):
    assert_is_polyfit(aj.least_squares(fun, *BOX, args=args, **QUICK))


def test_a_captured_column_is_named_with_the_remedy():
    for fun in (lambda x: line(x, FRAME.t, FRAME.y), lambda x: jnp.sin(FRAME.t) * x[0]):
        with pytest.raises(aj.NotTraceableError, match=r"pandas.*args.*to_numpy"):
            aj.least_squares(fun, *BOX)


@pytest.mark.parametrize("wrap", [lambda fun: fun, aj.host], ids=["traced", "host"])
def test_complex_residuals_have_the_least_sum_of_squared_sizes(wrap):
    rng, design = np.random.default_rng(1), np.column_stack([1j * T, np.ones(20)])
    impedance = design @ [0.5, 2] + rng.normal(0, 0.1, 20) + 1j * rng.normal(0, 0.1, 20)
    fit = aj.least_squares(wrap(lambda x: design @ x - impedance), *BOX, **QUICK)
    parts = (np.concatenate([each.real, each.imag]) for each in (design, impedance))
    x, least, *_ = np.linalg.lstsq(*parts)
    assert_allclose(fit.x, x, rtol=2e-3)
    assert fit.fun == pytest.approx(least[0], rel=1e-4) and fit.residuals.shape == (40,)
