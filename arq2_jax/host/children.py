"""Child processes that are ended with all their descendants, on request or when we die."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from arq2_jax.host import watchdog

POSIX = os.name == "posix"
Process = subprocess.Popen[bytes]
T = TypeVar("T")

_NEW_PROCESS_GROUP = 0x200  # Windows sends no Ctrl-C to such a process.
_WAKE_SECONDS = 0.2  # On Windows, Ctrl-C does not interrupt a wait.


class Unusable(RuntimeError):
    """No call can be made. It is not the fault of a point, so it always ends the search."""


class Children:
    """A set of child processes, each of which leads a process group. It is thread-safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[Process] = set()
        self._watchdog: Process | None = None
        self.closed = False

    def start(self, arguments: Sequence[str], **options: Any) -> Process:
        with self._lock:
            if self.closed:
                raise CancelledError
            group: dict[str, Any] = (
                {"start_new_session": True} if POSIX else {"creationflags": _NEW_PROCESS_GROUP}
            )
            if self._watchdog is None:
                self._watchdog = subprocess.Popen(
                    [sys.executable, "-IS", watchdog.__file__, str(os.getpid())],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    bufsize=0,
                    **group,
                )
            process = subprocess.Popen(arguments, **group, **options)
            self._tell_watchdog(process.pid)
            self._running.add(process)
        return process

    def end(self, *processes: Process) -> None:
        """SIGTERM before SIGKILL, so that a launcher such as mpirun can end its own processes."""
        with self._lock:
            ours = self._running.intersection(processes)
        try:
            for process in ours:
                _signal(process, signal.SIGTERM)
            wait_for(ours, watchdog.GRACE_SECONDS)
        finally:
            for process in ours:
                _signal(process, signal.SIGKILL if POSIX else signal.SIGTERM)
            for process in ours:
                process.wait()
                with self._lock:
                    self._running.discard(process)
                    self._tell_watchdog(-process.pid)

    def close(self) -> None:
        with self._lock:
            self.closed, running = True, list(self._running)
        self.end(*running)
        with self._lock:
            watcher, self._watchdog = self._watchdog, None
        if watcher is not None:
            watcher.kill()
            watcher.communicate()

    def _tell_watchdog(self, number: int) -> None:
        if self._watchdog is not None and self._watchdog.stdin is not None:
            with contextlib.suppress(OSError):
                self._watchdog.stdin.write(b"%d\n" % number)


def next_in(arrivals: queue.SimpleQueue[T]) -> T:
    while True:
        with contextlib.suppress(queue.Empty):
            return arrivals.get(timeout=_WAKE_SECONDS)


def status_of(process: Process) -> int:
    """Wait for a process to end. On POSIX a timed wait would poll."""
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(None if POSIX else _WAKE_SECONDS)


def wait_for(processes: Iterable[Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for process in processes:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(deadline - time.monotonic(), 0))


def _signal(process: Process, number: int) -> None:
    if POSIX:
        watchdog.signal_group(process.pid, number)
    elif process.poll() is None:
        watchdog.kill_tree(process.pid)


class Alarm:
    """A timeout: it ends a process that is still running after `seconds`, which may be None."""

    def __init__(self, children: Children, process: Process, seconds: float | None) -> None:
        self._children, self._process, self._seconds = children, process, seconds
        self._timer = threading.Timer(min(seconds or 0, threading.TIMEOUT_MAX), self._ring)
        self._timer.daemon = True
        self._rang = False

    def _ring(self) -> None:
        self._rang = True
        self._children.end(self._process)

    def __enter__(self) -> None:
        if self._seconds is not None:
            self._timer.start()

    def __exit__(self, *_: object) -> None:
        if self._seconds is not None:
            self._timer.cancel()
            self._timer.join()
        if self._rang:
            raise Overdue(f"the call was ended after the timeout of {self._seconds:g} s") from None


class Overdue(TimeoutError):
    """A call outlasted its `timeout`."""


def how_it_ended(status: int) -> str:
    if status >= 0:
        return f"ended with exit status {status}"
    with contextlib.suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"was killed by signal {-status}"
