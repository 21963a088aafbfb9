"""What every registered method must do. A new method is tested by being in `aj.METHODS`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax import options
from arq2_jax.methods import resolve
from arq2_jax.runners import placement, tracing
from arq2_jax.space import make_space
from tests.fixtures.make_checkpoints import optimizer_file, step
from tests.support import (
    LOWER,
    UPPER,
    Recorder,
    assert_same_bits,
    holed,
    holed_sphere,
    inside,
    sphere,
)

pytestmark = pytest.mark.parametrize("name", aj.METHODS)
seen = Recorder(holed_sphere)


def solve(name, lower=LOWER, upper=UPPER, **options):
    seen.take()
    return aj.minimize(
        seen, lower, upper, method=name, **{"budget": 2000, "args": holed(), **options}
    )


def test_budget_box_and_nan(name):
    for budget in (1, 5, 503):
        run = solve(name, budget=budget, args=holed(shift=-9.0))  # The optimum is in a corner.
        assert run.nfev == budget and inside(seen.take(), LOWER, UPPER)
        assert run.fun == pytest.approx(sphere(run.x, -9.0))

    for filling in (np.nan, np.inf):
        run = solve(name, budget=8000, args=holed(0.5, edge=0.0, filling=filling))
        assert inside(seen.take(), LOWER, UPPER) and run.fun == pytest.approx(0.25, abs=0.05)
        assert not any(np.isnan(value) for value in run.info.values())
    run = solve(name, args=holed(edge=-np.inf))
    assert run.status == aj.Status.NO_FINITE_VALUE and not run.success and run.nfev == 2000
    assert inside(seen.take(), LOWER, UPPER)

    for lower, upper in [
        ([1, 0, 0.1], [1, 2, 0.1]),
        ([1, 0, 0.1],) * 2,
        ([-1e308] * 3, [1e308] * 3),
    ]:
        run = solve(name, lower, upper)
        assert inside(seen.take(), lower, upper) and inside(run.x, lower, upper)


def test_a_population_of_one_is_refused_with_the_minimum_and_the_reason(name):
    sizes = [setting for setting in resolve(name).settings() if setting.endswith("population_size")]
    assert sizes
    for setting in sizes:
        with pytest.raises(ValueError, match=r"at least \d+.* \(.+\), got 1"):
            aj.METHODS[name](**{setting: 1})


def test_seeds_save_and_resume(name, tmp_path):
    runs = solve(name, seed=[3, 4, 5], budget=700)
    assert_same_bits(jax.tree.map(lambda field: field[1], runs), solve(name, seed=4, budget=700))
    assert len({tuple(run.ravel().tolist()) for run in runs.population}) == 3

    options, batches = (
        {"seed": [3, 4, 5], "budget": 700, "checkpoint": tmp_path / "runs"},
        itertools.count(),
    )
    assert (solve(name, callback=lambda _: next(batches) == 1, **options).nfev < 700).all()
    with pytest.warns(aj.ResumeNotice):
        assert_same_bits(solve(name, **options), runs)


def test_jit_and_vmap_in_float32(name):
    def fit(shift):
        bounds = LOWER.astype(np.float32), UPPER.astype(np.float32)
        return aj.minimize(lambda x: sphere(x, shift), *bounds, method=name, budget=6000)

    runs = jax.jit(jax.vmap(fit))(jnp.array([0.5, np.nan, -0.5], jnp.float32))
    assert runs.x.dtype == jnp.float32 and (runs.nfev == 6000).all()
    assert_array_equal(runs.success, [True, False, True])
    assert_allclose(runs.x[::2], [[0.5] * 3, [-0.5] * 3], atol=0.1)


def test_ask_and_tell_with_constraints_from_a_stored_file(name, tmp_path):
    def finish(optimizer):
        asked = []
        while not optimizer.done:
            asked.extend(step(optimizer))
        assert inside(asked, LOWER, UPPER)
        return len(asked)

    optimizer = aj.Optimizer.load(optimizer_file(name))
    before = optimizer.result.nfev
    optimizer.save(tmp_path / "again")
    assert before > 0 and before + finish(optimizer) == optimizer.result.nfev == 8000
    assert optimizer.result.violation == 0 and optimizer.result.fun == pytest.approx(1, abs=0.1)

    again = aj.Optimizer.load(tmp_path / "again")
    finish(again)
    assert_same_bits(again.result, optimizer.result)


def test_every_option_traces_with_it_in_one_dimension(name):
    """The options belong to the runners, and are run in test_options.py."""
    space = make_space([0], [9], [1], True, np.dtype(np.float32))
    stops = {"budget": 100, "target": 0, "tol": 0, "history": 3}
    job = options.make_job(space, resolve(name), constrained=True, noisy=True, polish=True, **stops)
    fun = tracing.trace("fun", lambda x, key: sphere(x), (), space.layout, keyed=True)
    limits = tracing.trace("constraints", lambda x: x - 5, (), space.layout, keyed=False)
    keys = np.zeros((2, 2), np.uint32)
    report = placement.inside_trace.eval_shape(job, tracing.Objective(fun, limits), keys, "map")
    assert report.x.shape == (2, 1) and report.history.shape == (2, 3)
    assert report.x.dtype == report.fun.dtype == report.stderr.dtype == np.float32
