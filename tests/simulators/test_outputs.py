"""What a host function returns is read as it was meant."""

import collections
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.simulators.common import SMALL, solve
from tests.support import LOWER, UPPER, Recorder, sphere

DESIGN = np.random.default_rng(0).normal(size=(6, 3))
DATA = DESIGN @ [0.5, 1, -1] + np.random.default_rng(1).normal(size=6) / 10
MISSING = np.isin(np.arange(6), [1, 4])


def fit(residuals, budget=1500, **options):
    return aj.least_squares(
        aj.host(residuals, **options), LOWER, UPPER, method=SMALL, budget=budget
    )


def test_complex_residuals_give_the_least_sum_of_squared_moduli():
    design, data = DESIGN[:3] + 1j * DESIGN[3:], DATA[:3] + 1j * DATA[3:]
    run = fit(lambda x: design @ x - data)
    assert_allclose(run.x, np.linalg.lstsq(DESIGN, DATA)[0], atol=1e-3)
    assert_allclose(run.fun, np.sum(abs(design @ run.x - data) ** 2))


@pytest.mark.parametrize("vectorized", [False, True])
def test_masked_rows_play_no_part(vectorized):
    data = np.ma.array(np.where(MISSING, -999, DATA), mask=MISSING)
    one = lambda x: DESIGN @ x - data  # noqa: E731
    run = fit((lambda xs: list(map(one, xs))) if vectorized else one, vectorized=vectorized)
    assert_allclose(run.x, np.linalg.lstsq(DESIGN[~MISSING], DATA[~MISSING])[0], atol=1e-2)
    assert_array_equal(run.residuals[MISSING], 0)


def test_columns_of_pandas_in_a_dictionary():
    pandas = pytest.importorskip("pandas")
    run = fit(lambda x: {"all": DESIGN @ x - pandas.Series(DATA)}, 50)
    assert_allclose(run.residuals, DESIGN @ run.x - DATA)


def test_a_row_that_the_model_masks_never_counts_as_a_perfect_fit():
    def masked_when(holds):
        seen = Recorder(lambda x: DESIGN @ x - DATA)
        calls = iter(range(1000))
        return lambda x: np.ma.array(seen(x), mask=MISSING & holds(next(calls)))

    run = fit(masked_when(lambda call: call % 2 == 1), 100)
    assert_allclose(run.fun, np.sum((DESIGN @ run.x - DATA) ** 2))
    with pytest.raises(ValueError, match="masked in rows 1, 4 at the first point"):
        fit(masked_when(lambda call: call == 0), on_error="nan")


def test_nan_in_the_data_is_named_at_once_and_nan_of_the_model_is_not():
    with pytest.raises(ValueError, match="NaN in rows 1, 4") as caught:
        fit(lambda x: DESIGN @ x - np.where(MISSING, np.nan, DATA), on_error="nan")
    assert caught.value.result.nfev < 30
    run = fit(lambda x: np.where(MISSING & (x[0] < 0.4), np.nan, DESIGN @ x - DATA), 200)
    assert run.x[0] >= 0.4 and np.isfinite(run.fun)


@pytest.mark.parametrize(
    ("fun", "vectorized"),
    [
        (lambda x: [np.ma.array(-999.0, mask=True)], False),
        (lambda x: np.ma.array([False], mask=True), False),
        (lambda xs: [np.ma.array([-999], mask=True) for _ in xs], True),
    ],
)
def test_the_number_under_a_mask_is_no_value(fun, vectorized):
    assert solve(aj.host(fun, vectorized=vectorized), 10).status == aj.Status.NO_FINITE_VALUE


@pytest.mark.parametrize("fun", [lambda x: x, lambda x: (x[0], x[1]), lambda x: (x[0], {"x": x})])
def test_several_values_may_be_aux_or_several_objectives(fun):
    with pytest.raises((TypeError, ValueError), match=r"has_aux.*several objectives.*pareto"):
        solve(aj.host(fun))


def test_aux_is_that_of_the_best_point_though_the_function_reuses_its_objects():
    class Model:
        def __init__(self):
            self.weights, self.lock = np.zeros(3), threading.Lock()

    aux = collections.namedtuple("Aux", "buffer model")(np.zeros(3), Model())

    def fun(x):
        aux.buffer[:] = aux.model.weights[:] = x
        return sphere(x), aux

    run = solve(aj.host(fun), has_aux=True)
    assert_array_equal([run.aux.buffer, run.aux.model.weights], [run.x, run.x])
    assert run.aux.model.lock is aux.model.lock and not np.array_equal(aux.buffer, run.x)
