"""A program as the objective, from Python and from the command line."""

import csv
import json
import math
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import arq2_jax as aj
from arq2_jax.cli import main
from arq2_jax.host.printed import compiled_pattern, value_in
from tests.support import ROOT, start_python

SMALL = aj.METHODS["jde"](population_size=10)
QUICK = "--method jde:population_size=10"


def shell(script, *arguments):
    return ["sh", "-c", script, "sh", *arguments]


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state.strip()[:1] not in (b"", b"Z")


@pytest.mark.parametrize(
    ("printed", "value"),
    [
        ("step 1\nloss = -1.5e-3 \r\n\n", -1.5e-3),
        ("1.25D+02", 125),
        ("f1:0.5", 0.5),
        ("\x1b[32m3\x1b[0m", 3),
        ("[1] −0.53", -0.53),
        ("3,0.5,0.25", 0.25),
        ("1.e5", 1e5),
        ("2.D3", 2000),
        ("1_000.5", 1000.5),
        (" 0.25-101", 0.25e-101),
        ("-.25+101", -0.25e101),
        ("cost=-Infinity", -math.inf),
    ],
)
def test_the_value_ends_the_last_line(printed, value):
    assert value_in(printed) == value


@pytest.mark.parametrize(
    "line",
    [
        *("MISFIT = ********", "[1] NA", "tensor(0.53, device='cuda:0')", "done", "1.5 m2"),
        *("1,5", "1,234.5", "1.234,5", "1'234.5", "at 12:30", "2024-01-101", "1/3", "0.15E 03"),
        *("1.5 x 10^-3", "1.0-2.0", "1.#INF", "0x10", "v1.2"),
    ],
)
def test_any_other_last_line_is_a_failure_that_quotes_it(line):
    with pytest.raises(ValueError, match=re.escape(line)):
        value_in(f"CONVERGED IN 3\n{line}\n")


def test_a_pattern_takes_its_last_match(arq2):
    pattern = compiled_pattern(r"^MISFIT = (\S+)$")
    assert value_in("MISFIT = 9\r\nMISFIT = 2.D3\r\ntook 4\r\n", pattern) == 2000
    with pytest.raises(ValueError, match=r"'MISFIT = \*+'"):
        value_in("MISFIT = 9\nMISFIT = ****\n", pattern)
    with pytest.raises(ValueError, match="nothing that matches"):
        value_in("3\n", pattern)
    for bad in ("MISFIT", "(a)(b)", "(", 3):
        with pytest.raises((ValueError, TypeError), match="pattern"):
            aj.minimize(aj.command(["echo", "{x}"], pattern=bad), 0, 1)
    line = f"run --lower 0,0 --upper 1 --budget 10 --json {QUICK} --pattern f=(\\S+)"
    record = json.loads(arq2(f"{line} -- echo f={{x[0]}} {{x[1]}}").out)
    assert record["best"] == record["x"][0]


def test_a_value_is_one_argument_and_meets_no_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["two words", "$(touch made); `touch made`", "*", "", "{n}"]
    program = shell('printf "%s\\n" "$1" >> seen; echo $(($# + $2))', "{word}", "{n}")
    space = {"word": aj.Choice(words), "n": aj.Integer(3, 4)}
    run = aj.minimize(aj.command(program, workers=2), space, method=SMALL)
    assert sorted(Path("seen").read_text().splitlines()) == sorted(2 * words)
    assert run.fun == 5 and os.listdir() == ["seen"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["echo", "{x[0]}"], r"no argument holds \{x\[1\]\}"),
        (["echo", "{x}", "{rate}"], "names no variable"),
        (["./absent", "{x}"], "not found"),
        ("echo {x}", "must be a list"),
        (shell("echo early >&2; echo diverged >&2; exit 3", "{x}"), r"(?s)status 3.*diverged"),
        (shell("echo 1,5", "{x}"), "not end in one plain number"),
    ],
)
def test_what_is_wrong_with_a_program_is_named(arguments, cause):
    with pytest.raises((ValueError, TypeError, OSError, RuntimeError), match=cause):
        aj.minimize(aj.command(arguments), [0, 0], [1, 1], method=SMALL)


