"""No finished evaluation is lost, or paid for twice."""

import collections
import itertools
import os
import random
import shutil
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.simulators.common import SMALL, Breaking, rows_of, solve
from tests.support import LOWER, UPPER, Recorder, assert_same_bits, output_of, sphere, start_python

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("options", [{}, {"seed": [0, 1, 2]}, {"noisy": True}], ids=str)
def test_no_call_before_a_failure_is_made_again(failure, options, tmp_path):
    seen = Breaking(99, failure)
    with pytest.raises(failure) as caught:
        solve(aj.host(seen), checkpoint=tmp_path / "run", **options)
    assert caught.value.result.nfev.sum() == 98
    with pytest.warns(aj.ResumeNotice, match="with 98 of"):
        resumed = solve(aj.host(seen), checkpoint=tmp_path / "run", **options)
    assert len(seen.take()) == resumed.nfev.sum()
    assert_same_bits(resumed, solve(aj.host(sphere), **options))
    assert os.listdir(tmp_path) == ["run"]


def test_the_files_hold_each_call_before_the_next_begins(tmp_path):
    """A copy of the folder is what a kill would leave. Its last line is torn, too."""
    calls, limits = Recorder(), Recorder(lambda x: x[0])

    def fun(x):
        if len(calls._batches) == 57 and not (tmp_path / "killed").exists():
            shutil.copytree(tmp_path / "alive", tmp_path / "killed")
        return calls(x), {"first": x[0]}

    options = {"constraints": aj.host(limits), "has_aux": True}
    whole = solve(aj.host(fun), checkpoint=tmp_path / "alive/run", **options)
    points = calls.take()
    limits.take()
    with (tmp_path / "killed/run.journal").open("ab") as journal:
        journal.write(b'0badc0de {"run": 0, "ent')
    assert_same_bits(solve(aj.host(fun), checkpoint=tmp_path / "killed/run", **options), whole)
    assert_array_equal(calls.take(), points[57:])
    assert_array_equal(limits.take(), points[58:])


@pytest.mark.slow
def test_ten_kills_repeat_no_finished_evaluation(tmp_path):
    program = """
        import os, sys, time
        from concurrent.futures import ThreadPoolExecutor
        import jax, arq2_jax as aj
        os.chdir(sys.argv[1])
        jax.config.update("jax_compilation_cache_dir", "cache")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

        def fun(x):
            os.write(1, x.tobytes().hex().encode() + b"\\n")
            time.sleep(0.03 * abs(x[0]))
            return (x**2).sum()

        aj.minimize(
            aj.host(fun, workers=ThreadPoolExecutor(3)), [-1, -2, -3], [1, 2, 3], seed=[0, 1],
            method=aj.METHODS["jde"](population_size=10), budget=300, checkpoint="run", log="log",
        )
    """
    chance, lives = random.Random(0), []
    for _ in range(10):
        process = start_python(program, tmp_path)
        begun = [process.stdout.readline() for _ in range(chance.randint(1, 60))]
        time.sleep(chance.uniform(0, 0.02))
        process.kill()
        lives.append(("".join(begun) + process.stdout.read()).split())
        assert all(begun), process.stderr.read()
        process.communicate()
    lives.append(output_of(start_python(program, tmp_path)).split())
    seen, options = Recorder(), {"seed": [0, 1], "budget": 300}
    unbroken = solve(aj.host(seen), **options)
    needed = collections.Counter(x.tobytes().hex() for x in seen.take())
    for at, life in enumerate(lives):  # Only the calls that were running may begin again.
        again = set(life).intersection(itertools.chain(*lives[at + 1 :]))
        assert sum(needed[x] == 1 for x in again) <= 3
    finished = [(row["run"], row["number"]) for row in rows_of(tmp_path / "log")]
    assert len(set(finished)) == len(finished) >= 600 - 10

    def fun(x):
        return seen(x)

    assert_same_bits(solve(aj.host(fun), checkpoint=tmp_path / "run", **options), unbroken)
    assert len(seen.take()) == 1  # Its code differs, so the best point is checked.


def test_a_point_that_always_fails_can_be_passed_on_the_retry(tmp_path):
    seen = Recorder(lambda x: None if 0.5 < x[0] < 0.8 else sphere(x))
    with pytest.raises(TypeError, match="NoneType") as caught:
        solve(aj.host(seen), checkpoint=tmp_path / "run")
    assert 0.5 < caught.value.x[0] < 0.8
    with pytest.warns(RuntimeWarning, match="failed"):
        run = solve(aj.host(seen, on_error="nan"), checkpoint=tmp_path / "run")
        assert len(seen.take()) == 121
        assert_same_bits(run, solve(aj.host(seen, on_error="nan")))


def test_a_call_that_achieved_nothing_leaves_no_checkpoint(tmp_path):
    with pytest.raises(OSError):
        solve(aj.host(Breaking(1)), checkpoint=tmp_path / "run")
    assert not os.listdir(tmp_path)


def test_a_cell_of_a_study_goes_on_where_it_failed(tmp_path):
    from arq2_jax import study

    seen = Breaking(95)
    problem = study.Objective("mine", aj.host(seen), LOWER, UPPER)
    options = {"folder": tmp_path, "seeds": 2, "budget": 60, "history": 2}
    assert study.run({"m": SMALL}, problem, **options).failures
    other = study.Objective("mine", aj.host(Breaking(5)), LOWER, 2 * UPPER)
    assert "OSError" in study.run({"m": SMALL}, other, **options).failures["m", "mine"]
    cell = study.run({"m": SMALL}, problem, **options)["m", "mine"]
    points = seen.take()
    assert len(points) == 120 and cell.values.min() == (points**2).sum(axis=1).min()
    assert not list((tmp_path / "unfinished").iterdir())


@pytest.mark.parametrize("noisy", [False, True])
def test_no_call_starts_after_max_time(noisy, monkeypatch, tmp_path):
    now, starts = [0.0], []
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def fun(x):
        starts.append(now[0])
        now[0] += 1
        return sphere(x)

    options = {"budget": 400, "noisy": noisy, "checkpoint": tmp_path / "run"}
    run = solve(aj.host(fun), max_time=103.5, **options)
    assert run.status == aj.Status.OUT_OF_TIME and run.nfev == len(starts) <= 104
    assert np.isfinite(run.stderr) if noisy else run.nfev == 104
    assert_same_bits(solve(aj.host(fun), **options), solve(aj.host(sphere), 400, noisy=noisy))
