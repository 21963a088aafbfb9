"""Records the result of each host call, in whichever thread the call ends."""

import contextlib
import queue
import signal
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from arq2_jax.host.auxiliary import StoredAux
from arq2_jax.host.batches import FINISHED, SubBatch
from arq2_jax.host.caller import Caller, CallResult
from arq2_jax.host.children import next_in
from arq2_jax.host.stored_terms import StoredTerms


class _Log(Protocol):
    def note(self, index: int, sub_batch: SubBatch, outcome: CallResult, *, kept: bool) -> None:
        """A call is not `kept` if its error ends the search."""


class _Journal(Protocol):
    def note(self, index: int, sub_batch: SubBatch, outcome: CallResult) -> None: ...

    def sync(self) -> None:
        """Make the notes survive a power cut. It may be slow."""


class Ended(NamedTuple):
    run: int
    stage: int
    sub_batch: SubBatch
    outcome: CallResult
    fatal: BaseException | None


class _Uninterrupted:
    """A block that defers Ctrl-C in the main thread until its end. A second Ctrl-C acts at once."""

    def __init__(self) -> None:
        self._inside = False
        self._waiting: Callable[[], Any] | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Install the handlers, once for all blocks. A user's SIGTERM handler is deferred too."""
        with contextlib.ExitStack() as undo:
            for number in (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ():
                if callable(handler := signal.getsignal(number)):
                    ours = partial(self._handle, handler)
                    undo.callback(_restore, number, ours, handler)
                    signal.signal(number, ours)
            yield

    def _handle(self, handler: Callable[..., Any], *details: Any) -> None:
        if self._inside and self._waiting is None:
            self._waiting = partial(handler, *details)
        else:
            self._waiting = None
            handler(*details)

    def __enter__(self) -> None:
        if _in_main_thread():
            self._inside = True

    def __exit__(self, *_: object) -> None:
        if _in_main_thread():
            self._inside = False
            waiting, self._waiting = self._waiting, None
            if waiting is not None:
                waiting()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _restore(number: int, ours: Any, earlier: Any) -> None:
    if signal.getsignal(number) is ours:  # The objective may have set its own.
        signal.signal(number, earlier)


class Recorder:
    """Writes a result to its entries, the journal and the log, then queues it for the scheduler.

    So it is on disk at once, whatever the scheduler is doing. One thread writes at a time.
    """

    def __init__(
        self,
        callers: list[Caller],
        stored_aux: list[StoredAux],
        stored_terms: list[StoredTerms],
        *,
        maximized: bool,
    ) -> None:
        self._stored_aux, self._callers, self._maximized = stored_aux, callers, maximized
        self._stored_terms = stored_terms
        self.journal: _Journal | None = None
        self.log: _Log | None = None
        self.lock = threading.RLock()  # held while an outcome is written
        self._uninterrupted = _Uninterrupted()  # so that each counted call has a row in the log
        self._ended: queue.SimpleQueue[Ended] = queue.SimpleQueue()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """A call that ends after this block is ignored."""
        try:
            with self._uninterrupted.installed():
                yield
        finally:
            with self.lock:
                self._ended = queue.SimpleQueue()

    def on_result(
        self, index: int, stage: int, sub_batch: SubBatch
    ) -> Callable[[CallResult], None]:
        """The callback for one call."""
        return partial(self._note, self._ended, index, stage, sub_batch)

    def _note(
        self, awaited: object, index: int, stage: int, sub_batch: SubBatch, outcome: CallResult
    ) -> None:
        error = outcome.error
        fatal = None if error is None or self._callers[stage].tolerates(error) else error
        with self._uninterrupted, self.lock:
            if awaited is not self._ended:
                return
            try:
                if fatal is None:
                    self.write(index, stage, sub_batch, outcome)
                if self.log is not None:
                    self.log.note(index, sub_batch, outcome, kept=fatal is None)
                if self.journal is not None:  # Last, or a kill during it would cost the log a row.
                    self.journal.sync()
            except Exception as failure:  # such as a full disk
                fatal = failure
            self._ended.put(Ended(index, stage, sub_batch, outcome, fatal))

    def write(self, index: int, stage: int, sub_batch: SubBatch, outcome: CallResult) -> None:
        """Write to the sub-batch's entries and the journal. The lock must be held."""
        entries, numbers = sub_batch.open_batch.entries, outcome.numbers
        places: Any = sub_batch.places
        stored_terms = self._stored_terms[index]
        if outcome.terms:
            stored_terms.check(outcome.terms)
            stored_terms.add(entries["row"][places], outcome.terms)
        if self._callers[stage].role in ("constraints", "equalities"):
            entries["violation"][places] += numbers
        else:
            entries["value"].put(places, np.negative(numbers) if self._maximized else numbers)
            if self._stored_aux:
                self._stored_aux[index].add(entries["row"][places], numbers)
        if outcome.error is not None:
            entries["failed"][places] = True
        entries["stage"].put(places, FINISHED if stage == len(self._callers) - 1 else stage + 1)
        if self.journal is not None:
            if stored_terms.by_row:
                outcome = outcome._replace(terms=list(map(stored_terms.of, entries["row"][places])))
            self.journal.note(index, sub_batch, outcome)

    def arrivals(self) -> Iterator[Ended]:
        """The calls that have ended since the last time. It waits for at least one."""
        yield next_in(self._ended)
        while not self._ended.empty():
            yield self._ended.get()
