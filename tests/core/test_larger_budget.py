"""A checkpoint goes on under a larger budget."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.simulators.common import GRID, SMALL, solve
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, sphere

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


@pytest.mark.parametrize("method", aj.METHODS)
@pytest.mark.slow_but_for("arq2", "jso")
def test_every_method_searches_further(method, tmp_path):
    seen = Recorder(lambda x: np.abs(x - 0.25).sum())
    options = {"method": method, "checkpoint": tmp_path / "run"}
    first = aj.minimize(aj.host(seen), LOWER, UPPER, budget=200, **options)
    more = aj.minimize(aj.host(seen), LOWER, UPPER, budget=8000, **options)
    values = np.abs(seen.take() - 0.25).sum(axis=1)
    assert more.nfev == len(values) == 8000 and more.fun == values.min() <= first.fun / 10


@pytest.mark.parametrize(
    ("options", "budget"),
    [
        ({}, 3000),
        ({}, 30_000),
        ({"parallel": "vmap"}, 3000),
        ({"callback": lambda result: False}, 30_000),
    ],
    ids=["stepped", "fused", "lockstep", "callback"],
)
@pytest.mark.slow_but_for("stepped", "lockstep")
def test_every_driver_goes_on_as_if_that_had_been_the_budget(options, budget, tmp_path):
    """jDE does not plan by its budget. In float32, the drivers' rounding would show."""
    options = {"seed": [0, 1], "history": 20, "dtype": np.float64, **options}
    solve(sphere, budget // 20, checkpoint=tmp_path / "run", **options)
    more = solve(sphere, budget, checkpoint=tmp_path / "run", **options)
    whole = solve(sphere, budget, **options)
    assert_array_equal(more.nfev, [budget] * 2)
    np.testing.assert_allclose(more.history, whole.history, rtol=1e-2, atol=1e-12)


@pytest.mark.parametrize("stop", [0, 7, 55])
def test_the_history_of_a_call_that_was_cut_short_or_not(stop, tmp_path):
    seen = Recorder()

    def run(budget, fun):
        return solve(aj.host(fun), budget, history=8, checkpoint=tmp_path / "run")

    if stop:
        with pytest.raises(ZeroDivisionError):
            run(84, lambda x: 0 / (stop - len(seen._batches)) + seen(x))
    else:
        run(84, lambda x: seen(x))
    paid = seen.take()
    more = run(168, lambda x: seen(x))
    new = seen.take()[bool(stop) :]  # A mended function is first called at the best point.
    values = (np.concatenate([paid, new]) ** 2).sum(axis=1)
    assert len(values) == more.nfev == 168
    assert more.history == pytest.approx(np.minimum.accumulate(values)[more.history_nfev - 1])


def test_a_run_that_reached_its_target_stays_ended(tmp_path):
    options = {"target": 0.5, "checkpoint": tmp_path / "run"}
    assert_same_bits(solve(aj.host(sphere), 120, **options), solve(aj.host(sphere), 240, **options))


def test_a_discrete_space_is_completed_without_repeats(tmp_path):
    seen = []
    fun = aj.host(lambda p: seen.append((p["a"], p["b"])) or p["a"] + p["b"])
    for budget in (25, 100):
        run = aj.minimize(fun, GRID, method=SMALL, budget=budget, checkpoint=tmp_path / "run")
    assert len(seen) == len(set(seen)) == 36 and run.status == aj.Status.ALL_POINTS_TRIED


def test_a_noisy_run_gets_a_new_estimate_or_a_longer_one(tmp_path):
    rng = np.random.default_rng(0)
    fun = aj.host(lambda x: sphere(x) + 1e-3 * rng.normal())
    runs = [solve(fun, n, noisy=True, checkpoint=tmp_path / "run") for n in (150, 151, 3000)]
    assert [run.nfev for run in runs] == [150, 151, 3000]
    assert_array_equal(runs[0].x, runs[1].x)
    assert sphere(runs[2].x) < sphere(runs[0].x) / 10
    assert all(abs(run.fun - sphere(run.x)) < 4 * run.stderr < 1e-3 for run in runs)


def test_a_fit_measures_its_errors_again(tmp_path):
    t, y = np.arange(6.0), np.array([0.1, 0.9, 2.2, 2.9, 4.1, 4.8])
    line, options = aj.host(lambda b: b[0] * t + b[1] - y), {"checkpoint": tmp_path / "fit"}
    for budget in (60, 62, 70, 1500):
        fit = aj.least_squares(line, [-5, -5], 5, method=SMALL, budget=budget, **options)
        assert fit.nfev == budget
    best, covariance = np.polyfit(t, y, 1, cov=True)
    assert fit.x == pytest.approx(best, abs=1e-4)
    assert fit.x_stderr == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)


@pytest.mark.slow
def test_a_polish_comes_again_at_the_new_end(tmp_path):
    def fun(x):
        return jnp.sum((x - 0.25) ** 4)

    first, more = (solve(fun, n, polish=True, checkpoint=tmp_path / "run") for n in (40, 400))
    assert more.info["gradients"] > first.info["gradients"] and more.fun < first.fun / 100
