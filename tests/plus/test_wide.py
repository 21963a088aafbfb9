"""`batch=`: the wide form of arq2+, and the accelerator's default."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax import study
from arq2_jax.methods.plus import fixed_schedule
from arq2_jax.methods.plus.evolution.search import merged
from arq2_jax.methods.plus.fixed_schedule import Shape, Stage
from arq2_jax.methods.plus.rates import learning_rates
from arq2_jax.methods.plus.tuning import WIDE_FORM
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import net_wins
from tests.support import LOWER, UPPER, sphere

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
BOX = np.full(5, -5.0), np.full(5, 5.0)


def ridge(x):
    """No descent or coordinate search gets to its minimum."""
    return abs((x - 1) @ ROTATION) @ np.logspace(0, 2, 5)


def rastrigin(x):
    return ((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1))).sum(axis=-1)


def drive(optimizer, fun, steps=math.inf):
    batches = []
    while not optimizer.done and len(batches) < steps:
        batches.append(optimizer.ask())
        optimizer.tell(fun(batches[-1]))
    return batches


@pytest.mark.parametrize("fun", [ridge, rastrigin])
def test_every_step_has_the_batch_and_the_minimum_is_found(fun):
    optimizer = aj.Optimizer(*BOX, batch=16, budget=9003)
    batches, result = drive(optimizer, fun), optimizer.result
    assert [len(points) for points in batches] == [16] * 562 + [11]
    assert abs(np.vstack(batches)).max() <= 5
    assert result.fun == fun(np.vstack(batches)).min() < 1e-6
    assert (result.method, result.nit, result.population.shape) == ("arq2+", 562, (16, 5))
    spent = [count for name, count in result.info.items() if name.endswith("_evaluations")]
    assert sum(spent) == 9003 - 16 and result.info["evolution_evaluations"] > 0


def test_a_saved_run_goes_on_as_an_unbroken_one(tmp_path):
    optimizer = aj.Optimizer(*BOX, batch=16, budget=9003)
    drive(optimizer, ridge, 120)
    optimizer.save(tmp_path / "run")
    assert_array_equal(
        *(drive(each, ridge, 60) for each in (optimizer, aj.Optimizer.load(tmp_path / "run")))
    )


@given(st.integers(8, 2**16), st.integers(1, 2000), st.integers(1, 2**31 - 1), st.booleans())
def test_a_traced_budget_has_the_stages_that_were_compiled(batch, dim, budget, noisy):
    shape = Shape(batch, dim, noisy)
    first, end = fixed_schedule.first_stage(WIDE_FORM, shape, budget)
    assert int(first) in shape.stages and (end == budget or Stage.GLOBAL in shape.stages)
    for nfev, expected in (0, first), (budget, first if end == budget else Stage.GLOBAL):
        stage, left = fixed_schedule.stage_at(WIDE_FORM, shape, jnp.int32(budget), jnp.int32(nfev))
        assert stage == expected and 0 < left <= budget


@pytest.mark.parametrize("size", [9, 300])
def test_net_wins_are_those_of_all_pairs(size):
    values = np.random.default_rng(size).integers(20, size=size).astype(np.float32)
    expected = np.sign(values - values[:, None]).sum(axis=1)
    assert_array_equal(jax.jit(net_wins)(Score(values)), expected)


def test_a_wide_batch_merges_into_the_elite_as_by_sorting():
    rng = np.random.default_rng(0)
    old, new, won = np.sort(rng.random(400, "f4")), rng.random(300, "f4"), rng.random(300) < 0.5
    elite = jax.jit(merged)(*(Population(x[:, None], Score(x)) for x in (old, new)), won)
    assert_array_equal(elite.points[:, 0], np.sort([*old, *new[won]])[:400])


def test_a_generation_over_several_batches_learns_as_much_as_one_large_batch():
    def rates(samples, rows):
        found, _ = learning_rates(jnp.int32(samples), jnp.arange(rows), 20, np.float32, full=False)
        return jax.device_get(found)

    whole, part = rates(192, 192), rates(192, 64)
    for name in ("mean", "rank_one", "rank_many", "step_pace"):
        assert 3 * getattr(part, name) == pytest.approx(getattr(whole, name), rel=0.05)
    assert (1 - part.step_path) ** 3 == pytest.approx(1 - whole.step_path, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch": 7}, "batch must be at least 8"),
        ({"batch": 2**16 + 1}, "from 8 to 65,536"),
        ({"batch": 8, "method": aj.ARQ2Plus(population_size=9)}, "leave out population_size=9"),
        ({"batch": 8, "method": aj.ARQ2(population_size=9)}, "leave out population_size=9"),
        ({"batch": 8, "x0": np.tile(LOWER, (9, 1))}, "raise batch"),
    ],
)
def test_a_bad_batch_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        aj.minimize(sphere, LOWER, UPPER, **options)


def test_batch_is_the_population_of_another_method_and_a_study_keeps_it(tmp_path):
    assert len(aj.Optimizer(LOWER, UPPER, method="jde", batch=10).ask()) == 10
    options = {"seeds": 2, "budget": 200, "folder": tmp_path}
    wide, sized = (
        study.run(method, "levy@2", **options, **own).cells[method, "levy@2"]
        for method, own in (("jde", {"batch": 10}), ("jde:population_size=10", {}))
    )
    assert_array_equal(wide.values, sized.values)
    with pytest.raises(ValueError, match=r"another method named 'jde'.*batch"):
        study.run("jde", "levy@2", **options)


@pytest.mark.thorough
def test_lockstep_takes_wide_steps_and_its_checkpoint_keeps_them(tmp_path):
    def fun(x):
        return ((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1))).sum()

    options = {"budget": 6000, "seed": range(3), "checkpoint": tmp_path / "runs"}
    runs = aj.minimize(fun, *BOX, parallel="vmap", **options)
    assert runs.nit.tolist() == [6000 // 16 - 1] * 3 and runs.fun.max() < 1e-3
    with pytest.warns(aj.ResumeNotice):
        again = aj.minimize(fun, *BOX, **options)
    assert_array_equal(again.population, runs.population)
    with pytest.raises(ValueError, match=r"batch \(there 16, here 32\)"):
        aj.minimize(fun, *BOX, batch=32, **options)


def test_the_accelerators_width_suits_the_budget():
    width = aj.ARQ2Plus().accelerator_batch
    assert [width(budget, 10) for budget in (500, 5000, 150_000, 10**9)] == [None, 16, 128, 4096]
    assert width(10**8, 10**6) == 16


@pytest.mark.slow
@pytest.mark.parametrize(("batch", "steps"), [(8, 700), (1024, 40)])
def test_a_mixed_space_under_a_constraint(batch, steps):
    space = {"rate": aj.Real(1e-4, 1, log=True), "n": aj.Integer(0, 30), "k": aj.Choice([3, 1, 2])}

    def fun(x):
        return (jnp.log10(x["rate"]) + 2) ** 2 + abs(x["n"] - 20) + x["k"]

    options = {"constraints": lambda x: x["n"] - 12, "batch": batch, "budget": batch * steps}
    run = aj.minimize(fun, space, history=5, **options)
    assert (run.x["n"], run.x["k"], run.violation, run.nit) == (12, 1, 0, steps - 1)
    assert_allclose([run.x["rate"], run.history[-1]], [0.01, 9], rtol=0.02)
