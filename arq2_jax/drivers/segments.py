"""Drivers for a traced objective advance in segments: compiled stretches of whole steps.

Where a segment is cut changes no result.
"""

import abc
import collections
import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from arq2_jax.drivers.base import Control, Driver

_SECONDS = 0.2  # that a segment should take
_BYTES_PER_SECOND = 1e7  # Copying is about twenty times as fast as this.


class SegmentDriver(Driver):
    """Advances its groups in rotation, on as many threads as it has."""

    threads = 1
    _evaluations = 1  # in the next segment

    @abc.abstractmethod
    def _segment(self, group: int, evaluations: int) -> None:
        """Take whole steps, until the group's runs have spent that many more evaluations."""

    def advance(self, control: Control) -> None:
        """No group waits for another, unless `after_batch` must see them all."""
        deadline = math.inf if self.job.hurried else control.deadline
        # A segment begins by copying its state into fresh memory, which must not dominate it.
        state_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self.runs[0]))
        seconds = min(max(_SECONDS, state_bytes / _BYTES_PER_SECOND), 1)

        def work(group: int) -> None:
            if time.monotonic() >= deadline and self.started(group):
                return
            if control.after_batch is None:
                self._timed_segment(group, seconds, deadline)
            else:
                self._segment(group, 1)

        with _starter(self.threads, work) as start:
            everyone = range(len(self.runs))
            queue = collections.deque((n, start(n)) for n in everyone if self.unfinished(n))
            while queue:
                group, wait = queue.popleft()
                wait()
                if control.after_batch is not None and not queue:
                    control.after_batch()
                control.between()
                again = [group] if control.after_batch is None else () if queue else everyone
                if time.monotonic() < deadline:
                    queue.extend((n, start(n)) for n in again if self.unfinished(n))

    def _timed_segment(self, group: int, seconds: float, deadline: float) -> None:
        """Take a segment, and learn from its time how many evaluations the next should have."""
        started, evaluations = time.monotonic(), self._evaluations
        before = np.asarray(self.runs[group].state.nfev)
        self._segment(group, evaluations)
        now = time.monotonic()
        spent = int(np.max(np.asarray(self.runs[group].state.nfev) - before))
        # Near the deadline the segments shrink, so that every run has had about the same time.
        fair = (deadline - now) * self.threads / len(self.runs) / 2
        affordable = spent * min(seconds, max(fair, 0.001)) / max(now - started, 1e-6)
        self._evaluations = int(np.clip(affordable, 1, min(8 * max(spent, evaluations), 2**30)))


class StackDriver(SegmentDriver):
    """Each group is a stack of `filled` runs in `width` places. Copies take the other places."""

    filled: int
    width: int

    def _join(self, parts: Sequence[Any]) -> Any:
        def joined(*leaves: Any) -> np.ndarray:
            return np.concatenate([np.asarray(x)[: self.filled] for x in leaves])[: self.count]

        return jax.tree.map(joined, *parts)

    def _split(self, whole: Any) -> list[Any]:
        starts = range(0, self.count, self.filled)
        chosen = (np.minimum(start + np.arange(self.width), self.count - 1) for start in starts)
        return [jax.tree.map(lambda x, runs=runs: x[runs], whole) for runs in chosen]


@contextlib.contextmanager
def _starter(threads: int, work: Callable[[int], None]) -> Iterator[Callable[[int], Any]]:
    """Gives `start(group)`, which returns a function that waits for the group's work."""
    if threads == 1:
        yield lambda group: partial(work, group)
        return
    x64 = jax.config.read("jax_enable_x64")

    def in_thread(group: int) -> None:
        with jax.enable_x64(x64):
            work(group)

    pool = ThreadPoolExecutor(threads, thread_name_prefix="arq2")
    try:
        yield lambda group: pool.submit(in_thread, group).result
    finally:
        pool.shutdown(cancel_futures=True)
