import io
import json
import statistics
from pathlib import Path

import pytest

import arq2_jax as aj
import problems_jax
from arq2_jax.cli import main

SMALL = "--seeds 3 --budget 600"


def test_run_prints_a_summary_or_json(arq2):
    status, out, err = arq2(f"run levy --dim 3 {SMALL} --json --plot levy.png")
    record = json.loads(out)
    values = record["values"]
    assert (status, err, len(values), record["nfev"]) == (0, "arq2: wrote levy.png\n", 3, [600] * 3)
    assert record["best"] == min(values) and record["method"] == "arq2"
    assert record["mean"] == pytest.approx(statistics.mean(values))
    assert record["sd"] == pytest.approx(statistics.stdev(values))
    assert record["best"] == pytest.approx(float(problems_jax.get("levy", 3)(record["x"])))
    assert Path("levy.png").read_bytes().startswith(b"\x89PNG")

    status, _, err = arq2(f"run levy@3 {SMALL} --target -1")
    assert (status, err) == (0, "arq2: no run reached the target: budget used\n")

    text = arq2(f"run levy@3 {SMALL} --plot levy.svg").out
    assert f"{record['mean']:.10g}" in text and "budget used (3)" in text


def test_a_users_jax_function_runs_in_float64_and_its_prints_stay_out_of_the_json(arq2):
    Path("neighbour.py").write_text("CENTRE = 0.1\n")
    Path("mine.py").write_text(
        "import jax.numpy as jnp\nfrom neighbour import CENTRE\nprint('loading')\n"
        "def f(x): return 1 + jnp.sum((x - CENTRE) ** 2)\n"
    )
    status, out, err = arq2(
        "run mine.py:f --lower -1e1,0.5 --upper 5 --seeds 1 --method arq2 --json"
    )
    record = json.loads(out)
    assert (status, err, record["sd"]) == (0, "loading\n", None)
    assert record["best"] == pytest.approx(1.16, abs=1e-12)


def test_a_function_that_jax_cannot_trace_is_called_from_python(arq2):
    Path("mine.py").write_text(
        "import math\ndef f(x): return math.hypot(*x)\ndef lost(x): return math.nan * float(x[0])\n"
        "def late(x):\n    return 1 / int(x[0] < 0)\n"
    )
    box = "--lower -1 --upper 1 --dim 2 --seeds 1 --budget 200 --method arq2"
    status, out, err = arq2(f"run mine.py:f {box} --json")
    assert status == 0 and json.loads(out)["best"] < 0.3 and "cannot trace" in err

    status, out, err = arq2(f"run mine.py:lost {box} --json")
    assert (
        status == 1 and json.loads(out)["values"] == [None] and "no run succeeded: no finite" in err
    )

    status, _, err = arq2(f"run mine.py:late {box} --workers 1")
    assert status == 1
    assert err.endswith("arq2: error: ZeroDivisionError: division by zero (mine.py, line 5)\n")


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "required"),
        ("run eld4 --seeds 0", 2, "at least 1"),
        ("study s --problems eld4 --seeds 1000000000", 2, "at most 1,000,000"),
        ("run eld4 --budget many", 2, "not a number"),
        ("run eld4 --pattern (.)", 2, "needs a program"),
        ("run eld44", 1, "Did you mean eld4"),
        ("run eld4 --dim 3", 1, "only dim=40"),
        ("run eld4 --method newton", 1, "unknown method 'newton'"),
        ("run eld4 --method arq2:population_size=2", 1, "at least 5"),
        ("run eld4 --plot nowhere/a.png", 1, "no folder nowhere"),
        ("run eld4 --workers 2", 1, "file.py:function"),
        ("run mine.py --dim 2", 1, "name the function"),
        ("run mine.py:f --dim 2", 1, "--lower and --upper"),
        ("run mine.py:f --lower 0 --upper 1", 1, "--dim"),
        ("run mine.py:f --lower 0,0 --upper 1 --dim 3", 1, "2 numbers"),
        ("run mine.py:f --lower 1 --upper -1 --dim 2", 1, "lower"),
        ("run mine.py:f --lower -inf --upper 1 --dim 2", 1, "finite"),
        ("run mine.py:g --lower 0 --upper 1 --dim 2", 1, "no function named 'g'"),
        ("run mine.py:vector --lower 0 --upper 1 --dim 2", 1, "(2,)"),
        ("run none.py:f --lower 0 --upper 1 --dim 2", 1, "no file none.py"),
        ("run bad.py:f --lower 0 --upper 1 --dim 2", 1, "SyntaxError"),
        ("run WIDE.PY:f --lower 0 --upper 1 --dim 2", 1, "save it as UTF-8"),
        ("study mine.py --problems eld4", 1, "is a file"),
        ("report nowhere", 1, "not a study"),
        ("reproduce --experiments table", 1, "choose from tables"),
        ("reproduce --problems sphere", 1, "not a problem of the paper's"),
    ],
)
def test_an_error_is_one_line(arq2, line, status, cause):
    Path("mine.py").write_text("def f(x): return x.sum()\ndef vector(x): return x\n")
    Path("bad.py").write_text("def f(x:\n")
    Path("WIDE.PY").write_text("def f(x): return x.sum()\n", encoding="utf-16")
    outcome = arq2(line)
    assert (outcome.status, outcome.out) == (status, "")
    (message,) = outcome.err.splitlines()
    assert message.startswith("arq2: error: ") and cause in message


