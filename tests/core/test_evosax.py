"""The adapter in evosax's usual loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax.algorithms.population_based.base import PopulationBasedAlgorithm
from numpy.testing import assert_allclose

from arq2_jax.evosax import ARQ2, ARQ2Plus
from tests.support import inside, sphere

pytestmark = pytest.mark.x64

SOLUTION = {"weights": jnp.zeros(3), "bias": jnp.zeros(())}


@jax.vmap
def fitness_of(solution):
    value = sphere(solution["weights"], 0.5) + sphere(solution["bias"], 3.0)
    return jnp.where(solution["weights"][0] < -0.5, jnp.nan, value)


def test_the_usual_loop_under_scan_and_vmap_past_the_budget():
    algorithm = ARQ2(population_size=30, solution=SOLUTION, lower=-1, upper=1, budget=3000)
    assert isinstance(algorithm, PopulationBasedAlgorithm)

    def run(key, smoothing):
        params = algorithm.default_params.replace(smoothing=smoothing)

        def generation(state, key):
            population, state = algorithm.ask(key, state, params)
            state, metrics = algorithm.tell(key, population, fitness_of(population), state, params)
            return state, (population, metrics)

        # Some of these start outside the bounds, where the values are lower.
        first = jax.tree.map(lambda x: 0.7 * jax.random.normal(key, (30, *x.shape)), SOLUTION)
        state = algorithm.init(key, first, fitness_of(first), params)
        state, (asked, metrics) = jax.lax.scan(generation, state, jax.random.split(key, 400))
        return algorithm.get_best_solution(state), asked, metrics

    keys = jax.random.split(jax.random.key(0), 2)
    best, asked, metrics = jax.jit(jax.vmap(run))(keys, jnp.array([0.1, 0.2]))
    assert_allclose(best["weights"], 0.5, atol=1e-3)  # float32 shows no more beside a 4.
    assert_allclose(metrics["best_fitness"][:, -1], 4, atol=1e-6)
    assert (np.diff(metrics["best_fitness"]) <= 1e-6).all()  # XLA may round a value in two ways.
    assert asked["weights"].shape == (2, 400, 30, 3)
    assert all(inside(leaf, -1, 1) for leaf in asked.values())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"population_size": 4}, "at least 5"),
        ({"upper": np.inf}, "finite"),
        ({"lower": np.zeros(2)}, "2 variables.*4"),
        ({"update_fraction": 1.0}, "lower update_fraction"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        ARQ2(**{"population_size": 30, "solution": SOLUTION, "lower": 0, "upper": 1, **options})


@pytest.mark.parametrize("bounds", [{}, {"lower": -2, "upper": 0.5}])
def test_arq2_plus_takes_the_place_of_an_evolution_strategy(bounds):
    solution = {"w": jnp.zeros((2, 2)), "b": jnp.zeros(())}
    strategy = ARQ2Plus(32, solution, budget=512, **bounds)
    params, key = strategy.default_params, jax.random.key(0)

    def generation(state, _):
        population, state = strategy.ask(key, state, params)
        fitness = jax.vmap(lambda x: ((x["w"] - 1) ** 2).sum() + x["b"] ** 2)(population)
        return strategy.tell(key, population, fitness, state, params)

    state, metrics = jax.lax.scan(generation, strategy.init(key, solution, params), length=16)
    best = bounds.get("upper", 1)
    assert np.asarray(strategy.get_mean(state)["w"]) == pytest.approx(best, abs=0.05)
    assert metrics["best_fitness"][-1] == pytest.approx(4 * (1 - best) ** 2, abs=0.02)
