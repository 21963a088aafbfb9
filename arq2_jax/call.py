"""One call of `minimize`, from its checked arguments through a driver to the result."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from arq2_jax import driver_table
from arq2_jax.compile.notice import announcing
from arq2_jax.compile.outputs import check_tolerances
from arq2_jax.compile.programs import default_device, is_compiling
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers import multiprocess, traced
from arq2_jax.drivers.base import Driver
from arq2_jax.drivers.supervisor import supervise
from arq2_jax.host.caller import Caller, CallResult
from arq2_jax.host.command import Command
from arq2_jax.host.function import Host
from arq2_jax.host.stepper import on_cpu
from arq2_jax.operators.order import total_violation
from arq2_jax.preparation import prepare, prepare_aux, sizes_of
from arq2_jax.result import Result
from arq2_jax.result_builder import ResultBuilder
from arq2_jax.run import checks, derivatives
from arq2_jax.run.job import Status
from arq2_jax.run.options import CallOptions, jax_settings, make_job, warn_if_no_search
from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms.choosing import host_dtype, natural_dtype
from arq2_jax.storage.checkpoint import (
    Checkpoint,
    opened,
    path_of,
    stored_call,
    stored_method,
    stored_names,
    stored_violations,
)
from arq2_jax.storage.identity import Identity, digest
from arq2_jax.storage.log import LogWriter


class Call:
    """The constructor checks the arguments and traces the functions. It does not evaluate `fun`."""

    def __init__(self, fun: Any, lower: Any, upper: Any, options: CallOptions) -> None:
        if options.method is None and (method := stored_method(path_of(options))):
            options = options.but(method=method)
        if (stored := stored_call(path_of(options))) and options.batch is None:
            options = options.but(batch=stored.get("batch") or 0)
        if options.objectives:  # A finished run does not call a host function again.
            options.objectives.names = stored_names(path_of(options))
        self.fun, self.options = checks.function("fun", fun), options
        self.dtype = options.dtype
        if self.dtype is None:
            default = host_dtype if isinstance(fun, Host) else natural_dtype
            self.dtype = default(lower, upper, options.x0)
        self.situation = driver_table.situation_of(fun, options, self.dtype)
        constraints, equalities = options.constraints, options.equalities
        hosts = (each for each in (fun, constraints, equalities) if isinstance(each, Host))
        counts_failures = any(each.on_error == "nan" for each in hosts)
        constrained = constraints is not None or equalities is not None
        self._device = default_device()
        with self.settings():
            space = make_space(lower, upper, options.x0, options.integer, self.dtype, options.scale)
            self.layout, self.method = space.layout, options.method_for(space)
            self.known = None if options.f0 is None else space.x0
            self._f0_violations: dict[str, list[str]] = {}
            # Tracing comes after the job's checks, unless those need the constraints.
            early = self._prepared() if constrained and self.known is not None else None
            job_for = partial(
                make_job,
                space,
                constrained=constrained,
                counts_failures=counts_failures,
                from_python=isinstance(fun, Host),
                violation0=early and self._violations(early, self.known),
            )
            job = job_for(options)
            self.scorer = early or self._prepared()
            job = wide = job.with_sizes(sizes_of(self.scorer))
            if not stored and (batch := driver_table.batch_in_lockstep(self.situation, job)):
                wide = job_for(options.but(batch=batch)).with_sizes(job.sizes)
            self._jobs = traced.Jobs(serial=job, lockstep=wide)
            self.job = wide if self.situation.in_lockstep else job
            if options.polish:
                self.scorer = self.scorer.with_derivatives()
            for part in self.scorer:
                if isinstance(part, Caller):
                    part.check(space.lower if space.x0 is None else space.x0[0])
            aux = None
            if options.has_aux and not isinstance(fun, Host):
                aux = prepare_aux(fun, options.args, self.layout, noisy=job.noisy)
        given = options, self.job, self.layout, self.scorer, aux
        self._results = ResultBuilder(*given, self.situation.dtype_fits, isinstance(fun, Host))

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for all work on this call."""
        place = on_cpu() if isinstance(self.fun, Host) else contextlib.nullcontext()
        with jax_settings(self.dtype), place:
            yield

    def _on_own_device(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The user's code keeps its default device while the search is on the CPU."""
        if default_device() == self._device:
            return function

        def call(*args: Any) -> Any:
            with jax.default_device(self._device):
                return function(*args)

        return call

    def _prepared(self) -> Scorer:
        options = self.options
        scorer = prepare(
            self.fun,
            options.constraints,
            options.args,
            self.layout,
            noisy=options.noisy,
            polish=bool(options.polish),
            has_aux=options.has_aux,
            maximize=options.maximize,
            least_squares=options.least_squares,
            equalities=options.equalities,
            objectives=options.objectives,
        )
        for host, caller in ((each.host, each) for each in scorer if isinstance(each, Caller)):
            if host.workers == 1 and host.timeout is None and not isinstance(host.fun, Command):
                caller.host = dataclasses.replace(host, fun=self._on_own_device(host.fun))
        if isinstance(scorer.equalities, Caller):
            scorer.equalities.tolerance = options.equality_tol
        elif scorer.equalities is not None:
            check_tolerances(options.equality_tol, sizes_of(scorer).equalities)
        return scorer

    def _violations(self, scorer: Scorer, points: Any) -> Any:
        """The total violation at the points of `f0`, which gives only their values."""
        total: Any = 0
        for part in filter(None, (scorer.violation, scorer.equalities)):
            if isinstance(part, Caller):
                found = self._host_violations(part, points)
            else:
                found = jax.vmap(partial(part, key=None))(points)
                if part is not scorer.violation:
                    found = total_violation(abs(found) - self.options.equality_tol)
            total = total + found
        return total

    def _host_violations(self, caller: Caller, points: Any) -> Any:
        """Computed once: a checkpoint keeps them, as text, since JSON has no NaN."""
        name = f"{caller.role} {digest((points, self.options.equality_tol))}"
        found: Any = stored_violations(self.options.checkpoint).get(name, [])
        if not found:
            results: list[CallResult] = []
            with contextlib.closing(caller):
                caller.evaluate(points, results.append)
            for result in results:
                found.extend(result.numbers)
                caller.note_failure(result.error)
        self._f0_violations[name] = [repr(float(each)) for each in found]
        return np.array(self._f0_violations[name], float)

    def solve(self) -> Any:
        warn_if_no_search(self.job)
        with self.settings():
            if self.situation.in_trace:
                return self._solve_in_trace()
            with announcing(is_compiling), contextlib.ExitStack() as files:
                checkpoint, driver = files.enter_context(self._checkpoint()), self._driver()
                if self.options.log is not None:
                    writer = LogWriter(self.options.log, self.layout, self.job)
                    driver.recorder.log = files.enter_context(contextlib.closing(writer))
                self._drive(driver, checkpoint)
            driver.warn_of_failures()
            report, options = driver.report(), self.options
            if self.situation.distributed:
                report = multiprocess.all_shares(report, options.parallel, len(options.seed.keys))
            return self._results.build(report, driver)

    def compile(self) -> None:
        """Compile what `solve` will need, so that it can be timed without."""
        with self.settings():
            self._driver().prepare(fully=True)

    def _solve_in_trace(self) -> Result:
        job, scorer = self.job, self.scorer
        way = driver_table.way_in_trace(self.situation, scorer)
        report = traced.search(self._jobs, scorer, self.options.seed.keys, way)
        return self._results.build(derivatives.attach(report, job, scorer), None)

    def _checkpoint(self) -> contextlib.AbstractContextManager[Checkpoint | None]:
        if (path := path_of(self.options)) is None:
            return contextlib.nullcontext()
        keys = self.options.seed.keys
        identity = Identity(
            self.fun, self.options, self.method, self.job, self.scorer, self.layout, keys
        )
        return opened(path, identity, self._f0_violations)

    def _driver(self) -> Driver:
        return driver_table.driver_for(self.situation, self.job, self.scorer, self.known)

    def _drive(self, driver: Driver, checkpoint: Checkpoint | None) -> None:
        """Run the driver. An error, or Ctrl-C, carries the result so far in `error.result`."""
        options, callback = self.options, self._on_own_device(self.options.callback)

        def should_stop() -> Any:
            return _as_stop_flags(callback(self._results.so_far(driver)), driver.count)

        try:
            if checkpoint is not None:
                checkpoint.attach(driver, self.known)
            supervise(
                driver,
                max_time=options.max_time,
                progress=options.progress,
                should_stop=None if options.callback is None else should_stop,
                checkpoint=checkpoint,
            )
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                driver.halt(Status.STOPPED_BY_USER)
            with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
                error.result = self._results.build(driver.report(), driver)  # type: ignore[attr-defined]
            raise


def _as_stop_flags(stop: Any, runs: int) -> Any:
    if stop is None or stop is False:
        return False
    answer = np.asarray(stop)
    if answer.shape not in ((), (1,), (runs,)):
        raise ValueError(
            f"callback must return one truth value, or one for each run, got shape {answer.shape}"
        )
    return answer.astype(bool)
