"""Inputs on which an optimizer easily hangs, or is wrong in silence."""

import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from arq2_jax.methods.rivals import JDE
from tests.support import (
    LOWER,
    UPPER,
    assert_same_bits,
    minimize_arq2,
    output_of,
    sphere,
    start_python,
)


@pytest.mark.parametrize("budget", [200, 100_000])
def test_a_short_run_with_a_long_history_ends(budget):
    method = aj.ARQ2(population_size=30)
    run = minimize_arq2(sphere, np.full(10, -5.0), 5, method=method, history=100, budget=budget)
    assert run.nfev == budget and run.history[-1] == run.fun


@pytest.mark.parametrize("method", ["arq2", "arq2+", "jso"])
def test_a_plateau_is_not_convergence(method):
    def well(x, radius):
        return jnp.minimum(sphere(x, 0.4) / radius**2, 1)

    options = {"method": method, "tol": 1e-8, "seed": range(4), "budget": 40_000}
    runs = minimize_arq2(well, [-1, -1], 1, args=(0.05,), **options)
    assert (runs.fun < 1).all() and np.median(runs.fun) < 1e-3
    flat = minimize_arq2(well, [-1, -1], 1, args=(1e-9,), **options)
    assert (flat.nfev == 40_000).all() and (flat.status == aj.Status.ALL_VALUES_EQUAL).all()


def test_a_budget_that_leaves_no_search_is_warned_of():
    for start in (
        lambda: minimize_arq2(sphere, LOWER, UPPER, budget=100),
        lambda: aj.Optimizer(LOWER, UPPER, method="arq2", budget=120),
        lambda: jax.eval_shape(lambda: minimize_arq2(sphere, LOWER, UPPER, budget=100)),
    ):
        with pytest.warns(UserWarning, match=r'budget=1.0 is too small.*"arq2\+"') as caught:
            start()
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        minimize_arq2(sphere, LOWER, UPPER, budget=200)


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"history": 2 * 10**9}, "10,000,000"),
        ({"seed": range(10**7)}, "1,000,000"),
        ({"history": 10**7, "seed": range(10**4)}, "GiB.*shorter history"),
    ],
)
def test_absurd_sizes_are_refused_with_the_limit(options, limit):
    with pytest.raises(ValueError, match=limit):
        minimize_arq2(sphere, LOWER, UPPER, **options)


def test_inside_set_mesh_a_call_works_or_names_the_cause():
    mesh = jax.make_mesh((1,), ("data",))

    def solve(**options):
        return jax.jit(lambda: minimize_arq2(sphere, LOWER, UPPER, budget=9000, **options).x)()

    with jax.set_mesh(mesh):
        assert_allclose(solve(), 0, atol=0.02)
        with pytest.raises(ValueError, match=r"inside jax\.set_mesh"):
            solve(parallel=mesh)


@pytest.mark.parametrize("name", aj.METHODS)
def test_products_have_full_precision_on_an_accelerator(name):
    def solve(seed):
        options = {"method": name, "polish": name == "arq2", "parallel": "vmap"}
        return minimize_arq2(sphere, LOWER, UPPER, seed=seed, **options).x

    text = jax.jit(solve).trace(0).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert products or name not in ("arq2", "ea4eig")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Renamed(JDE):
    name = "renamed"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Namesake(JDE):
    pass


@pytest.mark.parametrize("kind", [Renamed, Namesake])
def test_a_method_of_ones_own_loads_given_the_class(kind, tmp_path):
    optimizer = aj.Optimizer(LOWER, UPPER, method=kind(population_size=10))
    optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    optimizer.save(tmp_path / "own")
    for wrong in (None, aj.ARQ2):
        with pytest.raises(ValueError, match="pass its class"):
            aj.Optimizer.load(tmp_path / "own", method=wrong)
    assert_same_bits(aj.Optimizer.load(tmp_path / "own", method=kind).ask(), optimizer.ask())


def test_lockstep_is_refused_for_a_host_objective():
    with pytest.raises(ValueError, match=r"vmap.*vectorized=True"):
        minimize_arq2(aj.host(sphere), LOWER, UPPER, parallel="vmap")


def test_a_forked_process_gets_the_remedy_and_does_not_hang():
    program = """
        import multiprocessing, arq2_jax as aj

        def solve(_):
            try:
                return aj.minimize(lambda x: x @ x, [-1, -1], [1, 1], method="arq2").nfev
            except RuntimeError as error:
                return str(error)

        solve(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(solve, [0]).get(120))
    """
    assert 'get_context("spawn")' in output_of(start_python(program))
