"""The mirrored search, from a start with no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj
from arq2_jax.methods.plus import mirrored
from arq2_jax.methods.plus.tuning import MIRRORED_GROUP, MIRRORED_PAIRS

DIM = 400
CENTRE = np.random.default_rng(0).choice([-1, 1], DIM).astype(np.float32)


def landscape(x, bowl, noise, ripples):
    """A sum of three kinds, so that one compiled program serves them all."""
    bits = jax.lax.bitcast_convert_type(x - CENTRE, jnp.uint32).sum(dtype=jnp.uint32)
    return (
        bowl * jnp.mean((x - CENTRE) ** 2)
        + noise * jax.random.uniform(jax.random.key(bits))
        + ripples * jnp.mean(1 - jnp.cos(300 * (x - CENTRE)))
    )


def solve(scale, budget, *, bowl=0.0, noise=0.0, ripples=0.0):
    start = {"x0": np.zeros(DIM, np.float32), "scale": scale}
    args = bowl, noise, ripples
    return aj.minimize(landscape, budget=budget, seed=range(4), args=args, **start)


def test_the_step_does_not_run_away_where_its_tests_are_a_toss_of_a_coin():
    runs = solve(0.1, 18_000, noise=1.0)
    # A walk of 750 moves with σ = 6 scales, which is as far as σ may creep, ends about 100 away.
    assert np.std(runs.population, axis=-1).max() < 200 * 0.1


def test_restraint_does_not_keep_it_from_a_rugged_minimum_a_hundred_scales_away():
    runs = solve(0.01, 18_000, bowl=1.0, ripples=0.1)
    assert np.mean((runs.x - CENTRE) ** 2) < 0.2  # from 1


def test_with_time_left_it_leaves_a_plateau_whose_edge_is_sixty_scales_away():
    def cost(x):
        slope, terrace = jnp.clip(1 - x[:20], 0, 1).sum(), jnp.abs(x[20:40]).mean() < 6
        return slope + terrace + landscape(x, 0.0, 0.1, 0.0)

    runs = aj.minimize(cost, x0=np.zeros(DIM, np.float32), scale=0.1, budget=8000, seed=range(100))
    assert np.mean(runs.fun < 0.1) > 0.5  # Two runs in three do; which ones depends on rounding.


@pytest.mark.parametrize("budget", [4000, 20_000], ids=["alone", "by turns"])
def test_after_a_pause_it_samples_where_it_was(budget):
    """Far from the start, the region of each turn has other widths."""
    dim = 101
    optimizer = aj.Optimizer(x0=np.zeros(dim, np.float32), scale=0.01, budget=budget, seed=0)
    rng, best, ratios = np.random.default_rng(0), np.inf, []
    while not optimizer.done:
        rows = np.asarray(optimizer.ask())
        values = np.mean((rows - CENTRE[:dim]) ** 2, axis=1) + 0.05 + 1e-3 * rng.random(len(rows))
        if len(rows) == mirrored.PROBES + 2 * MIRRORED_PAIRS:
            ratios.append(values[: mirrored.PROBES].min() / best)
        best = min(best, values.min())
        optimizer.tell(values)
    assert len(ratios) > 100 and max(ratios) < 1.5


@pytest.mark.parametrize("dim", [101, 4 * MIRRORED_GROUP])
def test_neighbours_share_their_evidence_in_groups(dim):
    evidence = np.random.default_rng(0).normal(size=dim).astype(np.float32)
    group = np.arange(dim) // MIRRORED_GROUP
    expected = [evidence[group == own].sum() / MIRRORED_GROUP**0.5 for own in group]
    assert mirrored._among_neighbours(evidence) == pytest.approx(np.array(expected), abs=1e-5)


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


def test_it_leaves_the_saddle_at_the_centre_of_a_symmetric_function():
    """A product of factors that start at zero has the same value at every mirror image."""
    rng = np.random.default_rng(0)
    wanted = np.outer(*rng.choice([-1, 1], (2, 60))).astype(np.float32)

    def misfit(x):
        return jnp.mean((jnp.outer(x[:60], x[60:]) - wanted) ** 2) + 0.1 * jnp.mean(x**2)

    runs = aj.minimize(misfit, x0=np.zeros(120, np.float32), scale=0.3, budget=3000, seed=range(4))
    assert runs.fun == pytest.approx(0.05**2 + 0.1 * 0.95, abs=0.03)  # from 1
