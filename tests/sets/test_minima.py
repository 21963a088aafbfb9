"""`minima`, on functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import arq2_jax as aj

HIMMELBLAU = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]
SHAPES = {
    "Himmelblau": (lambda x, y: (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2, 4),
    "bowl": (lambda x, y: 3 + (x - 1) ** 2 + 100 * (x + y) ** 2, 1),
    "Rosenbrock": (lambda x, y: (1 - x) ** 2 + 100 * (y - x**2) ** 2, 1),
    "straight valley": (lambda x, y: 1 + (x + 2 * y) ** 2, 1),
    "ring": (lambda x, y: (x**2 + y**2 - 9) ** 2, 1),
    "raised ring": (lambda x, y: 5 + (x**2 + y**2 - 9) ** 2, 1),
    "wells in a plain": (lambda x, y: -jnp.exp(-4 * ((abs(x) - 3) ** 2 + y**2)), 2),
    "kinks": (lambda x, y: abs(abs(x) - 2) + abs(x + y), 2),
    "corners": (lambda x, y: -(x**2) - (y - 0.5) ** 2, 4),
    "half undefined": (lambda x, y: jnp.sqrt(x) * 0 + (x**2 - 4) ** 2 + y**2, 1),
    "camel": (lambda x, y: 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4, 6),
    "stiff wells": (lambda x, y: (x**2 - 1) ** 2 + 1e4 * y**2, 2),
}


def shape(point, which):
    return jnp.stack([fun(*point) for fun, _ in SHAPES.values()])[which]


def solve(name, dtype=np.float32, **options):
    which = np.array(list(SHAPES).index(name))
    return aj.minima(shape, [-6, -6], 6, args=(which,), dtype=dtype, **{"budget": 20_000} | options)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)]
)
def test_each_minimum_is_listed_once(name, dtype):
    assert solve(name, dtype, seed=range(8)).count.tolist() == [SHAPES[name][1]] * 8


@pytest.mark.parametrize("batch", [None, pytest.param(36, marks=pytest.mark.thorough)])
def test_himmelblaus_four_are_converged(batch):
    wells = solve("Himmelblau", batch=batch, budget=5000)
    assert_allclose(sorted(wells.x.tolist()), HIMMELBLAU, atol=1e-3)
    assert wells.nfev == 5000 and wells.fun.shape == (4,) and (np.diff(wells.fun) >= 0).all()


@pytest.mark.thorough
def test_a_search_starts_from_each_point_of_x0():
    def needles(x):
        return -jnp.exp(-1e3 * ((x - centres) ** 2).sum(axis=1)).sum()

    centres = np.random.default_rng(0).uniform(-5, 5, (12, 2))
    wells = aj.minima(needles, [-6, -6], 6, x0=centres + 0.01, size=12, budget=10_000)
    assert_allclose(wells.fun, [-1] * 12, atol=1e-4)


def test_a_budget_too_small_to_converge_lists_nothing_and_says_so():
    wells = solve("Rosenbrock", budget=20)
    assert wells.count == 0 and not wells.success and "before a search converged" in wells.message


def pits(x, centres, depths, floor):
    return (depths + ((x - centres) ** 2).sum(axis=1)).min()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**31 - 1), st.floats(-4, 0))
def test_the_best_feasible_minima_come_first_with_their_values(seed, floor):
    rng = np.random.default_rng(seed)
    centres = np.array(np.meshgrid(*[[-3.0, 3]] * 3)).reshape(3, -1).T + rng.uniform(
        -0.5, 0.5, (8, 3)
    )
    args = centres, rng.permutation(8) / 4, floor
    nearest = np.maximum(centres, [floor, -np.inf, -np.inf])
    values = np.array([pits(x, *args) for x in nearest])
    wells = aj.minima(
        pits,
        np.full(3, -5.0),
        5,
        args=args,
        constraints=lambda x, *args: args[-1] - x[0],
        size=3,
        budget=40_000,
        seed=seed,
    )
    assert (wells.x[:, 0] >= np.float32(floor)).all()
    assert_allclose(wells.fun, [pits(x, *args) for x in wells.x], atol=1e-5)
    assert_allclose(wells.fun, np.sort(values)[:3], atol=1e-2)


@pytest.mark.thorough
def test_a_space_has_each_combination_once():
    space = {"a": aj.Real(-3, 3), "n": aj.Integer(-5, 5), "kind": aj.Choice([0.0, 1.0, 2.0])}

    def fun(p):
        return (p["a"] ** 2 - 1) ** 2 + (p["n"] - 2) ** 2 + abs(p["kind"] - 1)

    wells = aj.minima(fun, space, budget=20_000, seed=range(4))
    assert_allclose(np.sort(wells.x["a"][:, :2]), [[-1, 1]] * 4, atol=1e-2)
    assert (wells.x["n"][:, :2] == 2).all() and (wells.fun[:, 2] > 0.9).all()


@pytest.mark.thorough
def test_a_host_function_on_a_grid_has_its_minima_listed():
    grid = {"n": aj.Integer(-6, 6), "m": aj.Integer(-3, 3)}
    wells = aj.minima(aj.host(lambda p: (abs(p["n"]) - 3) ** 2 + p["m"] ** 2), grid, budget=2000)
    assert sorted(wells.x["n"]) == [-3, 3] and wells.fun.tolist() == [0, 0]


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap_with_padding():
    def solve(well):
        return aj.minima(lambda x: (x**2 - well) ** 2, -3, 3, size=3, budget=2000)

    wells = jax.jit(jax.vmap(solve))(jnp.array([-1.0, 4.0]))
    assert wells.count.tolist() == [1, 2] and (wells.fun[:, 2] == np.inf).all()
    assert_allclose(np.sort(wells.x[1, :2]), [-2, 2], atol=1e-3)
