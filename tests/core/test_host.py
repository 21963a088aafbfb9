"""Objectives that are called from Python."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, inside, sphere


def solve(fun, budget=400, **options):
    return aj.minimize(fun, LOWER, UPPER, method="arq2", budget=budget, **options)


def rows_sphere(rows):
    return np.array([sphere(row) for row in rows])


@pytest.mark.parametrize("budget", [1, 5, 503])
@pytest.mark.parametrize("vectorized", [False, True])
def test_calls_equal_the_budget(budget, vectorized):
    seen = Recorder(rows_sphere if vectorized else sphere)
    runs = solve(aj.host(seen, vectorized=vectorized), budget, seed=[0, 1])
    points = seen.take()
    assert len(points) == 2 * budget == runs.nfev.sum() and points.dtype == np.float64
    assert inside(points, LOWER, UPPER) and runs.fun.min() == rows_sphere(points).min()


def test_an_objective_may_change_its_argument_and_takes_any_args():
    def destructive(x, table, name):
        value = sphere(x, table[name])
        x[:] = np.nan
        return value

    run = solve(aj.host(destructive), args=({"centre": 0.5}, "centre"))
    assert run.fun == sphere(run.x, 0.5)


def test_a_subprocess():
    def simulate(x):
        code = f"print(({float(x[0])!r}) ** 2)"
        return float(subprocess.check_output([sys.executable, "-ISc", code]))

    run = solve(aj.host(simulate), 5)
    assert run.fun == run.x[0] ** 2


def test_workers_of_every_kind_give_the_same_bits():
    alone = solve(aj.host(sphere))
    parent = os.getpid()
    elsewhere = lambda x: (x**2).sum() if os.getpid() != parent else np.nan  # noqa: E731
    assert_same_bits(solve(aj.host(elsewhere, workers=2)), alone)
    by_rows = aj.host(lambda rows: [(x**2).sum() for x in rows], vectorized=True, workers=2)
    assert_same_bits(solve(by_rows), alone)
    with ThreadPoolExecutor(3) as pool:
        assert_same_bits(solve(aj.host(sphere, workers=pool)), alone)


def test_workers_are_not_forks_and_a_crashed_one_is_replaced():
    assert solve(aj.host(lambda x: "jax" in sys.modules, workers=2), 4).fun == 0
    crashing = aj.host(lambda x: os._exit(1), workers=2, on_error="nan")
    with pytest.warns(RuntimeWarning, match="2 evaluations failed"):
        assert solve(crashing, 2).status == aj.Status.NO_FINITE_VALUE
    assert solve(aj.host(lambda x: 3.0, workers=2), 2).fun == 3


def test_a_dask_cluster_as_the_executor():
    from dask.distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    listeners = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **listeners) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        run = solve(aj.host(lambda x: (x**2).sum(), workers=executor), 170)
        repeated = aj.host(lambda x: np.random.default_rng().random(), workers=executor)
        fixed = aj.minimize(repeated, LOWER, LOWER, method="arq2", budget=20)
    assert_same_bits(run, solve(aj.host(sphere), 170))
    assert len(set(fixed.population_fun[:20])) == 20


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("good_calls", [37, 250])
def test_a_failure_surfaces_with_its_point_the_result_and_a_sound_checkpoint(
    failure, good_calls, tmp_path
):
    seen = []

    def simulator(x):
        seen.append(x)
        if len(seen) == good_calls + 1:
            raise failure("the solver diverged")
        return sphere(x)

    with pytest.raises(failure, match="diverged") as caught:
        solve(aj.host(simulator), checkpoint=tmp_path / "run")
    error = caught.value
    assert_array_equal(error.x, seen[-1])
    assert repr(float(seen[-1][0])) in error.__notes__[0]
    assert error.result.nfev == good_calls
    assert error.result.fun == rows_sphere(seen[:-1]).min()
    with pytest.warns(aj.ResumeNotice):
        resumed = solve(aj.host(simulator), checkpoint=tmp_path / "run")
    assert_same_bits(resumed, solve(aj.host(sphere)))


@pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")
def test_failures_can_count_as_nan_and_are_reported_across_a_resume(tmp_path):
    seen = Recorder(lambda x: sphere(x, 0.5) if x[0] <= 0 else 1 / 0)
    for callback in (lambda result: True, None):
        with pytest.warns(RuntimeWarning, match="failed.*ZeroDivisionError"):
            run = solve(aj.host(seen, on_error="nan"), callback=callback, checkpoint=tmp_path / "a")
    assert run.info["failures"] == (seen.take()[:, 0] > 0).sum() > 0
    assert run.success and run.x[0] <= 0


@pytest.mark.parametrize(
    ("fun", "constraints"),
    [
        (aj.host(sphere), aj.host(lambda x: [1 - x[2]])),
        (aj.host(sphere), lambda x: 1 - float(x[2])),
        (aj.host(sphere), lambda x: jnp.array([1 - x[2]])),
        (sphere, aj.host(lambda rows: 1 - rows[:, 2:], vectorized=True)),
    ],
)
def test_host_and_jax_mix_between_objective_and_constraints(fun, constraints):
    run = solve(fun, 12_000, constraints=constraints)
    assert run.violation == 0
    assert_allclose(run.x, [0, 0, 1], atol=1e-2)


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": map}, {"on_error": "ignore"}, {"fun": None}]
)
def test_bad_arguments(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        aj.host(**{"fun": sphere, **options})
