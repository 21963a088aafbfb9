"""The mirrored search, from a start with no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj

DIM = 400
CENTRE = np.random.default_rng(0).choice([-1, 1], DIM).astype(np.float32)


def landscape(x, bowl, noise, ripples, needle):
    """A sum of four kinds, so that one compiled program serves them all."""
    bits = jax.lax.bitcast_convert_type(x - CENTRE, jnp.uint32).sum(dtype=jnp.uint32)
    return (
        bowl * jnp.mean((x - CENTRE) ** 2)
        + noise * jax.random.uniform(jax.random.key(bits))
        + ripples * jnp.mean(1 - jnp.cos(300 * (x - CENTRE)))
        - needle * (x == 0).all()
    )


def solve(scale, budget, *, bowl=0.0, noise=0.0, ripples=0.0, needle=0.0):
    start = {"x0": np.zeros(DIM, np.float32), "scale": scale}
    args = bowl, noise, ripples, needle
    return aj.minimize(landscape, budget=budget, seed=range(4), args=args, **start)


def test_neither_step_nor_mean_runs_away_where_values_have_no_pattern():
    runs = solve(0.1, 18_000, noise=1.0)
    # A free walk of 750 moves with σ = 2 scales would end more than 30 scales away.
    assert np.std(runs.population[:, 1:], axis=-1).max() < 25 * 0.1


def test_the_pull_towards_the_start_does_not_keep_it_from_a_far_rugged_minimum():
    runs = solve(0.01, 18_000, bowl=1.0, ripples=0.1)
    assert np.mean((runs.x - CENTRE) ** 2, axis=-1).max() < 0.5  # from 1, at 100 scales


def test_it_returns_to_a_point_far_better_than_any_around_its_mean():
    runs = solve(0.1, 6000, noise=1.0, needle=100.0)
    assert np.std(runs.population[:, 1:], axis=-1).max() < 3 * 0.1  # σ, and no drift


@pytest.mark.parametrize("scale", [1e-3, 0.1, 100])
def test_a_scale_that_is_far_off_costs_little_on_a_bowl(scale):
    assert solve(scale, 6000, bowl=1.0).fun.max() < 0.01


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
