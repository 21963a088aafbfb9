"""The ask-and-tell session of one run, for `aj.host`, `Optimizer` and SciPy's adapter.

Points are asked for in any number, and told in any order. As long as each batch is complete
before another point is wanted, the run is exactly the method's own. Otherwise the session makes
spare points, and in the end goes on without a batch's slowest calls. Both kinds come back as
*late results*: see run/late_results.py.
"""

import collections
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from arq2_jax.host.auxiliary import StoredAux
from arq2_jax.host.batches import FINISHED, OpenBatch, SubBatch, as_population, entry_type, finished
from arq2_jax.host.discrete import SharedValues, TriedPoints
from arq2_jax.host.spare_points import Spares
from arq2_jax.host.stepper import (
    Asked,
    Stepper,
    call_compiled,
    real_points,
    resized,
    settled,
    with_members,
)
from arq2_jax.host.stored_terms import StoredTerms
from arq2_jax.run.job import Job
from arq2_jax.run.late_results import counted, is_closing, uncounted
from arq2_jax.run.noise import shared_draws
from arq2_jax.run.steps import Run, Stage

# Results to wait for, per pending point, before a batch goes on without its slowest calls. A
# population tolerates gaps well. The gradients and line searches of a method with phases do not.
_PATIENCE, _PATIENCE_IN_PHASES = 0.5, 3.0
_COUNTED_AT_ONCE = 32
_STAGES = 3  # constraints, equalities and the objective


class Backlog(NamedTuple):
    """The state of a session beside its run, which a file needs to resume it exactly."""

    first: int  # the number of the batch's first point
    entries: np.ndarray  # the evaluations that the run has not counted
    tried: np.ndarray | None = None  # the lattice sites of those that it has counted
    spares: np.ndarray | None = None
    heard: int = 0  # the results told since the batch's last point was asked for

    @staticmethod
    def at_start(job: Job, known: np.ndarray | None) -> "Backlog":
        tried = TriedPoints(job) if job.without_repeats else None
        if tried is not None and known is not None:
            tried.add(known)
        return Backlog(1, np.zeros(0, entry_type(job)), None if tried is None else tried.as_array())


class HostState(NamedTuple):
    """What a snapshot holds beside the runs. Only the backlogs are copies."""

    backlogs: list[Backlog]
    terms: list[StoredTerms]
    aux: Sequence[StoredAux] = ()
    shared: SharedValues | None = None


class _Position(NamedTuple):
    """Where a session stands. It is replaced in one step, so Ctrl-C cannot leave it torn."""

    asked: Asked
    first: int
    batch: OpenBatch
    late: list[SubBatch]  # the points outside the batch, one in each
    recalled: np.ndarray  # entries from a file, which later batches may ask for again
    tried: int  # how many points had been tried when the batch was opened


