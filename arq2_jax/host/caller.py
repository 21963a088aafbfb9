"""Calls of one host function: it starts the workers, reads each output and reports errors."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import os
import queue
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from arq2_jax.compile.outputs import (
    Objectives,
    check_tolerances,
    violation_of,
)
from arq2_jax.host import outputs
from arq2_jax.host import workers as pools
from arq2_jax.host.children import Overdue, Unusable, next_in
from arq2_jax.host.command import Command
from arq2_jax.host.function import Host
from arq2_jax.host.missing_rows import BadData, MissingRows
from arq2_jax.host.payload import Payload
from arq2_jax.operators.terms import combined
from arq2_jax.space.layout import Layout

_ASSUMED_WORKERS = 16  # for an executor that does not report its size


class CallResult(NamedTuple):
    """How one call ended."""

    numbers: Sequence[float]  # a value or a violation for each point; NaN after an error
    error: BaseException | None
    seconds: float
    terms: Sequence[dict[str, np.ndarray]] = ()  # for each point, by the fields of `Terms`


class Caller:
    """Calls one `Host`, whose `role` is "fun" or a field of `Terms`. Workers start on first use."""

    def __init__(
        self,
        role: str,
        host: Host,
        args: tuple[Any, ...],
        layout: Layout,
        *,
        seeded: bool = False,
        objectives: Objectives | None = None,
    ) -> None:
        """A `seeded` function is called as `fun(x, seed, *args)`."""
        self.seeded, self.objectives = seeded, objectives
        self.role, self.host, self.args, self.layout = role, host, args, layout
        self.tolerance: Any = None  # of equalities
        self.alone = True  # whether it is the only host function, so that no other runs meanwhile
        self.first_failure: str | None = None
        self._missing_rows = MissingRows()
        self._workers: pools.Workers | None = None
        self._labels = itertools.count()
        if isinstance(host.fun, Command) and args:
            raise ValueError("command: a program takes no args; put them among its arguments")

    def check(self, row: np.ndarray) -> None:
        """Refuse a program that could not run at a point such as this."""
        if isinstance(self.host.fun, Command):
            x = self.layout.unflatten(row)
            self._function().check((x, 0) if self.seeded else x, self.layout.columns)

    @property
    def workers(self) -> pools.Workers:
        if self._workers is None:
            self._workers = self._make_workers()
            self._close_workers = weakref.finalize(self, _close_in, os.getpid(), self._workers)
        return self._workers

    def _function(self) -> Any:
        """The function for the workers. A seeded one takes the pair of x and its seed."""
        fun = self.host.fun
        if isinstance(fun, Command):
            return dataclasses.replace(fun, seeded=self.seeded, several=bool(self.objectives))
        if not self.seeded:
            return fun
        return lambda pair, *args: fun(*pair, *args)  # A worker may lack this package.

    def _make_workers(self) -> pools.Workers:
        fun, workers, timeout = self._function(), self.host.workers, self.host.timeout
        isolated = workers != 1 or not self.alone
        if isinstance(fun, Command):
            if isinstance(workers, int | ThreadPoolExecutor):
                return pools.Threads(fun.run, workers, isolated=isolated)
            fun = functools.partial(fun, isolated=True)
        if isinstance(workers, Executor):
            return pools.OnExecutor(Payload(fun, self.args), workers)
        if workers == 1 and timeout is None:
            return pools.InThisThread(fun, self.args)
        return pools.Processes(Payload(fun, self.args), workers, timeout, isolated=isolated)

    def close(self) -> None:
        if self._workers is not None:
            self._workers = None
            self._close_workers()

    @property
    def size(self) -> int:
        """How many calls run at once."""
        return self.workers.size or _ASSUMED_WORKERS

    def capacity(self, *, exactly: bool) -> float:
        """How many calls to submit at once. An executor may grow: it gets all, unless `exactly`."""
        if not isinstance(self.workers, pools.OnExecutor):
            return self.size
        if exactly or self.host.vectorized:
            self.refresh()
        return self.size if exactly else math.inf

    def points_per_call(self, count: int) -> int:
        """How many of a batch's points go into one call."""
        return -(-count // self.size) if self.host.vectorized else 1

    def refresh(self) -> None:
        self.workers.refresh()

    def start(
        self,
        points: np.ndarray,
        label: pools.Label,
        done: Callable[[CallResult], Any],
        seeds: np.ndarray | None = None,
    ) -> None:
        """Make one call. `done` runs in the thread in which it ends."""

        def ended(output: Any, error: BaseException | None, seconds: float) -> None:
            if error is None:
                try:
                    numbers, terms = self._read(output, points)
                except Exception as unreadable:
                    error = unreadable
            if error is not None:
                numbers, terms = [math.nan] * len(points), []
            done(CallResult(numbers, error, seconds, terms))

        x = self._argument(points)
        if self.seeded:
            seeds = np.full(len(points), label[-1]) if seeds is None else seeds
            x = x, seeds if self.host.vectorized else int(seeds[0])
        self.workers.start(x, label, ended)

    @property
    def is_plain(self) -> bool:
        """Whether each call runs in this thread and gives one value, so that `call_plain` works."""
        here = isinstance(self.workers, pools.InThisThread) and not self.host.vectorized
        return here and self.role == "fun" and not self.seeded and type(self) is Caller

    def call_plain(
        self, points: np.ndarray, values: list[float], seconds: float = math.inf
    ) -> None:
        """Append each point's value to `values`, until a call raises or the time is over.

        This is the fast path: `start` costs far more than a cheap function does.
        """
        deadline = time.monotonic() + seconds
        for point in points:
            values += outputs.values(
                self.host.fun(self.layout.unflatten(point), *self.args), 1, False
            )
            if time.monotonic() > deadline:
                return

    def _read(self, output: Any, points: np.ndarray) -> tuple[Sequence[float], list[Any]]:
        count = len(points)
        if self.role == "fun":
            return outputs.values(output, count, self.host.vectorized), []
        tables = outputs.tables(self.role, output, count, self.host.vectorized)
        # Both branches copy, since the function may refill its arrays.
        if self.role == "residuals":
            terms = outputs.residuals(points, tables, self._missing_rows)
        else:
            parts = list(map(outputs.unmasked, tables))
            terms = np.hstack([np.zeros((count, 0)), *parts])
        with np.errstate(over="ignore", invalid="ignore"):
            if self.role == "residuals":
                numbers = (terms**2).sum(axis=1)
            elif self.objectives:
                numbers = combined(self._counted(self.objectives, output, terms))
            elif self.role == "constraints":
                numbers = sum(map(violation_of, parts), np.zeros(count))
            elif np.isnan(terms).all() and terms.size:
                numbers = np.full(count, np.inf)
            else:
                check_tolerances(self.tolerance, terms.shape[1])
                numbers = violation_of(np.abs(terms) - self.tolerance)
        return numbers.tolist(), [{self.role: row} for row in terms]

    @staticmethod
    def _counted(objectives: Objectives, output: Any, table: np.ndarray) -> np.ndarray:
        """A lone NaN stands for a failure of all objectives."""
        if np.isfinite(table).any() or not table.size:
            try:
                objectives.note(output, table.shape[1])
            except ValueError as error:
                raise BadData(str(error)) from None
        return table

    def tolerates(self, error: BaseException) -> bool:
        """Whether the search goes on after this error."""
        fatal = isinstance(error, Unusable | BadData) or not isinstance(error, Exception)
        if isinstance(self.host.workers, Executor):  # It fails all its calls at once.
            fatal |= isinstance(error, BrokenExecutor | CancelledError)
        return self.host.on_error == "nan" and not fatal

    def note_failure(self, error: BaseException | None) -> None:
        if error is not None and self.first_failure is None:
            self.first_failure = f"{type(error).__name__}: {error}"

    def annotated(self, error: BaseException, points: np.ndarray) -> BaseException:
        """The error, with the point of its call in `error.x` and in a note."""
        x = self._argument(points)
        with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
            error.x = x  # type: ignore[attr-defined]
            if self.host.vectorized:
                error.add_note(f"{self.role} was called on {len(points)} points, given in error.x")
            else:
                with np.printoptions(floatmode="unique", threshold=50):
                    error.add_note(f"{self.role} was called at x = {x!r} (error.x)")
            if isinstance(error, Overdue | pools.Crash):
                error.add_note('With on_error="nan", that point alone fails.')
        return error

    def evaluate(self, points: np.ndarray, keep: Callable[[CallResult], Any]) -> None:
        """Evaluate points outside a run, and give each call's result to `keep`, in order."""

        def submit(piece: np.ndarray) -> queue.SimpleQueue[CallResult]:
            answer: queue.SimpleQueue[CallResult] = queue.SimpleQueue()
            self.start(piece, (next(self._labels),), answer.put)
            return answer

        pieces = np.array_split(points, -(-len(points) // self.points_per_call(len(points))))
        self.refresh()
        blocks = isinstance(self.workers, pools.InThisThread)
        answers: collections.deque[queue.SimpleQueue[CallResult]] = collections.deque()
        for piece in pieces:
            try:
                if not answers:
                    answers.extend(map(submit, [piece] if blocks else pieces))
                result = next_in(answers.popleft())
                if result.error is not None and not self.tolerates(result.error):
                    raise result.error
            except BaseException as error:
                self.close()
                self.annotated(error, piece)
                raise
            keep(result)

    def _argument(self, points: np.ndarray) -> Any:
        return self.layout.unflatten(points if self.host.vectorized else points[0])


def _close_in(process: int, workers: pools.Workers) -> None:
    if os.getpid() == process:  # A fork must not end its parent's workers.
        workers.close()
