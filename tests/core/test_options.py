"""Constraints, integer coordinates, the polish and noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, inside, minimize_arq2, sphere

pytestmark = pytest.mark.x64


@pytest.mark.slow
def test_pressure_vessel():
    def parts(x):
        return 0.0625 * x[0], 0.0625 * x[1], x[2], x[3]

    def cost(x):
        shell, head, radius, length = parts(x)
        plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return plates + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(x):
        shell, head, radius, length = parts(x)
        volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
        return 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume, length - 240

    bounds, integer = ([1, 1, 10, 10], [99, 99, 200, 200]), [True, True, False, False]
    runs = minimize_arq2(cost, *bounds, constraints=limits, integer=integer, seed=range(30))
    assert ((runs.violation == 0) & (abs(runs.fun / 6059.714 - 1) < 1e-3)).sum() >= 27
    assert_array_equal(runs.best().x[:2], [13, 7])
    assert_array_equal(runs.population[..., :2] % 1, 0)


@pytest.mark.slow
def test_tension_spring():
    def limits(x):
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        deflection = 1 - coil**3 * turns / (71785 * wire**4)
        surge = 1 - 140.45 * wire / (coil**2 * turns)
        return jnp.array(
            [deflection, shear + 1 / (5108 * wire**2) - 1, surge, (wire + coil) / 1.5 - 1]
        )

    bounds = [0.05, 0.25, 2], [2, 1.3, 15]
    weight = lambda x: (x[2] + 2) * x[1] * x[0] ** 2  # noqa: E731
    runs = minimize_arq2(weight, *bounds, constraints=limits, seed=range(30))
    assert ((runs.violation == 0) & (abs(runs.fun / 0.012665 - 1) < 1e-3)).sum() >= 27


def test_an_equality_and_no_feasible_point():
    def solve(level, tolerance):
        near_plane = {"constraints": on_plane, "args": (level, tolerance), "history": 5}
        return minimize_arq2(sphere_of_x, LOWER, UPPER, budget=60_000, **near_plane)

    def sphere_of_x(x, level, tolerance):
        return sphere(x)

    def on_plane(x, level, tolerance):
        return jnp.abs(x.sum() - level) - tolerance

    assert_allclose(solve(1.5, 1e-3).x, 0.5, atol=2e-2)
    run = solve(10.0, 0.0)
    assert run.status == aj.Status.NO_FEASIBLE_POINT and not run.success
    assert run.violation == pytest.approx(4, abs=1e-6) and (run.history == np.inf).all()
    assert solve(np.nan, 0.0).violation == np.inf


def test_whole_values_are_equally_likely_at_the_ends_too():
    seen = Recorder()
    minimize_arq2(
        aj.host(seen), [-0.5, 0], [2.5, 1], integer=[True, False], budget=100, seed=range(30)
    )
    values, counts = np.unique(seen.take()[:, 0], return_counts=True)
    assert_array_equal(values, [0, 1, 2])
    assert_allclose(counts, 1000, rtol=0.1)


def valley(x, pull):
    """With pull 2, L-BFGS and a projection end at 2.75 in the unit square. The minimum is 1."""
    kink = jnp.where(pull < 0, jnp.sqrt(jnp.abs(x[0] - x[0]) + (pull > 0)), 0)  # A NaN gradient.
    return (x[0] - pull) ** 2 + 10 * (x[1] - 0.4 * x[0]) ** 2 + kink


seen_valley = Recorder(valley)


@pytest.mark.parametrize("parallel", ["map", "vmap"])
@pytest.mark.slow
def test_the_polish_ends_on_the_bound_and_never_leaves_the_box(parallel):
    def solve(pull, budget):
        options = {"args": (pull,), "budget": budget, "parallel": parallel, "history": 4}
        return minimize_arq2(seen_valley, [0, 0], [1, 1], polish=True, seed=range(5), **options)

    runs = solve(2.0, 300)
    assert_allclose(runs.fun, 1.0, rtol=1e-12)
    assert_array_equal(runs.x[:, 0], 1)
    assert_array_equal(runs.history[:, -1], runs.fun)
    assert inside(seen_valley.take(), 0, 1)
    assert (runs.nfev == 300).all() and (runs.nit > 0).all()  # The search had what was left.

    for budget in (1, 103, 104, 109):
        runs = solve(2.0, budget)
        assert (runs.nfev == budget).all()
        assert (runs.info["gradients"][:, -1] == max(budget - 100, 0) // 4).all()

    runs = solve(-1.0, 3000)
    assert (runs.info["gradients"] == np.array([0, 0, 0, 1])).all() and (runs.nfev == 3000).all()
    assert_allclose(runs.fun, 1.0, atol=0.05)


@pytest.mark.slow
def test_the_polish_solves_what_the_search_alone_cannot():
    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    runs = minimize_arq2(rosenbrock, np.zeros(20), 3.0, budget=10_000, polish=True, seed=range(3))
    assert (runs.fun < 1e-15).all()


@pytest.mark.slow
def test_the_polish_keeps_integers_and_feasibility_and_follows_convergence():
    seen = Recorder(lambda x: sphere(x, 0.3))
    options = {"integer": [False, False, True], "constraints": lambda x: 0.5 - x[0], "tol": 0.5}
    run = minimize_arq2(seen, LOWER, UPPER, polish=True, **options)
    assert run.status == aj.Status.CONVERGED and run.nfev < 50_000 and run.info["descents"] == 1
    assert run.violation == 0 and run.x[0] >= 0.5 and run.x[2] == 0
    assert_array_equal(seen.take()[:, 2] % 1, 0)


def noisy_sphere(x, key, level):
    return sphere(x) + level * jax.random.normal(key)


def solve_noisy(level=1.0, **options):
    return minimize_arq2(noisy_sphere, LOWER, UPPER, args=(level,), noisy=True, **options)


@pytest.mark.slow
def test_the_estimate_is_unbiased_and_its_interval_covers():
    runs = solve_noisy(budget=5000, seed=range(400))
    truth = (runs.x**2).sum(axis=1)
    errors = (runs.fun - truth) / runs.stderr
    assert abs(errors.mean()) < 0.2 and 0.92 <= np.mean(abs(errors) < 1.96) <= 0.98
    assert np.median(truth) < 0.05  # A twentieth of the noise.
    assert abs(runs.population_fun.mean() - (runs.population**2).sum(axis=2).mean()) < 1


@pytest.mark.parametrize("budget", [1, 2, 5, 7, 13, 120, 503])
@pytest.mark.slow
def test_noise_keeps_the_budget(budget):
    run = solve_noisy(0.0, budget=budget)
    assert run.nfev == budget and run.fun == pytest.approx(sphere(run.x))
    assert np.isnan(run.stderr) if budget < 7 else run.stderr < 1e-12


def test_a_noisy_host_objective_gets_no_key_and_its_estimate_is_the_last_calls():
    rng, calls = np.random.default_rng(0), []

    def measure(x):
        calls.append((x, sphere(x) + rng.normal()))
        return calls[-1][1]

    run = minimize_arq2(aj.host(measure), LOWER, UPPER, noisy=True, budget=8000)
    points, values = zip(*calls[-160:], strict=True)
    assert len(calls) == 8000 and (np.array(points) == run.x).all()
    assert run.fun == pytest.approx(np.mean(values))
    assert run.stderr == pytest.approx(np.std(values, ddof=1) / np.sqrt(160))


@pytest.mark.slow
def test_noise_with_every_other_option_gives_the_same_bits_in_any_segments():
    options = {"constraints": lambda x, level: 0.5 - x[0], "integer": [False, False, True]}
    options |= {"polish": True, "history": 3, "tol": 1e-9, "seed": [0, 1], "budget": 30_000}
    runs = solve_noisy(0.01, target=0.3, **options)
    assert (runs.status == aj.Status.TARGET_REACHED).all() and (runs.nfev < 30_000).all()
    assert ((runs.x**2).sum(axis=1) < 0.31).all() and (runs.stderr > 0).all()

    runs = solve_noisy(0.01, target=-1.0, **options)
    assert (runs.nfev == 30_000).all() and (runs.info["gradients"][:, -1] > 0).all()
    assert_allclose(runs.x, [[0.5, 0, 0]] * 2, atol=0.05)
    assert_same_bits(solve_noisy(0.01, target=-1.0, callback=lambda _: False, **options), runs)


def test_a_noisy_run_that_is_out_of_time_still_makes_its_estimate():
    run = solve_noisy(budget=2 * 10**9, max_time=0.2)
    assert run.status == aj.Status.OUT_OF_TIME and 0 < run.stderr < 1
