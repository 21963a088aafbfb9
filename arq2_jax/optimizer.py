"""Ask and tell, for experiments that run outside Python."""

import collections
import contextlib
import dataclasses
import itertools
import operator
import os
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from arq2_jax.compile.outputs import check_tolerances, parts_of, violation_of
from arq2_jax.compile.programs import default_device, refuse_if_forked
from arq2_jax.compile.tracing import is_tracing
from arq2_jax.drivers import memory
from arq2_jax.host import unasked
from arq2_jax.host.batches import FINISHED, OpenBatch, SubBatch, entry_type
from arq2_jax.host.session import Backlog, HostState, Session
from arq2_jax.host.stepper import Stepper, call_compiled, on_cpu, resized, settled
from arq2_jax.host.stored_terms import StoredTerms, by_point
from arq2_jax.host.told import as_rows, inside
from arq2_jax.methods import Method
from arq2_jax.notices import warn
from arq2_jax.operators.terms import Terms
from arq2_jax.result import Result, from_report
from arq2_jax.run import checks, steps
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions, jax_settings, make_job, warn_if_no_search
from arq2_jax.run.steps import Run, Snapshot, Stage
from arq2_jax.space.bounds import Space, make_space
from arq2_jax.space.forms.choosing import host_dtype
from arq2_jax.space.forms.typed import rows_of
from arq2_jax.storage import files, optimizer_file

_ROUNDING = 1e-3  # a told point this close to a pending one may be that one, rounded


@contextlib.contextmanager
def _settings(dtype: np.dtype) -> Iterator[None]:
    with on_cpu(), jax_settings(dtype), np.errstate(all="ignore"):
        yield


