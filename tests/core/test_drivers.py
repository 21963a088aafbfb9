"""The two drivers of a CPU, and the callback on each."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax import driver_table
from arq2_jax.compile import programs
from arq2_jax.drivers import stepped
from tests.support import LOWER, UPPER, assert_same_bits, sphere

pytestmark = pytest.mark.x64


@pytest.fixture(params=["stepped", "fused"])
def driver(request, monkeypatch):
    if request.param == "fused":
        monkeypatch.setattr(driver_table, "is_small", lambda job: False)
    return request.param


def solve(**options):
    options = {"method": "arq2", "budget": 3000, "seed": [4, 5]} | options
    return aj.maximize(sphere, LOWER, UPPER, **options)


@pytest.mark.slow
def test_steps_and_the_compiled_loop_make_the_same_search(monkeypatch):
    in_steps = solve()
    monkeypatch.setattr(driver_table, "is_small", lambda job: False)
    in_a_loop = solve()
    assert_array_equal(in_steps.nit, in_a_loop.nit)
    # F is drawn in single precision, and the two programs may round it differently.
    assert_allclose(in_steps.population, in_a_loop.population, atol=1e-5)


def test_a_run_is_the_same_in_any_group(monkeypatch):
    many = solve(seed=range(40))
    assert len(set(many.fun.tolist())) == 40
    for seed in (0, 17, 39):
        assert_same_bits(jax.tree.map(lambda field, n=seed: field[n], many), solve(seed=seed))
    monkeypatch.setattr(stepped, "_CHEAP", 0)  # Spread over the cores.
    assert_same_bits(solve(seed=range(3)), jax.tree.map(lambda field: field[:3], many))


def test_a_new_function_compiles_one_program():
    solve()
    before = programs.compilations()
    run = aj.maximize(lambda x: -jnp.abs(x - 0.5).sum(), LOWER, UPPER, method="arq2", budget=9000)
    assert programs.compilations() == before + 1
    assert_allclose(run.x, 0.5, atol=1e-3)


def test_a_callback_sees_every_batch(driver):
    seen, plain = [], solve()
    assert_same_bits(solve(callback=seen.append), plain)
    assert [int(result.nit.max()) for result in seen] == list(range(int(plain.nit.max()) + 1))
    assert_same_bits(seen[-1], plain)
    assert all(isinstance(field, jax.Array) for field in jax.tree.leaves(seen[5]))


def test_one_plain_run_gives_its_callback_the_result_that_it_ends_with(driver):
    seen = []
    run = aj.minimize(sphere, LOWER, UPPER, method="arq2", budget=3000, callback=seen.append)
    assert_same_bits(seen[-1], run)


def test_the_progress_bar_of_maximize_shows_the_users_value(capsys):
    runs = solve(progress=True)
    assert f"best {runs.fun.max():.8g}" in capsys.readouterr().err


def test_a_callback_stops_a_run_at_the_batch_that_it_saw(driver):
    seen = []

    def stop_the_first(result):
        seen.append(result)
        return [len(seen) == 21, False]

    runs = solve(callback=stop_the_first)
    assert runs.message == ["stopped by the user", "budget used"]
    assert runs.nit[0] == 20 and seen[-1].nit[0] == 20
    assert_array_equal(runs.population[0], seen[20].population[0])
    assert_array_equal(runs.population[1], solve().population[1])


def test_an_error_in_a_callback_leaves_with_the_result_that_it_saw(driver):
    batches = itertools.count()
    with pytest.raises(ZeroDivisionError) as caught:
        solve(callback=lambda _: 1 / (20 - next(batches)) > 9)
    assert_array_equal(caught.value.result.nit, [20, 20])


@pytest.mark.parametrize("case", range(3))
@pytest.mark.slow_but_for("0")
def test_the_compilers_options_change_only_the_rounding(case, monkeypatch):
    rng = np.random.default_rng([2026, case])
    # Rounding can flip the sign of one of ea4eig's eigenvectors, which makes another run.
    rivals = sorted(aj.METHODS.keys() - {"arq2", "arq2+", "ea4eig"})
    name = ("arq2", "arq2+", rng.choice(rivals))[case]
    dim, dtype = int(rng.integers(2, 40)), (np.float32, np.float64, np.float64)[case]
    options = {
        "method": aj.METHODS[name](population_size=int(rng.integers(20, 60))),
        "history": int(rng.choice([0, 7, 300])),
        "parallel": str(rng.choice(["map", "vmap"])) if name != "arq2+" else "map",
        "integer": rng.random(dim) < 0.3 if rng.random() < 0.5 else None,
        "budget": 200,
    }

    def run():
        programs._compile.cache_clear()
        box = np.full(dim, -3, dtype), np.full(dim, 4, dtype)
        return aj.minimize(sphere, *box, seed=range(2), **options)

    monkeypatch.setattr(driver_table, "is_small", lambda job: name == "arq2+")
    with_options = run()
    monkeypatch.setattr(programs, "_compile_lowered", lambda lowered, options: lowered.compile())
    without = run()
    assert_array_equal(with_options.nfev, without.nfev)
    assert_allclose(with_options.fun, without.fun, rtol=1e-3, atol=1e-4)
    assert_allclose(with_options.history, without.history, rtol=1e-3, atol=1e-4)


def test_steps_that_compile_in_another_thread_keep_our_settings(monkeypatch):
    monkeypatch.setattr(stepped, "_CHEAP", 0)
    monkeypatch.setattr(stepped.SteppedDriver, "prepare", lambda *_, **__: None)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert solve(method=aj.METHODS["jde"](population_size=9), budget=90).success.all()
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")


@pytest.mark.parametrize("option", ["polish", "noisy"])
def test_arq2_plus_runs_with_gradients_and_under_noise(option):
    def bowl(x, key=None):
        return sphere(x, 0.3) + (0 if key is None else 0.01 * jax.random.normal(key))

    run = aj.minimize(bowl, LOWER, UPPER, method="arq2+", budget=3000, **{option: True})
    assert run.nfev == 3000
    if option == "polish":
        assert run.info["gradients"] > 0 and run.fun < 1e-20
    else:
        truth = sphere(run.x, 0.3)
        assert truth < 0.005 and abs(run.fun - truth) < 4 * run.stderr
