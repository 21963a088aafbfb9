"""`Method`, the base of all optimizers: their state, budget, best point, and `ask` and `tell`."""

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
from arq2_jax.operators.terms import Evaluation, Terms

Migration = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]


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
    source: Stream  # the same throughout the run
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
    plan: Any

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
    can_travel: ClassVar[bool] = True  # whether it can search an open box, far from `x0`
    # The stored state has version 1 + len(state_migrations). Entry k turns one run's arrays, named
    # by their paths in `State` ("memory/archive/size"), from version k + 1 into the next. What
    # the last one leaves out of the memory is taken from `remember` of the restored state.
    state_migrations: ClassVar[tuple[Migration, ...]] = ()
    # The defaults of release 0.1, where they differ. Its checkpoints resume under today's.
    first_defaults: ClassVar[dict[str, float]] = {}

    def init(self, key: Array, lower: ArrayLike, upper: ArrayLike, budget: ArrayLike) -> Any:
        """Start one run between flat bounds of shape (D,)."""
        if not isinstance(key, Array | np.ndarray):
            raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
        return self._init(key, *_flat_bounds(lower, upper, budget), budget)

    @jax.jit
    def _init(self, key: Array, lower: Array, upper: Array, budget: ArrayLike) -> AskTellState:
        state = self.initial_state(key, Box.between(lower, upper), budget, constrained=True)
        return AskTellState(state, self.blank_batch(state))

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
        """The commonest count of a batch, by which a CPU sizes its blocks."""
        return self.size(dim)

    def info(self, state: State) -> dict[str, Array]:
        """Scalar diagnostics for `Result.info`."""
        return {}

    # For the package itself. None of what follows is a part of the public interface.

    returns_set: ClassVar[bool] = False  # whether its answer is a set of points from the whole box
    needs_repeats: ClassVar[bool] = False  # whether it converges only by trying points again

    def listing(self, state: State) -> tuple[Array, Array]:
        """The points and values that a report has as its population."""
        return state.population.points, state.population.score.value

    @property
    def hops_with_gradients(self) -> bool:
        """Whether `polish` makes many descents, as in basin hopping, and not one at the end."""
        return False

    def block_rows(self, dim: int) -> int | None:
        """The rows that a CPU evaluates at once. None derives them from `usual_count`."""
        return None

    def under_noise(self, dim: int, *, shared: bool) -> "Method":
        """The variant for a noisy objective. If `shared`, the points of a batch have one key."""
        return self

    def with_batch(self, batch: int) -> "Method":
        """The variant that `batch` runs. By default it is the size of the population."""
        fields = {field.name: field.default for field in dataclasses.fields(self)}
        if "population_size" not in fields:
            raise ValueError(f"{self.name} has no population_size for batch to set; leave it out")
        if (size := self.settings()["population_size"]) not in (fields["population_size"], batch):
            raise ValueError(
                f"batch={batch} is also the population's size, so leave out population_size={size}"
            )
        return dataclasses.replace(self, population_size=batch)  # type: ignore[call-arg]

    def default_batch(self, budget: int | None, dim: int, *, noisy: bool) -> int | None:
        """The `batch` on any device, if a call gives none. A traced budget is None."""
        return None

    @property
    def recommends(self) -> bool:
        """Whether `best` is its own estimate under noise, which needs no refresh and no race."""
        return False

    def accelerator_batch(self, budget: int, dim: int) -> int | None:
        """The `batch` for runs in lockstep if a call gives none. None keeps the method as it is."""
        return None

    @property
    def fills_batches(self) -> bool:
        """Whether every batch has `size` points, and its phase follows from `nfev` alone."""
        return False

    def with_terms(self, sizes: Terms, *, exact: bool) -> "Method":
        """The variant for these numbers of terms. `exact` is whether JAX gives the Jacobian."""
        return self

    def first_count(self, state: State) -> ArrayLike:
        """How many rows of the initial population are evaluated. All of `x0` always is."""
        return len(state.population.points)

    def least_budget(self, dim: int) -> int:
        """Below this budget a run is little more than its first population."""
        return 2 * self.size(dim)

    def detailed_rows(self, dim: int) -> int:
        """How many rows' residuals an `Evaluation` holds. With 0 it holds no terms at all."""
        return 0

    def wants_jacobian(self, state: State) -> Array | None:
        """Whether the next evaluation is to hold the Jacobian. None means never."""
        return None

    # A method with several kinds of iteration may number them as phases. Drivers then compile each
    # phase on its own, and only those that a run reaches; runs in lockstep take one at a time.

    def phase_numbers(self, dim: int, *, discrete: bool) -> list[int]:
        """The phases that a run can reach. `discrete` is whether it has integers or choices."""
        return [0]

    def for_budget(self, budget: int, dim: int) -> "Method":
        """A variant without the phases that this budget rules out, which compiles sooner."""
        return self

    def takes_all_phases(self, budget: int, dim: int) -> bool:
        """Whether a run is likely to reach all the phases that `for_budget` keeps."""
        return True

    def next_phase(self, state: State) -> Array:
        """The phase of the next iteration."""
        return jnp.int32(0)

    def propose_in(self, phase: int, state: State) -> Batch:
        """`propose` where the phase is known. It may leave out padding, and has no plan."""
        return self.propose(state)

    def select_in(
        self, phase: int | None, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Any]:
        """`select` with the whole evaluation. With a phase, the batch is from `propose_in`."""
        return self.select(state, batch, evaluation.score)

    # The steps that drivers take.

    def initial_state(
        self, key: Array, box: Box, budget: ArrayLike, *, constrained: bool, x0: Array | None = None
    ) -> State:
        source = Stream.from_key(key)
        points = box.uniform(source.fork("start"), self.size(len(box.lower)))
        if x0 is not None:
            points = points.at[: len(x0)].set(x0)
        unknown = jnp.full(len(points), jnp.inf, points.dtype)
        population = Population(points, Score(unknown, unknown if constrained else None))
        zero = jnp.int32(0)
        budget = jnp.asarray(budget, jnp.int32)
        best = population.take(zero)
        state = State(box, budget, zero, zero, source, source.at(zero), population, best, None)
        return state._replace(memory=_blank(self.remember, state))

    def blank_batch(self, state: State) -> Batch:
        return _blank(self.propose, state)

    def padded_batch(self, state: State, rows: Array, count: ArrayLike) -> Batch:
        """Rows from outside the method, padded to the shape of its own batches."""
        blank = self.blank_batch(state)
        padded = jnp.broadcast_to(rows[0], blank.rows.shape).at[: len(rows)].set(rows)
        return blank._replace(rows=padded, count=jnp.asarray(count, jnp.int32))

    def first_batch(self, state: State, given: ArrayLike = 0) -> Batch:
        """The initial population, whose first `given` rows are the user's starting points."""
        points = state.population.points
        wanted = jnp.clip(given, self.first_count(state), len(points))
        return Batch(points, jnp.minimum(wanted, state.budget).astype(jnp.int32), None)

    def first_step(self, state: State, batch: Batch, evaluation: Evaluation) -> State:
        score = evaluation.score
        points = batch.rows[: len(state.population.points)]  # A driver may have moved some.
        population = Population(points, score.worst_unless(batch.real).take(slice(len(points))))
        best = population.take(best_index(population.score))
        state = state._replace(population=population, best=best, nfev=batch.count)
        state = state._replace(memory=self.remember(state))
        return state._replace(stream=state.source.at(state.nfev))

    def next_batch(self, state: State, phase: int | None = None) -> Batch:
        batch = self.propose(state) if phase is None else self.propose_in(phase, state)
        room = jnp.maximum(state.budget - state.nfev, 0)
        return batch._replace(count=jnp.minimum(batch.count, room).astype(jnp.int32))

    def next_step(
        self, state: State, batch: Batch, evaluation: Evaluation, phase: int | None = None
    ) -> State:
        score = evaluation.score.worst_unless(batch.real)
        leader = Population(batch.rows, score).take(best_index(score))
        best = state.best.replaced(better(leader.score, state.best.score), leader)
        state, evaluation = state._replace(best=best), evaluation._replace(score=score)
        population, memory = self.select_in(phase, state, batch, evaluation)
        state = state._replace(population=population, memory=memory, nit=state.nit + 1)
        return charge(state, batch.count)

    def _any_batch(self, state: State) -> Batch:
        """The first batch or the next, for loops that cannot tell them apart while tracing."""
        first = self.first_batch(state)
        return lax.cond(
            state.nfev == 0,
            lambda: self.padded_batch(state, first.rows, first.count),
            lambda: self.next_batch(state),
        )

    def _any_step(self, state: State, batch: Batch, score: Score) -> State:
        given = state, batch, Evaluation(score)
        return lax.cond(state.nfev == 0, self.first_step, self.next_step, *given)


def charge(state: State, evaluations: ArrayLike) -> State:
    """Count evaluations against the budget, and move on to new random numbers."""
    nfev = state.nfev + evaluations
    return state._replace(nfev=nfev, stream=state.source.at(nfev))


def _blank(make: Callable[[State], Any], state: State) -> Any:
    """Zeros in the shape of `make(state)`, at no cost in compilation."""
    shapes = jax.eval_shape(make, state)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _flat_bounds(lower: ArrayLike, upper: ArrayLike, budget: ArrayLike) -> tuple[Array, Array]:
    """The bounds of `Method.init` as arrays. They and the budget are checked unless traced."""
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
