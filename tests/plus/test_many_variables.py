"""The mirrored search, from a start with no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj

DIM = 400
CENTRE = np.random.default_rng(0).choice([-1, 1], DIM).astype(np.float32)


def landscape(x, rugged):
    """A bowl, or values with no pattern at all. One compiled program serves both."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
    return jnp.where(rugged, jax.random.uniform(jax.random.key(bits)), jnp.mean((x - CENTRE) ** 2))


def solve(scale, budget, *, rugged=False):
    start = {"x0": np.zeros(DIM, np.float32), "scale": scale, "args": (np.array(rugged),)}
    return aj.minimize(landscape, budget=budget, seed=range(4), **start)


def test_the_step_does_not_run_away_where_its_tests_are_a_toss_of_a_coin():
    runs = solve(0.1, 18_000, rugged=True)
    # A walk of 750 moves with σ = 6 scales, which is as far as σ may creep, ends about 100 away.
    assert np.std(runs.population, axis=-1).max() < 200 * 0.1


@pytest.mark.parametrize("scale", [1e-3, 0.1, 100])
def test_a_scale_that_is_far_off_costs_little_on_a_bowl(scale):
    assert solve(scale, 6000).fun.max() < 0.01


def test_fifty_thousand_variables_of_which_a_few_directions_matter():
    directions = np.random.default_rng(0).normal(size=(3, 50_000)).astype(np.float32) / 50_000**0.5

    def cost(x):
        return jnp.sum((directions @ x - 5) ** 2)

    run = aj.minimize(
        cost, x0=np.zeros(50_000, np.float32), scale=0.1, budget=1200, dtype=np.float32
    )
    assert run.fun < 0.1 and run.info["descent_evaluations"] == 0


def test_a_smooth_slope_in_many_variables_is_descended_faster_than_mirror_images_allow():
    """On a sphere, the best step along one random direction gains at most 1/D of the value."""
    dim, budget = 2000, 4000
    centre = np.random.default_rng(0).choice([-1, 1], dim).astype(np.float32)
    start = {"x0": np.zeros(dim, np.float32), "scale": 0.3, "dtype": np.float32}
    run = aj.minimize(lambda x: jnp.mean((x - centre) ** 2), budget=budget, **start)
    assert np.exp(-budget / dim) < run.fun < np.exp(-budget / 2 / dim)
