"""The ARQ2 paper's version of EA4Eig."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.arq2.ide import superior_share
from arq2_jax.methods.base import Batch, State
from arq2_jax.methods.rivals import evolution_strategy
from arq2_jax.methods.rivals.common import draw_elite, either, round_share
from arq2_jax.methods.rivals.shrinking import Shrinking, rank_living, round_half_up
from arq2_jax.methods.settings import setting
from arq2_jax.operators.adaptation import Controls, fresh_pairs, staged_pull
from arq2_jax.operators.archive import Archive
from arq2_jax.operators.history import History, apply_stage_rules
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import Ranking, count_true, indices, rank
from arq2_jax.operators.strategies import choose
from arq2_jax.operators.variation import Recipe, make_trials

BRANCHES = COBIDE, IDE, STRATEGY, JSO = range(4)
BASE_CREDIT = 2


class Slots(NamedTuple):
    """The pairs (F_i, CR_i), which stay in their slots when the population is sorted.

    No point is moved for that: a sort only changes which member sits in which slot.
    """

    pairs: Controls
    seating: Ranking  # `rank[i]` is member i's slot
    sort_due: Array


class Phase(NamedTuple):
    """IDE's own clock."""

    turns: Array  # g
    switch: Array  # g_t
    streak: Array  # s


class Memory(NamedTuple):
    size: Array
    credit: Array  # n_1..n_4
    slots: Slots
    phase: Phase
    strategy: evolution_strategy.Strategy
    archive: Archive
    history: History


class Plan(NamedTuple):
    branch: Array
    ranking: Ranking
    seating: Ranking
    recipe: Recipe  # unused by the evolution strategy


