"""What every method shares: its state, the budget, the best point, and `init`/`ask`/`tell`."""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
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

Migration = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]

# A subclass may spell each of these with or without an underscore in front.
_HOOKS = ("size", "remember", "propose", "select", "live_size", "usual_count", "info")


class State(NamedTuple):
    """One run between two iterations. Read its fields by name; there may be more later.

    Attributes:
        box: The bounds, as a `Box`.
        budget: T, the evaluations that the run may spend.
        nfev: Those spent so far.
        nit: The iterations after the first population.
        stream: This iteration's random numbers, the same in `propose` and `select`.
        population: N points with their scores.
        best: The best point so far, with its score.
        memory: What `remember` or the last `select` returned.
    """

    box: Box
    budget: Array  # T
    nfev: Array  # e
    nit: Array
    source: Stream  # the run's own
    stream: Stream  # this iteration's; `propose` and `select` fork it under different labels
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
    """The points of one iteration.

    Attributes:
        rows: At least N points of the box, in an array whose shape never changes.
        count: How many of them, from the first, are evaluated: an int32 scalar.
        plan: Any pytree that `select` needs, or None.
    """

    rows: Array
    count: Array  # type: ignore[assignment]  # Hides the method of a tuple.
    plan: Any  # whatever `select` needs to know about them; see also `Method._detailed_rows`

    @property
    def real(self) -> Array:
        """For each row, whether it is evaluated."""
        return indices(len(self.rows)) < self.count


