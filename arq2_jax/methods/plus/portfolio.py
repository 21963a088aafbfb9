"""One iteration of ARQ2+: a batch of the search whose turn it is, or the handover between two."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import Batch, Method, Migration, State
from arq2_jax.methods.plus import (
    descent,
    migration,
    mirrored,
    schedule,
)
from arq2_jax.methods.plus.phases import Phased, with_members
from arq2_jax.methods.plus.search import Account, Claim, Search, Told, Turn, kinds_of
from arq2_jax.methods.plus.tuning import (
    BLOCK,
    EVOLUTION_LIMIT,
    FULL_LIMIT,
    NARROW_BLOCK,
    NARROW_BLOCK_LIMIT,
)
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, rank
from arq2_jax.operators.terms import Evaluation

HANDOVER = 0  # The phase between two turns. Phase k + 1 is entry k of `kinds_of`.


class Memory(NamedTuple):
    phase: Array
    schedule: schedule.Schedule
    searches: dict[str, Any]
    region: Box | None  # the box of this turn, if the search box is open
    typical: Score  # the median of the initial population
    live: Array  # the population's rows in use: the best point, then the latest generation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Portfolio(Phased):
    """A method made of searches that take turns. `ARQ2Plus` says which searches those are."""

    state_migrations: ClassVar[tuple[Migration, ...]] = migration.CHAIN

    population_size: int | None = setting(
        None, 5, static=True, whole=True, why="the best point, a target and three donors"
    )

    @abc.abstractmethod
    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        """The searches for such a problem, in the order of their first turns."""

    def size(self, dim: int) -> int:
        return self.population_size or min(5 * dim + 15, 100)

    def batch_rows(self, dim: int) -> int:
        if self.population_size or dim > EVOLUTION_LIMIT:
            return self.size(dim)
        return min(48 * -(-(12 * dim + 24) // 48), 192)

    def block_rows(self, dim: int) -> int:
        """Small, since most batches are gradients, line searches or small generations."""
        return NARROW_BLOCK if dim <= NARROW_BLOCK_LIMIT else BLOCK

    def first_count(self, state: State) -> Array:
        wanted = jnp.maximum(self._tuning.start_share * state.budget, self._tuning.start_least)
        if state.box.centre is not None:
            wanted = jnp.minimum(wanted, self._tuning.start_most_if_open)
        return jnp.minimum(wanted, len(state.population.points)).astype(jnp.int32)

    def least_budget(self, dim: int) -> int:
        return int(self._tuning.start_least) + 2

    def live_size(self, state: State) -> Array:
        return state.memory.live

    def remember(self, state: State) -> Memory:
        searches, scores = self._searches_of(state), state.population.score
        live = jnp.clip(state.nfev, 1, len(scores.value))
        memory = Memory(
            phase=jnp.int32(HANDOVER),
            schedule=schedule.before_any_turn(state, len(searches)),
            searches={},
            region=None if state.box.centre is None else state.box,
            typical=scores.take(rank(scores).order[live // 2]),
            live=live,
        )
        turn = self._turn(state._replace(memory=memory))
        return memory._replace(searches={search.name: search.blank(turn) for search in searches})

    def info(self, state: State) -> dict[str, Array]:
        plan = state.memory.schedule
        spent = schedule.evaluations(plan, self._searches_of(state), state.nfev)
        counts = {f"{account.name.lower()}_evaluations": spent[account] for account in Account}
        return {**counts, "turns": plan.total_turns}

    def phase_numbers(self, dim: int, *, discrete: bool) -> list[int]:
        kinds = enumerate(kinds_of(self._searches(dim, discrete=discrete)), 1)
        return [
            HANDOVER,
            *(at for at, (search, _) in kinds if search.name not in self._variant.dormant),
        ]

    def for_budget(self, budget: int, dim: int) -> Method:
        every = (*self._searches(dim, discrete=False), *self._searches(dim, discrete=True))
        suited = {each.name for each in every if each.suits(self._tuning, budget, dim)}
        return self._with_variant(dormant=tuple(sorted({each.name for each in every} - suited)))

    def takes_all_phases(self, budget: int, dim: int) -> bool:
        """True once the budget is too large for a single search to use all of it."""
        return budget >= self._tuning.evolution_least_budget * dim and dim <= FULL_LIMIT

    def next_phase(self, state: State) -> Array:
        """The stored phase, or the handover if a checkpoint was saved in a search now dormant."""
        phase = state.memory.phase
        for at, (search, _) in enumerate(kinds_of(self._searches_of(state)), 1):
            if search.name in self._variant.dormant:
                phase = jnp.where(phase == at, HANDOVER, phase)
        return phase

    def propose_in(self, phase: int, state: State) -> Batch:
        turn = self._turn(state)
        if phase == HANDOVER:
            return Batch(_fresh_point(turn, state.memory), jnp.int32(1), None)
        search, kind = kinds_of(self._searches_of(state))[phase - 1]
        rows, count = kind.propose(turn, state.memory.searches[search.name])
        return Batch(rows, jnp.asarray(count, jnp.int32), None)

    def _select_in(
        self, phase: int, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Memory]:
        told = Told(batch.rows, evaluation.score, batch.real, evaluation)
        population, memory = (
            self._hand_over(state, told) if phase == HANDOVER else self._learn(phase, state, told)
        )
        return jax.tree.map(lambda rows, row: rows.at[0].set(row), population, state.best), memory

    def _searches_of(self, state: State) -> list[Search]:
        return [
            _declining(search) if search.name in self._variant.dormant else search
            for search in self._searches(state.dim, discrete=state.box.is_discrete)
        ]

    def _turn(self, state: State, told: Array | int = 0) -> Turn:
        """The run as a search sees it, after `told` more evaluations."""
        memory: Memory = state.memory
        plan, nfev = memory.schedule, state.nfev + told
        path = memory.searches.get(descent.SEARCH.name)
        turn = Turn(
            tuning=self._tuning,
            rows=self.batch_rows(state.dim),
            box=state.box if memory.region is None else memory.region,
            source=state.source,
            stream=state.stream,
            population=state.population,
            best=state.best,
            record=plan.record,
            typical=memory.typical,
            budget=state.budget,
            remaining=state.budget - nfev,
            allowance=plan.allowance,
            left=plan.allowance - (nfev - plan.began),
            spent=plan.evaluations,
        )
        if path is None:
            return turn
        settled = descent.is_settled(turn, path)
        return turn._replace(rough=path.rough, settled=settled, smooth=settled | path.smooth)

    def _learn(self, phase: int, state: State, told: Told) -> tuple[Population, Memory]:
        memory: Memory = state.memory
        searches, turn = self._searches_of(state), self._turn(state, count_true(told.real))
        search, kind = kinds_of(searches)[phase - 1]
        own = kind.learn(turn, memory.searches[search.name], told)
        following = _next_phase(searches, search, turn, own)
        memory = memory._replace(
            phase=jnp.where(search.is_over(turn, own), HANDOVER, following),
            searches=memory.searches | {search.name: own},
        )
        if search.members is None:
            return state.population, memory
        members, count = search.members(own, told)
        live = jnp.minimum(count + 1, len(state.population.points))
        return with_members(state.population, members, count), memory._replace(live=live)

    def _must_keep_width(self, state: State) -> Array | bool:
        """Whether the last turn paused the mirrored search, whose state is in box widths."""
        names, own = [search.name for search in self._searches_of(state)], mirrored.SEARCH.name
        if own not in names:
            return False
        went_last = state.memory.schedule.search == names.index(own)
        return went_last & ~state.memory.searches[own].finished

    def _hand_over(self, state: State, told: Told) -> tuple[Population, Memory]:
        memory: Memory = state.memory
        if memory.region is not None:
            keeps = self._must_keep_width(state)
            memory = memory._replace(region=schedule.recentred(state, memory.region, keeps))
        searches, turn = self._searches_of(state), self._turn(state._replace(memory=memory))
        fresh = told.rows.take(jnp.int32(0))
        plan, begun = schedule.hand_over(
            turn, memory.schedule, searches, memory.searches, fresh, state.nfev
        )
        phases = [_next_phase(searches, search, turn, begun[search.name]) for search in searches]
        phase = jnp.stack(phases)[plan.search]
        return state.population, memory._replace(phase=phase, schedule=plan, searches=begun)


def _declining(search: Search) -> Search:
    return search._replace(claim=lambda *_: Claim(0, 0), begin=lambda turn, own, *_: own)


def _next_phase(searches: list[Search], search: Search, turn: Turn, own: Any) -> Array:
    first = 1 + [owner.name for owner, _ in kinds_of(searches)].index(search.name)
    return first + jnp.asarray(search.next_kind(turn, own), jnp.int32)


def _fresh_point(turn: Turn, memory: Memory) -> Array:
    """A random point. Before a short run's first turn, the population's rank-weighted mean."""
    places = rank(turn.population.score).rank
    weights = jnp.maximum(memory.live - places, 0).astype(turn.dtype)
    mean = product(weights / weights.sum(), turn.population.points)
    opening = (memory.schedule.total_turns == 0) & (memory.live > 1)
    opening &= turn.budget <= turn.tuning.start_mean_below * float(turn.dim)
    return jnp.where(opening, turn.box.clip(mean), turn.box.uniform(turn.stream.fork("fresh"), 1))
