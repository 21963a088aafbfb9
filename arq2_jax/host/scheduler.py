"""The loop that schedules the points of all runs on the workers that they share."""

import collections
import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.compile.programs import PAIRWISE_SUMS, compiled
from arq2_jax.compile.tracing import Scorer, Traced
from arq2_jax.drivers.base import Control, Driver
from arq2_jax.host.batches import OpenBatch, SubBatch
from arq2_jax.host.caller import Caller, CallResult
from arq2_jax.host.discrete import SharedValues
from arq2_jax.host.recorder import Ended, Recorder
from arq2_jax.host.session import Session
from arq2_jax.host.stored_terms import by_point
from arq2_jax.methods.base import State
from arq2_jax.operators.order import total_violation
from arq2_jax.operators.terms import Terms
from arq2_jax.run import evaluation

_PLAIN_SECONDS = 0.05  # of plain calls, between two updates of the progress


class Stages:
    """The host functions that a point passes in turn: constraints, equalities and objective.

    Some may be traced instead, and are then computed for a whole batch at once.
    """

    def __init__(self, scorer: Scorer) -> None:
        parts = scorer.violation, scorer.equalities, scorer.value
        self.callers = [part for part in parts if isinstance(part, Caller)]
        for caller in self.callers:
            caller.alone = len(self.callers) == 1
        self.asynchronous = any(caller.host.asynchronous for caller in self.callers)
        self._traced = Scorer(*(part if isinstance(part, Traced) else None for part in scorer))

    def begin(self, session: Session, open_batch: OpenBatch) -> None:
        """Evaluate the traced functions for a batch, before its first host call."""
        if any(self._traced):
            job, entries = session.job, open_batch.entries
            state = session.run.state if job.noisy and self._traced.value else None
            draws = np.resize(open_batch.draws, len(open_batch.points)).astype(np.int32)
            given = self._traced, job.equality_tol, open_batch.points, state, draws
            found = compiled(_traced_rows, *given, keep=(PAIRWISE_SUMS,))(*given)
            value, violation, terms = jax.tree.map(lambda x: np.asarray(x)[: len(entries)], found)
            if value is not None:
                entries["value"] = value
            # Host functions add their part, and after a resume some have done so.
            entries["violation"] = np.where(entries["stage"], entries["violation"], violation)
            session.stored_terms.add(entries["row"], by_point(terms))
        open_batch.begun = True

    def close(self) -> None:
        with contextlib.ExitStack() as closing:
            for caller in self.callers:
                closing.callback(caller.close)


def _traced_rows(
    scorer: Scorer, tolerance: Array | None, points: Array, state: State | None, draws: Array
) -> tuple[Array | None, Array, Terms]:
    """`state` supplies the keys of a noisy function, whose numbers are `draws`."""

    def at_point(point: Array, draw: Array) -> tuple[Array | None, Array, Terms]:
        key = None if state is None else evaluation.noise_key(state, "noise", draw)
        terms, violation = scorer.terms_at(point, key), jnp.zeros((), point.dtype)
        if scorer.violation is not None:
            violation = scorer.violation(point, None)
        if terms.equalities is not None:
            violation += total_violation(terms.as_inequalities(tolerance)["equalities"])
        return scorer.value and scorer.value(point, key), violation, terms

    return jax.vmap(at_point)(points, draws)