class Session:
    """`ask` gives a sub-batch, the caller writes its results into the entries, and calls `tell`.

    A point passes up to three stages, each with a queue. Once the session `is_ready`, `next_batch`
    tells the method. Only the writing of entries may happen in another thread.
    """

    def __init__(
        self,
        job: Job,
        run: Run,
        backlog: Backlog,
        stored_terms: StoredTerms,
        stored_aux: StoredAux | None = None,
        *,
        stepper: Stepper | None = None,
        eager: bool,
    ) -> None:
        """An `eager` run ends when a point reaches the target, without finishing its batch."""
        self.job, self._stepper, self._type = job, stepper or Stepper(job, run), entry_type(job)
        self.stored_terms, self._stored_aux = stored_terms, stored_aux
        self._target = float(job.target) if eager and job.target is not None else None
        self._tried = TriedPoints(job) if job.without_repeats else None
        if self._tried is not None and backlog.tried is not None:
            self._tried.restore(backlog.tried)
        self._spares = None if backlog.spares is None else Spares(len(job.lower), backlog.spares)
        self.queues: list[collections.deque[SubBatch]] = [
            collections.deque() for _ in range(_STAGES)
        ]
        self.pending = self._heard = 0
        self._position: _Position
        early = backlog.entries["number"] < backlog.first
        late = self._as_late(backlog.entries[early])
        self._open(self._stepper.ask(job, run), backlog.first, late, backlog.entries[~early])
        self._heard = backlog.heard

    @property
    def run(self) -> Run:
        return self._position.asked.run

    @property
    def running(self) -> bool:
        return self._position.asked.kind is not None

    def resize(self, job: Job, stepper: Stepper | None = None) -> None:
        """Go on with a job whose numbers of terms are now known."""
        asked = self._position.asked._replace(run=resized(job, self.run))
        stepper = stepper or Stepper(job, asked.run)
        self.job, self._stepper, self._position = job, stepper, self._position._replace(asked=asked)

    def prune(self) -> None:
        """Drop the stored terms and aux of the points that the run can no longer end on."""
        stores = self.stored_terms.by_row, self._stored_aux.by_row if self._stored_aux else {}
        if not any(stores):
            return
        run = self.run
        rows = [np.asarray(run.state.best.points), *self.backlog().entries["row"]]
        if run.noise is not None:  # The best point is chosen anew, from these.
            rows += [*np.asarray(run.state.population.points), *np.asarray(run.noise.entrants)]
        kept = set(map(np.ndarray.tobytes, rows))
        for by_row in stores:
            for key in set(by_row) - kept:  # Other threads add only rows that are kept.
                del by_row[key]

    def backlog(self) -> Backlog:
        _, first, batch, late, recalled, tried = self._position
        entries = np.concatenate(
            [batch.entries, *(sub_batch.entries for sub_batch in late), recalled]
        )
        sites = None if self._tried is None else self._tried.as_array()[:tried]
        spares = None if self._spares is None else self._spares.table
        return Backlog(first, entries, sites, spares, self._heard)

    def _open(self, asked: Asked, first: int, late: list[SubBatch], recalled: np.ndarray) -> None:
        """Queue the next batch, cut to the budget and filled with the results from a file."""
        run, offered = asked.run, asked
        stage = None if asked.kind is None else asked.kind.stage
        limit = self.job.budget if is_closing(run) or stage == Stage.ERRORS else run.state.budget
        room = max(int(limit) - int(run.state.nfev) - len(late), 0)
        if late and len(real_points(asked)) > room:
            asked = asked._replace(batch=asked.batch._replace(count=np.int32(room)))
        if self._tried is not None and len(real_points(asked)):
            asked = self._tried.fresh(self.job, asked, [sub_batch.points for sub_batch in late])
        count = len(real_points(asked))
        rows = np.asarray(asked.batch.rows if count else asked.points)[:count]
        batch = OpenBatch(self._entries(first, rows), asked.points)
        if self.job.shared and count:
            batch.draws = first - 1 + self._shared_draws(asked)[:count]
        self._issued = first + count - 1
        if len(recalled):
            own, later = (recalled[(recalled["number"] > self._issued) == side] for side in (0, 1))
            places, beyond = own["number"] - first, int(recalled["number"].max()) + 1
            same = own["row"].tobytes() == batch.entries["row"][places].tobytes()
            whole = int(self.job.budget) - int(run.state.nfev) - len(late)
            if not (same and len(own) and count + len(later) <= whole):
                # Timing has sent the run another way than before.
                return self._open(offered, beyond, late + self._as_late(recalled), recalled[:0])
            batch.entries[places], recalled = own, later
            if len(finished(own)) < count:  # The later ones were spare points.
                late, room = late + self._as_late(later), room - len(later)
                recalled, self._issued = later[:0], max(self._issued, beyond - 1)
        self._position = _Position(asked, first, batch, late, recalled, len(self._tried or ()))
        self._measuring = stage in (Stage.NOISE, Stage.ERRORS)
        self._room = 0 if self._measuring or not self.running else room - count
        self._missing, self._heard, self._on_target = self._queue(batch), 0, False
        if not self.running:
            self.queues = [collections.deque() for _ in range(_STAGES)]

    def _shared_draws(self, asked: Asked) -> np.ndarray:
        if asked.kind is None or asked.kind.stage != Stage.NOISE:
            return np.zeros(len(asked.points), int)
        return np.asarray(call_compiled(shared_draws, self.job, asked.run.state, asked.run.noise))

    def seeds(self, sub_batch: SubBatch) -> np.ndarray:
        """An integer below 2³¹ for each point, the same for those that share their data."""
        words = np.ravel(self.run.state.source.words).tolist()
        draws = sub_batch.open_batch.draws.take(sub_batch.places).tolist()
        found = [np.random.SeedSequence([*words, draw]).generate_state(1)[0] for draw in draws]
        return np.array(found, np.int64) >> 1

    def _entries(self, first: int, rows: np.ndarray) -> np.ndarray:
        entries = np.zeros(len(rows), self._type)
        entries["number"], entries["row"] = np.arange(first, first + len(rows)), rows
        return entries

    def _queue(self, open_batch: OpenBatch) -> int:
        """Queue the unfinished points of a batch, and return their number."""
        count = 0
        for stage, queue in enumerate(self.queues):
            if places := np.flatnonzero(open_batch.entries["stage"] == stage).tolist():
                queue.append(SubBatch(open_batch, places))
                count += len(places)
        return count

    def _as_late(self, entries: np.ndarray) -> list[SubBatch]:
        """Each entry as a point outside the batch. Those that are unfinished are queued."""
        open_batches = [
            OpenBatch(entry, self.point(entry["row"][0])[None]) for entry in entries[:, None].copy()
        ]
        for open_batch in open_batches:
            self._queue(open_batch)
        return [SubBatch(open_batch, [0]) for open_batch in open_batches]

    def point(self, row: np.ndarray) -> np.ndarray:
        return np.asarray(call_compiled(Job.snap, self.job, np.array(row)))

    def ask(self, stage: int, most: int) -> SubBatch:
        """At most that many points from the queue of a stage, which must not be empty."""
        queue = self.queues[stage]
        open_batch, places = queue.popleft()
        while len(places) < most and queue and queue[0].open_batch is open_batch:
            places = places + queue.popleft().places
        if len(places) > most:
            queue.appendleft(SubBatch(open_batch, places[most:]))
        self.pending += min(len(places), most)
        return SubBatch(open_batch, places[:most])

    def put_back(self, sub_batch: SubBatch) -> None:
        """Undo an `ask` of the first stage, for points whose calls have not begun."""
        if sub_batch.places:
            self.queues[0].appendleft(sub_batch)
            self.pending -= len(sub_batch.places)

    def ask_again(self, numbers: set[int]) -> list[SubBatch]:
        """The points that were pending when the backlog was taken, one by one and in order."""
        _, _, batch, late, _, _ = self._position
        every = [*late, *(SubBatch(batch, [place]) for place in range(len(batch.entries)))]
        by_number = {int(sub_batch.entries["number"][0]): sub_batch for sub_batch in every}
        waiting = [
            SubBatch(open_batch, [place])
            for open_batch, places in self.queues[0]
            for place in places
        ]
        self.queues[0] = collections.deque(
            sub_batch for sub_batch in waiting if int(sub_batch.entries["number"][0]) not in numbers
        )
        self.pending += len(numbers)
        return [by_number[number] for number in sorted(numbers)]

    @property
    def has_room(self) -> bool:
        """Whether the budget has room for a spare point."""
        return self._room > 0 and not self._on_target

    def add_spare(self) -> None:
        asked, _, batch, late, _, _ = self._position
        state = asked.run.state
        if self._spares is None:
            self._spares = Spares(len(self.job.lower))
            for rows, (value, violation) in jax.device_get([state.population, state.best]):
                value = np.atleast_1d(value)
                violation = np.zeros(len(value)) if violation is None else violation
                self._spares.learn(np.atleast_2d(rows), value, violation)
            self._inform_spares(finished(self.backlog().entries))
        rng = np.random.default_rng([*np.ravel(state.source.words).tolist(), self._issued])
        point = self.point(row := self._spares.row(state.box, rng))
        if self._tried is not None:
            others = [batch.points[: len(batch.entries)], *(sub_batch.points for sub_batch in late)]
            row, point = self._tried.untaken(self.job, row, point, others)
        self._issued, self._room = self._issued + 1, self._room - 1
        self._queue(open_batch := OpenBatch(self._entries(self._issued, row[None]), point[None]))
        late.append(SubBatch(open_batch, [0]))

    def _inform_spares(self, entries: np.ndarray) -> None:
        if self._spares is not None:
            self._spares.learn(entries["row"], entries["value"], entries["violation"])

    def tell(self, sub_batch: SubBatch, *, last: bool = True) -> None:
        """Take points whose entries are written. Unless `last`, they queue for the next stage."""
        count = len(sub_batch.places)
        self.pending -= count
        if not last:
            self.queues[sub_batch.open_batch.entries["stage"][sub_batch.places[0]]].append(
                sub_batch
            )
            return
        self._missing -= count * (sub_batch.open_batch is self._position.batch)
        self._heard += count * (not self.queues[0])
        if self._spares is not None and not self._measuring:
            self._inform_spares(sub_batch.entries)
        if self._target is not None and not (self.job.noisy or self._measuring):
            entries = sub_batch.entries
            self._on_target |= any((entries["value"] <= self._target) & (entries["violation"] == 0))

    @property
    def is_ready(self) -> bool:
        """Whether there is something to tell, and nothing to wait for."""
        if len(self._position.batch.entries):
            return not self._missing or self._on_target
        return any(sub_batch.entries["stage"] == FINISHED for sub_batch in self._position.late)

    @property
    def is_overdue(self) -> bool:
        """Whether an idle worker should rather have the next batch than a spare point."""
        in_phases = len(self.job.phases) > 1
        patience = (_PATIENCE_IN_PHASES if in_phases else _PATIENCE) * self.pending
        return self.has_room and not any(self.queues) and self._heard > patience

    def next_batch(self) -> None:
        """Tell the method the results that have come in, and open its next batch."""
        asked, _, batch, late, recalled, _ = self._position
        own = batch.entries.copy()  # Other threads go on writing.
        ended = own["stage"] == FINISHED
        waiting = [SubBatch(batch, [place]) for place in np.flatnonzero(~ended).tolist()]
        others, points = [], [batch.points[: len(own)][ended]]
        for sub_batch in late:
            entry = sub_batch.entries
            if entry["stage"] == FINISHED and not (self._measuring and len(own)):
                others.append(entry)
                points.append(sub_batch.points)
            else:
                waiting.append(sub_batch)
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
        """The run after its batch's entries, which may have gaps, and the late results `others`."""
        job, ended = self.job, own["stage"] == FINISHED
        every = own if not len(others) and ended.all() else np.concatenate([own[ended], others])
        if not len(every):
            return asked
        before = asked.run
        if before.failures is not None and every["failed"].any():
            failures = np.int32(int(before.failures) + every["failed"].sum())
            before = before._replace(failures=jax.device_put(failures))
            asked = asked._replace(run=before)
        tell = partial(self._stepper.tell, job, asked, stored_terms=self.stored_terms)
        whole = len(own) if ended.all() else int(ended.argmin())
        if whole == len(every) or (self._measuring and whole):
            # Nothing lies beyond a gap, or it cannot be told: noise is measured in order.
            asked = tell(own["value"][:whole], own["violation"][:whole])
            if not len(every := every[whole:]):
                return asked
            run, others = asked.run, others[:0]
        elif len(own) and not self._measuring:
            told = (np.where(ended, own[name], np.nan) for name in ("value", "violation"))
            run = uncounted(job, tell(*told).run, before)
        else:
            run = before
        return self._stepper.ask(job, self._counted(run, every, others))

    def _counted(self, run: Run, every: np.ndarray, late: np.ndarray) -> Run:
        """The run with `every` entry counted, and the `late` ones offered to its population."""
        job, was_running = self.job, bool(run.running)
        for start in range(0, len(every), _COUNTED_AT_ONCE):
            some = every[start : start + _COUNTED_AT_ONCE]
            results = as_population(job, some, _COUNTED_AT_ONCE)
            run = call_compiled(counted, job, run, results, np.int32(len(some)))
        if len(late):
            run = with_members(job, run, as_population(job, late))
        return settled(job, run) if was_running else run
