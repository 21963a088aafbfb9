"""The rules that hold everywhere, on both compiled paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.compile import programs
from tests.support import (
    LOWER,
    UPPER,
    Recorder,
    assert_same_bits,
    holed,
    holed_sphere,
    inside,
    minimize_arq2,
    sphere,
)

pytestmark = pytest.mark.x64

PATHS = ["map", "vmap"]
SEEDS = [0, 1, 2]
recorder = Recorder(holed_sphere)


def solve(lower=LOWER, upper=UPPER, *, fun=holed_sphere, **options):
    options = {"seed": SEEDS, "budget": 3000, "args": holed(), **options}
    return minimize_arq2(fun, lower, upper, **options)


@st.composite
def problems(draw, dim):
    scale = draw(st.sampled_from([1e-12, 1.0, 1e100]))
    lower = np.array(
        draw(st.lists(st.floats(-1, 1, allow_subnormal=False), min_size=dim, max_size=dim))
    )
    widths = draw(st.lists(st.sampled_from([0, 1e-15, 0.3, 2]), min_size=dim, max_size=dim))
    lower = np.round(lower, 20) * scale
    edge = draw(st.sampled_from([np.inf, 0.1 * scale, -np.inf]))
    filling = draw(st.sampled_from([np.nan, np.inf, -np.inf]))
    return lower, lower + np.array(widths) * scale, holed(0.25 * scale, edge, filling)


@pytest.mark.parametrize(("parallel", "dim"), [("map", 1), ("map", 3), ("vmap", 3)])
@settings(max_examples=40)
@given(data=st.data(), budget=st.integers(1, 900), seed=st.integers(0, 2**70))
def test_budget_box_and_best_value(parallel, dim, data, budget, seed):
    lower, upper, args = data.draw(problems(dim))
    recorder.take()
    run = solve(lower, upper, fun=recorder, args=args, budget=budget, seed=seed, parallel=parallel)
    points = recorder.take()
    assert run.nfev == budget <= len(points)
    assert inside(points, lower, upper) and inside(run.population, lower, upper)
    assert (points == run.x).all(axis=1).any()
    value = np.where(run.x[0] > args[1], args[2], sphere(np.asarray(run.x), args[0]))
    assert_allclose(run.fun, np.where(np.isnan(value), np.inf, value), rtol=1e-12)
    assert run.fun <= run.population_fun.min()
    if run.status in (aj.Status.ALL_VALUES_EQUAL, aj.Status.OUT_OF_PRECISION):
        assert not run.success
        assert_allclose(run.population_fun[run.population_fun < np.inf], run.fun, rtol=1e-13)
    else:
        assert run.success == (run.fun < np.inf)
        assert run.status == (aj.Status.BUDGET_USED if run.success else aj.Status.NO_FINITE_VALUE)


@pytest.mark.parametrize(("parallel", "most"), [("map", 1.15), ("vmap", 1.7)])
def test_the_objective_runs_for_one_branch_only(parallel, most):
    recorder.take()
    run = solve(fun=recorder, seed=0, budget=20_000, parallel=parallel)
    assert run.info["arq_iterations"] > 0 and run.info["ide_iterations"] > 0
    rows = len(recorder.take())
    assert rows <= 100 * (run.nit + 1) + 5 * (run.info["ide_iterations"] + 1)
    assert rows <= most * 20_000


@pytest.mark.parametrize("parallel", PATHS)
def test_it_finds_the_minimum_beside_a_nan_region(parallel):
    runs = solve(args=holed(0.5, edge=0.0), budget=30_000, parallel=parallel)
    assert_allclose(runs.x, np.tile([0, 0.5, 0.5], (3, 1)), atol=1e-4)
    assert all(np.isfinite(values).all() for values in runs.info.values())


def test_on_the_map_path_a_run_depends_on_its_seed_alone(monkeypatch):
    together = solve(seed=[5, 7, 9, 11])
    monkeypatch.setattr("arq2_jax.drivers.fused.usable_cores", lambda: 1)
    assert_same_bits(jax.tree.map(lambda field: field[1], together), solve(seed=7))
    assert len(set(together.fun.tolist())) == 4


def test_under_vmap_a_run_depends_on_its_seed_and_the_width_alone():
    first = solve(seed=[5, 7, 9], parallel="vmap")
    second = solve(seed=[1, 7, 2], parallel="vmap")
    assert_same_bits(*(jax.tree.map(lambda field: field[1], runs) for runs in (first, second)))


def test_every_spelling_of_a_seed():
    seven = solve(seed=7, budget=300)
    for seed in (jax.random.key(7), jax.random.PRNGKey(7), np.int8(7), jnp.asarray(7)):
        assert_same_bits(solve(seed=seed, budget=300), seven)
    keys = jax.vmap(jax.random.key)(jnp.array([7]))
    for seeds in ([7], range(7, 8), np.array([7]), keys, list(keys), jax.random.key_data(keys)):
        assert_array_equal(solve(seed=seeds, budget=300).fun, [seven.fun], strict=True)
    wide = solve(seed=[7, 7 + 2**32, 7 + 2**64, 7 + 2**200, -7], budget=300)
    assert len(set(wide.fun.tolist())) == 5
    assert solve(seed=np.array([7 + 2**32]), budget=300).fun == wide.fun[1]


@pytest.mark.parametrize("parallel", PATHS)
@pytest.mark.slow
def test_a_sweep_compiles_once_and_keeps_nothing(parallel):
    traces = []

    def shifted(x, shift, scale, power):
        traces.append(power)
        return scale * jnp.sum((x - shift) ** power)

    def sweep(turn):
        method = aj.ARQ2(reset_threshold=turn / 100, stagnation_limit=turn + 1, bootstrap=turn)
        options = {"budget": 4000 + turn, "seed": [turn, 99], "method": method}
        args = (np.full(2, turn / 20), 1.0 + turn, 2)
        runs = minimize_arq2(shifted, [-1 - turn] * 2, 2.0, args=args, parallel=parallel, **options)
        assert_allclose(runs.x, turn / 20, atol=0.05)

    sweep(0)
    compiled, arrays = programs._compile.cache_info().misses, len(jax.live_arrays())
    for turn in range(1, 20):
        sweep(turn)
    assert set(traces) == {2}
    assert programs._compile.cache_info().misses == compiled
    assert len(jax.live_arrays()) <= arrays + 200  # One call's, until the collector runs.


def test_history_is_the_best_after_each_count_of_evaluations():
    for budget, length in [(503, 7), (5, 7)]:
        seen = Recorder()
        run = minimize_arq2(aj.host(seen), LOWER, UPPER, budget=budget, history=length)
        marks = np.ceil(np.arange(1, length + 1) * budget / length).astype(int)
        best_so_far = np.minimum.accumulate([sphere(point) for point in seen.take()])
        assert_array_equal(run.history_nfev, marks)
        assert_array_equal(run.history, best_so_far[marks - 1])
        assert run.info["arq_iterations"].shape == (length,)


@pytest.mark.parametrize("parallel", PATHS)
def test_target_and_tol_stop_with_their_batch(parallel):
    watched = functools.partial(solve, parallel=parallel, history=20_000, budget=20_000)
    full = watched(target=-1.0, tol=0.0)
    assert not full.success.any() and (full.status == aj.Status.BUDGET_USED).all()
    assert (np.diff(full.history) <= 0).all() and (full.history[:, -1] == full.fun).all()

    runs = watched(target=1e-3, tol=0.0)
    first_below = (full.history <= 1e-3).argmax(axis=1) + 1
    assert ((first_below <= runs.nfev) & (runs.nfev < first_below + 100)).all()
    assert runs.success.all() and runs.message == ["target reached"] * 3
    assert_array_equal(runs.history, np.maximum(full.history, runs.fun[:, None]))

    runs = watched(target=-1.0, tol=0.05)
    assert (runs.status == aj.Status.CONVERGED).all() and (runs.nfev < 20_000).all()
    assert (np.ptp(runs.population_fun, axis=1) <= 0.05).all()


class Layer(NamedTuple):
    weights: jax.Array
    bias: jax.Array


@pytest.mark.slow
def test_pytree_bounds_and_a_population_as_x0():
    def loss(x):
        return sphere(x["layer"].weights, 0.5) + sphere(x["layer"].bias, -1) + sphere(x["gain"])

    lower = {"layer": Layer([[0, 0], [0, 0]], -2.0), "gain": (-1, -1)}
    start = {
        "layer": Layer(np.full((100, 2, 2), 0.1), np.linspace(-2, 1, 100)),
        "gain": np.zeros((100, 2)),
    }
    unmoved = minimize_arq2(loss, lower, 1, x0=start, budget=100)
    assert_same_bits(jax.device_get(unmoved.population), start)
    start["layer"] = start["layer"]._replace(weights=np.random.default_rng(0).random((100, 2, 2)))
    run = minimize_arq2(loss, lower, 1, x0=start, budget=30_000)
    assert_allclose(run.x["layer"].weights, np.full((2, 2), 0.5), atol=1e-4, strict=True)
    assert minimize_arq2(loss, lower, 1, x0=run.population, budget=100).fun == pytest.approx(
        run.fun
    )
    assert "layer.bias = -1" in str(run)


def test_precision_follows_the_bounds_or_dtype_and_changes_no_setting():
    lower, upper = [0.1, 0.1], [0.3, 0.1]
    with jax.enable_x64(False):
        single = minimize_arq2(jnp.sum, lower, upper, budget=20_000)
        assert single.x.dtype == single.fun.dtype == np.float32
        assert 0.1 <= float(single.x[0]) < 0.1 + 1e-7 and single.x[1] == np.float32(0.1)
        assert float(single.population.max()) <= 0.3
        double = solve(dtype=jnp.float64, budget=30_000)
        assert not jax.config.jax_enable_x64
        assert double.fun.dtype == np.float64 and (double.fun < 1e-20).all()


def test_half_precision_points_stay_in_the_box():
    def value(x):
        assert x.dtype == jnp.float16
        return -x

    run = minimize_arq2(value, 0.0, 0.3, dtype=jnp.float16, budget=2000)
    assert run.x.shape == () and 0.299 < float(run.x) <= 0.3 and run.fun == -run.x


def test_a_compiler_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert programs.compiled(lambda x: x + 1, np.int32(1))(np.int32(1)) == 2


def test_an_objective_with_a_loop_and_sines():
    times = np.linspace(0, 3, 50)

    def misfit(x):
        decayed = jax.lax.fori_loop(0, 3, lambda _, level: level * x[1], 1.0)
        return jnp.sum((jnp.sin(x[0] * times) - np.sin(2 * times)) ** 2) + (decayed - 0.125) ** 2

    run = minimize_arq2(misfit, [0, 0], [4, 1], budget=6000)
    assert_allclose(run.x, [2, 0.5], atol=0.02)
    assert_allclose(run.fun, misfit(run.x), rtol=1e-6, atol=1e-18)


def test_a_long_float32_sum_stays_accurate():
    data = np.full(2_000_000, 0.1, np.float32)
    options = {"args": (data,), "dtype": np.float32, "method": aj.ARQ2(population_size=5)}
    run = minimize_arq2(lambda x, data: jnp.abs(data + x).sum(), 0.0, 1.0, budget=5, **options)
    assert run.fun == pytest.approx(len(data) * (0.1 + float(run.x)), rel=2e-6)


def test_result_summary_best_and_table():
    runs = solve()
    best = runs.best()
    assert best.fun == runs.fun.min() and best.x.shape == (3,) and best.best() is best
    for text in (str(runs), runs._repr_html_()):
        assert f"{runs.fun.mean():.10g}" in text and f"{runs.fun.std(ddof=1):.4g}" in text
        assert "3,000 per run" in text and "budget used (3)" in text
    with pytest.raises(AttributeError):
        runs.fun = 0
    named = jax.tree.map(lambda x: x, best).__class__(**vars(best) | {"x": {"<b>": 1.0}})
    assert "<b>" not in named._repr_html_()
