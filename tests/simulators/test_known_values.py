"""The log, and values that are known already."""

import collections
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.simulators.common import GRID, SMALL, Breaking, distinct, rows_of, solve
from tests.support import LOWER, UPPER, Recorder, sphere

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


def test_the_log_has_every_call_and_starts_another_search(tmp_path):
    seen = Recorder(lambda x: -sphere(x) if x[0] < 0.5 else 1 / 0)
    options = {"method": SMALL, "budget": 40, "log": tmp_path / "log.csv"}
    with pytest.warns(RuntimeWarning):
        first = aj.maximize(aj.host(seen, on_error="nan"), LOWER, UPPER, **options)
    rows, points = rows_of(tmp_path / "log.csv"), seen.take()
    assert ",".join(rows[0]) == "run,number,x[0],x[1],x[2],value,violation,seconds,outcome"
    assert [int(row["number"]) for row in rows] == list(range(1, 41))
    failures = collections.Counter(row["outcome"] for row in rows)
    assert failures["ZeroDivisionError: division by zero"] == first.info["failures"] > 0
    x0, f0 = aj.read_log(tmp_path / "log.csv", LOWER, UPPER)
    assert_array_equal(x0, points)
    assert_array_equal(f0, [-sphere(x) if x[0] < 0.5 else np.nan for x in points])

    seen.fun = lambda x: -100.0
    second = aj.maximize(aj.host(seen), LOWER, UPPER, x0=x0, f0=f0, history=40, **options)
    assert second.fun == first.fun == second.history[0] and second.nfev == 40
    assert_array_equal(second.x, first.x)
    assert distinct(np.concatenate([points, seen.take()])) == 80


@pytest.mark.parametrize("count", [1, 9, 500])
def test_known_values_are_trusted_by_a_compiled_search(count):
    x0 = np.random.default_rng(0).uniform(LOWER, UPPER, (count, 3)).astype(np.float32)
    f0 = np.arange(count)[::-1] - 5.0
    run = solve(sphere, 30, x0=x0, f0=f0)
    assert (run.fun, run.nfev) == (-5, 30)
    assert_array_equal(run.x, x0[-1])


def test_known_points_meet_the_constraints_under_jit_too():
    def search(fun, f0):
        x0 = [[-0.5, 0, 0], [0.5, 0, 0]]
        return solve(fun, 20, x0=x0, f0=f0, constraints=lambda x: -x[0])

    f0 = np.array([-2.0, -1.0])
    for run in (jax.jit(lambda f0: search(sphere, f0))(f0), search(aj.host(sphere), f0)):
        assert (run.fun, run.violation, run.x.tolist()) == (-1, 0, [0.5, 0, 0])


def test_a_resume_does_not_pay_again_for_the_constraints_of_known_points(tmp_path):
    limits = Recorder(lambda x: -x[0])
    known = {"x0": [[-0.5, 0, 0], [0.5, 0, 0]], "f0": [-2.0, -1.0], "checkpoint": tmp_path / "run"}
    fun = aj.host(Breaking(12))
    with pytest.raises(OSError):
        solve(fun, 20, constraints=aj.host(limits), **known)
    run = solve(fun, 20, constraints=aj.host(limits), **known)
    assert (run.fun, len(limits.take())) == (-1, 22)


@pytest.mark.parametrize("known", [30, 36])
def test_known_points_of_a_discrete_space_are_not_tried_again(known, tmp_path):
    every = np.array(list(itertools.product(range(6), repeat=2)))
    x0 = dict(zip("ab", every[:known].T, strict=True))
    aj.Optimizer(GRID, method=SMALL, x0=x0, f0=every[:known].sum(axis=1)).save(tmp_path / "run")
    optimizer = aj.Optimizer.load(tmp_path / "run")
    x = optimizer.ask(99)
    assert sorted(zip(x["a"], x["b"], strict=True)) == list(map(tuple, every[known:]))
    if known < 36:
        optimizer.tell(x["a"] + x["b"])
    assert (optimizer.result.message, optimizer.result.fun) == ("all points tried", 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f0": [1.0]}, "needs an x0"),
        ({"x0": [LOWER, UPPER], "f0": [1.0]}, "one value for each point"),
        ({"x0": LOWER, "f0": "low"}, "real numbers"),
        ({"log": "log.csv"}, r"aj\.host"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(sphere, **options)
