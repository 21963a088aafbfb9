"""Parts that may hang or crash, each in a process of its own."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

WORKER = [sys.executable, "-m", "bench.accelerator.worker"]
# Many processes share the card, and no time of compilation may come from a cache.
_ENVIRONMENT = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "ARQ2_NO_CACHE": "1"}


class Part:
    def __init__(self, log: Path, **environment: str) -> None:
        with log.open("a") as errors:
            self._process = subprocess.Popen(
                WORKER,
                cwd=Path(__file__).parents[2],
                env=os.environ | _ENVIRONMENT | environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                bufsize=0,
            )
        self._replies: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._closed = False
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, *request: Any, deadline: float) -> dict[str, Any]:
        """The reply, or an "error". A part that has not answered by `deadline` is ended."""
        if self._closed and self._replies.empty():
            return {"error": "it has ended earlier"}
        with contextlib.suppress(OSError):  # It has crashed, which `_listen` reports.
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
        try:
            return self._replies.get(timeout=max(0, deadline - time.monotonic()))
        except queue.Empty:
            self.close()
            return {"error": "out of time"}

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._process.kill()
            with contextlib.suppress(
                subprocess.TimeoutExpired
            ):  # It may be stuck in the GPU's device driver.
                self._process.wait(1)

    def _listen(self) -> None:
        with contextlib.suppress(ValueError):
            for line in self._process.stdout:
                self._replies.put(json.loads(line))
        self._replies.put({"error": f"crashed, with exit status {self._process.wait()}"})
        self._closed = True