class AskTellState(NamedTuple):
    """The state of `init`, `ask` and `tell`. Its fields are not public."""

    run: State
    asked: Batch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Settings, abc.ABC):
    """An optimizer as pure functions of fixed-shape pytrees. It never calls the objective.

    `init`, `ask`, `tell` and `best` are for a user's own loop. A new method is a frozen dataclass
    with a `name`, whose fields come from `setting`. It defines `size`, `remember`, `propose` and
    `select`, and may define `live_size`, `usual_count` and `info`.
    """

    name: ClassVar[str]
    _hops_with_gradients: ClassVar[bool] = False  # under `polish`: many descents, not one
    _travels: ClassVar[bool] = True  # from a start, to a minimum at any distance
    # The stored state has version 1 + len(_migrations). Entry k turns one run's arrays, named by
    # their paths in `State` ("memory/archive/size"), from version k + 1 into the next. What the
    # last one leaves out of the memory is taken from `_remember` of the restored state.
    _migrations: ClassVar[tuple[Migration, ...]] = ()
    # The defaults of release 0.1, where they differ. Its checkpoints resume under today's.
    _first_defaults: ClassVar[dict[str, float]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for hook in _HOOKS:
            _spell_both_ways(cls, {hook, f"_{hook}"})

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
    def size(self, dim: int) -> int:
        """N: the rows of the population. A batch has at least as many."""

    @abc.abstractmethod
    def remember(self, state: State) -> Any:
        """The method's first memory, given a state with the evaluated initial population."""

    @abc.abstractmethod
    def propose(self, state: State) -> Batch:
        """The next batch, with at least one real row. The budget may cut its count."""

    @abc.abstractmethod
    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Any]:
        """The next population and memory.

        `state` is as `propose` saw it, but for `best`, which includes this batch. Rows that
        are not real have the worst score, and must not win a tie either.
        """

    def live_size(self, state: State) -> ArrayLike:
        """How many members, from the first, still take part. The rest stay valid points."""
        return len(state.population.points)

    def usual_count(self, dim: int) -> int:
        """The commonest count of a batch, by which the CPU engine sizes its blocks."""
        return self._size(dim)

    def info(self, state: State) -> dict[str, Array]:
        """Scalar diagnostics for `Result.info`."""
        return {}

    # Engines call the hooks by these names, which no setting can hide.
    _size, _remember, _propose, _select = size, remember, propose, select
    _live_size, _usual_count, _info = live_size, usual_count, info

    def _block_rows(self, dim: int) -> int | None:
        """The rows that a CPU evaluates at once, where batches have no usual size."""
        return None

    def _under_noise(self) -> "Method":
        """The variant that `noisy=True` runs."""
        return self

    def _first_count(self, state: State) -> ArrayLike:
        """How many rows of the initial population are evaluated. All of `x0` always is."""
        return len(state.population.points)

    def _least_budget(self, dim: int) -> int:
        """Below this budget a run is little more than its first population."""
        return 2 * self._size(dim)

    def _detailed_rows(self, dim: int) -> int:
        """Above 0, an evaluated batch has `Details` as its plan, with this many rows' residuals."""
        return 0

    def _wants_slopes(self, state: State) -> Array | None:
        """Whether those are to hold JAX's slopes this time. None is for never."""
        return None

    # A method with several kinds of iteration may number them as phases. Engines then compile each
    # phase on its own, and only those that a run reaches; runs in lockstep take one at a time.

    def _phases(self, dim: int, *, discrete: bool) -> list[int]:
        """Those that a run can reach. `discrete` says whether there are integers or choices."""
        return [0]

    def _for_budget(self, budget: int, dim: int) -> "Method":
        """A variant without the phases that this budget rules out, which compiles sooner."""
        return self

    def _takes_all_phases(self, budget: int, dim: int) -> bool:
        """Whether a run is likely to reach all those of `_for_budget`."""
        return True

    def _phase(self, state: State) -> Array:
        """The phase of the next iteration."""
        return jnp.int32(0)

    def _propose_in(self, phase: int, state: State) -> Batch:
        """`_propose` where the phase is known. It may leave out padding, and has no plan."""
        return self._propose(state)

    def _select_in(
        self, phase: int, state: State, batch: Batch, score: Score
    ) -> tuple[Population, Any]:
        """`_select` for a batch of `_propose_in`."""
        return self._select(state, batch, score)

    # The steps that engines take.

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

    def _first_batch(self, state: State, given: ArrayLike = 0) -> Batch:
        """`given` rows are the user's starting points."""
        points = state.population.points
        wanted = jnp.clip(given, self._first_count(state), len(points))
        return Batch(points, jnp.minimum(wanted, state.budget).astype(jnp.int32), None)

    def _first_step(self, state: State, batch: Batch, score: Score) -> State:
        points = batch.rows[: len(state.population.points)]  # An engine may have moved some.
        population = Population(points, score.worst_unless(batch.real).take(slice(len(points))))
        best = population.take(best_index(population.score))
        state = state._replace(population=population, best=best, nfev=batch.count)
        state = state._replace(memory=self._remember(state))
        return state._replace(stream=state.source.at(state.nfev))

    def _next_batch(self, state: State, phase: int | None = None) -> Batch:
        batch = self._propose(state) if phase is None else self._propose_in(phase, state)
        room = jnp.maximum(state.budget - state.nfev, 0)
        return batch._replace(count=jnp.minimum(batch.count, room).astype(jnp.int32))

    def _next_step(
        self, state: State, batch: Batch, score: Score, phase: int | None = None
    ) -> State:
        score = score.worst_unless(batch.real)
        leader = Population(batch.rows, score).take(best_index(score))
        best = state.best.replaced(better(leader.score, state.best.score), leader)
        select = self._select if phase is None else partial(self._select_in, phase)
        population, memory = select(state._replace(best=best), batch, score)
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


def _spell_both_ways(kind: type, spellings: set[str]) -> None:
    """Give a hook's nearest definition its other name too."""
    owner = next(base for base in kind.__mro__ if spellings & vars(base).keys())
    for missing in spellings - vars(owner).keys():
        (defined,) = spellings - {missing}
        if callable(getattr(owner, defined)):  # A setting of that name is no hook.
            setattr(kind, missing, vars(owner)[defined])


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