def test_list_names_every_problem_and_method(arq2):
    listed = json.loads(arq2("list --json").out)
    assert [each["name"] for each in listed["problems"]] == list(problems_jax.NAMES)
    assert [each["name"] for each in listed["methods"]] == list(aj.METHODS)
    first_words = {line.split()[0] for line in arq2("list").out.splitlines() if line}
    assert first_words >= {*problems_jax.NAMES, *aj.METHODS}


def test_a_users_function_gets_the_default_method_or_its_checkpoints(arq2):
    Path("mine.py").write_text("def f(x): return float(x @ x)\n")
    line = "run mine.py:f --lower -1 --upper 1 --dim 2 --seeds 1 --budget 12 --workers 1"
    assert arq2(line).out.startswith("arq2+ on mine.py:f")
    first = arq2(f"{line} --checkpoint run --json --method jde:population_size=10").out
    again = json.loads(arq2(f"{line} --checkpoint run --json").out)
    assert (again["method"], again["x"]) == ("jde:population_size=10", json.loads(first)["x"])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_any_console_can_take_the_output(encoding, monkeypatch):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2))
    monkeypatch.setattr("sys.stdout", out)
    monkeypatch.setattr("sys.stderr", err)
    err.isatty = lambda: True
    aj.minimize(aj.host(sum), [0], [1], method="arq2", budget=5, progress=True)
    assert b"100%|###" in err.buffer.getvalue()
    assert main(["list"]) == 0 and rb"\u0394" in out.buffer.getvalue()
    assert main(["run", "Δ"]) == 1 and rb"\u0394" in err.buffer.getvalue()


def test_compare_ranks_and_draws(arq2):
    methods = "--methods arq2:max_scale=0.05,smoothing=0 arq2"
    status, out, _ = arq2(f"compare levy@3 {methods} --seeds 3 --budget 6000 --json")
    ranking = json.loads(out)["ranking"]
    assert status == 0 and [row["rank"] for row in ranking] == [1, 2]
    assert statistics.mean(ranking[0]["values"]) < statistics.mean(ranking[1]["values"])
    assert Path("compare-levy-3.png").exists()


def test_a_study_stops_at_its_time_limit_resumes_and_reports(arq2):
    Path("mine.py").write_text("def f(x): raise OSError('no licence')\n")
    line = f"study s --problems mine.py:f levy@3 --lower 0 --upper 1 --dim 2 {SMALL} --no-report"
    status, _, err = arq2(f"{line} --time-limit 1e-9")
    assert status == 3 and "left 2 cells" in err

    status, out, err = arq2(line)
    assert status == 1 and "levy@3" in out and "mine.py:f failed: OSError: no licence" in err

    status, out, _ = arq2("report s")
    assert status == 0 and "no licence" in Path(out.strip()).read_text(encoding="utf-8")


def test_reproduce_prints_our_row_beside_the_papers(arq2):
    line = "reproduce --experiments tables --methods arq2 --problems schwefel --seeds 2 --no-report"
    status, out, _ = arq2(line)
    (row,) = (line.split() for line in out.splitlines() if line.startswith("schwefel"))
    assert status == 0 and row[5] == "0.000203641" and row[-1] == "within"
    assert float(row[4]) == pytest.approx(0.000203641, abs=1e-8)
