"""One run's points, handed out in any number and taken back in any order.

While each batch is complete before another point is wanted, the run is the method's own, to the
bit. Otherwise the dealer makes spare points, and in the end tells a batch without its stragglers.
Both kinds are *strays*: see run/strays.py.
"""

import collections
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.engines.findings import Findings
from arq2_jax.engines.lots import FINISHED, Hand, Lot, as_population, entry_type, finished
from arq2_jax.engines.memo import Tried
from arq2_jax.engines.programs import compiled
from arq2_jax.engines.stepper import Asked, Stepper, real_points
from arq2_jax.operators.terms import Terms
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.spares import Spares
from arq2_jax.run.steps import Run, Stage
from arq2_jax.run.strays import admitted, counted, is_closing, live_size, uncounted

# How many results come in before a batch goes on without its stragglers, for each point that is
# out. A population bears gaps well. A method with phases has gradients and line searches.
_PATIENCE, _PATIENCE_IN_PHASES = 0.5, 3.0
_COUNTED_AT_ONCE = 32
_STAGES = 3  # constraints, equalities and the objective


class Backlog(NamedTuple):
    """What a file needs beside the run, to go on exactly."""

    first: int  # the number of the batch's first point
    entries: np.ndarray  # that the run has not counted
    tried: np.ndarray | None = None  # the sites of those that it has
    spares: np.ndarray | None = None
    heard: int = 0  # results since the batch's last point was handed out

    @staticmethod
    def at_start(job: Job, known: np.ndarray | None) -> "Backlog":
        tried = Tried(job) if job.without_repeats else None
        if tried is not None and known is not None:
            tried.add(known)
        return Backlog(1, np.zeros(0, entry_type(job)), None if tried is None else tried.as_array())


class _Position(NamedTuple):
    """It is replaced in one step, so that Ctrl-C never finds it torn."""

    asked: Asked
    first: int
    batch: Lot
    strays: list[Hand]  # of one place each
    recalled: np.ndarray  # entries of an earlier call, which batches to come may want
    tried: int


def _snap(job: Job, row: jax.Array) -> jax.Array:
    return job.snap(row)