class Optimizer:
    """One run by ask and tell. The arguments are those of `minimize`; the default type is float64.

    >>> optimizer = Optimizer([-5, -5], [5, 5], budget=3000)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(((points - 1) ** 2).sum(axis=1))
    >>> optimizer.result.x.round(1).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        *,
        method: str | Method | None = CallOptions.method,
        budget: int = CallOptions.budget,
        batch: int | None = CallOptions.batch,
        seed: Any = CallOptions.seed,
        x0: Any = CallOptions.x0,
        f0: Any = CallOptions.f0,
        scale: Any = CallOptions.scale,
        dtype: Any = CallOptions.dtype,
        target: float | None = CallOptions.target,
        tol: float | None = CallOptions.tol,
        history: int = CallOptions.history,
        equality_tol: Any = CallOptions.equality_tol,
        integer: Any = CallOptions.integer,
        noisy: bool | str = CallOptions.noisy,
    ) -> None:
        arguments = locals()
        with on_cpu():
            options = CallOptions.among(arguments)
        dtype = host_dtype(lower, upper, options.x0) if options.dtype is None else options.dtype
        with _settings(dtype):
            space = make_space(lower, upper, options.x0, integer, dtype, scale)
            run = self._begin(space, options)
            self._open_session(run, Backlog.at_start(self._job, None if f0 is None else space.x0))
        self._constrained: bool | None = None  # until the first `tell`
        warn_if_no_search(self._job)

    def _begin(self, space: Space, options: CallOptions) -> Run:
        refuse_if_forked()
        if is_tracing():
            raise ValueError(
                "Optimizer cannot work under jit or vmap; use a method's init/ask/tell"
            )
        if (seeds := options.seed).batched:
            raise ValueError("seed must be one seed: an Optimizer is one run")
        self._method, self._dtype = options.method_for(space), space.layout.dtype
        # Whether `tell` will bring constraints is not known yet; without, all are feasible.
        feasible = None if options.f0 is None else np.zeros(np.size(options.f0))
        job = make_job(
            space, options, constrained=True, from_python=True, own_data=True, violation0=feasible
        )
        self._tolerance, self._stored_terms = options.equality_tol, StoredTerms({})
        memory.runs_at_once(job, None, 1, default_device())
        self._layout, self._job = space.layout, jax.device_put(job.once_begun())
        self._unasked = np.zeros(0, entry_type(job))  # told, and not yet given to the method
        run: Run = call_compiled(steps.begin, job, seeds.keys[0])
        return run

    def _open_session(self, run: Run, backlog: Backlog, pending: Sequence[int] = ()) -> None:
        self._session = Session(self._job, run, backlog, self._stored_terms, eager=True)
        self._pending: list[tuple[OpenBatch, int]] = []
        for sub_batch in self._session.ask_again(set(pending)) if pending else ():
            self._hold(sub_batch)

    def _pending_numbers(self) -> list[int]:
        return [int(open_batch.entries["number"][place]) for open_batch, place in self._pending]

    def _admit_unasked(self) -> None:
        """Give the method the results that it did not ask for, if it is between two batches."""
        if not len(self._unasked) or self.done:
            return
        job, run, backlog = self._job, self._session.run, self._session.backlog()
        pending, in_batch = self._pending_numbers(), backlog.entries["number"] >= backlog.first
        if max(pending, default=0) >= backlog.first or backlog.entries["stage"][in_batch].any():
            return
        backlog = backlog._replace(entries=backlog.entries[~in_batch])
        job, run, backlog = unasked.as_tried(job, run, backlog, self._unasked)
        kind = Stepper(job, run).ask(job, run).kind
        if kind is not None and kind.stage == Stage.SEARCH:
            run, self._unasked = unasked.with_results(job, run, self._unasked), self._unasked[:0]
        if int(run.state.nfev) or not int(job.budget):
            run = settled(job, run)
        self._job = job
        self._open_session(run, backlog, pending)

    @property
    def done(self) -> bool:
        """The budget is used, `target` or `tol` has ended the run, or no point is left to try."""
        return not self._session.running

    @property
    def pending(self) -> Any:
        """The points that `ask` has given and `tell` has not taken, the oldest first."""
        return self._layout.unflatten(self._points(self._pending))

    def ask(self, count: int | None = None) -> Any:
        """Points to evaluate, along a leading axis. There are none when the run is done.

        Args:
            count: That many new points, however many are pending; fewer only as the budget ends,
                or while a noisy run measures. Left out, it gives the pending points, or if there
                are none, the method's next batch.
        """
        session, before = self._session, len(self._pending)
        if count is None:
            while not before and session.queues[0]:
                self._hold(session.ask(0, checks.LARGEST_BUDGET))
            return self.pending
        wanted = before + checks.count("count", count, least=0)
        with _settings(self._dtype):
            while len(self._pending) < wanted and (session.queues[0] or session.has_room):
                if session.queues[0]:
                    self._hold(session.ask(0, wanted - len(self._pending)))
                elif session.is_overdue:
                    session.next_batch()
                    self._admit_unasked()
                    session = self._session
                else:
                    session.add_spare()
        return self._layout.unflatten(self._points(self._pending[before:]))

    def _hold(self, sub_batch: SubBatch) -> None:
        self._pending.extend(zip(itertools.repeat(sub_batch.open_batch), sub_batch.places))

    def _points(self, held: list[tuple[OpenBatch, int]]) -> np.ndarray:
        none = np.zeros((0, self._layout.dim), self._layout.search_dtype)
        return np.concatenate([none, *(sub_batch.points for sub_batch in _sub_batches(held))])

    def tell(
        self,
        values: ArrayLike | None = None,
        constraints: ArrayLike | None = None,
        *,
        equalities: ArrayLike | None = None,
        residuals: ArrayLike | None = None,
        x: Any = None,
    ) -> None:
        """Take a value for each point, and a row of constraints and of equalities if there are any.

        NaN stands for a failed experiment. A call that is refused changes nothing.

        Args:
            residuals: A row for each point, in the place of `values`, as for `least_squares`.
            x: The point, or points in any order, that these belong to. Left out, they belong to
                all of `pending`. Those that are not pending count as `f0` does, free of charge.
        """
        if x is None and not self._pending:
            cause = "the run is done" if self.done else "call ask() first"
            raise ValueError(f"tell: {cause}; give the points of other results with x=")
        if (values is None) == (residuals is None):
            raise TypeError("tell: give either values or residuals")
        with _settings(self._dtype):
            self._tell(values, Terms(residuals, constraints, equalities), x)

    def _tell(self, values: Any, terms: Terms, x: Any) -> None:
        if x is None:
            told, others, order = self._pending, self._points([]), np.arange(len(self._pending))
        else:
            told, others, order = self._find(x)
        count, origin = len(order), "ask() gave" if x is None else "x has"
        given = terms._asdict().items()
        tables = {
            name: as_rows(name, rows, count, origin) for name, rows in given if rows is not None
        }
        values, violation = (each[order] for each in self._scores(values, tables, count, origin))
        found = by_point(Terms(**{name: table[order] for name, table in tables.items()}))
        self._stored_terms.check(found)
        start, gone = 0, set(told)
        for sub_batch in _sub_batches(told):
            entries, places = sub_batch.open_batch.entries, sub_batch.places
            own = slice(start, start := start + len(places))
            entries["value"][places], entries["violation"][places] = values[own], violation[own]
            self._stored_terms.add(entries["row"][places], found[own])
            entries["stage"][places] = FINISHED
            self._session.tell(sub_batch)
        self._pending = [each for each in self._pending if each not in gone]
        self._constrained = terms.constraints is not None or terms.equalities is not None
        if len(others):
            entries = unasked.as_entries(self._job, others, values[start:], violation[start:])
            self._stored_terms.add(entries["row"], found[start:])
            self._unasked = np.concatenate([self._unasked, entries])
        job = self._sized(dict.fromkeys(tables, 1) | self._stored_terms.sizes)
        if job.sizes != self._job.sizes:
            self._job = job
            self._session.resize(job)
        self._admit_unasked()
        while self._session.is_ready:
            self._session.next_batch()
            if not len(self._unasked):
                self._session.prune()
            self._admit_unasked()

    def _scores(
        self, values: Any, tables: dict[str, np.ndarray], count: int, origin: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the violations. It raises if anything is wrong with what was told."""
        values = None if values is None else as_rows("values", values, count, origin)
        if values is not None and values.shape[1] != 1:
            raise ValueError(f"tell: values must have shape ({count},), got {values.shape}")
        for name, size in self._job.sizes._asdict().items():
            if name in tables and name != "residuals" and self._job.f0 is not None:
                raise ValueError(
                    f"tell: {name} cannot work with f0, which does not say if its points are "
                    "feasible; pass those points as x0 alone, and tell what you know of them"
                )
            if self._constrained is not None and (name in tables) != (size is not None):
                raise ValueError(f"tell: {name} must be given with every batch, or with none")
            if name in tables:
                parts_of(name, tables[name])
        terms = Terms(**tables)
        if terms.equalities is not None:
            check_tolerances(self._tolerance, terms.equalities.shape[1])
        parts = terms.as_inequalities(self._tolerance).values()
        with np.errstate(over="ignore"):
            values = (terms.residuals.astype(float) ** 2).sum(axis=1) if values is None else values
        return np.ravel(values), sum(map(violation_of, parts), np.zeros(count))

    def _sized(self, sizes: dict[str, int]) -> Job:
        if Terms(**sizes) == self._job.sizes:
            return self._job
        tolerance = self._tolerance.astype(self._job.lower.dtype) if "equalities" in sizes else None
        job = dataclasses.replace(self._job, equality_tol=tolerance).with_sizes(Terms(**sizes))
        placed: Job = jax.device_put(job)
        return placed

    def _find(self, x: Any) -> tuple[list[tuple[OpenBatch, int]], np.ndarray, np.ndarray]:
        """The pending points among `x`, the other points, and the places of both in `x`."""

        def keys(rows: np.ndarray) -> list[tuple[float, ...]]:
            return list(map(tuple, rows.astype(self._dtype).tolist()))

        points, pending = np.hstack(rows_of("x", x, self._layout)), self._points(self._pending)
        waiting = collections.defaultdict(collections.deque)  # type: ignore[var-annotated]
        for key, held in zip(keys(pending), self._pending, strict=True):
            waiting[key].append(held)
        found = [waiting[key].popleft() if waiting[key] else None for key in keys(points)]
        is_other = np.array([held is None for held in found])
        told = [held for held in found if held is not None]
        others = inside(self._job, self._layout, points, is_other)
        left = self._points([held for queue in waiting.values() for held in queue])
        reach = _ROUNDING * np.minimum(np.asarray(self._job.upper) - np.asarray(self._job.lower), 1)
        for place, point in zip(np.flatnonzero(is_other), others, strict=True):
            if np.isclose(point, left, _ROUNDING, reach).all(axis=1).any():
                warn(
                    f"tell: point {place} of x is close to a pending point, but counts as another, "
                    "and that one stays pending. If it was meant, pass every digit that ask() gave",
                )
                break
        return told, others, np.argsort(is_other, kind="stable")

    @property
    def result(self) -> Result:
        """The result so far, in NumPy arrays."""
        with _settings(self._dtype):
            own = self._session.so_far()
            run = unasked.with_results(self._job, own, self._unasked)
            job = dataclasses.replace(self._job, constrained=bool(self._constrained))
            report = call_compiled(steps.report, job, run)
        if report.x_stderr is not None and not np.array_equal(
            own.state.best.points, run.state.best.points
        ):  # They were measured at another point.
            report = report._replace(x_stderr=np.full_like(report.x_stderr, np.nan))
        report = report if self._constrained else report._replace(violation=None)
        report = jax.tree.map(lambda field: np.array(field)[None], report)
        terms = self._stored_terms.at_best(self._job, run)
        return from_report(
            report, self._layout, terms, self._tolerance, method=job.method.name, batched=False
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, in one step. The pending points stay so."""
        host = HostState([self._session.backlog()], [self._stored_terms])
        optimizer_file.write(
            checks.file("path", path),
            self._job,
            Snapshot(self._session.run, host),
            method=self._method,
            layout=self._layout,
            tolerance=self._tolerance,
            constrained=self._constrained,
            pending=self._pending_numbers(),
            unasked=self._unasked,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: Any = None, method: Any = None) -> Self:
        """Continue a saved run.

        Args:
            path: A file from `save`.
            like: The bounds, the space or the `x0` that the run began with. It is needed only if
                they hold more than plain data, such as named tuples: a file names no code to run.
            method: The class of the method, or an object of it. It is needed only for your own,
                and the object for one with an optax optimizer.
        """
        saved = optimizer_file.SavedOptimizer(checks.file("path", path), like, method)
        optimizer = cls.__new__(cls)
        with _settings(saved.space.layout.dtype):
            blank = optimizer._begin(saved.space, saved.options)
            optimizer._job = saved.job(optimizer._job)
            optimizer._job = job = optimizer._sized(saved.sizes)
            blank = resized(job, blank) if saved.sizes else blank
            host = HostState([Backlog.at_start(job, None)], [optimizer._stored_terms])
            run, host = saved.restored(job, Snapshot(blank, host))
            with files.damaged_if(saved.path, KeyError, IndexError, TypeError):
                optimizer._open_session(run, host.backlogs[0], saved.pending)
        optimizer._constrained = saved.constrained
        if saved.unasked is not None:
            optimizer._unasked = saved.unasked
        if saved.must_ask_again(job.method):
            optimizer.ask()
        return optimizer


def _sub_batches(held: list[tuple[OpenBatch, int]]) -> list[SubBatch]:
    by_batch = itertools.groupby(held, operator.itemgetter(0))
    return [SubBatch(open_batch, [place for _, place in some]) for open_batch, some in by_batch]