def test_a_timeout_ends_a_program_with_its_children(tmp_path):
    program = shell('sleep 1000 & echo $! > "$1"; wait', tmp_path / "pid", "{x}")
    with pytest.raises(TimeoutError):
        aj.minimize(aj.command(program, timeout=1), [0, 0], [1, 1], method=SMALL)
    wait_until(lambda: not is_alive(int((tmp_path / "pid").read_text())))


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_no_worker_outlives_its_parent(ending):
    parent = start_python("""
        import os, time, arq2_jax as aj
        hang = lambda x: os.write(1, b"%d\\n" % os.getpid()) and time.sleep(1000)
        aj.minimize(aj.host(hang, workers=2), [0], [1], method="jde")
    """)
    workers = [int(parent.stdout.readline()) for _ in range(2)]
    parent.send_signal(ending)
    parent.communicate(timeout=120)
    wait_until(lambda: not any(map(is_alive, workers)))


def test_the_example_in_the_docs_is_stopped_and_resumes(arq2, capsys):
    page = (ROOT / "docs/cli.md").read_text()
    script = re.search(r"```sh\n(#!/bin/sh.*?)```", page, re.S)[1]
    Path("simulate.sh").write_text(script.replace("sleep 0.2", "sleep 0.02"))
    Path("simulate.sh").chmod(0o755)
    Path("space.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    line = re.search(r"\$ arq2 (run --space.*?[^\\])\n", page, re.S)[1].replace("\\\n", "")
    words = ["run", *QUICK.split(), *shlex.split(line)[1:]]
    process = subprocess.Popen(
        [sys.executable, "-m", "arq2_jax", *words],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_until(lambda: Path("trials.csv").exists() and len(rows_of("trials.csv")) > 25)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 130 and "rate = " in out and "the same command resumes" in err
    assert main(words) == 0
    out, rows = capsys.readouterr().out, rows_of("trials.csv")
    assert sorted(int(row["number"]) for row in rows) == list(range(1, 201))
    assert f"{min(float(row['value']) for row in rows):.10g}" in out and "'implicit'" in out


def test_a_failure_prints_the_results_so_far_and_a_retry_goes_on(arq2):
    Path("mine.py").write_text(
        "import os\ndef f(x):\n    with open('calls', 'a') as file: file.write('.')\n"
        "    return float(x @ x) / (os.path.getsize('calls') != 95)\n"
    )
    line = f"run mine.py:f --lower 0 --upper 1 --dim 2 --seeds 2 --budget 60 {QUICK} --workers 1"
    status, out, err = arq2(f"{line} --checkpoint run --json")
    assert status == 1 and sum(json.loads(out)["nfev"]) == 94 and "mine.py, line 4" in err
    status, out, err = arq2(f"{line} --checkpoint run --json")
    assert status == 0 and json.loads(out)["nfev"] == [60, 60] and os.path.getsize("calls") == 122


def test_maximize_from_earlier_results(arq2):
    Path("space.toml").write_text("a = { lower = 0, upper = 1 }\nb = { lower = 0, upper = 1 }\n")
    Path("old.csv").write_text("Monday\n\nB;A;Value\n0,5;0,25;7,5\n0,1;0,2;-9\n")
    line = f"run space.toml --maximize --budget 30 --json {QUICK}"
    record = json.loads(arq2(f"{line} --start old.csv -- echo {{a}} {{b}}").out)
    assert (record["best"], record["x"], record["nfev"]) == (7.5, {"a": 0.25, "b": 0.5}, [30])
    record = json.loads(arq2(f"{line} --log new.csv -- echo {{a}} {{b}}").out)
    best = max(float(row["value"]) for row in rows_of("new.csv"))
    assert record["best"] == record["values"][0] == record["x"]["b"] == best > 0.8


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("run", 2, "PROBLEM or a program"),
        ("run -- echo {x}", 1, "give --space"),
        ("run --space none.toml -- echo {a}", 1, "no file none.toml"),
        ("run --space s.toml --lower 0 -- echo {a}", 2, "leave out --lower"),
        ("run --space s.toml --log s.toml -- echo {a}", 1, "the same file"),
        ("run eld4 --timeout 5", 1, "file.py:function or a program"),
        (f"run --space s.toml {QUICK} -- ls --{{a}}", 1, "exit status"),
    ],
)
def test_errors(arq2, line, status, cause):
    Path("s.toml").write_text("a = { lower = 0, upper = 1 }\n")
    outcome = arq2(line)
    assert (outcome.status, outcome.out) == (status, "") and cause in outcome.err
