"""Calls that run at once do not share the files of the current folder."""

import os
import subprocess
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest

import arq2_jax as aj
from arq2_jax.host import folders
from tests.simulators.common import rows_of, solve

SCRIPT = """#!/bin/sh
echo "$1" > in.txt; echo "$2" > case/in.txt; sleep 0.03
echo "$1" >> calls; echo "$1" > "out_$1"; echo "$1" > "../beside_$1"
cat in.txt case/in.txt case/mesh ../data | awk '{ s += $1 } END { printf "%.17g\\n", s }'
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    (tmp_path / "home/case").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "home")
    Path("../data").write_text("100\n")
    Path("case/mesh").write_text("10\n")
    Path("case/in.txt").write_text("left by an earlier run\n")
    Path("run.sh").write_text(SCRIPT)
    Path("run.sh").chmod(0o755)


def check(fun, budget=20, **options):
    solve(fun, budget, log=Path("log.csv").resolve(), **options)
    rows = rows_of(Path("log.csv"))
    expected = [float(row["x[0]"]) + float(row["x[1]"]) + 110 for row in rows]
    assert [float(row["value"]) for row in rows] == pytest.approx(expected, abs=1e-12)
    return [row["x[0]"] for row in rows]


def check_outputs(firsts):
    assert sorted(Path("calls").read_text().split()) == sorted(firsts)
    outputs = {f"out_{first}" for first in firsts}
    assert set(os.listdir()) == outputs | {"run.sh", "case", "calls", "in.txt", "log.csv"}
    assert all(Path(f"../beside_{first}").read_text() == f"{first}\n" for first in firsts)
    assert sorted(os.listdir("case")) == ["in.txt", "mesh"]


def test_a_program_reads_its_own_files_and_its_outputs_come_back():
    check_outputs(check(aj.command(["./run.sh", "{x}"], workers=4)))


def test_a_function_in_worker_processes_does_too():
    def fun(x):
        Path("in.txt").write_text("mine")
        return float(subprocess.check_output(["./run.sh", *map(str, x)]))

    check_outputs(check(aj.host(fun, workers=3)))


def test_a_function_that_writes_nothing_costs_no_copy():
    home = os.getcwd()
    assert solve(aj.host(lambda x: os.getcwd() != home, workers=2), 10).population_fun.max() == 0


def test_an_objective_and_its_constraints_do_not_share():
    spoil = aj.command(["sh", "-c", "sleep 0.01; echo 7 > in.txt; echo 0", "{x}"])
    check(aj.command(["./run.sh", "{x}"]), 10, constraints=spoil)


@pytest.mark.slow
def test_a_program_on_a_users_process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        check(aj.command(["./run.sh", "{x}"], workers=pool))


def test_a_file_too_large_to_copy_is_not_shared_once_it_is_written(monkeypatch):
    monkeypatch.setattr(folders, "_MOST_BYTES", 0)
    monkeypatch.setattr(folders, "_SMALL_BYTES", 0)
    check(aj.command(["./run.sh", "{x}"], workers=4))


def test_a_folder_too_large_to_copy_is_named(monkeypatch):
    monkeypatch.setattr(folders, "_MOST_ENTRIES", 1)
    program = aj.command(["sh", "-c", "cat case/mesh", "{x}"], workers=2)
    with pytest.warns(RuntimeWarning, match="workers share .*case"):
        assert solve(program, 10).fun == 10


def test_a_failed_call_leaves_its_files_and_deletes_none_of_the_users():
    script = "rm -r case; echo diverged > report; exit 1"
    with pytest.raises(RuntimeError, match="status 1"):
        solve(aj.command(["sh", "-c", script, "{x}"], workers=2), 1)
    assert sorted(os.listdir()) == ["case", "report", "run.sh"] and len(os.listdir("case")) == 2
