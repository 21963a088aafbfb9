"""What every registered method must do. A new method is tested by being in `aj.METHODS`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax import driver_table
from arq2_jax.methods import resolve
from arq2_jax.storage import files, snapshots
from tests.fixtures.make_checkpoints import optimizer_file, step, stored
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

pytestmark = [pytest.mark.x64, pytest.mark.parametrize("name", aj.METHODS)]
seen = Recorder(holed_sphere)


def solve(name, lower=LOWER, upper=UPPER, **options):
    seen.take()
    return aj.minimize(
        seen, lower, upper, method=name, **{"budget": 2000, "args": holed(), **options}
    )


@pytest.fixture(params=["stepped", "fused", "lockstep"])
def driver(request, monkeypatch):
    """Small budgets take the stepped driver, and the default budget the fused one."""
    monkeypatch.setattr(driver_table, "is_small", lambda job: request.param == "stepped")
    monkeypatch.setattr(driver_table.Situation, "in_lockstep", request.param == "lockstep")
    return request.param


QUICK = [f"{each}-arq2" for each in ("stepped", "fused", "lockstep")] + ["stepped-arq2+"]


@pytest.mark.slow_but_for(*QUICK, "stepped-jso")
def test_budget_box_and_nan(name, driver):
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


@pytest.mark.slow_but_for(*QUICK[:2], *(f"stepped-{name}" for name in aj.METHODS))
def test_seeds_save_and_resume(name, driver, tmp_path):
    if driver != "stepped" and name != "arq2" and (driver, name) != ("fused", "arq2+"):
        pytest.skip("saving does not depend on the method, and each loop is slow to compile")
    runs = solve(name, seed=[3, 4, 5], budget=700)
    assert (runs.nfev == 700).all() and inside(seen.take(), LOWER, UPPER)
    assert_allclose(runs.fun, ((runs.x - 0.25) ** 2).sum(axis=1), atol=1e-15)
    others = solve(name, seed=[1, 4, 2], budget=700)
    assert_same_bits(*(jax.tree.map(lambda field: field[1], each) for each in (runs, others)))
    assert len({tuple(run.ravel().tolist()) for run in runs.population}) == 3

    options, batches = (
        {"seed": [3, 4, 5], "budget": 700, "checkpoint": tmp_path / "runs"},
        itertools.count(),
    )
    assert (solve(name, callback=lambda _: next(batches) == 1, **options).nfev < 700).all()
    with pytest.warns(aj.ResumeNotice):
        assert_same_bits(solve(name, **options), runs)


@pytest.mark.slow_but_for("arq2")
def test_a_space_with_an_open_variable_under_jit_and_vmap_in_float32(name):
    def gain(p, far):
        misses = jnp.array([jnp.log(p["rate"] / 0.01), p["n"] - 3, p["k"] - 7, p["free"] - far])
        return 1 - sphere(misses), 2 * p["n"]

    def fit(far, bound=np.inf):
        space = {"rate": aj.Real(1e-6, 1, log=True), "n": aj.Integer(1, 9), "k": aj.Choice([9, 7])}
        space |= {"free": aj.Real(0, bound), "note": "text"}
        x0 = {"rate": 1, "n": 9, "k": 9, "free": 0}
        options = {"args": far, "x0": x0, "budget": 20_000, "dtype": np.float32, "has_aux": True}
        return aj.maximize(gain, space, method=name, **options)

    if name == "clpso":
        with pytest.raises(ValueError, match=r'cannot travel.*"arq2\+"'):
            fit(1.0)
        fit = functools.partial(fit, bound=100)
    runs = jax.jit(jax.vmap(fit))(jnp.array([50, np.nan, 0.5], jnp.float32))
    assert runs.x["free"].dtype == runs.fun.dtype == jnp.float32 and (runs.nfev == 20_000).all()
    assert_array_equal(runs.success, [True, False, True])
    assert_allclose(runs.x["free"][::2], [50, 0.5], atol=0.1)
    assert_allclose(runs.x["rate"][::2], 0.01, rtol=0.1)
    assert_allclose(runs.fun[::2], 1, atol=0.02)
    assert (runs.aux[::2] == 6).all() and runs.x["note"] == "text"


@pytest.mark.slow_but_for("arq2")
def test_a_discrete_space_on_the_host_through_a_checkpoint(name, tmp_path):
    space = {"a": aj.Integer(0, 9), "b": aj.Integer(1, 10, log=True), "c": aj.Choice(list("uvw"))}
    calls = []

    def gain(a, b, c):
        return -((a - 2) ** 2) - 0.3 * (b - 9) ** 2 - 0.1 * "vuw".index(c)

    def fun(p):
        calls.append(tuple(p.values()))
        return gain(**p), calls[-1]

    def call(**options):
        options |= {"method": name, "has_aux": True, "checkpoint": tmp_path / "run"}
        return aj.maximize(aj.host(fun), space, **options)

    early = call(callback=lambda so_far: so_far.nfev >= 60)
    with pytest.warns(aj.ResumeNotice):
        run = call()
    assert early.nfev < run.nfev == len(calls) == len(set(calls)) == 300
    assert run.x == {"a": 2, "b": 9, "c": "v"} and run.status == aj.Status.ALL_POINTS_TRIED
    for result in (early, run):
        assert result.fun == gain(**result.x) and result.aux == tuple(result.x.values())
        valued = np.isfinite(result.population_fun)
        members = (column[valued] for column in result.population.values())
        assert_array_equal(result.population_fun[valued], list(map(gain, *members)))


@pytest.mark.slow_but_for("arq2")
def test_ask_and_tell_with_constraints_from_a_stored_file(name, tmp_path):
    def finish(optimizer):
        asked = []
        while not optimizer.done:
            asked.extend(step(optimizer))
        assert inside(asked, LOWER, UPPER)
        return len(asked)

    for path in stored(optimizer_file(name)):
        optimizer = aj.Optimizer.load(path)
        before = optimizer.result.nfev
        optimizer.save(tmp_path / "again")
        assert before > 0 and before + finish(optimizer) == optimizer.result.nfev == 8000
        assert optimizer.result.violation == 0 and optimizer.result.fun == pytest.approx(1, abs=0.1)

        again = aj.Optimizer.load(tmp_path / "again")
        finish(again)
        assert_same_bits(again.result, optimizer.result)


def test_a_file_of_version_1_gives_the_points_that_it_gave_before(name):
    """It does not hold the pending points, so their values would go to whatever is asked next."""
    path = stored(optimizer_file(name))[0]
    contents = files.read(path)
    if contents.header["version"] > 1 or snapshots.is_outdated(contents, aj.METHODS[name]):
        pytest.skip("its points are stored, or loading it warns that they are lost")
    with np.load(path.with_name("next-points.npz")) as released:
        assert aj.Optimizer.load(path).ask() == pytest.approx(released[name], abs=1e-5)


@pytest.mark.slow_but_for("arq2")
def test_every_option_traces_with_it_in_one_dimension(name):
    """The options belong to the drivers, and are run in test_options.py."""
    options = {"budget": 1000, "target": 0, "tol": 0, "history": 3, "x0": [1], "integer": True}
    options |= {"constraints": lambda x: x - 5, "noisy": True, "polish": True, "seed": [0, 1]}
    runs = jax.eval_shape(
        lambda: aj.minimize(
            lambda x, key: sphere(x), [0], [9], method=name, dtype=np.float32, **options
        )
    )
    assert runs.x.shape == (2, 1) and runs.history.shape == (2, 3)
    assert runs.x.dtype == runs.fun.dtype == runs.stderr.dtype == np.float32
