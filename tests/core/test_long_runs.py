"""Interrupts, the clock, callbacks, progress and checkpoints."""

import json
import os
import random
import signal
import threading
import time
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from arq2_jax.storage import files
from tests.support import (
    LOWER,
    UPPER,
    assert_same_bits,
    holed,
    holed_sphere,
    output_of,
    sphere,
    start_python,
)

pytestmark = [pytest.mark.x64, pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")]
PATHS = ["map", "vmap"]
ENDLESS = 2 * 10**9


def solve(fun=holed_sphere, upper=UPPER, **options):
    options = {"method": "arq2", "seed": [0, 1, 2], "budget": 3000, "args": holed(), **options}
    return aj.minimize(fun, LOWER, upper, **options)


def after_batches(count):
    calls = iter(range(1, ENDLESS))
    return lambda result: next(calls) >= count


@pytest.mark.parametrize("parallel", PATHS)
def test_ctrl_c_ends_a_long_call_with_the_result_so_far(parallel):
    solve(parallel=parallel, budget=ENDLESS, max_time=0)  # Compiles.
    sent = []

    def interrupt():
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(1.5, interrupt)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(parallel=parallel, budget=ENDLESS)
    finally:
        timer.cancel()
    assert time.process_time() - sent[0] < 2  # Work done, which a busy machine does not inflate.
    runs = caught.value.result
    assert (runs.status == aj.Status.STOPPED_BY_USER).all() and (runs.nfev > 100).all()
    assert runs.fun == pytest.approx(((runs.x - 0.25) ** 2).sum(axis=1))


@pytest.mark.parametrize("parallel", PATHS)
def test_max_time_leaves_every_run_a_result(parallel):
    for seconds in (0, 0.3):
        runs = solve(parallel=parallel, budget=ENDLESS, max_time=seconds)
        assert runs.message == ["out of time"] * 3 and runs.success.all()
        assert ((runs.nfev >= 100) & (runs.nfev < ENDLESS)).all()
    assert solve(parallel=parallel, max_time=1000).message == ["budget used"] * 3


@pytest.mark.parametrize("parallel", PATHS)
def test_a_callback_sees_every_batch_and_stops_with_it(parallel):
    seen = []
    assert_same_bits(solve(parallel=parallel, callback=seen.append), solve(parallel=parallel))
    assert [int(result.nit.max()) for result in seen] == list(range(len(seen)))
    assert seen[0].message == ["running"] * 3

    runs = solve(parallel=parallel, callback=lambda result: result.fun.max() < 0.01)
    assert_array_equal(runs.nfev, next(each.nfev for each in seen if each.fun.max() < 0.01))
    assert runs.message == ["stopped by the user"] * 3

    runs = solve(parallel=parallel, callback=lambda result: result.fun < 0.01)
    for run in range(3):
        assert runs.nfev[run] == next(each.nfev[run] for each in seen if each.fun[run] < 0.01)


def test_a_failing_callback_or_compiled_objective_carries_the_result():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(callback=lambda result: 1 / 0)
    assert_array_equal(caught.value.result.nfev, [100] * 3)

    def simulator(rows):
        if (np.abs(rows) < 0.02).all(axis=-1).any():
            raise FloatingPointError("the mesh collapsed")
        return (rows**2).sum(axis=-1)

    def fun(x):
        return jax.pure_callback(simulator, x[0], x, vmap_method="expand_dims")

    with pytest.raises(Exception, match="the mesh collapsed") as caught:
        solve(fun, args=(), budget=100_000)
    assert np.isfinite(caught.value.result.fun).all()


def test_progress_goes_to_stderr_and_changes_nothing(capsys):
    assert_same_bits(solve(progress=True), solve())
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "9.00k/9.00k" in err and "best" in err


@pytest.mark.parametrize("parallel", PATHS)
def test_a_stopped_call_resumes_to_the_same_bits(parallel, tmp_path):
    path = tmp_path / "new folder" / "runs"
    part = solve(parallel=parallel, checkpoint=path, callback=after_batches(5))
    done = f"{part.nfev.sum():,} of 9,000"
    with pytest.warns(aj.ResumeNotice, match=f"3 run.*holed_sphere.*{done}"):
        resumed = solve(parallel=parallel, checkpoint=path)
    assert_same_bits(resumed, solve(parallel=parallel))
    assert_same_bits(solve(parallel=parallel, checkpoint=path), resumed)
    assert os.listdir(path.parent) == ["runs"]


@pytest.fixture
def saved(tmp_path):
    solve(checkpoint=tmp_path / "runs", callback=after_batches(2))
    return tmp_path / "runs"


def assert_refused(path, cause, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        solve(checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"upper": UPPER + 1}, "bounds"),
        ({"seed": [0, 1, 3]}, "seeds"),
        ({"budget": 2999}, r"budget \(there 3000, here 2999\)"),
        ({"method": "jso"}, "method"),
        ({"method": aj.ARQ2(bootstrap=3)}, "setting bootstrap"),
        ({"args": holed(0.5)}, "args"),
        ({"dtype": np.float32}, "dtype"),
        ({"fun": lambda x, *args: sphere(x)}, "function"),
        ({"x0": np.zeros(3)}, "x0"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused(saved, change, cause):
    assert_refused(saved, f"differs in {cause}", **change)


def test_a_call_that_names_no_method_takes_the_checkpoints(tmp_path):
    method = aj.ARQ2(bootstrap=3)
    solve(method=method, checkpoint=tmp_path / "runs", callback=after_batches(2))
    assert_same_bits(solve(method=None, checkpoint=tmp_path / "runs"), solve(method=method))


def test_a_damaged_checkpoint_is_refused(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"run/state/population/points.npy") + 1000] ^= 1
    for damaged in (whole[: len(whole) // 2], whole[:-1], b"", b"a user's notes", bytes(flipped)):
        saved.write_bytes(damaged)
        assert_refused(saved, "damaged, truncated or not a checkpoint")


def test_a_newer_format_or_a_pickle_is_refused(saved):
    contents = files.read(saved)
    files.write(saved, contents._replace(header=contents.header | {"version": 99}))
    assert_refused(saved, "newer format version 99")
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps(contents.header))
        with archive.open("run/status.npy", "w") as entry:
            np.save(entry, np.array([print], object), allow_pickle=True)
    assert_refused(saved, "allow_pickle=False")


def test_a_failed_write_leaves_the_old_checkpoint(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space") as caught:
        solve(checkpoint=saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == ["runs"]
    assert (caught.value.result.nfev == 3000).all()


@pytest.mark.slow
def test_ten_kills_at_random_moments_change_no_bit(tmp_path):
    program = """
        import sys, numpy as np, arq2_jax as aj
        from arq2_jax.storage import checkpoint
        checkpoint._INTERVAL, checkpoint._WORK_PER_SAVE = 0, 1  # So that kills also hit writes.

        def fun(x):
            return ((x[1:] - x[:-1] ** 2) ** 2).sum() + (abs(x) ** 0.5).sum()

        runs = aj.minimize(fun, np.full(20, -5.0), 9, seed=range(3), budget=1_500_000, history=9,
                           method="arq2", checkpoint=sys.argv[1])
        print(runs.population.tobytes().hex(), runs.history.tobytes().hex(), runs.nit)
    """
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    whole = output_of(start_python(program, tmp_path / "whole", **cache))

    def evaluations():
        return files.read(path).arrays["run/state/nfev"].sum() if path.exists() else 0

    path, rng = tmp_path / "killed", random.Random(0)
    for _ in range(10):
        before, process = evaluations(), start_python(program, path, **cache)
        try:
            while evaluations() == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.03))
        finally:
            process.kill()
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    assert 0 < evaluations() < 4_500_000
    assert output_of(start_python(program, path, **cache)) == whole
