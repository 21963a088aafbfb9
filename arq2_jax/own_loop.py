"""`ask_tell`: a run's steps as pure functions in the user's values, for a loop of one's own."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods import Method
from arq2_jax.methods.base import Batch
from arq2_jax.operators.order import Score, total_violation
from arq2_jax.operators.terms import Evaluation, Terms
from arq2_jax.result import Result, from_report
from arq2_jax.run import steps
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions, jax_settings, make_job, warn_if_no_search
from arq2_jax.run.seeds import as_seeds
from arq2_jax.run.steps import Report, Run
from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms.choosing import natural_dtype
from arq2_jax.space.forms.typed import is_space
from arq2_jax.space.kinds import Constant
from arq2_jax.space.layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AskTellState:
    """One run of `ask_tell`: a pytree of arrays, whose only public member is `done`."""

    job: Job
    run: Run
    asked: Batch  # Its count is 0 unless it waits for `tell`.
    constrained: Array  # whether `tell` has had constraints
    constants: dict[int, Any]  # the arrays in a point that are not searched, by their place
    outline: Layout = dataclasses.field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """Whether the run has ended. `tell` then changes nothing."""
        return ~self.run.running

    @property
    def layout(self) -> Layout:
        kinds = (
            Constant((self.constants[at],)) if at in self.constants else kind
            for at, kind in enumerate(self.outline.kinds)
        )
        return dataclasses.replace(self.outline, kinds=tuple(kinds))


class AskTell:
    """What `ask_tell` returns. Its methods are pure, and work under `jit`, `vmap` and `scan`."""

    def __init__(self, lower: Any, upper: Any, options: CallOptions) -> None:
        self._bounds, self._options = (lower, upper), options
        # Without x0, a scale or a missing bound must wait for the one that `init` gets.
        complete = is_space(lower) or (lower is not None and upper is not None)
        if options.x0 is not None or (complete and options.scale is None):
            self._job(options)

    def _job(self, options: CallOptions) -> tuple[Job, Layout]:
        dtype = natural_dtype(*self._bounds, options.x0) if options.dtype is None else options.dtype
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise ValueError("dtype=float64 needs x64 on around the loop: use jax.enable_x64(True)")
        with jax_settings(dtype):
            space = make_space(*self._bounds, options.x0, options.integer, dtype, options.scale)
            # Whether `tell` will bring constraints is not known yet; without, all are feasible.
            feasible = None if options.f0 is None else np.zeros(np.shape(options.f0))
            job = make_job(space, options, constrained=True, own_data=True, violation0=feasible)
        return job.trimmed(), space.layout

    def init(self, key: Any, x0: Any = None) -> AskTellState:
        """Start a run from a JAX key or an integer. An `x0` replaces that of `ask_tell`."""
        if (seeds := as_seeds(key)).batched:
            raise ValueError("init takes one key; for several runs, use jax.vmap(search.init)")
        options = self._options
        if x0 is not None:
            if options.f0 is not None:
                raise ValueError("f0 holds the values of the x0 that ask_tell has; give no other")
            options = options.starting_at(x0)
        job, layout = self._job(options)
        warn_if_no_search(job)
        kinds = enumerate(layout.kinds)
        constants = {at: k.held[0] for at, k in kinds if isinstance(k, Constant) and k.is_array}
        with jax_settings(layout.dtype):
            job, run, blank, constrained = _begin(job, seeds.keys[0])
        return AskTellState(job, run, blank, constrained, constants, layout.outline())

    def ask(self, state: AskTellState) -> tuple[AskTellState, Any]:
        """The state, and `batch` points along the leading axis of every leaf."""
        with jax_settings(state.outline.dtype):
            asked, rows = _ask(state.job, state.run)
            return dataclasses.replace(state, asked=asked), state.layout.unflatten(rows)

    def tell(self, state: AskTellState, values: Any, constraints: Any = None) -> AskTellState:
        """Take a value for each point of the last `ask`, with NaN for a failure.

        Args:
            constraints: An entry or a row for each point, all ≤ 0 where it is feasible.
        """
        size, job = len(state.asked.rows), state.job
        values = _real("values", values, size)
        if values.size != size:
            raise ValueError(f"tell: values must have shape ({size},), got {values.shape}")
        if constraints is not None and job.f0 is not None:
            raise ValueError(
                "tell: constraints cannot work with f0, which does not say if its points are "
                "feasible; pass those points as x0 alone"
            )
        rows = jax.tree.map(partial(_real, "constraints", size=size), _leaves(constraints))
        with jax_settings(state.outline.dtype):
            run, asked = _tell(job, state.run, state.asked, values, rows)
            constrained = state.constrained if constraints is None else jnp.bool_(True)
        return dataclasses.replace(state, run=run, asked=asked, constrained=constrained)

    def result(self, state: AskTellState) -> Result:
        """The result so far. It has the leading axes of a state from `vmap`."""
        if np.ndim(state.run.status):
            stacked: Result = jax.vmap(self.result)(state)
            return stacked
        with jax_settings(state.outline.dtype):
            report, name = _report(state.job, state.run, state.constrained), state.job.method.name
            return from_report(report, state.layout, Terms(), None, method=name, batched=False)


def _leaves(constraints: Any) -> list[Any]:
    """A list of numbers is one array. Any other container has an array in each leaf."""
    is_table = isinstance(constraints, list) and not any(map(np.ndim, jax.tree.leaves(constraints)))
    return [np.asarray(constraints)] if is_table else jax.tree.leaves(constraints)


def _real(name: str, given: Any, size: int) -> Array:
    array = jnp.asarray(given)
    if jnp.iscomplexobj(array):
        raise TypeError(f"tell: {name} must be real numbers (NaN for a failure), got {array.dtype}")
    if array.shape[:1] != (size,):
        raise ValueError(f"tell: ask() gave {size} points, but {name} has shape {array.shape}")
    return array


def _later_kind(job: Job) -> steps.StepKind:
    return steps.StepKind(steps.Stage.BATCH if job.noisy else steps.Stage.SEARCH)


@jax.jit
def _begin(job: Job, key: Array) -> tuple[Job, Run, Batch, Array]:
    run = steps.begin(lax.stop_gradient(job), key)
    blank = job.method.blank_batch(run.state)
    if len(blank.rows) != job.batch:
        raise ValueError(
            f"{job.method.name} asks for up to {len(blank.rows)} points at once, more than "
            f"batch={job.batch}; use another method, or other settings"
        )
    return job.once_begun(), run, blank, jnp.bool_(False)


@jax.jit
def _ask(job: Job, run: Run) -> tuple[Batch, Array]:
    batch = lax.cond(
        run.state.nfev == 0,
        lambda: job.method.padded_batch(run.state, *steps.ask(job, run, steps.FIRST)[:2]),
        lambda: steps.ask(job, run, _later_kind(job)),
    )
    return batch._replace(count=batch.count * run.running), job.snap(batch.rows)


@jax.jit
def _tell(job: Job, run: Run, batch: Batch, values: Array, rows: list[Array]) -> tuple[Run, Batch]:
    size, dtype = len(values), run.state.dtype
    parts = (total_violation(part.reshape(size, -1).astype(dtype)) for part in rows)
    score = Score.of(values.reshape(size).astype(dtype), sum(parts, jnp.zeros(size, dtype)))
    found = Evaluation(lax.stop_gradient(score))
    kinds = steps.FIRST, _later_kind(job)
    told = [partial(steps.tell, job, batch=batch, evaluation=found, kind=kind) for kind in kinds]
    which = jnp.where(batch.count == 0, 0, 1 + (run.state.nfev > 0))
    return lax.switch(which, [lambda run: run, *told], run), batch._replace(count=jnp.int32(0))


@jax.jit
def _report(job: Job, run: Run, constrained: Array) -> Report:
    report, plain = (
        steps.report(dataclasses.replace(job, constrained=c), run) for c in (True, False)
    )
    report = jax.tree.map(partial(jnp.where, constrained), report, plain)
    return jax.tree.map(lambda field: field[None], report)


def ask_tell(
    lower: Any = None,
    upper: Any = None,
    *,
    batch: int,
    budget: Any,
    method: str | Method | None = CallOptions.method,
    x0: Any = CallOptions.x0,
    f0: Any = CallOptions.f0,
    scale: Any = CallOptions.scale,
    dtype: Any = CallOptions.dtype,
    target: Any = CallOptions.target,
    tol: Any = CallOptions.tol,
    history: int = CallOptions.history,
    integer: Any = CallOptions.integer,
    noisy: bool | str = CallOptions.noisy,
) -> AskTell:
    """The steps that `minimize` takes, for a loop of your own. It documents the arguments.

    With `arq2+`, the budget is spent after `ceil(budget / batch)` rounds of `ask` and `tell`.

    >>> search = ask_tell([-5, -5], [5, 5], batch=16, budget=1600)
    >>> def step(state, _):
    ...     state, points = search.ask(state)
    ...     return search.tell(state, ((points - 1) ** 2).sum(axis=1)), None
    >>> state, _ = jax.lax.scan(step, search.init(jax.random.key(0)), length=100)
    >>> search.result(state).x.round(2).tolist()
    [1.0, 1.0]
    """
    if batch is None:
        raise TypeError("batch must be a number: every ask() gives that many points")
    return AskTell(lower, upper, CallOptions.among(locals()))
