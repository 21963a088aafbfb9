"""The one command for a GPU: it checks what it says, and ends whatever its parts do."""

import json
import sys

import pytest

from bench.accelerator import __main__ as accelerator
from bench.accelerator import parts

UNRELIABLE = """
import json, os, sys, time

for name, *args in map(json.loads, sys.stdin):
    reply = {"seconds": 2.0, "evaluations": 3_000_000, "median": 0.0, "file": "a"}
    if name == "machine":
        checks = ["right", "wrong", "nan", "crashes", "hangs"]
        reply = {"card": "A100", "platform": "gpu", "cores": 16, "jax": "1", "checks": checks}
    elif name == "check" and "map" in args:
        reply["answer"] = {"x": [1.0]}
    elif name == "check":
        reply["answer"] = {"x": [{"right": 1.001, "wrong": 1.1}.get(args[0], float("nan"))]}
    if args[:1] == ["crashes"] or args[:2] == ["arq2", 1]:
        os._exit(3)
    if args[:1] == ["hangs"] or name == "profile":
        time.sleep(60)
    print(json.dumps(reply), flush=True)
"""


def results_in(folder):
    lines = (folder / "results.jsonl").read_text().splitlines()
    return {row["part"]: row for row in map(json.loads, lines)}


def test_it_outlives_parts_that_fail_crash_or_hang(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "WORKER", [sys.executable, "-S", "-c", UNRELIABLE])
    monkeypatch.setenv("OUT", str(tmp_path))
    assert accelerator.main(["--seconds", "6", "--timings", "arq2"]) == 1
    results = results_in(tmp_path)
    assert {name: row["error"] for name, row in results.items() if "error" in row} == {
        "check wrong": "differs from the CPU's answer in x by 0.1",
        "check nan": "differs from the CPU's answer in x by nan",
        "check crashes": "crashed, with exit status 3",
        "check hangs": "out of time",
        "compile arq2 x 1": "crashed, with exit status 3",
        "profile arq2 x 30": "out of time",
    }
    assert results["machine"]["card"] == "A100" and "check right" in results
    assert results["time arq2 x 30"]["rate"] == 1_500_000 and "time arq2 x 1024" in results


@pytest.mark.slow
def test_it_runs_small_on_a_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    chosen = ["--checks", "checkpoint", "--timings", "arq2"]
    assert accelerator.main(["--out", str(tmp_path), *chosen]) == 0
    results = results_in(tmp_path)
    assert results["check checkpoint"]["answer"]["fun"] == pytest.approx([1] * 4, abs=1e-3)
    assert results["time arq2 x 2"]["done"] == 1
    assert (tmp_path / "arq2.trace.json.gz").stat().st_size > 1000
