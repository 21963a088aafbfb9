"""A checkpoint that another call, or another program, holds."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import arq2_jax as aj
from arq2_jax import study
from arq2_jax.storage import checkpoint, files
from tests.simulators.common import SMALL, solve
from tests.support import LOWER, UPPER, assert_same_bits, sphere, start_python

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


def test_a_second_call_in_any_thread_is_refused(tmp_path):
    def second():
        with pytest.raises(ValueError, match="in use by another call"):
            solve(aj.host(sphere), checkpoint=tmp_path / "link")

    def meanwhile(result):
        second()
        pool.submit(second).result()

    (tmp_path / "link").symlink_to(tmp_path / "run")
    with ThreadPoolExecutor(1) as pool:
        first = solve(aj.host(sphere), checkpoint=tmp_path / "run", callback=meanwhile)
    assert_same_bits(solve(aj.host(sphere), checkpoint=tmp_path / "link"), first)
    assert sorted(os.listdir(tmp_path)) == ["link", "run"]


def test_another_process_is_refused_until_the_first_is_killed(tmp_path):
    program = """
        import sys, time, arq2_jax as aj
        from tests.simulators.common import solve
        from tests.support import sphere

        def wait(result):
            print("running", flush=True)
            time.sleep(600)

        solve(aj.host(sphere), checkpoint=sys.argv[1], callback=wait)
    """
    process = start_python(program, tmp_path / "run")
    try:
        assert process.stdout.readline(), process.stderr.read()
        with pytest.raises(ValueError, match="in use by another call"):
            solve(aj.host(sphere), checkpoint=tmp_path / "run")
    finally:
        process.kill()
        process.communicate()
    with pytest.warns(aj.ResumeNotice, match="with 10 of 120"):
        solve(aj.host(sphere), checkpoint=tmp_path / "run")


@pytest.fixture
def scanner(monkeypatch):
    """As on Windows, a rename fails while the file is open elsewhere: in the attempts given."""

    def hold(is_held):
        attempts, replace = itertools.count(), os.replace

        def held_replace(source, target):
            if str(target).endswith(("run", ".npz")) and is_held(next(attempts)):
                raise PermissionError(13, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", held_replace)
        monkeypatch.setattr(time, "sleep", lambda seconds: None)

    return hold


def test_saves_wait_for_a_scanner(scanner, tmp_path):
    scanner(lambda attempt: attempt % 4 < 3)
    solve(aj.host(sphere), checkpoint=tmp_path / "run")
    assert files.read(tmp_path / "run").arrays["run/state/nfev"] == 120
    problem = study.Objective("mine", aj.host(sphere), LOWER, UPPER)
    study.run({"m": SMALL}, problem, folder=tmp_path / "study", seeds=1, budget=120)
    assert study.load(tmp_path / "study")["m", "mine"].nfev == 120


def test_a_file_that_stays_held_loses_no_evaluation(scanner, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    scanner(lambda attempt: attempt > 0)
    with (
        pytest.warns(RuntimeWarning, match="tried again"),
        pytest.raises(PermissionError) as caught,
    ):
        solve(aj.host(sphere), checkpoint=tmp_path / "run")
    monkeypatch.undo()
    with pytest.warns(aj.ResumeNotice, match="with 120 of 120"):
        assert_same_bits(solve(aj.host(sphere), checkpoint=tmp_path / "run"), caught.value.result)
