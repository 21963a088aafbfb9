"""Worker processes: what a failure costs, what is left behind, and noise."""

import multiprocessing
import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import arq2_jax as aj
from tests.support import LOWER, UPPER, sphere


def solve(fun, budget=12, **options):
    return aj.minimize(fun, LOWER, UPPER, method="arq2", budget=budget, **options)


def values(run):
    return run.population_fun[: run.nfev]


@pytest.fixture(scope="module")
def points():
    return solve(aj.host(sphere)).population[:12]


class Instrument:
    def __init__(self, generator):
        self.generator = generator

    def __call__(self, x):
        return self.generator.random()


@pytest.mark.parametrize(
    "make",
    [np.random.default_rng, np.random.RandomState, random.Random],
    ids=["Generator", "RandomState", "Random"],
)
def test_a_copied_generator_gives_fresh_noise_wherever_it_is_kept(make):
    def draws(workers):
        in_closure, in_args, instrument = make(0), make(0), Instrument(make(0))
        read = instrument.generator.random
        kinds = [lambda x, g: in_closure.random(), lambda x, g: g.random(), lambda x, g: read()]
        fun = aj.host(lambda x, g: kinds[int(x[0] * 1e6) % 3](x, g), workers=workers)
        return [values(solve(fun, 60, args=(in_args,))) for _ in range(2)]

    first, second = draws(2)
    assert len({*first, *second}) == 120 and abs(np.mean([first, second]) - 0.5) < 0.1
    if make is random.Random:
        np.testing.assert_array_equal(draws(3), [first, second])


def test_generators_in_modules_and_on_other_executors(tmp_path, monkeypatch):
    (tmp_path / "noisy_model.py").write_text(
        "import numpy as np\nrng = np.random.default_rng(0)\n"
        "def own(x): return rng.normal()\n"
        "def given(x, generator): return generator.spawn(1)[0].normal()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import noisy_model

    assert len(set(values(solve(aj.host(noisy_model.own, workers=2), 60)))) == 60
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        run = solve(aj.host(noisy_model.given, workers=pool), args=(np.random.default_rng(0),))
    assert len(set(values(run))) == 12


@pytest.mark.slow
def test_a_noisy_estimate_on_workers_holds_the_truth():
    fun = aj.host(lambda x, rng: rng.normal(), workers=2)
    run = solve(fun, 600, args=(np.random.default_rng(3),), noisy=True)
    assert 0.1 < run.stderr < 0.3 and abs(run.fun) < 4 * run.stderr


FAILURES = {
    "crash": (lambda: os._exit(3), "exit status 3"),
    "signal": (lambda: os.kill(os.getpid(), 9), "SIGKILL"),
    "exit": (lambda: sys.exit(4), "exit status 4"),
    "hang": (lambda: time.sleep(1000), "timeout of 1 s"),
    "none": (lambda: None, "NoneType"),
    "odd error": (lambda: (_ for _ in ()).throw(ValueError(threading.Lock())), "ValueError"),
}


@pytest.mark.parametrize("kind", FAILURES)
def test_a_failure_costs_its_own_point(kind, points):
    fail, cause = FAILURES[kind]
    bad = points[4, 0]
    fun = lambda x: fail() if x[0] == bad else (x**2).sum()  # noqa: E731
    options = {"workers": 2, "timeout": 1 if kind == "hang" else None}
    with pytest.warns(RuntimeWarning, match=f"1 evaluations? failed.*{cause}"):
        run = solve(aj.host(fun, on_error="nan", **options))
    assert values(run).tolist() == [np.inf if x[0] == bad else sphere(x) for x in points]
    with pytest.raises(Exception, match=cause) as caught:
        solve(aj.host(fun, **options))
    np.testing.assert_array_equal(caught.value.x, points[4])


def test_a_function_that_cannot_reach_a_worker_is_no_failure_of_a_point():
    lock = threading.Lock()
    with pytest.raises(Exception, match=r"cannot be sent to a worker.*lock"):
        solve(aj.host(lambda x: lock.locked(), workers=2, on_error="nan"))

    class Unloadable:
        def __reduce__(self):
            return int, ("no number",)

    with pytest.raises(RuntimeError, match=r"could not load.*no number"):
        solve(aj.host(lambda x, a: 0, workers=2, on_error="nan"), args=(Unloadable(),))


def test_a_worker_prints_and_raises_as_the_caller_would(capfd):
    def fun(x):
        print("from the worker")
        subprocess.run(["cat"], check=True)  # It must not read the worker's requests.
        raise KeyError("valve")

    with pytest.raises(KeyError, match="valve") as caught:
        solve(aj.host(fun, timeout=100))
    assert "in fun" in str(caught.value.__cause__) and "from the worker" in capfd.readouterr().out


def test_an_array_that_is_refilled_is_copied_at_once(points):
    value, limits = np.zeros(1), np.zeros(2)

    def fun(x):
        value[0] = sphere(x)
        return value

    def constraints(x):
        limits[:] = x[:2]
        return limits

    run = solve(aj.host(fun), constraints=aj.host(constraints))
    assert values(run).tolist() == [sphere(x) for x in points]
    assert run.violation == np.maximum(points[:, :2], 0).sum(axis=1).min()


def test_a_masked_value_is_nan_and_not_zero():
    assert solve(aj.host(lambda x: np.ma.masked)).status == aj.Status.NO_FINITE_VALUE


def test_workers_leave_a_gpus_memory_alone_unless_the_user_says_otherwise(monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    preallocates = aj.host(lambda x: os.environ.get(name) != "false", workers=2)
    monkeypatch.delenv(name, raising=False)
    assert solve(preallocates).fun == 0 and name not in os.environ
    monkeypatch.setenv(name, "true")
    assert solve(preallocates).fun == 1


def test_all_workers_are_the_cores_that_the_job_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5}, raising=False)
    assert aj.host(sphere, workers=-1).workers == 1
