"""What every method shares: its state, the budget, the best point, and `init`/`ask`/`tell`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from arq2_jax.methods.settings import Settings
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import indices


class State(NamedTuple):
    """One run between two iterations."""

    box: Box
    budget: Array  # T
    nfev: Array  # e
    nit: Array
    source: Stream  # the run's own
    stream: Stream  # this iteration's; `_propose` and `_select` fork it under different labels
    population: Population
    best: Population  # x* and f*
    memory: Any  # whatever else the method keeps

    @property
    def dtype(self) -> DTypeLike:
        return self.box.lower.dtype

    @property
    def dim(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def progress(self) -> Array:
        """π = e/T, held at 1 past the budget."""
        return jnp.minimum(self.nfev.astype(self.dtype) / self.budget.astype(self.dtype), 1)


class Batch(NamedTuple):
    """The rows of one iteration. All lie in the box, and the first `count` are real."""

    rows: Array
    count: Array  # type: ignore[assignment]  # Hides the method of a tuple.
    plan: Any  # whatever `_select` needs to know about them

    @property
    def real(self) -> Array:
        return indices(len(self.rows)) < self.count


class AskTellState(NamedTuple):
    """The state of `init`, `ask` and `tell`. Its fields are not public."""

    run: State
    asked: Batch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Settings, abc.ABC):
    """An optimizer as pure functions of fixed-shape pytrees. It never calls the objective.

    `init`, `ask`, `tell` and `best` are for a user's own loop. The runners use the steps under
    them, and a new method fills in `_size`, `_remember`, `_propose` and `_select`.
    """

    name: ClassVar[str]
    _hops_with_gradients: ClassVar[bool] = False  # under `polish`: many descents, not one

    def init(self, key: Array, lower: ArrayLike, upper: ArrayLike, budget: ArrayLike) -> Any:
        """Start one run between flat bounds of shape (D,)."""
        if not isinstance(key, Array | np.ndarray):
            raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
        return self._init(key, *_flat_bounds(lower, upper, budget), budget)

    @jax.jit
    def _init(self, key: Array, lower: Array, upper: Array, budget: ArrayLike) -> AskTellState:
        state = self._start(key, Box.between(lower, upper), budget, constrained=True)
        return AskTellState(state, self._blank_batch(state))

    @jax.jit
    def ask(self, state: Any) -> tuple[Any, Array, Array]:
        """Return `(state, rows, count)`: the first `count` rows need a value.

        The first call gives the initial population. Once the budget is spent, `count` is 0.
        """
        batch = self._any_batch(state.run)
        return AskTellState(state.run, batch), batch.rows, batch.count

    def tell(self, state: Any, values: ArrayLike, violation: ArrayLike | None = None) -> Any:
        """Take one value, and optionally one total violation, for each row of the last `ask`."""
        run, batch = state
        values = jnp.asarray(values, run.dtype)
        violation = jnp.zeros_like(values) if violation is None else jnp.asarray(violation)
        for name, given in (("values", values), ("violation", violation)):
            if given.shape != batch.rows.shape[:1]:
                raise ValueError(
                    f"{name} must have shape {batch.rows.shape[:1]}, one entry for each row of "
                    f"ask() with the padding included, got {given.shape}"
                )
        return self._tell(state, values, violation)

    @jax.jit
    def _tell(self, state: AskTellState, values: Array, violation: Array) -> AskTellState:
        run, batch = state
        score = Score.of(values, jnp.maximum(violation, 0).astype(run.dtype))
        run = lax.cond(batch.count > 0, lambda: self._any_step(run, batch, score), lambda: run)
        return AskTellState(run, batch._replace(count=jnp.int32(0)))

    def best(self, state: Any) -> tuple[Array, Array]:
        """The best point told so far, and its value."""
        return state.run.best.points, state.run.best.score.value

    # What a method defines.

    @abc.abstractmethod
    def _size(self, dim: int) -> int:
        """N: the rows of the population. A batch has at least as many."""

    @abc.abstractmethod
    def _remember(self, state: State) -> Any:
        """The method's first memory, given a state with the evaluated initial population."""

    @abc.abstractmethod
    def _propose(self, state: State) -> Batch:
        """The next batch, with at least one real row. The budget may cut its count."""

    @abc.abstractmethod
    def _select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Any]:
        """The next population and memory.

        `state` is as `_propose` saw it, but for `best`, which includes this batch. Rows that
        are not real have the worst score, and must not win a tie either.
        """

    def _live_size(self, state: State) -> ArrayLike:
        """How many members, from the first, still take part. The rest stay valid points."""
        return len(state.population.points)

    def _usual_count(self, dim: int) -> int:
        """The commonest count of a batch, by which the CPU runner sizes its blocks."""
        return self._size(dim)

    def _under_noise(self) -> "Method":
        """The variant that `noisy=True` runs."""
        return self

    def _info(self, state: State) -> dict[str, Array]:
        """Scalar diagnostics for `Result.info`."""
        return {}

    # The steps that runners take.

    def _start(
        self, key: Array, box: Box, budget: ArrayLike, *, constrained: bool, x0: Array | None = None
    ) -> State:
        source = Stream.from_key(key)
        points = box.uniform(source.fork("start"), self._size(len(box.lower)))
        if x0 is not None:
            points = points.at[: len(x0)].set(x0)
        unknown = jnp.full(len(points), jnp.inf, points.dtype)
        population = Population(points, Score(unknown, unknown if constrained else None))
        zero = jnp.int32(0)
        budget = jnp.asarray(budget, jnp.int32)
        best = population.take(zero)
        state = State(box, budget, zero, zero, source, source.at(zero), population, best, None)
        return state._replace(memory=_blank(self._remember, state))

    def _blank_batch(self, state: State) -> Batch:
        return _blank(self._propose, state)

    def _padded_batch(self, state: State, rows: Array, count: ArrayLike) -> Batch:
        """Rows that the method did not propose, in the shape of a batch that it did."""
        blank = self._blank_batch(state)
        padded = jnp.broadcast_to(rows[0], blank.rows.shape).at[: len(rows)].set(rows)
        return blank._replace(rows=padded, count=jnp.asarray(count, jnp.int32))

    def _first_batch(self, state: State) -> Batch:
        points = state.population.points
        return Batch(points, jnp.minimum(len(points), state.budget), None)

    def _first_step(self, state: State, batch: Batch, score: Score) -> State:
        points = state.population.points
        population = Population(points, score.worst_unless(batch.real).take(slice(len(points))))
        best = population.take(best_index(population.score))
        state = state._replace(population=population, best=best, nfev=batch.count)
        state = state._replace(memory=self._remember(state))
        return state._replace(stream=state.source.at(state.nfev))

    def _next_batch(self, state: State) -> Batch:
        batch = self._propose(state)
        room = jnp.maximum(state.budget - state.nfev, 0)
        return batch._replace(count=jnp.minimum(batch.count, room).astype(jnp.int32))

    def _next_step(self, state: State, batch: Batch, score: Score) -> State:
        score = score.worst_unless(batch.real)
        leader = Population(batch.rows, score).take(best_index(score))
        best = state.best.replaced(better(leader.score, state.best.score), leader)
        population, memory = self._select(state._replace(best=best), batch, score)
        state = state._replace(population=population, best=best, memory=memory, nit=state.nit + 1)
        return charge(state, batch.count)

    def _any_batch(self, state: State) -> Batch:
        """The first batch or the next, for loops that cannot tell them apart while tracing."""
        first = self._first_batch(state)
        return lax.cond(
            state.nfev == 0,
            lambda: self._padded_batch(state, first.rows, first.count),
            lambda: self._next_batch(state),
        )

    def _any_step(self, state: State, batch: Batch, score: Score) -> State:
        return lax.cond(state.nfev == 0, self._first_step, self._next_step, state, batch, score)