class Scheduler:
    """Gives the points of all sessions to the free workers, and their results back."""

    def __init__(
        self,
        driver: Driver,
        sessions: list[Session],
        stages: Stages,
        recorder: Recorder,
        shared: SharedValues | None,
        before_batch: Callable[[], None],
        *,
        timed: bool,
    ) -> None:
        """With a `timed` search no call may wait in an executor's queue, to start too late."""
        self._driver, self._sessions = driver, sessions
        self._recorder, self._shared = recorder, shared
        self._stages, self._callers = stages, stages.callers
        self._asynchronous, self._exact = stages.asynchronous, timed or stages.asynchronous
        self._before_batch, self.evaluated = before_batch, 0
        self.stopped: set[int] = set()  # by the callback
        self._order = collections.deque(filter(self.is_live, range(len(sessions))))
        self._due = {index for index in self._order if sessions[index].is_ready}
        self._paused: set[int] = set()  # the runs that wait for the callback
        self._busy = [0] * len(self._callers)
        # Plain calls can run in a tight loop if nothing has to record each one as it ends.
        self._unwatched = len(self._callers) == 1 and not self._exact and shared is None
        self._unwatched &= recorder.journal is None and recorder.log is None

    def is_live(self, index: int) -> bool:
        return self._sessions[index].running and index not in self.stopped

    def work(self, in_time: Callable[[], bool], control: Control) -> None:
        """Work until the runs have ended, or no call is running and none may start."""
        self._calls_back = control.after_batch is not None
        if self._order:
            self._update_capacity()
        while self._order:
            while self._due:
                self._next_batch(self._due.pop())
            if self._paused and (self._asynchronous or self._paused.issuperset(self._order)):
                self._call_back(control.after_batch)
                continue
            control.between()
            self._start_calls(in_time)
            if self._due:
                continue
            if not any(self._sessions[index].pending for index in reversed(self._order)):
                if self._paused and self._asynchronous:
                    continue
                return
            for ended in self._recorder.arrivals():
                self._receive(ended)

    def _update_capacity(self) -> None:
        self._capacity = [caller.capacity(exactly=self._exact) for caller in self._callers]

    def _next_batch(self, index: int) -> None:
        session = self._sessions[index]
        self._before_batch()
        session.next_batch()
        self._driver.runs[index] = session.run
        session.prune()
        if self._calls_back:
            self._paused.add(index)
        if not session.running:
            self._order.remove(index)
        elif session.is_ready and not self._calls_back:
            self._due.add(index)
        self._update_capacity()

    def _call_back(self, after_batch: Any) -> None:
        after_batch()
        if not all(map(self._driver.unfinished, self._order)):
            self.stopped.update(
                index for index in self._order if not self._driver.unfinished(index)
            )
            self._order = collections.deque(filter(self.is_live, self._order))
        self._due = {index for index in self._order if self._sessions[index].is_ready}
        self._paused.clear()
        for caller in self._callers if self._order else ():
            caller.refresh()

    def _start_calls(self, in_time: Callable[[], bool]) -> None:
        """Start calls until no worker is free, or no session has a point."""
        while in_time() and not self._due:
            for stage in reversed(range(len(self._callers))):
                if self._busy[stage] < self._capacity[stage] and self._start_next(stage):
                    break
            else:
                if not (self._asynchronous and self._make_work()):
                    return

    def _next_run(self, suits: Callable[[Session], Any]) -> int | None:
        """The next run whose session `suits`, in round-robin order."""
        for _ in range(len(self._order)):
            self._order.rotate(-1)
            index = self._order[-1]
            if suits(self._sessions[index]) and (self._asynchronous or index not in self._paused):
                return index
        return None

    def _make_work(self) -> bool:
        """Open a batch or add a spare point for an idle worker. Returns whether it did."""
        if sum(self._busy) >= max(self._capacity):
            return False
        if self._next_run(lambda session: any(session.queues)) is not None:
            return False
        if (index := self._next_run(lambda session: session.has_room)) is None:
            return False
        if self._sessions[index].is_overdue:
            self._next_batch(index)
        else:
            self._sessions[index].add_spare()
        return True

    def _start_next(self, stage: int) -> bool:
        caller = self._callers[stage]
        # The points of a vectorized call do not depend on when their constraints came in.
        gathers = stage and caller.host.vectorized and not self._asynchronous

        def has_points(session: Session) -> Any:
            queues = session.queues
            if gathers:
                return queues[stage] and not (any(queues[:stage]) or any(self._busy[:stage]))
            return queues[stage]

        if (index := self._next_run(has_points)) is None:
            return False
        session = self._sessions[index]
        if gathers:
            in_order = sorted(session.queues[stage], key=lambda sub_batch: sub_batch.places)
            session.queues[stage] = collections.deque(in_order)
        open_batch = session.queues[stage][0].open_batch
        if not open_batch.begun:
            self._stages.begin(session, open_batch)
        if self._unwatched and caller.is_plain:
            self._evaluate_plain(index, session.ask(stage, len(open_batch.entries)))
            return True
        sub_batch = session.ask(stage, caller.points_per_call(len(open_batch.entries)))
        if self._shared is not None and caller.role == "fun":
            sub_batch = self._shared.without_known(index, sub_batch)
            self._tell_shared(self._shared, stage)
        if sub_batch.places:
            self._busy[stage] += 1
            label = index, int(open_batch.entries["number"][sub_batch.places[0]])
            done = self._recorder.on_result(index, stage, sub_batch)
            seeds = session.seeds(sub_batch) if caller.seeded else None
            try:
                caller.start(sub_batch.points, label, done, seeds)
            except KeyboardInterrupt as interrupt:
                raise caller.annotated(interrupt, sub_batch.points) from None
        return True

    def _evaluate_plain(self, index: int, sub_batch: SubBatch) -> None:
        """Make plain calls for a short time. The points that are left go back to the queue."""
        values: list[float] = []
        failed: list[CallResult] = []
        try:
            self._callers[0].call_plain(sub_batch.points, values, _PLAIN_SECONDS)
        except BaseException as error:
            if len(values) == len(sub_batch.places):
                values.pop()  # An interrupt came after the last call, and needs a point.
            failed.append(CallResult([np.nan], error, 0.0))
        places = sub_batch.places
        for outcome in [CallResult(values, None, 0.0)] * bool(values) + failed:
            part, places = places[: len(outcome.numbers)], places[len(outcome.numbers) :]
            self._busy[0] += 1
            self._recorder.on_result(index, 0, SubBatch(sub_batch.open_batch, part))(outcome)
        self._sessions[index].put_back(SubBatch(sub_batch.open_batch, places))

    def _receive(self, ended: Ended) -> None:
        index, stage, sub_batch, outcome, fatal = ended
        caller = self._callers[stage]
        if fatal is not None:
            raise caller.annotated(fatal, sub_batch.points) if fatal is outcome.error else fatal
        caller.note_failure(outcome.error)
        self._busy[stage] -= 1
        self._tell(index, stage, sub_batch)
        if self._shared is not None and caller.role == "fun":
            self._shared.learn(sub_batch.points, outcome)
            self._tell_shared(self._shared, stage)

    def _tell_shared(self, shared: SharedValues, stage: int) -> None:
        for index, sub_batch, outcome in shared.answered():
            with self._recorder.lock:
                self._recorder.write(index, stage, sub_batch, outcome)
            self._tell(index, stage, sub_batch)

    def _tell(self, index: int, stage: int, sub_batch: SubBatch) -> None:
        session, last = self._sessions[index], stage == len(self._callers) - 1
        session.tell(sub_batch, last=last)
        self.evaluated += len(sub_batch.places) * last
        if session.is_ready and self.is_live(index):
            self._due.add(index)
