"""One call of `minimize`, from its checked arguments through an engine to the result."""

import contextlib
from functools import partial
from typing import Any

import jax
import numpy as np

from arq2_jax.engines import cores, processes, stepped, table, trace
from arq2_jax.engines.lanes import Lanes
from arq2_jax.engines.python import HostLanes
from arq2_jax.engines.stack import StackLanes
from arq2_jax.engines.supervision import supervise
from arq2_jax.engines.trails import TrailLanes
from arq2_jax.objective.host import Caller, Host
from arq2_jax.objective.outputs import check_tolerances
from arq2_jax.objective.preparation import prepare, prepare_aux, sizes_of
from arq2_jax.objective.tracing import Scorer
from arq2_jax.operators.order import total_violation
from arq2_jax.outcome import Outcome
from arq2_jax.result import Result
from arq2_jax.run import checks, derivatives
from arq2_jax.run.job import Status
from arq2_jax.run.options import Options, jax_settings, make_job, warn_if_no_search
from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms.choosing import host_dtype, natural_dtype
from arq2_jax.storage.checkpoint import Checkpoint, paid_in_advance
from arq2_jax.storage.identity import Identity, digest
from arq2_jax.storage.log import Scribe


class Call:
    """Making one refuses what is wrong, and traces the functions. `fun` is not evaluated yet."""

    def __init__(self, fun: Any, lower: Any, upper: Any, options: Options) -> None:
        self.fun, self.options = checks.function("fun", fun), options
        self.dtype = options.dtype
        if self.dtype is None:
            default = host_dtype if isinstance(fun, Host) else natural_dtype
            self.dtype = default(lower, upper, options.x0)
        self.situation = table.situation_of(fun, options, self.dtype)
        self.engine = table.choose(self.situation)
        constraints, equalities = options.constraints, options.equalities
        hosts = (each for each in (fun, constraints, equalities) if isinstance(each, Host))
        lenient = any(each.on_error == "nan" for each in hosts)
        constrained = constraints is not None or equalities is not None
        with jax_settings(self.dtype):
            space = make_space(lower, upper, options.x0, options.integer, self.dtype, options.scale)
            self.layout, self.method = space.layout, options.method_for(space)
            self.known = None if options.f0 is None else space.x0
            self._paid: dict[str, list[str]] = {}
            # Tracing comes after the job's checks, unless those need the constraints.
            early = self._prepared() if constrained and self.known is not None else None
            self.job = make_job(
                space,
                options,
                constrained=constrained,
                counts_failures=lenient,
                from_python=isinstance(fun, Host),
                violation0=early and self._violations(early, self.known),
            )
            self.scorer = early or self._prepared()
            self.job = self.job.with_sizes(sizes_of(self.scorer))
            for part in self.scorer:
                if isinstance(part, Caller):
                    part.check(space.lower if space.x0 is None else space.x0[0])
            aux = None
            if options.has_aux and not isinstance(fun, Host):
                aux = prepare_aux(fun, options.args, self.layout, noisy=options.noisy)
        given = options, self.job, self.layout, self.scorer, aux, self.dtype
        self._outcome = Outcome(*given, self.situation.dtype_fits, isinstance(fun, Host))

    def _prepared(self) -> Scorer:
        options = self.options
        scorer = prepare(
            self.fun,
            options.constraints,
            options.args,
            self.layout,
            noisy=options.noisy,
            polish=options.polish,
            has_aux=options.has_aux,
            maximize=options.maximize,
            least_squares=options.least_squares,
            equalities=options.equalities,
        )
        if isinstance(scorer.equalities, Caller):
            scorer.equalities.tolerance = options.equality_tol
        elif scorer.equalities is not None:
            check_tolerances(options.equality_tol, sizes_of(scorer).equalities)
        return scorer

    def _violations(self, scorer: Scorer, points: Any) -> Any:
        """At the points of `f0`, which says nothing of the constraints."""
        total: Any = 0
        for part in filter(None, (scorer.violation, scorer.equalities)):
            if isinstance(part, Caller):
                found = self._paid_once(part, points)
            else:
                found = jax.vmap(partial(part, key=None))(points)
                if part is not scorer.violation:
                    found = total_violation(abs(found) - self.options.equality_tol)
            total = total + found
        return total

    def _paid_once(self, caller: Caller, points: Any) -> Any:
        """A checkpoint keeps them, as text, since JSON has no NaN."""
        name = f"{caller.role} {digest((points, self.options.equality_tol))}"
        found: Any = paid_in_advance(self.options.checkpoint).get(name, [])
        if not found:
            with contextlib.closing(caller):
                caller(points, found, np.zeros(len(points), bool))
        self._paid[name] = [repr(float(each)) for each in found]
        return np.array(self._paid[name], float)

    def solve(self) -> Result:
        warn_if_no_search(self.job, stacklevel=3)
        with jax_settings(self.dtype):
            if self.engine is table.TRACE:
                return self._solve_in_trace()
            store, lanes = self._checkpoint(), self._lanes()
            with contextlib.ExitStack() as files:
                if isinstance(lanes, HostLanes) and self.options.log is not None:
                    scribe = Scribe(self.options.log, self.layout, self.job)
                    lanes.ledger.log = files.enter_context(contextlib.closing(scribe))
                if store is not None:
                    files.callback(store.close)
                    store.attach(lanes)
                self._drive(lanes, store)
            lanes.warn_of_failures()
            report, options = lanes.report(), self.options
            if self.situation.distributed:
                report = processes.all_shares(report, options.parallel, len(options.seed.keys))
            return self._outcome.whole(report, lanes)

    def compile(self) -> None:
        """Compile what `solve` will need, so that it can be timed without."""
        with jax_settings(self.dtype):
            self._lanes().prepare(fully=True)

    def _solve_in_trace(self) -> Result:
        job, scorer, options = self.job.trimmed(), self.scorer, self.options
        report = trace.search(
            job, scorer, options.seed.keys, options.parallel, in_lockstep=self.situation.in_lockstep
        )
        return self._outcome.whole(derivatives.attach(report, job, scorer), None)

    def _checkpoint(self) -> Checkpoint | None:
        if (path := self.options.checkpoint) is None:
            return None
        if self.situation.distributed:
            path = path.with_name(f"{path.name}.{jax.process_index()}")
        keys = self.options.seed.keys
        identity = Identity(
            self.fun, self.options, self.method, self.job, self.scorer, self.layout, keys
        )
        return Checkpoint(path, identity, self._paid)

    def _lanes(self) -> Lanes:
        keys, parallel = self.options.seed.keys, self.options.parallel
        if self.engine is table.STACK:
            keys = processes.own_share(keys, parallel) if self.situation.distributed else keys
            every_batch = self.options.callback is not None
            return StackLanes(
                self.job.trimmed(), self.scorer, keys, parallel, every_batch=every_batch
            )
        if self.engine is table.HOST:
            return HostLanes(self.job, self.scorer, keys, self.known)
        if stepped.is_small(self.job):
            return stepped.SteppedLanes(self.job, self.scorer, keys)
        kind = cores.CoreLanes if self.options.callback is None else TrailLanes
        return kind(self.job.trimmed(), self.scorer, keys)

    def _drive(self, lanes: Lanes, store: Checkpoint | None) -> None:
        """An error, or Ctrl-C, leaves with the result so far."""
        options = self.options

        def should_stop() -> Any:
            return _as_verdicts(options.callback(self._outcome.so_far(lanes)), lanes.count)

        drive = lanes.supervise if isinstance(lanes, HostLanes) else partial(supervise, lanes)
        try:
            drive(
                max_time=options.max_time,
                progress=options.progress,
                should_stop=None if options.callback is None else should_stop,
                checkpoint=store,
            )
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                lanes.halt(Status.STOPPED_BY_USER)
            with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
                error.result = self._outcome.whole(lanes.report(), lanes)  # type: ignore[attr-defined]
            raise


def _as_verdicts(stop: Any, runs: int) -> Any:
    if stop is None or stop is False:
        return False
    answer = np.asarray(stop)
    if answer.shape not in ((), (1,), (runs,)):
        raise ValueError(
            f"callback must return one truth value, or one for each run, got shape {answer.shape}"
        )
    return answer.astype(bool)
