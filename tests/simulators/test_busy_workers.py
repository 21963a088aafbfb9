"""Workers stay busy, whatever their calls take."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import arq2_jax as aj
from tests.simulators.common import GRID, SMALL, Breaking, rows_of, solve
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, inside, sphere

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


@pytest.fixture
def pool():
    with ThreadPoolExecutor(8) as threads:
        yield threads


def test_the_seeds_share_the_workers():
    everyone = threading.Barrier(40, timeout=60)  # four whole batches

    def fun(x):
        everyone.wait()
        return sphere(x)

    with ThreadPoolExecutor(40) as threads:
        runs = solve(aj.host(fun, workers=threads), 30, seed=range(4))
    assert_same_bits(runs, solve(aj.host(sphere), 30, seed=range(4)))


def test_asynchronous_workers_outnumber_the_batch_and_do_not_wait_for_a_slow_call():
    everyone, calls, others_done = (
        threading.Barrier(25, timeout=60),
        itertools.count(1),
        threading.Event(),
    )
    seen = Recorder()

    def fun(x):
        call = next(calls)
        if call <= 25:
            everyone.wait()
        if call == 300:
            others_done.set()
        seen(x)
        return -1.0 if call == 3 and others_done.wait(60) else sphere(x)

    with ThreadPoolExecutor(25) as threads:
        run = solve(aj.host(fun, workers=threads, asynchronous=True), 300, history=4)
    points = seen.take()
    assert run.fun == -1 == run.history[-1] and run.nit > 3
    assert len(points) == run.nfev == 300 and inside(points, LOWER, UPPER)


def test_an_asynchronous_run_returns_on_its_target_while_a_call_hangs(pool):
    calls, over = itertools.count(), threading.Event()
    fun = lambda x: over.wait(60) if next(calls) == 0 else sphere(x)  # noqa: E731
    run = solve(aj.host(fun, workers=pool, asynchronous=True), 5000, target=0.05)
    assert run.status == aj.Status.TARGET_REACHED and run.fun == sphere(run.x) <= 0.05
    assert run.nfev < next(calls)
    over.set()


@pytest.mark.parametrize(
    "options",
    [{}, {"seed": [0, 1]}, {"noisy": True}, {"constraints": aj.host(lambda x: 0.5 - x[0])}],
    ids=["plain", "seeds", "noisy", "constrained"],
)
def test_an_asynchronous_run_resumes_and_keeps_its_budget(options, pool, tmp_path):
    seen = Breaking(99, fun=lambda x: time.sleep(0.01 * x[0] ** 2) or sphere(x))
    fun = aj.host(seen, workers=pool, asynchronous=True)
    files = {"checkpoint": tmp_path / "run", "log": tmp_path / "log"}
    with pytest.raises(OSError):
        solve(fun, 200, **files, **options)
    run = solve(fun, 200, **files, **options, callback=lambda result: False)
    rows = [row for row in rows_of(tmp_path / "log") if row["outcome"] == "ok"]
    assert np.all(run.nfev == 200) and len(rows) == run.nfev.sum()
    assert len({(row["run"], row["number"]) for row in rows}) == len(rows)
    if "noisy" in options:
        assert run.fun == pytest.approx(sphere(run.x)) and run.stderr < 1e-12
    else:
        feasible = [float(row["value"]) for row in rows if row["violation"] in ("", "0.0")]
        assert run.fun.min() == min(feasible)


def test_asynchronous_runs_pay_for_a_discrete_point_once(pool):
    seen = []

    def fun(x):
        seen.append((x["a"], x["b"]))
        time.sleep(x["a"] / 500)
        return x["a"] + x["b"]

    runs = aj.minimize(
        aj.host(fun, workers=pool, asynchronous=True), GRID, method=SMALL, seed=[0, 1]
    )
    assert sorted(seen) == list(itertools.product(range(6), repeat=2))
    assert runs.message == ["all points tried"] * 2 and runs.fun.tolist() == [0, 0]
