"""One iteration of ARQ2+: a batch of the search whose turn it is, or the handover between two."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, Migration, State
from arq2_jax.methods.plus import (
    coordinates,
    descent,
    evolution,
    gaussian,
    migration,
    mirrored,
    quadratic,
    schedule,
    surrogate,
)
from arq2_jax.methods.plus.common import resized
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Told, Turn
from arq2_jax.methods.plus.tuning import (
    BLOCK,
    EVOLUTION_LIMIT,
    FULL_LIMIT,
    MODEL_LIMIT,
    NARROW_BLOCK,
    NARROW_BLOCK_LIMIT,
    UNDER_NOISE,
    Tuning,
)
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, indices, rank

HANDOVER = 0  # The phase between two turns. It evaluates one fresh point.


class Memory(NamedTuple):
    phase: Array
    schedule: schedule.Schedule
    searches: dict[str, Any]
    region: Box | None  # this turn's, in an open box
    typical: Score  # the median of the initial population
    live: Array  # the rows of the population that belong to the latest generation, and the best


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ2Plus(Method):
    """Fitted models, descents, coordinate search, CMA-ES and differential evolution, by turns.

    Which of them run, and for how long, follows from the dimension D, the budget, the kinds of
    variable and the values seen. The population holds the best point, then the latest generation.

    Args:
        population_size: The rows of `Result.population`, and the most rows in any batch. It fixes
            a shape. None is 5·D + 15 up to 100, with batches of 12·D + 24 rows up to 192.

    >>> ARQ2Plus().name
    'arq2+'
    """

    name: ClassVar[str] = "arq2+"
    _hops_with_gradients: ClassVar[bool] = True
    _migrations: ClassVar[tuple[Migration, ...]] = migration.CHAIN
    _tuning: ClassVar[Tuning] = Tuning()
    _dormant: ClassVar[tuple[str, ...]] = ()  # In a copy, the searches that are not compiled.

    population_size: int | None = setting(
        None, 5, static=True, whole=True, why="the best point, a target and three donors"
    )

    def extra_searches(self, dim: int) -> Sequence[Search]:
        """A subclass returns its own searches here. They take turns with ours."""
        return ()

    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        """In the order of their first turns."""
        serves = [
            (quadratic.SEARCH, dim <= MODEL_LIMIT and not discrete),
            (surrogate.SEARCH, dim <= MODEL_LIMIT and discrete),
            (mirrored.SEARCH, dim > FULL_LIMIT),
            (descent.SEARCH, True),
            (coordinates.SEARCH, True),
            (gaussian.WIDE, dim <= EVOLUTION_LIMIT),
            (evolution.SEARCH, dim <= EVOLUTION_LIMIT),
            (gaussian.LOCAL, dim <= EVOLUTION_LIMIT),
        ]
        extra = self.extra_searches(dim)
        taken = {search.name for search, _ in serves}
        for search in extra:
            if search.name in taken:
                raise ValueError(f"there is a search named {search.name!r} already")
            taken.add(search.name)
        return [*extra, *(search for search, wanted in serves if wanted)]

    def _under_noise(self) -> Method:
        if type(self).extra_searches is not ARQ2Plus.extra_searches:
            raise ValueError("noisy=True would leave out your searches; use method='arq2+'")
        return _UnderNoise(population_size=self.population_size)

    def size(self, dim: int) -> int:
        return self.population_size or min(5 * dim + 15, 100)

    def _batch_size(self, dim: int) -> int:
        if self.population_size or dim > EVOLUTION_LIMIT:
            return self._size(dim)
        return min(48 * -(-(12 * dim + 24) // 48), 192)

    def _block_rows(self, dim: int) -> int:
        """Most batches are slopes, lines or small generations, far shorter than the longest."""
        return NARROW_BLOCK if dim <= NARROW_BLOCK_LIMIT else BLOCK

    def _first_count(self, state: State) -> Array:
        wanted = jnp.maximum(self._tuning.start_share * state.budget, self._tuning.start_least)
        if state.box.centre is not None:
            wanted = jnp.minimum(wanted, self._tuning.start_most_if_open)
        return jnp.minimum(wanted, len(state.population.points)).astype(jnp.int32)

    def _least_budget(self, dim: int) -> int:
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

    def _phases(self, dim: int, *, discrete: bool) -> list[int]:
        kinds = enumerate(_kinds(self._searches(dim, discrete=discrete)), 1)
        return [HANDOVER, *(at for at, (search, _) in kinds if search.name not in self._dormant)]

    def _for_budget(self, budget: int, dim: int) -> Method:
        every = (*self._searches(dim, discrete=False), *self._searches(dim, discrete=True))
        suited = {each.name for each in every if each.suits(self._tuning, budget, dim)}
        return copy.copy(self)._with_dormant(sorted({each.name for each in every} - suited))

    def _takes_all_phases(self, budget: int, dim: int) -> bool:
        """Above the budgets at which one search may keep the turn to the end."""
        return budget >= self._tuning.evolution_least_budget * dim and dim <= FULL_LIMIT

    def _with_dormant(self, names: Iterable[str]) -> Self:
        object.__setattr__(self, "_dormant", tuple(names))
        return self

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = super()._flatten()
        return traced, (*static, self._dormant)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], traced: Iterable[Any]) -> Self:
        return super()._unflatten(static[:-1], traced)._with_dormant(static[-1])

    def _phase(self, state: State) -> Array:
        """A stored run that is in a dormant search hands over."""
        phase = state.memory.phase
        for at, (search, _) in enumerate(_kinds(self._searches_of(state)), 1):
            if search.name in self._dormant:
                phase = jnp.where(phase == at, HANDOVER, phase)
        return phase

    def _propose_in(self, phase: int, state: State) -> Batch:
        turn = self._turn(state)
        if phase == HANDOVER:
            return Batch(_fresh_point(turn, state.memory), jnp.int32(1), None)
        search, kind = _kinds(self._searches_of(state))[phase - 1]
        rows, count = kind.propose(turn, state.memory.searches[search.name])
        return Batch(rows, jnp.asarray(count, jnp.int32), None)

    def _select_in(
        self, phase: int, state: State, batch: Batch, score: Score
    ) -> tuple[Population, Memory]:
        told = Told(batch.rows, score, batch.real, batch.plan)
        population, memory = (
            self._hand_over(state, told) if phase == HANDOVER else self._learn(phase, state, told)
        )
        return jax.tree.map(lambda rows, row: rows.at[0].set(row), population, state.best), memory

    def propose(self, state: State) -> Batch:
        def padded(phase: int) -> Batch:
            batch = self._propose_in(phase, state)
            return batch._replace(rows=state.box.pad(batch.rows, self._batch_size(state.dim)))

        phases = self._phases(state.dim, discrete=state.box.is_discrete)
        place = count_true(jnp.array(phases) < self._phase(state))
        return lax.switch(place, [partial(padded, phase) for phase in phases])

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        def select(phase: int, kept: tuple[Population, Memory]) -> tuple[Population, Memory]:
            now = state._replace(population=kept[0], memory=kept[1])
            own = slice(len(jax.eval_shape(partial(self._propose_in, phase), now).rows))
            return self._select_in(
                phase, now, batch._replace(rows=batch.rows[own]), score.take(own)
            )

        kept, present = (state.population, state.memory), self._phase(state)
        for phase in self._phases(state.dim, discrete=state.box.is_discrete):
            kept = update_if(present == phase, partial(select, phase), kept)
        return kept

    def _searches_of(self, state: State) -> list[Search]:
        return [
            _declining(search) if search.name in self._dormant else search
            for search in self._searches(state.dim, discrete=state.box.is_discrete)
        ]

    def _turn(self, state: State, told: Array | int = 0) -> Turn:
        """The run as a search sees it, after `told` more evaluations."""
        memory: Memory = state.memory
        plan, nfev = memory.schedule, state.nfev + told
        path = memory.searches.get(descent.SEARCH.name)
        turn = Turn(
            tuning=self._tuning,
            rows=self._batch_size(state.dim),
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
        return turn._replace(rough=path.rough, settled=descent.is_settled(turn, path))

    def _learn(self, phase: int, state: State, told: Told) -> tuple[Population, Memory]:
        memory: Memory = state.memory
        searches, turn = self._searches_of(state), self._turn(state, count_true(told.real))
        search, kind = _kinds(searches)[phase - 1]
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
        return _with_members(state.population, members, count), memory._replace(live=live)

    def _may_go_on_in_widths(self, state: State) -> Array | bool:
        """Whether the last turn paused the mirrored search, which measures in widths."""
        names, own = [search.name for search in self._searches_of(state)], mirrored.SEARCH.name
        if own not in names:
            return False
        went_last = state.memory.schedule.search == names.index(own)
        return went_last & ~state.memory.searches[own].finished

    def _hand_over(self, state: State, told: Told) -> tuple[Population, Memory]:
        memory: Memory = state.memory
        if memory.region is not None:
            keeps = self._may_go_on_in_widths(state)
            memory = memory._replace(region=schedule.recentred(state, memory.region, keeps))
        searches, turn = self._searches_of(state), self._turn(state._replace(memory=memory))
        fresh = told.rows.take(jnp.int32(0))
        plan, begun = schedule.hand_over(
            turn, memory.schedule, searches, memory.searches, fresh, state.nfev
        )
        phases = [_next_phase(searches, search, turn, begun[search.name]) for search in searches]
        phase = jnp.stack(phases)[plan.search]
        return state.population, memory._replace(phase=phase, schedule=plan, searches=begun)


class _UnderNoise(ARQ2Plus):
    """Differences and single probes drown in noise, where large generations average it out."""

    _tuning: ClassVar[Tuning] = UNDER_NOISE

    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        return [gaussian.WIDE if dim <= EVOLUTION_LIMIT else mirrored.SEARCH]


def _declining(search: Search) -> Search:
    return search._replace(claim=lambda *_: Claim(0, 0), begin=lambda turn, own, *_: own)


def _kinds(searches: list[Search]) -> list[tuple[Search, Kind]]:
    """The phases after the handover."""
    distinct = {search.name: search for search in searches}.values()
    return [(search, kind) for search in distinct for kind in search.kinds]


def _next_phase(searches: list[Search], search: Search, turn: Turn, own: Any) -> Array:
    first = 1 + [owner.name for owner, _ in _kinds(searches)].index(search.name)
    return first + jnp.asarray(search.next_kind(turn, own), jnp.int32)


def _fresh_point(turn: Turn, memory: Memory) -> Array:
    """A random point; but to open a short run, a mean of the first ones that favours the better."""
    places = rank(turn.population.score).rank
    weights = jnp.maximum(memory.live - places, 0).astype(turn.dtype)
    mean = product(weights / weights.sum(), turn.population.points)
    opening = (memory.schedule.total_turns == 0) & (memory.live > 1)
    opening &= turn.budget <= turn.tuning.start_mean_below * float(turn.dim)
    return jnp.where(opening, turn.box.clip(mean), turn.box.uniform(turn.stream.fork("fresh"), 1))


def _with_members(population: Population, members: Population, count: Array) -> Population:
    """Put the first `count` members behind the first row, as far as there is room."""
    room = min(len(population.points) - 1, len(members.points))
    present = jax.tree.map(lambda rows: rows[1 : room + 1], population)
    joined = present.replaced(indices(room) < count, resized(members, room))
    return jax.tree.map(lambda rows, new: rows.at[1 : room + 1].set(new), population, joined)
