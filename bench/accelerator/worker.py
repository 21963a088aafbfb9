"""The process of one part. It reads a request from each line, and answers it with a line."""

import importlib.util
import json
import os
import sys
import time
import traceback
import types
from typing import Any

import jax

from bench.harness import cores

if importlib.util.find_spec("proclimits") is None:
    # A borrowed machine may have JAX and no network, and nothing here depends on its limits.
    sys.modules["proclimits"] = types.SimpleNamespace(  # type: ignore[assignment]
        get_cpu_limit=lambda: None,
        get_memory_budget=lambda: None,
        get_machine_memory_bytes=lambda: None,
    )

from bench.accelerator import checks, timings


class Worker:
    def machine(self) -> dict[str, Any]:
        device = jax.devices()[0]
        facts = {"card": device.device_kind, "platform": device.platform, "cores": cores()}
        return facts | {"jax": jax.__version__, "checks": list(checks.CHECKS)}

    def check(self, *args: Any) -> dict[str, Any]:
        return {"answer": checks.answer(*args)}

    def compile(self, *args: Any) -> dict[str, Any]:
        self.solve = timings.contender(*args)
        return {}

    def time(self, seconds: float) -> dict[str, Any]:
        return timings.timed(self.solve, seconds)

    def profile(self, path: str) -> dict[str, Any]:
        return timings.profiled(self.solve, path)


def main() -> None:
    replies, worker = os.fdopen(os.dup(1), "w"), Worker()
    os.dup2(2, 1)  # What libraries print goes to the log.
    for line in sys.stdin:
        (name, *args), started = json.loads(line), time.perf_counter()
        try:
            reply = getattr(worker, name)(*args)
        except Exception as error:
            print(f"In {line.strip()}:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            reply = {"error": f"{type(error).__name__}: {error}".splitlines()[0][:200]}
        print(json.dumps({"seconds": time.perf_counter() - started} | reply), file=replies)
        replies.flush()


if __name__ == "__main__":
    main()
