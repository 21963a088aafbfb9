"""`minimize` inside `jit`, `vmap` and `jax.export`, and the pure layer inside `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.support import LOWER, UPPER, minimize_arq2, sphere

pytestmark = pytest.mark.x64

Status = aj.Status


@pytest.mark.parametrize(
    ("dtype", "parallel"), [(jnp.float32, "map"), (jnp.float64, "map"), (jnp.float32, "vmap")]
)
def test_under_jit_with_everything_traced(dtype, parallel):
    @jax.jit
    def solve(shift, low, seed, budget):
        bounds = [low, low], jnp.ones(2, dtype)
        options = {"seed": seed, "budget": budget, "parallel": parallel, "history": 3}
        return minimize_arq2(lambda x: sphere(x, shift), *bounds, **options)

    for shift, budget in [(0.5, 5000), (-0.25, 7001)]:
        runs = solve(dtype(shift), dtype(-1), jnp.arange(2), budget)
        assert runs.x.dtype == dtype
        assert_allclose(runs.x, np.full((2, 2), shift), atol=1e-2)
        assert_array_equal(runs.nfev, [budget] * 2)
        assert_array_equal(runs.history_nfev[0], np.ceil(np.arange(1, 4) * budget / 3))
    assert solve._cache_size() == 1


def test_under_vmap_a_bad_run_leaves_the_others_alone():
    def fit(data, upper, budget, threshold):
        method = aj.ARQ2(reset_threshold=threshold)
        return minimize_arq2(lambda x: sphere(x, data), -1.0, upper, budget=budget, method=method)

    good = {"data": 0.5, "upper": 1.0, "budget": 3000, "threshold": 0.1}
    flaws = [{}, {"data": np.nan}, {"upper": -2.0}, {"upper": np.inf}, {"budget": 0}]
    cases = [good | flaw for flaw in [*flaws, {"threshold": 9.0}, {}]]
    runs = jax.vmap(fit)(**{name: jnp.array([case[name] for case in cases]) for name in good})
    ended = [Status.BUDGET_USED, Status.NO_FINITE_VALUE, *[Status.INVALID_INPUT] * 4]
    assert_array_equal(runs.status, [*ended, Status.BUDGET_USED])
    assert_array_equal(runs.success, [True, *[False] * 5, True])
    assert_array_equal(runs.nfev, [3000, 3000, 0, 0, 0, 0, 3000])
    assert runs.x[0] == runs.x[-1] == runs.best().x == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    "option",
    [{"callback": print}, {"progress": True}, {"max_time": 1}, {"checkpoint": "unused"}],
    ids=lambda option: next(iter(option)),
)
def test_what_needs_python_is_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} cannot work under jit"):
        jax.jit(lambda: minimize_arq2(sphere, LOWER, UPPER, **option))()


def test_a_host_objective_or_a_wider_type_is_refused_under_jit():
    with pytest.raises(ValueError, match=r"aj\.host cannot work under jit"):
        jax.jit(lambda: minimize_arq2(aj.host(sphere), LOWER, UPPER))()
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        jax.jit(lambda: minimize_arq2(sphere, LOWER, UPPER, dtype=jnp.float64))()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_vmapped_program_exports_with_no_call_to_the_host(platform):
    def solve(seeds):
        return minimize_arq2(
            lambda x: jnp.cos(x).sum(), LOWER, UPPER, seed=seeds, parallel="vmap"
        ).fun

    exported = jax.export.export(jax.jit(solve), platforms=[platform])(jnp.arange(30))
    module = exported.mlir_module()
    assert exported.platforms == (platform,) and exported.out_avals[0].shape == (30,)
    assert "callback" not in module and "custom_call" not in module
    assert module.count("stablehlo.cosine") == 2  # The first population, and every later batch.


@pytest.mark.slow
def test_the_pure_layer_in_a_scan_matches_minimize():
    method = aj.ARQ2(population_size=20)

    def iteration(state, _):
        state, rows, count = method.ask(state)
        return method.tell(state, jax.vmap(sphere)(rows)), count

    start = method.init(jax.random.key(4), LOWER, UPPER, 503)
    state, counts = jax.lax.scan(iteration, start, length=60)
    assert counts[0] == 20 and counts.sum() == 503 and counts[-1] == 0
    run = minimize_arq2(sphere, LOWER, UPPER, method=method, budget=503, seed=4)
    assert_allclose(method.best(state)[0], run.x, atol=1e-5)
    with pytest.raises(ValueError, match=r"values must have shape \(20,\)"):
        method.tell(state, jnp.zeros(3))
    assert_array_equal(method.ask(start)[1], method.ask(method.ask(start)[0])[1])
    keys, bounds = jax.random.split(jax.random.key(0), 4), np.zeros((4, 3))
    batched = jax.eval_shape(jax.vmap(method.init), keys, bounds, bounds, np.ones(4, int))
    assert jax.eval_shape(jax.vmap(method.ask), batched)[1].shape == (4, 20, 3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, LOWER, UPPER, 9), "key must be"),
        ((jax.random.key(0), UPPER, LOWER, 9), "coordinate 0"),
        ((jax.random.key(0), LOWER, [1, np.inf, 3], 9), "coordinate 1"),
        ((jax.random.key(0), 0, 1, 9), r"shape \(D,\)"),
        ((jax.random.key(0), LOWER, UPPER, 0), "budget"),
    ],
)
def test_the_pure_layer_refuses_bad_input(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        aj.ARQ2().init(*arguments)


def test_long_rows_in_lockstep_give_the_run_that_they_give_alone():
    """A single run of this size takes loops over chosen rows, which `vmap` must replace."""

    def solve(parallel):
        options = {"seed": range(2), "budget": 1500, "parallel": parallel}
        return minimize_arq2(lambda x: jnp.abs(x).max(), np.full(200, -4.0), 5, **options)

    assert_allclose(solve("vmap").x, solve("map").x, rtol=1e-9)