def charge(state: State, evaluations: ArrayLike) -> State:
    """Count evaluations against the budget, and move on to new random numbers."""
    nfev = state.nfev + evaluations
    return state._replace(nfev=nfev, stream=state.source.at(nfev))


def _blank(make: Callable[[State], Any], state: State) -> Any:
    """Zeros in the shape of `make(state)`, at no cost in compilation."""
    shapes = jax.eval_shape(make, state)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _flat_bounds(lower: ArrayLike, upper: ArrayLike, budget: ArrayLike) -> tuple[Array, Array]:
    """The pure layer's bounds, checked as far as they are concrete."""
    with jax.ensure_compile_time_eval():
        low, high = jnp.broadcast_arrays(jnp.asarray(lower), jnp.asarray(upper))
        dtype = jnp.result_type(low, high, float)
        if low.ndim != 1 or not low.size:
            raise ValueError(f"lower and upper must have shape (D,), got {low.shape}")
        usable = jnp.isfinite(low) & jnp.isfinite(high) & (low <= high)
        if not isinstance(usable, jax.core.Tracer) and not usable.all():
            at = int(usable.argmin())
            raise ValueError(
                f"bounds must be finite with lower <= upper, but coordinate {at} has "
                f"({low[at]}, {high[at]})"
            )
        if not isinstance(budget, jax.core.Tracer) and not 1 <= float(budget) < 2**31:  # type: ignore[arg-type]
            raise ValueError(f"budget must be from 1 to {2**31 - 1}, got {budget}")
    return low.astype(dtype), high.astype(dtype)
