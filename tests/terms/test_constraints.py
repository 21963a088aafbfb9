"""Constraints and equalities, on a problem whose answer is known in closed form."""

import itertools
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import arq2_jax as aj
from arq2_jax.scipy import arq2
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, inside

# The lowest x₀ + x₁ + x₂ on the unit sphere, with x₀ ≥ -0.2.
ANSWER = np.array([-0.2, -(0.48**0.5), -(0.48**0.5)])
METHOD = aj.ARQ2Plus(population_size=30)  # as in SciPy's adapter, so that they share programs
SMOOTH, STEP, FLAT_INSIDE, NAN_OUTSIDE, IMPOSSIBLE = range(5)


def total(x, *_):
    return x.sum()


def sphere(x, sizes=(1, 1, 1), *_):
    return sizes[2] * ((x**2).sum() - 1)


def limits(x, sizes, form):
    wall = -0.2 - x[0]
    forms = [wall, jnp.sign(wall), jnp.maximum(wall, 0), -jnp.sqrt(-wall), 1.5 - x[0]]
    return sizes[0] * jnp.stack(forms)[form], sizes[1] * (x[1] - 1.5)


def plain_limits(x):
    return np.array([-0.2 - x[0], x[1] - 1.5])


def solve(sizes=(1, 1, 1), form=SMOOTH, budget=300):
    sizes = np.array(sizes, np.float32)
    return aj.minimize(
        total,
        LOWER,
        UPPER,
        constraints=limits,
        equalities=sphere,
        equality_tol=1e-5 * sizes[2],
        args=(sizes, np.array(form)),
        budget=budget,
        seed=range(4),
    )


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1e-8, 1e8, 1e4), (1e9, 1e-3, 1e-9)])
def test_a_few_hundred_evaluations_suffice_in_float32_whatever_the_sizes(sizes):
    runs = solve(sizes)
    assert runs.x.dtype == np.float32 and runs.success.all() and (runs.nfev == 300).all()
    np.testing.assert_allclose(runs.fun, ANSWER.sum(), atol=2e-5)
    assert all(not part.any() for part in runs.violations.values())


@pytest.mark.parametrize("form", [STEP, FLAT_INSIDE, NAN_OUTSIDE])
@pytest.mark.slow
def test_a_constraint_without_slopes_is_slower_but_kept(form):
    runs = solve(form=form, budget=20_000)
    assert runs.success.all() and (runs.x[:, 0] >= np.float32(-0.2)).all()
    np.testing.assert_allclose((runs.x**2).sum(axis=1), 1, atol=1.1e-5)
    np.testing.assert_allclose(runs.fun, ANSWER.sum(), atol=1e-2)


def test_the_result_says_which_constraints_fail():
    best = solve(form=IMPOSSIBLE, budget=3000).best()
    assert best.message == "no feasible point"
    np.testing.assert_allclose(best.violations["constraints"], [0.5, 0], atol=1e-3)
    np.testing.assert_allclose(sum(x.sum() for x in best.violations.values()), best.violation, 1e-5)
    assert "constraints[0] by 0.5" in str(best) and "constraints[1]" not in str(best)


def test_another_method_keeps_to_the_tolerance_of_each_equality():
    run = aj.minimize(
        total, LOWER, UPPER, method="jde", equalities=lambda x: x, equality_tol=[0.1, 0.2, 0.4]
    )
    np.testing.assert_allclose(run.x, [-0.1, -0.2, -0.4], atol=1e-5)


def on_host(fun=total, equalities=sphere, **options):
    given = {"constraints": aj.host(plain_limits), "equalities": aj.host(equalities)}
    return aj.minimize(aj.host(fun), LOWER, UPPER, method=METHOD, budget=200, **given | options)


def test_host_functions_see_each_point_once_and_inside_the_box():
    fun, equalities = Recorder(total), Recorder(sphere)
    run, points = on_host(fun, equalities), fun.take()
    np.testing.assert_array_equal(points, equalities.take())
    assert len(points) == 200 and inside(points, LOWER, UPPER)
    assert abs(sphere(run.x)) <= 1e-6 and (plain_limits(run.x) <= 0).all()
    np.testing.assert_allclose(run.x, ANSWER, atol=1e-5)


@pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")
@pytest.mark.parametrize("fatal_call", [0, 2, 31])
def test_a_host_run_resumes_to_the_same_bits(tmp_path, fatal_call):
    calls = itertools.count()

    def fragile(x):
        if next(calls) == fatal_call:
            raise OSError("power cut")
        return total(x)

    with pytest.raises(OSError, match="power cut"):
        on_host(fragile, checkpoint=tmp_path / "run")
    assert_same_bits(on_host(fragile, checkpoint=tmp_path / "run"), on_host())
    with pytest.raises(ValueError, match="equality_tol"):
        on_host(fragile, checkpoint=tmp_path / "run", equality_tol=1e-3)


def test_an_optimizer_that_is_saved_at_every_step_equals_the_host_run(tmp_path):
    optimizer = aj.Optimizer(LOWER, UPPER, method=METHOD, budget=200)
    while not optimizer.done:
        x = optimizer.ask()
        given = [list(map(function, x)) for function in (total, plain_limits, sphere)]
        optimizer.tell(*given[:2], equalities=given[2])
        if optimizer.result.nfev < 40:
            optimizer.save(tmp_path / "run")
            optimizer = aj.Optimizer.load(tmp_path / "run")
    assert_same_bits(optimizer.result, on_host())


def test_host_constraints_may_change_their_number_and_equalities_may_not():
    run = on_host(constraints=aj.host(lambda x: plain_limits(x)[: 1 + (x[2] < 0.9)]))
    assert run.success and run.x[0] >= -0.2
    with pytest.raises(ValueError, match=r"equalities at one point and \d at another"):
        on_host(equalities=lambda x: np.ones(1 + (x[2] < 0)))


@pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")
@pytest.mark.slow
def test_a_released_constrained_run_resumes_and_gains_the_descents(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures/checkpoint_v1/minimize-constrained-plus.ckpt"
    run = aj.minimize(
        aj.host(total),
        LOWER,
        UPPER,
        method="arq2+",
        constraints=aj.host(in_ball),
        budget=400,
        checkpoint=shutil.copy(stored, tmp_path),
    )
    np.testing.assert_allclose(run.x, ANSWER, atol=1e-6)


def in_ball(x):
    return np.array([-0.2 - x[0], sphere(x)])


def test_scipys_adapter_passes_equalities_as_such():
    found = scipy.optimize.minimize(
        total,
        np.zeros(3),
        method=arq2,
        bounds=scipy.optimize.Bounds(LOWER, UPPER),
        constraints=[
            {"type": "eq", "fun": sphere},
            {"type": "ineq", "fun": lambda x: -plain_limits(x)},
        ],
        options={"method": "arq2+", "maxiter": 6, "popsize": 10, "polish": False, "rng": 0},
    )
    assert found.maxcv == 0 and found.nfev == 210
    np.testing.assert_allclose(found.x, ANSWER, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"equalities": 3}, TypeError, "equalities must be a function"),
        ({"equalities": lambda x: x[0] == 1}, TypeError, "equalities returned booleans"),
        ({"equalities": lambda x: None}, TypeError, "equalities must return real numbers"),
        ({"equalities": sphere, "equality_tol": -1}, ValueError, "at least 0"),
        ({"equalities": sphere, "equality_tol": "tight"}, TypeError, "equality_tol must be"),
        ({"equalities": sphere, "equality_tol": [1, 2]}, ValueError, "each of the 1 equalities"),
    ],
)
def test_bad_equalities_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        aj.minimize(total, LOWER, UPPER, **options)


@pytest.mark.slow
def test_refining_one_basin_does_not_take_the_budget_of_a_long_run():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def walls(x):
        return jnp.stack([x.sum() - 3, x[0] - x[1] ** 2])

    options = {"method": "arq2+", "constraints": walls, "budget": 60_000, "seed": range(8)}
    runs = aj.minimize(valley, np.zeros(4), np.full(4, 2.0), **options)
    assert runs.info["local_evaluations"].max() < 20_000
    assert runs.fun.max() < 3  # The origin has 3, and the other basin 5.56.
