"""What a call does when little is said, and what its result then claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arq2_jax as aj
from tests.support import LOWER, UPPER, Recorder, sphere

QUICK = {"method": aj.ARQ2(population_size=20), "budget": 400}


def test_the_default_method_is_arq2_plus_and_the_result_names_it():
    def solve(**options):
        return aj.minimize(sphere, LOWER, UPPER, budget=60, seed=[0, 1], **options)

    assert jax.eval_shape(solve).method == aj.Optimizer(LOWER, UPPER).result.method == "arq2+"
    runs = aj.minimize(sphere, LOWER, UPPER, seed=[0, 1], **QUICK)
    assert runs.best().method == "arq2" and str(runs).startswith("Result of 2 runs of arq2\n")


@pytest.mark.parametrize("wrap", [lambda fun: fun, aj.host], ids=["traced", "host"])
def test_a_run_whose_values_are_all_equal_is_no_success(wrap):
    def solve(**options):
        return aj.minimize(wrap(lambda x: 0 * x[0] + 1), LOWER, UPPER, **QUICK, **options)

    run = solve()
    assert not run.success and run.status == aj.Status.ALL_VALUES_EQUAL and "equal" in run.message
    assert solve(target=1).success
    assert solve(constraints=lambda x: 0.5 - x[0]).success  # Any feasible point was asked for.


def test_a_run_that_has_converged_to_one_value_is_a_success():
    run = aj.minimize(lambda x: jnp.floor(sphere(x)), LOWER, UPPER, **QUICK | {"budget": 4000})
    assert run.success and run.fun == 0


@pytest.mark.parametrize("value", [lambda x: x, lambda x: (x[0], x[1])], ids=["vector", "tuple"])
@pytest.mark.parametrize("wrap", [lambda fun: fun, aj.host], ids=["traced", "host"])
def test_several_values_may_be_several_objectives(value, wrap):
    with pytest.raises((TypeError, ValueError), match="several objectives"):
        aj.minimize(wrap(value), LOWER, UPPER, **QUICK)


def test_noise_from_numpy_is_refused_even_after_a_steady_function_of_the_same_formula():
    rng, steady = np.random.default_rng(0), np.zeros(3)
    aj.minimize(lambda x: sphere(x, steady), LOWER, UPPER, **QUICK)
    for noisy in (lambda x: sphere(x, rng.normal(size=3)), lambda x: sphere(x) + rng.normal()):
        with pytest.raises(aj.NotTraceableError, match=r"noisy=True.*aj\.host"):
            aj.minimize(noisy, LOWER, UPPER, **QUICK)


@pytest.mark.parametrize("bounds", [(LOWER, UPPER), (-3, 3), ()], ids=["box", "scalars", "none"])
def test_an_earlier_result_is_a_start(bounds):
    earlier = aj.minimize(sphere, LOWER, UPPER, seed=[0, 1], **QUICK)
    best, seen = earlier.best(), Recorder()
    run = aj.minimize(aj.host(seen), *bounds, x0=earlier, **QUICK)
    first = seen.take()[:20]
    assert run.x.shape == (3,) and run.fun <= best.fun * (1 + 1e-6)
    assert_allclose(first[0], best.x)
    members = (first[:, None] == np.asarray(best.population)).all(axis=2).any(axis=1)
    assert 5 <= members.sum() <= 10  # The others explore.


def test_an_earlier_result_is_a_start_in_a_space_and_in_narrower_bounds():
    def cost(x):
        return (x["a"] - 0.3) ** 2 + len(x["kind"])

    space = {"a": aj.Real(0, 1), "kind": aj.Choice(["long", "s"]), "name": "fixed"}
    earlier = aj.minimize(aj.host(cost), space, **QUICK | {"budget": 40})
    narrow = space | {"a": aj.Real(earlier.x["a"] - 1e-3, earlier.x["a"] + 1e-3)}
    optimizer = aj.Optimizer(narrow, x0=earlier, **QUICK)
    points = optimizer.ask()
    assert (points["a"][0], points["kind"][0]) == (earlier.x["a"], earlier.x["kind"])
    assert np.ptp(points["a"]) <= 2e-3