@dataclasses.dataclass(frozen=True, kw_only=True)
class EA4Eig(Shrinking):
    """The ARQ2 paper's version of EA4Eig: a roulette over CoBiDE, IDE, an ES and jSO.

    Unlike the original (Bujok and Kolenovský, IEEE CEC 2022) it has no eigen crossover, and its
    evolution strategy learns no covariance. Settings marked * fix a shape.

    Args:
        population_size: N0*, at least 5.
        final_size: Nmin*, the size at the end of the budget, unless N0 is smaller.
        reset_threshold: Credits are reset when a branch's probability falls below it.
        history_size: H*, the pairs of means of F and CR in the jSO branch.
        archive_rate: The archive's capacity* over N0.
    """

    name: ClassVar[str] = "ea4eig"

    population_size: int = setting(100, 5, static=True, why="IDE draws four other members")
    final_size: int = setting(10, 5, static=True, why="IDE draws four other members")
    reset_threshold: float = setting(0.05, 0, 0.25)
    history_size: int = setting(5, 1, static=True)
    archive_rate: float = setting(2.6, 0, static=True)

    @property
    def _archive_capacity(self) -> int:
        return round_share(self.archive_rate, self.population_size)

    def _horizon(self, state: State) -> Array:
        """G = round(T/N0), and at least 1."""
        whole, rest = jnp.divmod(state.budget, self.population_size)
        return jnp.maximum(whole + (2 * rest >= self.population_size), 1)

    def _remember(self, state: State) -> Memory:
        size, zero = self.population_size, jnp.int32(0)
        pairs = fresh_pairs(state.source.fork("pairs"), size, state.dtype)
        return Memory(
            size=jnp.int32(size),
            credit=jnp.full(len(BRANCHES), BASE_CREDIT, state.dtype),
            slots=Slots(pairs, Ranking(indices(size), indices(size)), jnp.array(False)),
            phase=Phase(zero, self._horizon(state) // 2, zero),
            strategy=evolution_strategy.start(state),
            archive=Archive.empty(self._archive_capacity, state.population.points),
            history=History.filled(self.history_size, 0.3, 0.8, state.dtype).with_last(0.9),
        )

    def _propose(self, state: State) -> Batch:
        memory, points = state.memory, state.population.points
        branch = choose(state.stream.fork("roulette"), list(memory.credit))
        ranking = rank_living(state.population, memory.size)
        sorts = memory.slots.sort_due | (branch == IDE) | (branch == STRATEGY)
        seating = either(sorts, ranking, memory.slots.seating)
        pairs = Controls(*(pick(column, seating.rank) for column in memory.slots.pairs))
        recipe = lax.cond(
            branch == JSO,
            lambda: self._plan_jso(state, ranking),
            lambda: self._plan_cobide_or_ide(state, ranking, pairs, branch == IDE),
        )
        rows = lax.cond(
            branch == STRATEGY,
            lambda: evolution_strategy.sample(state, memory.strategy, _mean(state, ranking)),
            lambda: state.box.reflect(make_trials(state.stream, recipe, points, memory.archive)),
        )
        return Batch(rows, memory.size, Plan(branch, ranking, seating, recipe))

    def _plan_cobide_or_ide(
        self, state: State, ranking: Ranking, pairs: Controls, ide: Array
    ) -> Recipe:
        """v = base + F_i(x_r1 − x_o) + F_i(x_r2 − x_r3). CoBiDE is that with base = r1 = o."""
        stream, rows, size = state.stream.fork("ide"), self.population_size, state.memory.size
        horizon = self._horizon(state)
        turn = jnp.minimum(state.memory.phase.turns + 1, horizon)
        share = superior_share(turn.astype(state.dtype) / horizon)
        late = turn > state.memory.phase.switch

        member = indices(rows)
        origin, guide, plus, minus = stream.fork("others").distinct(size, 4, member)
        elite = draw_elite(stream, ranking, jnp.clip(round_half_up(share * size), 2, size), rows)
        guided = stream.fork("guided").coin(jnp.where(late, 0.5, 0.9 * share), rows)
        return Recipe(
            target=member,
            base=jnp.where(ide & late & stream.fork("base").coin(0.5, rows), member, origin),
            towards=jnp.where(ide, jnp.where(guided, elite, guide), origin),
            away=origin,
            plus=plus,
            minus=minus,
            pull=pairs.scale,
            scale=pairs.scale,
            crossover=pairs.crossover,
        )

    def _plan_jso(self, state: State, ranking: Ranking) -> Recipe:
        stream, rows, memory = state.stream.fork("jso"), self.population_size, state.memory
        drawn = memory.history.draw(stream.fork("controls"), rows, crossover_spread=0.1**0.5)
        scale, crossover = apply_stage_rules(drawn, state.progress)
        elite_count = jnp.ceil((0.25 - 0.125 * state.progress) * memory.size).astype(jnp.int32)
        member = indices(rows)
        anyone = stream.fork("anyone").integers(memory.size + memory.archive.size, rows)
        return Recipe(
            target=member,
            base=member,
            towards=draw_elite(stream, ranking, jnp.maximum(2, elite_count), rows),
            away=member,
            plus=stream.fork("other").distinct(memory.size, 1, member)[0],
            minus=jnp.where(anyone < memory.size, anyone, anyone - memory.size + rows),
            pull=staged_pull(scale, state.progress),
            scale=scale,
            crossover=crossover,
        )

    def _select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        memory, branch = state.memory, batch.plan.branch
        judges = (self._judge_cobide, self._judge_ide, self._judge_strategy, self._judge_jso)
        accepted = batch.real & ~better(state.population.score, score)
        population, memory, successes = lax.switch(
            branch, judges, state, batch, Population(batch.rows, score), accepted
        )
        population, size = self._shrink(state, batch, population)

        starved = memory.credit.min() < self.reset_threshold * sum(memory.credit)
        earned = jnp.where(indices(len(BRANCHES)) == branch, successes, 0)
        sort_due = (branch == IDE) | (size < memory.size)
        return population, memory._replace(
            size=size,
            credit=jnp.where(starved, BASE_CREDIT, memory.credit) + earned,
            slots=Slots(memory.slots.pairs, batch.plan.seating, sort_due),
        )

    def _judge_cobide(
        self, state: State, batch: Batch, trials: Population, accepted: Array
    ) -> tuple[Population, Memory, Array]:
        slots = state.memory.slots
        fresh = fresh_pairs(state.stream.fork("pairs"), self.population_size, state.dtype)
        pairs = either(pick(accepted, batch.plan.seating.order), slots.pairs, fresh)
        memory = state.memory._replace(slots=slots._replace(pairs=pairs))
        return state.population.replaced(accepted, trials), memory, count_true(accepted)

    def _judge_ide(
        self, state: State, batch: Batch, trials: Population, accepted: Array
    ) -> tuple[Population, Memory, Array]:
        (turns, switch, streak), horizon = state.memory.phase, self._horizon(state)
        successes = count_true(accepted)
        turns = jnp.minimum(turns + 1, horizon)
        early = turns < switch
        streak = jnp.where(early, jnp.where(successes > 0, 0, streak + 1), streak)
        switch = jnp.where(early & (10 * streak >= horizon), turns, switch)
        memory = state.memory._replace(phase=Phase(turns, switch, streak))
        return state.population.replaced(accepted, trials), memory, successes

    def _judge_strategy(
        self, state: State, batch: Batch, trials: Population, accepted: Array
    ) -> tuple[Population, Memory, Array]:
        """Only the best sample may enter, in place of the worst member."""
        memory, ranking = state.memory, batch.plan.ranking
        leader = trials.take(best_index(trials.score))
        replaced = (ranking.rank == memory.size - 1) & better(leader.score, state.population.score)
        strategy = evolution_strategy.adapt(
            state,
            memory.strategy,
            memory.size,
            _mean(state, ranking),
            trials.points,
            rank(trials.score),
        )
        population = state.population.replaced(replaced, leader)
        return population, memory._replace(strategy=strategy), count_true(replaced)

    def _judge_jso(
        self, state: State, batch: Batch, trials: Population, accepted: Array
    ) -> tuple[Population, Memory, Array]:
        memory, members, recipe = state.memory, state.population, batch.plan.recipe
        improved = better(trials.score, members.score)
        gains = jnp.where(improved, gain(trials.score, members.score), 0)
        stream = state.stream.fork("intake")
        intake = memory.archive.plan_intake(stream, improved, self._archive_capacity)
        memory = memory._replace(
            archive=memory.archive.admit(intake, members.points),
            history=memory.history.learn(Controls(recipe.scale, recipe.crossover), gains, 0.5),
        )
        return members.replaced(accepted, trials), memory, count_true(improved)


def _mean(state: State, ranking: Ranking) -> Array:
    memory, points = state.memory, state.population.points
    return evolution_strategy.weighted_mean(memory.strategy, memory.size, ranking, points)
