"""Separable objectives, and runs that go on from earlier results."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from arq2_jax.methods.plus.lines import next_trials


def rastrigin(x, centre, mixing):
    z = x - centre + mixing * jnp.roll(x - centre, 1)
    return jnp.sum(z * z + 10 - 10 * jnp.cos(2 * jnp.pi * z))


def solve(dim, mixing, dtype):
    args = np.random.default_rng(dim).uniform(-4, 4, dim), mixing
    options = {"budget": 100 * dim, "seed": range(6), "dtype": dtype, "args": args}
    return aj.minimize(rastrigin, np.full(dim, -5.0), 5, **options)


@pytest.mark.parametrize(
    ("dim", "dtype"),
    [
        (8, np.float32),
        pytest.param(1, np.float32, marks=pytest.mark.thorough),
        pytest.param(45, np.float64, marks=pytest.mark.thorough),  # two blocks of axes
    ],
)
def test_a_separable_objective_is_solved_in_100_evaluations_a_coordinate(dim, dtype):
    assert (solve(dim, 0.0, dtype).fun < 1e-2).all()


def test_a_weak_coupling_is_not_taken_for_separable():
    assert (solve(8, 0.05, np.float32).info["coordinates_evaluations"] < 200).all()


def test_the_next_trials_are_a_parabolas_vertex_and_then_the_easiest_gap():
    places = jnp.array([[0.0, 0.1, 0.25, 0.4, 1.0, np.inf, np.inf]])
    heights = jnp.where(places < np.inf, (places - 0.22) ** 2 - 0.03**2, np.inf)
    vertex, gap = next_trials(places, heights, jnp.array([[1e-3]]), 0.0, 2)[0]
    assert_allclose(vertex, 0.22, atol=1e-5)
    assert 0.25 < gap < 0.4


@pytest.mark.parametrize(("width", "explores"), [(1e-7, True), (1e-3, False)])
def test_known_points_are_left_only_if_they_have_converged(width, explores):
    def wells(x):
        return min(((x - 3) ** 2).sum() + 1, ((x + 1) ** 2).sum())

    x0 = 3 + width * np.random.default_rng(0).normal(size=(30, 2))
    options = {"x0": x0, "f0": list(map(wells, x0)), "budget": 40, "seed": range(8)}
    runs = aj.minimize(aj.host(wells), [-5, -5], 5, **options)
    assert (runs.fun < 0.01).sum() >= 4 if explores else (runs.fun < 1 + 1e-10).all()


@pytest.mark.slow
def test_polish_does_not_starve_the_search_on_a_likelihood():
    from bench.gradients import sinusoids

    fun, lower, upper, truth = sinusoids()
    options = {"seed": range(100, 160), "budget": 20_000, "dtype": np.float64}
    plain, polished = (
        (aj.minimize(fun, lower, upper, polish=polish, **options).fun <= fun(truth) + 0.01).sum()
        for polish in (False, True)
    )
    assert polished >= plain - 8 >= 20  # The difference has a standard error of 5.
