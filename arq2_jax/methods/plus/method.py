"""One iteration of ARQ2+: a step of the branch whose turn it is."""

import dataclasses
import enum
import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus import coordinates, descent, evolution, gaussian, turns
from arq2_jax.methods.plus.schedule import Branch, Policy
from arq2_jax.methods.plus.turns import Memory
from arq2_jax.methods.settings import setting
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population


class Step(enum.IntEnum):
    """The kinds of batch."""

    SLOPE = 0
    LINE = 1
    PROBES = 2
    MERGE = 3
    SAMPLES = 4
    TRIALS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ2Plus(Method):
    """Quasi-Newton descents, coordinate search, CMA-ES and differential evolution, by turns.

    Each branch restarts when it stalls, and gets more of the budget when it sets records. All
    else follows from the dimension D and the budget. The population holds the best point, then
    the latest generation of CMA-ES or of differential evolution.

    Args:
        population_size: The rows of the initial population, of `Result.population` and of
            differential evolution. It fixes a shape. None is 5·D + 15, and at most 100.

    >>> ARQ2Plus().name
    'arq2+'
    """

    name: ClassVar[str] = "arq2+"
    _hops_with_gradients: ClassVar[bool] = True
    _policy: ClassVar[Policy] = Policy()

    population_size: int | None = setting(
        None, 5, static=True, whole=True, why="the best point, a target and three donors"
    )

    def _under_noise(self) -> Method:
        return _UnderNoise(population_size=self.population_size)

    def _size(self, dim: int) -> int:
        return self.population_size or min(5 * dim + 15, 100)

    def _batch_size(self, dim: int) -> int:
        wanted = max(self._size(dim), min(12 * dim + 24, 192))
        return gaussian.BLOCK * math.ceil(wanted / gaussian.BLOCK)

    def _live_size(self, state: State) -> Array:
        return state.memory.live

    def _remember(self, state: State) -> Memory:
        return turns.begin_run(state, self._policy)

    def _propose(self, state: State) -> Batch:
        memory: Memory = state.memory
        proposers = [
            partial(descent.propose_slope, state, memory.descent),
            partial(descent.propose_line, state, memory.descent),
            partial(coordinates.propose_probes, state, memory.coordinates),
            partial(coordinates.propose_merge, state, memory.coordinates),
            partial(gaussian.propose, state, memory.gaussian),
            partial(evolution.propose, state, memory.evolution),
        ]
        size = self._batch_size(state.dim)
        rows, count = lax.switch(_step(memory), [partial(propose, size) for propose in proposers])
        return Batch(rows, count, None)

    def _select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        plan, nfev = state.memory.schedule, state.nfev + batch.count
        left = plan.allowance - (nfev - plan.began)
        population, memory = _learn(state, batch, score, left)
        population = jax.tree.map(lambda rows, row: rows.at[0].set(row), population, state.best)
        state = state._replace(nfev=nfev, memory=memory)

        def begin_next(memory: Memory) -> Memory:
            return turns.begin_next(state._replace(memory=memory), self._policy, len(batch.rows))

        return population, update_if(turns.is_over(state, left), begin_next, memory)

    def _info(self, state: State) -> dict[str, Array]:
        plan = state.memory.schedule
        started = plan.allowance > 0
        spent = plan.spent.at[plan.branch].add(started * (state.nfev - plan.began))
        shares = {f"{branch.name.lower()}_evaluations": spent[branch] for branch in Branch}
        return {**shares, "turns": plan.turns.sum(dtype=jnp.int32)}


class _UnderNoise(ARQ2Plus):
    """Differences and single probes drown in noise, where large generations average it out."""

    _policy: ClassVar[Policy] = Policy(shares=(0, 0, 1, 0, 0), wide_turn=1.0)


def _step(memory: Memory) -> Array:
    return lax.select_n(
        memory.schedule.branch,
        jnp.where(memory.descent.on_line, jnp.int32(Step.LINE), jnp.int32(Step.SLOPE)),
        jnp.where(memory.coordinates.merging, jnp.int32(Step.MERGE), jnp.int32(Step.PROBES)),
        jnp.int32(Step.SAMPLES),
        jnp.int32(Step.SAMPLES),
        jnp.int32(Step.TRIALS),
    )


def _learn(state: State, batch: Batch, score: Score, left: Array) -> tuple[Population, Memory]:
    """Hand the scores to the branch that asked, which has `left` evaluations of its turn."""
    memory: Memory = state.memory
    step, rows, told = _step(memory), batch.rows, Population(batch.rows, score)
    size = len(state.population.points)

    def sample(own: tuple[Population, gaussian.Gaussian]) -> tuple[Population, gaussian.Gaussian]:
        shown = _with_members(own[0], told, batch.real)
        return shown, gaussian.select(state, own[1], score, left)

    def evolve(
        own: tuple[Population, evolution.Evolution],
    ) -> tuple[Population, evolution.Evolution]:
        progress = jnp.minimum(1 - left.astype(state.dtype) / memory.schedule.allowance, 1)
        survivors, evolved = evolution.select(
            state._replace(population=own[0]), own[1], told, batch.real, progress
        )
        return _with_members(own[0], survivors, jnp.ones(size, bool)), evolved

    path, search = memory.descent, memory.coordinates
    path = update_if(
        step == Step.SLOPE,
        lambda own: descent.select_slope(state, own, score, memory.typical),
        path,
    )
    path = update_if(
        step == Step.LINE,
        lambda own: descent.select_line(state, own, rows, score, memory.schedule.record),
        path,
    )
    search = update_if(
        step == Step.PROBES, lambda own: coordinates.select_probes(state, own, rows, score), search
    )
    search = update_if(
        step == Step.MERGE, lambda own: coordinates.select_merge(state, own, rows, score), search
    )
    population, sampled = update_if(
        step == Step.SAMPLES, sample, (state.population, memory.gaussian)
    )
    population, evolved = update_if(step == Step.TRIALS, evolve, (population, memory.evolution))
    live = jnp.where(step >= Step.SAMPLES, jnp.minimum(batch.count + 1, size), memory.live)
    return population, memory._replace(
        descent=path, coordinates=search, gaussian=sampled, evolution=evolved, live=live
    )


def _with_members(population: Population, members: Population, taken: Array) -> Population:
    """Put the members that are `taken` behind the first row, as far as there is room."""
    room = len(population.points) - 1
    present = jax.tree.map(lambda rows: rows[1:], population)
    joined = present.replaced(taken[:room], jax.tree.map(lambda rows: rows[:room], members))
    return jax.tree.map(lambda rows, new: rows.at[1:].set(new), population, joined)
