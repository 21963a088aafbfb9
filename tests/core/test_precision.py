"""float32 where it serves, a wider type where it does not, and the cause where there is none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from tests.support import LOWER, UPPER, sphere

T = 1.7e9 + np.arange(0, 600, 10.0)
Y = 0.05 * (T - T[0]) + 2 + np.random.default_rng(0).normal(0, 0.1, 60)
SLOPE = np.polyfit(T - T[0], Y, 1)[0]
BOX = [-1, -10], [1, 10]
QUICK = {"method": aj.ARQ2(population_size=20), "budget": 6000}


def line(x, t, y):
    return x[0] * (t - t[0]) + x[1] - y


def misfit(x, t, y):
    return (line(x, t, y) ** 2).sum()


def lifted(x, offset):
    return offset + sphere(x, 0.5)


def test_a_line_through_timestamps_has_the_slope_of_polyfit():
    fit = aj.least_squares(line, *BOX, args=(T, Y), budget=300)
    assert fit.success and fit.x[0] == pytest.approx(SLOPE, rel=1e-7)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "fun",
    [lambda x: misfit(x, jnp.asarray(T), Y), jax.tree_util.Partial(misfit, t=T, y=Y)],
    ids=["captured", "pytree"],
)
def test_so_it_has_wherever_the_data_are(fun):
    assert aj.minimize(fun, *BOX, **QUICK).x[0] == pytest.approx(SLOPE, rel=1e-4)


def test_points_in_float32_stay_so_while_the_data_keep_their_digits():
    run = aj.minimize(misfit, *map(np.float32, BOX), args=(T, Y), **QUICK)
    assert run.x.dtype == np.float32 and run.x[0] == pytest.approx(SLOPE, rel=1e-3)


def test_data_in_a_constraint_keep_their_digits():
    def early(x, t):
        return x[0] - (t[1] - t[0])

    run = aj.maximize(lambda x, t: x[0], [0, 0], [500, 1], args=(T,), constraints=early, **QUICK)
    assert run.x[0] == pytest.approx(10, abs=1e-3)


def test_plancks_law_in_si_units():
    h, c, k = 6.62607015e-34, 299792458.0, 1.380649e-23
    frequency = np.linspace(6e10, 6e11, 40)

    def radiance(temperature, nu, xp=jnp):
        return 2 * h * nu**3 / c**2 / xp.expm1(h * nu / (k * temperature))

    data = radiance(2.725, frequency, np)
    fit = aj.least_squares(
        lambda x, nu, y: radiance(x, nu) - y, 1, 10, args=(frequency, data), **QUICK
    )
    assert fit.success and fit.x == pytest.approx(2.725, rel=1e-6)


@pytest.mark.parametrize(
    ("fun", "width"),
    [
        (lambda x: lifted(x, 1e10), 5),
        (lambda x: lifted(x, 1e8), 1e5),  # It shows only near the minimum.
        (lambda x: lifted(x, 1e10) - 1e10, 5),
        (lambda x: 1 + 1e-10 * sphere(x, 0.5), 5),
        (lambda x: 1e-50 * sphere(x, 0.5), 5),
        (lambda x: jnp.exp(100 + sphere(x, 0.5)), 5),
    ],
    ids=["offset", "wide", "cancelled", "faint", "underflow", "overflow"],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_values_that_float32_loses_are_searched_in_float64(fun, width):
    run = aj.minimize(fun, [-width] * 2, width, **QUICK)
    assert run.success and run.nfev == 6000
    assert_allclose(run.x, 0.5, atol=5e-3)


@pytest.mark.parametrize(
    "counts", [np.array([3 * 10**9, 4 * 10**9]), [3 * 10**9, 4 * 10**9]], ids=["array", "ints"]
)
def test_whole_numbers_do_not_wrap(counts):
    run = aj.minimize(
        lambda x, n: sphere(x, jnp.array(n) / 1e9), [-5, -5], 5, args=(counts,), **QUICK
    )
    assert_allclose(run.x, [3, 4], atol=1e-3)


@pytest.mark.parametrize("width", [600, 1e5])
def test_bounds_that_float32_cannot_resolve_are_searched_in_float64(width):
    run = aj.minimize(lambda x: sphere(x, 1.7e9 + 7), [1.7e9] * 2, 1.7e9 + width, **QUICK)
    assert_allclose(run.x - 1.7e9, 7, atol=1e-2)


def draws(x, t):
    return sphere(x, jax.random.uniform(jax.random.key(3), (3,))) + 1e-6 * (t[1] - t[0])


def loops(x, t):
    def step(total, each):
        return total + sphere(x, 0.5) + 1e-6 * (each - t[0]), None

    return jax.lax.scan(step, jnp.float32(0), t)[0]


def chaotic(x, t):
    return jax.lax.fori_loop(0, 200, lambda _, y: 3.9 * y * (1 - y), 0.5 + 0.1 * x[0]) + 0 * t[0]


@pytest.mark.parametrize("fun", [lambda x, t: 1e6 * sphere(x, t[0] / 1e5), draws, loops, chaotic])
def test_a_problem_that_float32_serves_stays_in_it(fun):
    t = np.linspace(0.1, 1e5, 5)
    run = aj.minimize(fun, LOWER, UPPER, args=(t,), **QUICK)
    assert isinstance(run.x, jax.Array) and run.x.dtype == np.float32 and run.success
    if fun is not chaotic:
        assert run.fun == pytest.approx(float(fun(run.x, jnp.asarray(t))), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("fun", [draws, loops])
def test_a_function_that_x64_would_change_is_refused_with_the_cause(fun):
    with pytest.raises(ValueError, match=r"float32 rounds data near 1\.7e\+09.*carry"):
        aj.minimize(fun, LOWER, UPPER, args=(T,))


def test_a_module_keeps_its_type():
    class Line(eqx.Module):
        slope: jax.Array

    run = aj.minimize(
        lambda line, t: sphere(line.slope * (t - t[0]), 0.05 * (T - T[0])),
        x0=Line(jnp.zeros(())),
        args=(T,),
        budget=200,
    )
    assert run.x.slope.dtype == np.float32 and run.x.slope == pytest.approx(0.05, rel=1e-3)


def test_where_the_type_cannot_be_widened_ruined_data_are_refused():
    def solve(y, t=T, **options):
        return aj.minimize(misfit, *BOX, args=(t, y), **QUICK, **options)

    with pytest.raises(ValueError, match=r"float32 rounds.*enable_x64"):
        jax.jit(solve)(Y)
    with pytest.raises(ValueError, match=r"float32 rounds.*float64"):
        solve(Y, dtype=jnp.float32)
    with pytest.raises(ValueError, match="3,000,000,000, which wraps"):
        jax.jit(lambda y: solve(y, np.full(60, 3 * 10**9)))(Y)
    unread = jax.jit(lambda: aj.minimize(lambda x, t: sphere(x), *BOX, args=(T,), **QUICK))
    assert jax.eval_shape(unread).x.dtype == np.float32


def test_and_values_that_it_loses_end_the_run_with_the_cause():
    def solve(offset, factor):
        return aj.minimize(lambda x: offset + factor * sphere(x), LOWER, UPPER, **QUICK)

    runs = jax.vmap(solve)(jnp.array([1e10, 1e7, 0, 1e3]), jnp.array([1, 1, 1e-33, 1]))
    assert runs.success.tolist() == [False, False, False, True]
    assert all("float32" in message for message in runs.message[:3])


def test_a_widened_run_resumes(tmp_path):
    def solve(**options):
        path = tmp_path / "run"
        return aj.minimize(lifted, [-5, -5], 5, args=(1e10,), checkpoint=path, **QUICK, **options)

    assert solve(callback=lambda run: run.nfev > 500).nfev < 6000
    with pytest.warns(UserWarning, match="resumed"):
        assert_allclose(solve().x, 0.5, atol=5e-3)