class Dealer:
    """Whoever evaluates a hand writes into its lot's entries, and then calls `receive`.

    A point passes up to three stages. Only the writing may happen in another thread.
    """

    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        run: Run,
        backlog: Backlog,
        findings: Findings,
        *,
        eager: bool,
    ) -> None:
        """An `eager` run ends on a point that reaches the target, and not with its batch."""
        self.job, self._stepper, self._type = job, stepper, entry_type(job)
        self.findings = findings
        self._target = float(job.target) if eager and job.target is not None else None
        self._tried = Tried(job) if job.without_repeats else None
        if self._tried is not None and backlog.tried is not None:
            self._tried.restore(backlog.tried)
        self._spares = None if backlog.spares is None else Spares(len(job.lower), backlog.spares)
        self.queues: list[collections.deque[Hand]] = [collections.deque() for _ in range(_STAGES)]
        self.out = self._heard = 0
        self._position: _Position
        early = backlog.entries["number"] < backlog.first
        strays = self._revived(backlog.entries[early])
        self._open(stepper.ask(job, run), backlog.first, strays, backlog.entries[~early])
        self._heard = backlog.heard

    @property
    def run(self) -> Run:
        return self._position.asked.run

    @property
    def running(self) -> bool:
        return self._position.asked.kind is not None

    def adopt(self, job: Job, stepper: Stepper) -> None:
        """Go on with a job that has learned its numbers of terms."""
        asked = self._position.asked._replace(run=resized(job, self.run))
        self.job, self._stepper, self._position = job, stepper, self._position._replace(asked=asked)

    def forget(self) -> None:
        """Drop the findings that are of no more use."""
        if self.findings.by_row:
            self.findings.prune(self.run, self.backlog().entries["row"])

    def backlog(self) -> Backlog:
        _, first, batch, strays, recalled, tried = self._position
        entries = np.concatenate([batch.entries, *(hand.entries for hand in strays), recalled])
        sites = None if self._tried is None else self._tried.as_array()[:tried]
        spares = None if self._spares is None else self._spares.table
        return Backlog(first, entries, sites, spares, self._heard)

    def _open(self, asked: Asked, first: int, strays: list[Hand], recalled: np.ndarray) -> None:
        run, offered = asked.run, asked
        stage = None if asked.kind is None else asked.kind.stage
        limit = self.job.budget if is_closing(run) or stage == Stage.ERRORS else run.state.budget
        room = max(int(limit) - int(run.state.nfev) - len(strays), 0)
        if strays and len(real_points(asked)) > room:
            asked = asked._replace(batch=asked.batch._replace(count=np.int32(room)))
        if self._tried is not None and len(real_points(asked)):
            asked = self._tried.fresh(self.job, asked, [hand.points for hand in strays])
        count = len(real_points(asked))
        rows = np.asarray(asked.batch.rows if count else asked.points)[:count]
        batch = Lot(self._entries(first, rows), asked.points)
        self._issued = first + count - 1
        if len(recalled):
            own, later = (recalled[(recalled["number"] > self._issued) == side] for side in (0, 1))
            places, beyond = own["number"] - first, int(recalled["number"].max()) + 1
            same = own["row"].tobytes() == batch.entries["row"][places].tobytes()
            whole = int(self.job.budget) - int(run.state.nfev) - len(strays)
            if not (same and len(own) and count + len(later) <= whole):
                # Timing has sent the run another way than before.
                return self._open(offered, beyond, strays + self._revived(recalled), recalled[:0])
            batch.entries[places], recalled = own, later
            if len(finished(own)) < count:  # The later ones were spare points.
                strays, room = strays + self._revived(later), room - len(later)
                recalled, self._issued = later[:0], max(self._issued, beyond - 1)
        self._position = _Position(asked, first, batch, strays, recalled, len(self._tried or ()))
        self._measuring = stage in (Stage.NOISE, Stage.ERRORS)
        self._room = 0 if self._measuring or not self.running else room - count
        self._missing, self._heard, self._urgent = self._queue(batch), 0, False
        if not self.running:
            self.queues = [collections.deque() for _ in range(_STAGES)]

    def _entries(self, first: int, rows: np.ndarray) -> np.ndarray:
        entries = np.zeros(len(rows), self._type)
        entries["number"], entries["row"] = np.arange(first, first + len(rows)), rows
        return entries

    def _queue(self, lot: Lot) -> int:
        """Returns how many of its points are unfinished."""
        count = 0
        for stage, queue in enumerate(self.queues):
            if places := np.flatnonzero(lot.entries["stage"] == stage).tolist():
                queue.append(Hand(lot, places))
                count += len(places)
        return count

    def _revived(self, entries: np.ndarray) -> list[Hand]:
        """Each as a stray, which is queued if it is unfinished."""
        lots = [Lot(entry, self.point(entry["row"][0])[None]) for entry in entries[:, None].copy()]
        for lot in lots:
            self._queue(lot)
        return [Hand(lot, [0]) for lot in lots]

    def point(self, row: np.ndarray) -> np.ndarray:
        row = np.array(row)
        return np.asarray(compiled(_snap, self.job, row)(self.job, row))

    # Handing out.

    def take(self, stage: int, most: int) -> Hand:
        """The next points of a queue that is not empty."""
        queue = self.queues[stage]
        lot, places = queue.popleft()
        while len(places) < most and queue and queue[0].lot is lot:
            places = places + queue.popleft().places
        if len(places) > most:
            queue.appendleft(Hand(lot, places[most:]))
        self.out += min(len(places), most)
        return Hand(lot, places[:most])

    def put_back(self, hand: Hand) -> None:
        """Points that were taken for the first stage, and not begun."""
        if hand.places:
            self.queues[0].appendleft(hand)
            self.out -= len(hand.places)

    def take_again(self, numbers: set[int]) -> list[Hand]:
        """The points that were out when a backlog was taken, one to a hand and in order."""
        _, _, batch, strays, _, _ = self._position
        every = [*strays, *(Hand(batch, [place]) for place in range(len(batch.entries)))]
        by_number = {int(hand.entries["number"][0]): hand for hand in every}
        waiting = [Hand(lot, [place]) for lot, places in self.queues[0] for place in places]
        self.queues[0] = collections.deque(
            hand for hand in waiting if int(hand.entries["number"][0]) not in numbers
        )
        self.out += len(numbers)
        return [by_number[number] for number in sorted(numbers)]

    @property
    def has_room(self) -> bool:
        """For a spare point."""
        return self._room > 0 and not self._urgent

    def add_spare(self) -> None:
        asked, _, batch, strays, _, _ = self._position
        state = asked.run.state
        if self._spares is None:
            self._spares = Spares(len(self.job.lower))
            for rows, (value, violation) in jax.device_get([state.population, state.best]):
                value = np.atleast_1d(value)
                violation = np.zeros(len(value)) if violation is None else violation
                self._spares.learn(np.atleast_2d(rows), value, violation)
            self._teach(finished(self.backlog().entries))
        chance = np.random.default_rng([*np.ravel(state.source.words).tolist(), self._issued])
        point = self.point(row := self._spares.row(state.box, chance))
        if self._tried is not None:
            others = [batch.points[: len(batch.entries)], *(hand.points for hand in strays)]
            row, point = self._tried.untaken(self.job, row, point, others)
        self._issued, self._room = self._issued + 1, self._room - 1
        self._queue(lot := Lot(self._entries(self._issued, row[None]), point[None]))
        strays.append(Hand(lot, [0]))

    def _teach(self, entries: np.ndarray) -> None:
        if self._spares is not None:
            self._spares.learn(entries["row"], entries["value"], entries["violation"])

    # Taking back.

    def receive(self, hand: Hand, *, last: bool = True) -> None:
        """`last` is whether the hand has passed all its stages."""
        count = len(hand.places)
        self.out -= count
        if not last:
            self.queues[hand.lot.entries["stage"][hand.places[0]]].append(hand)
            return
        self._missing -= count * (hand.lot is self._position.batch)
        self._heard += count * (not self.queues[0])
        if self._spares is not None and not self._measuring:
            self._teach(hand.entries)
        if self._target is not None and not (self.job.noisy or self._measuring):
            entries = hand.entries
            self._urgent |= any((entries["value"] <= self._target) & (entries["violation"] == 0))

    @property
    def is_ready(self) -> bool:
        """Whether there is something to tell, and nothing to wait for."""
        if len(self._position.batch.entries):
            return not self._missing or self._urgent
        return any(hand.entries["stage"] == FINISHED for hand in self._position.strays)

    @property
    def is_overdue(self) -> bool:
        """Whether an idle worker should rather have the next batch than a spare point."""
        in_phases = len(self.job.phases) > 1
        patience = (_PATIENCE_IN_PHASES if in_phases else _PATIENCE) * self.out
        return self.has_room and not any(self.queues) and self._heard > patience

    def turn(self) -> None:
        """Go on to the next batch, with what has come in."""
        asked, _, batch, strays, recalled, _ = self._position
        own = batch.entries.copy()  # Other threads go on writing.
        ended = own["stage"] == FINISHED
        waiting = [Hand(batch, [place]) for place in np.flatnonzero(~ended).tolist()]
        others, points = [], [batch.points[: len(own)][ended]]
        for hand in strays:
            entry = hand.entries
            if entry["stage"] == FINISHED and not (self._measuring and len(own)):
                others.append(entry)
                points.append(hand.points)
            else:
                waiting.append(hand)
        following = self._after(asked, own, np.concatenate(others) if others else own[:0])
        if self._tried is not None:
            self._tried.add(np.concatenate(points))
        self._open(following, self._issued + 1, waiting, recalled)

    def so_far(self) -> Run:
        """The run with every finished evaluation, for a report. It cannot be continued."""
        asked, _, batch, *_ = self._position
        own, others = np.split(self.backlog().entries, [len(batch.entries)])
        return self._after(asked, own, finished(others)).run

    def _after(self, asked: Asked, own: np.ndarray, others: np.ndarray) -> Asked:
        """After a batch's entries, which may have gaps, and after finished strays."""
        job, ended = self.job, own["stage"] == FINISHED
        every = own if not len(others) and ended.all() else np.concatenate([own[ended], others])
        if not len(every):
            return asked
        before = asked.run
        if before.failures is not None and every["failed"].any():
            failures = np.int32(int(before.failures) + every["failed"].sum())
            before = before._replace(failures=jax.device_put(failures))
            asked = asked._replace(run=before)
        findings = None if job.sizes == Terms() else self.findings
        tell = partial(self._stepper.tell, job, asked, findings=findings)
        whole = len(own) if ended.all() else int(ended.argmin())
        if whole == len(every) or (self._measuring and whole):
            # Nothing lies beyond a gap, or it cannot be told: noise is measured in order.
            asked = tell(own["value"][:whole], own["violation"][:whole])
            if not len(every := every[whole:]):
                return asked
            run, others = asked.run, others[:0]
        elif len(own) and not self._measuring:
            told = (np.where(ended, own[name], np.nan) for name in ("value", "violation"))
            run = uncounted(tell(*told).run, before)
        else:
            run = before
        return self._stepper.ask(job, self._with(run, every, others))

    def _with(self, run: Run, every: np.ndarray, strays: np.ndarray) -> Run:
        job, was_running = self.job, bool(run.running)
        for start in range(0, len(every), _COUNTED_AT_ONCE):
            some = every[start : start + _COUNTED_AT_ONCE]
            run = _call(counted, job, run, as_population(job, some, _COUNTED_AT_ONCE), len(some))
        if len(strays) and (live := int(_call(live_size, job, run.state))):
            population = admitted(run.state.population, live, as_population(job, strays))
            run = run._replace(state=run.state._replace(population=population))
        return settled(job, run) if was_running else run


def resized(job: Job, run: Run) -> Run:
    after: Run = _call(steps.resized, job, run)
    return after


def settled(job: Job, run: Run) -> Run:
    after: Run = _call(steps.settle, job, run)
    return after


def _call(function: Any, *given: Any) -> Any:
    given = tuple(np.int32(each) if isinstance(each, int) else each for each in given)
    return compiled(function, *given)(*given)
