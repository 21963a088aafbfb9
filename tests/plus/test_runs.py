"""Whole runs: each branch solves the landscape that it is there for, wherever the minimum lies."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from scipy.stats import ortho_group

import arq2_jax as aj
import problems_jax
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score

pytestmark = pytest.mark.x64

DIM = 6
TURNED, UPRIGHT = ortho_group.rvs(DIM, random_state=1), np.eye(DIM)
CENTRE = np.array([3.1, -2.2, 0.7, -3.9, 1.6, 2.4])
STRETCH = np.logspace(0, 3, DIM)[:, None]
SMOOTH, RIPPLED, TERRACED, JITTERY = np.eye(4)


def landscape(x, matrix, centre, kind):
    """One compiled program for every test."""
    z = matrix @ (x - centre)
    ripples = jnp.sum(z * z + 10 - 10 * jnp.cos(2 * jnp.pi * z))
    jittery = z @ z * (1 + 1e-3 * jnp.sin(1e9 * x.sum()))
    return kind @ jnp.stack([z @ z, ripples, jnp.sum(jnp.round(z) ** 2), jittery])


def solve(matrix, centre, kind, *, seeds=5, **options):
    box = np.full(DIM, -5.0), np.full(DIM, 5.0)
    options = {"target": -1.0, **options}
    args = (matrix, centre, kind)
    return aj.minimize(landscape, *box, method="arq2+", args=args, seed=range(seeds), **options)


@pytest.mark.slow
def test_a_descent_solves_a_rotated_ellipsoid_in_a_hundred_evaluations_a_coordinate():
    runs = solve(STRETCH * TURNED, CENTRE, SMOOTH, budget=100 * DIM, target=1e-8)
    assert runs.success.all() and (runs.info["wide_evaluations"] == 0).all()


def test_a_fitted_model_solves_a_bowl_with_numerical_noise_in_two_hundred_evaluations():
    runs = solve(STRETCH**0.2 * TURNED, CENTRE, JITTERY, budget=200, target=1e-6)
    assert runs.success.all() and (runs.info["descent_evaluations"] == 0).all()


@pytest.mark.slow
def test_a_long_run_commits_to_cma_es_if_it_is_rough_and_else_to_evolution():
    info = solve(TURNED, CENTRE, JITTERY + RIPPLED, budget=30_000).info
    assert (info["wide_evaluations"] > info["evolution_evaluations"]).all()
    info = solve(TURNED, CENTRE, RIPPLED, budget=30_000).info
    assert info["evolution_evaluations"].mean() > info["wide_evaluations"].mean()


def test_cma_es_goes_first_on_terraces():
    runs = solve(STRETCH**0.2 * TURNED, CENTRE, TERRACED, budget=5000 * DIM, target=0.0)
    assert runs.success.all() and (runs.info["evolution_evaluations"] == 0).all()


def test_the_evolution_gives_way_to_cma_es_once_it_has_gathered_in_one_funnel():
    kind = RIPPLED + TERRACED  # Both are too fine for the first descent to notice.
    runs = solve(1e2 * STRETCH**0.5 * TURNED, CENTRE, kind, budget=5000 * DIM, target=1e-6)
    assert runs.success.all() and (runs.info["wide_evaluations"] > 0).all()
    assert (runs.info["evolution_evaluations"] > 0).all()
    assert (runs.info["evolution_evaluations"] < 2500 * DIM).all()


@pytest.mark.slow
def test_a_dispatch_problem_with_its_minimum_on_faces_is_solved():
    problem = problems_jax.get("eld3")
    runs = aj.minimize(problem, problem.lower, problem.upper, method="arq2+", seed=range(40, 50))
    assert np.sort(runs.fun)[8] == pytest.approx(problem.best_known, abs=1e-3)


@pytest.mark.slow
def test_a_mixed_space_is_solved_in_a_hundred_evaluations():
    def cost(x):
        return (x["real"] - 0.3) ** 2 + 0.01 * (x["whole"] - 17) ** 2 + x["choice"]

    space = {"real": aj.Real(-2, 2), "whole": aj.Integer(0, 40), "choice": aj.Choice([3, 0, 1, 2])}
    assert (aj.minimize(cost, space, budget=100, seed=range(5), dtype=np.float32).fun < 1e-3).all()


def test_a_minimum_on_the_faces_is_that_of_bounded_least_squares():
    matrix, centre = STRETCH**0.5 * TURNED, 2 * CENTRE
    exact = lsq_linear(matrix, matrix @ centre, (-5, 5), method="bvls").x
    assert (np.abs(exact) == 5).any()
    assert_allclose(solve(matrix, centre, SMOOTH, budget=1000).x, [exact] * 5, atol=1e-4)


def test_coordinate_search_solves_a_separable_rastrigin():
    runs = solve(UPRIGHT, CENTRE, RIPPLED, budget=1000 * DIM, target=1e-8)
    assert runs.success.all() and (runs.info["wide_evaluations"] == 0).all()


def test_the_gaussian_branch_solves_rotated_terraces():
    runs = solve(10 * STRETCH**0.5 * TURNED, CENTRE, TERRACED, budget=2000 * DIM, target=0.0)
    assert runs.success.all() and (runs.info["evolution_evaluations"] == 0).all()


def test_every_evaluation_is_some_branchs_and_the_population_is_true():
    runs = solve(TURNED, CENTRE, RIPPLED, budget=30_000)
    spent = np.array([count for name, count in runs.info.items() if name.endswith("_evaluations")])
    assert (spent.sum(axis=0) + runs.population.shape[1] == 30_000).all()
    z = (np.asarray(runs.population) - CENTRE) @ TURNED.T
    assert_allclose(
        runs.population_fun, (z * z + 10 - 10 * np.cos(2 * np.pi * z)).sum(-1), atol=1e-9
    )
    assert_allclose(runs.population_fun.min(axis=1), runs.fun)


@pytest.mark.slow
def test_without_a_signal_the_samples_cover_the_box_evenly():
    runs = solve(UPRIGHT, CENTRE, np.zeros(4), budget=2000, seeds=200)
    points = np.asarray(runs.population[:, 1])
    assert (runs.info["wide_evaluations"] > 0).all()
    assert np.abs(points).mean() == pytest.approx(2.5, abs=0.2)
    assert_allclose(np.corrcoef(points.T), UPRIGHT, atol=0.25)


@pytest.mark.slow
def test_a_minimum_at_the_centre_or_on_the_diagonal_is_not_much_easier():
    means = [
        solve(TURNED, centre, RIPPLED, budget=6000, seeds=60).fun.mean()
        for centre in (np.zeros(DIM), np.full(DIM, 2.5), 2.5 * np.sign(CENTRE))
    ]
    assert max(means) < 1.6 * min(means)


def test_ten_thousand_dimensions_need_no_square_array():
    method, dim = ARQ2Plus(), 10_000

    def iteration(key):
        state, rows, _ = method.ask(method.init(key, -jnp.ones(dim), jnp.ones(dim), 10**6))
        return method.tell(state, rows.sum(axis=1))

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(variable.aval, "size", 0) for variable in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    assert 100 * dim <= max(sizes(jax.make_jaxpr(iteration)(jax.random.key(0)).jaxpr)) <= 200 * dim


def test_too_small_a_population_is_refused():
    with pytest.raises(ValueError, match="population_size must be a whole number, at least 5"):
        ARQ2Plus(population_size=4)


def test_under_noise_the_whole_search_is_gaussian():
    method = ARQ2Plus(population_size=7).under_noise(DIM, shared=False)
    assert (method.name, method.settings()) == ("arq2+", {"population_size": 7, "optimizer": None})
    assert [search.name for search in method._searches(3, discrete=False)] == ["gaussian"]


@jax.jit
def from_zero(scale, lower, upper, minimum, bend, budget):
    """The best points of eight runs in an open box, on a bowl or on Rosenbrock's valley."""
    method, box = ARQ2Plus(), Box.around(jnp.zeros(2), jnp.full(2, scale), lower, upper)

    def step(state):
        batch = method._any_batch(state)
        x, y = batch.rows.T
        bowl = ((batch.rows - minimum) ** 2).sum(axis=1)
        values = jnp.where(bend, 100 * (y - x * x) ** 2 + (1 - x) ** 2, bowl)
        return method._any_step(state, batch, Score.of(values))

    def run(key):
        state = method.initial_state(key, box, budget, constrained=False, x0=box.centre[None])
        return jax.lax.while_loop(lambda state: state.nfev < budget, step, state).best.points

    return jax.lax.map(run, jax.random.split(jax.random.key(0), 8))


@pytest.mark.parametrize("budget", [500, 10_000])
@pytest.mark.parametrize("lower", [-np.inf, 0.0])
@pytest.mark.parametrize("minimum", [5000.0, 0.001])
@pytest.mark.slow
def test_an_open_box_reaches_far_and_resolves_finely(minimum, lower, budget):
    found = from_zero(1.0, np.full(2, lower), np.full(2, np.inf), minimum, False, budget)
    assert_allclose(found, minimum, rtol=1e-6)


def test_an_open_box_with_vast_bounds_builds_on_its_start():
    found = from_zero(1.0, np.full(2, -1e10), np.full(2, 1e10), 0.0, True, 10_000)
    assert_allclose(found, 1, rtol=1e-6)
