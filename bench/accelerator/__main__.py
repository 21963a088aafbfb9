"""Check every method and feature on a GPU against the CPU, then time and profile the searches.

It needs no network, and ends by its own deadline. Each result goes to results.jsonl as it comes,
and to report.txt in words. Without a GPU it runs small, with the GPU's driver on the CPU.
"""

import argparse
import contextlib
import json
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.accelerator.parts import Part
from bench.workloads import BUDGET, RUNS

# The quickest come first, and leave their time to the others.
CONTENDERS, WIDTHS = ["evosax", "arq2", "arq2+"], [1, RUNS, 1024]
SMALL_WIDTHS, SMALL_BUDGET = [2], 1000
# Deadlines, as shares of the whole time: for the first reply, compilation, and the timings.
_ANSWERED, _COMPILED, _TIMED = 0.2, 0.6, 0.9
# Devices round differently, so two searches take other paths to one minimum.
TOLERANCES = {"x": 0.02, "fun": 0.002, "x_stderr": 1e-4, "nfev": 0, "success": 0}


def disagreements(found: dict[str, Any], expected: dict[str, Any]) -> list[str]:
    gaps = {key: np.abs(np.subtract(found[key], expected[key])).max() for key in expected}
    return [f"{key} by {gap:.2g}" for key, gap in gaps.items() if not gap <= TOLERANCES[key]]


class Session:
    def __init__(self, folder: Path, seconds: float) -> None:
        self.folder, self.seconds, self.began = folder.resolve(), seconds, time.monotonic()
        self.failures, self.parts, self._writing = 0, list[Part](), threading.Lock()
        self.folder.mkdir(parents=True, exist_ok=True)

    def at(self, share: float) -> float:
        return self.began + share * self.seconds

    def part(self, **environment: str) -> Part:
        part = Part(self.folder / "log.txt", **environment)
        self.parts.append(part)
        return part

    def record(self, title: str, reply: dict[str, Any], words: str = "") -> None:
        """`words` is a format for the fields of a reply that has no error."""
        text = f"FAILED: {reply['error']}" if "error" in reply else words.format(**reply)
        lines = {"results.jsonl": json.dumps({"part": title} | reply)}
        lines["report.txt"] = f"{time.monotonic() - self.began:4.0f} s  {title}: {text}"
        with self._writing:
            self.failures += "error" in reply
            for name, line in lines.items():
                with (self.folder / name).open("a", encoding="utf-8") as file:
                    print(line, file=file)
            print(lines["report.txt"], flush=True)

    def once(self, *request: Any, until: float, **environment: str) -> dict[str, Any]:
        if time.monotonic() >= self.at(until):
            return {"error": "out of time"}
        with contextlib.closing(self.part(**environment)) as part:
            return part.ask(*request, deadline=self.at(until))

    def check(self, name: str, method: str, parallel: str, until: float) -> bool:
        """Run one check. False if it ran out of time, and may be retried after the timings."""
        reply = self.once("check", name, method, parallel, until=until)
        if "error" not in reply:
            cpu = self.once("check", name, method, "map", until=until, JAX_PLATFORMS="cpu")
            reply["on_cpu"] = cpu
            if "error" in cpu:
                reply["error"] = f"on the CPU, {cpu['error']}"
            elif wrong := disagreements(reply["answer"], cpu["answer"]):
                reply["error"] = f"differs from the CPU's answer in {', '.join(wrong)}"
        if until < 1 and reply.get("error", "").endswith("out of time"):
            return False
        self.record(f"check {name}", reply, "agrees with the CPU ({seconds:.0f} s)")
        return True

    def compile(self, name: str, runs: int, budget: int) -> Part | None:
        """A process that holds the contender, and is idle until it is asked again."""
        reply = {"error": "out of time"}
        if time.monotonic() < self.at(_COMPILED):
            part = self.part()
            reply = part.ask("compile", name, runs, budget, deadline=self.at(_COMPILED))
        self.record(f"compile {name} x {runs}", reply, "{seconds:.0f} s, beside other work")
        return None if "error" in reply else part

    def time(self, ready: dict[tuple[str, int], Part], budget: int) -> None:
        """Time the contenders one by one, each with an equal share of the time left."""
        for done, ((name, runs), part) in enumerate(list(ready.items())):
            now = time.monotonic()
            share = (self.at(_TIMED) - now) / (len(ready) - done)
            reply = part.ask("time", 0.8 * share, deadline=now + share)
            if "error" not in reply:
                reply["rate"] = reply["evaluations"] / reply["seconds"]
                reply["done"] = reply["evaluations"] / (runs * budget)
            words = (
                "{seconds:.3g} s for {done:.0%} of the budget, {rate:,.0f} evaluations a second, "
                "median value {median:.3g}"
            )
            self.record(f"time {name} x {runs}", reply | {"budget": budget}, words)

    def profile(self, ready: dict[tuple[str, int], Part], runs: int) -> None:
        names = [name for name in ("arq2+", "arq2") if (name, runs) in ready]
        for done, name in enumerate(names):
            path = self.folder / f"{name.replace('+', '-plus')}.trace.json.gz"
            now = time.monotonic()
            deadline = now + (self.at(1) - now) / (len(names) - done)
            reply = ready[name, runs].ask("profile", str(path), deadline=deadline)
            self.record(f"profile {name} x {runs}", reply, "{file}")

    def run(self, checks: list[str] | None, contenders: list[str], method: str | None) -> None:
        machine = self.once("machine", until=_ANSWERED)
        self.record("machine", machine, "{card} ({platform}), {cores} cores, jax {jax}")
        if "error" in machine:
            return
        small = machine["platform"] == "cpu"
        widths, budget = (SMALL_WIDTHS, SMALL_BUDGET) if small else (WIDTHS, BUDGET)
        method, parallel = method or ("arq2" if small else "arq2+"), "vmap" if small else "auto"
        check = partial(self.check, method=method, parallel=parallel)
        cases = [(name, runs) for name in contenders for runs in widths]
        with ThreadPoolExecutor(machine["cores"]) as pool:
            compiling = {case: pool.submit(self.compile, *case, budget) for case in cases}
            names = machine["checks"] if checks is None else checks
            ended = list(pool.map(partial(check, until=_COMPILED), names))
        ready = {case: part for case, each in compiling.items() if (part := each.result())}
        self.time(ready, budget)
        self.profile(ready, widths[len(widths) // 2])
        left = [name for name, done in zip(names, ended, strict=True) if not done]
        with ThreadPoolExecutor(machine["cores"]) as pool:
            list(pool.map(partial(check, until=1), left))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=os.environ.get("OUT") or "build/accelerator")
    parser.add_argument("--seconds", type=float, default=460, help="the deadline")
    parser.add_argument("--checks", nargs="*", help="methods and features; by default all")
    parser.add_argument("--timings", nargs="*", choices=CONTENDERS, default=CONTENDERS)
    parser.add_argument("--method", help="of the features' checks: arq2+, or arq2 without a GPU")
    options = parser.parse_args(arguments)
    session = Session(options.out, options.seconds)
    try:
        session.run(options.checks, options.timings, options.method)
    finally:
        for part in session.parts:
            part.close()
    print(f"{session.failures} parts failed. The results are in {session.folder}")
    return int(session.failures > 0)


if __name__ == "__main__":
    sys.exit(main())
