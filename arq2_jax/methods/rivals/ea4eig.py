"""The ARQ2 paper's version of EA4Eig."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.arq2.ide import superior_share
from arq2_jax.methods.base import Batch, State
from arq2_jax.methods.rivals import evolution_strategy
from arq2_jax.methods.rivals.common import draw_elite, round_share
from arq2_jax.methods.rivals.evolution_strategy import Strategy
from arq2_jax.methods.rivals.shrinking import Shrinking, first_rows, rank_living, round_half_up
from arq2_jax.methods.settings import setting
from arq2_jax.operators.adaptation import Controls, fresh_pairs, staged_pull
from arq2_jax.operators.archive import Archive
from arq2_jax.operators.control import chosen, update_if
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import Ranking, count_true, indices, rank
from arq2_jax.operators.strategies import choose
from arq2_jax.operators.success_memory import SuccessMemory, apply_stage_rules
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
    strategy: Strategy
    archive: Archive
    history: SuccessMemory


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

    def remember(self, state: State) -> Memory:
        size, zero = self.population_size, jnp.int32(0)
        pairs = fresh_pairs(state.source.fork("pairs"), size, state.dtype)
        return Memory(
            size=jnp.int32(size),
            credit=jnp.full(len(BRANCHES), BASE_CREDIT, state.dtype),
            slots=Slots(pairs, Ranking(indices(size), indices(size)), jnp.array(False)),
            phase=Phase(zero, self._horizon(state) // 2, zero),
            strategy=evolution_strategy.start(state),
            archive=Archive.empty(self._archive_capacity, state.population.points),
            history=SuccessMemory.filled(self.history_size, 0.3, 0.8, state.dtype).with_last(0.9),
        )

    def propose(self, state: State) -> Batch:
        memory, points = state.memory, state.population.points
        branch = choose(state.stream.fork("roulette"), list(memory.credit))
        ranking = rank_living(state.population, memory.size)
        sorts = memory.slots.sort_due | (branch == IDE) | (branch == STRATEGY)
        seating = chosen(sorts, ranking, memory.slots.seating)
        pairs = Controls(*(pick(column, seating.rank) for column in memory.slots.pairs))
        recipe = lax.cond(
            branch == JSO,
            lambda: self._plan_jso(state, ranking),
            lambda: self._plan_cobide_or_ide(state, ranking, pairs, branch == IDE),
        )

        def evolve(length: int) -> Array:
            trials = make_trials(state.stream, first_rows(recipe, length), points, memory.archive)
            return state.box.pad(state.box.reflect(trials), self.population_size)

        rows = lax.cond(
            branch == STRATEGY,
            lambda: evolution_strategy.sample(state, memory.strategy, _mean(state, ranking)),
            lambda: self._at_fitting_length(state, evolve),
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

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        memory, members, plan = state.memory, state.population, batch.plan
        branch, trials = plan.branch, Population(batch.rows, score)
        accepted = batch.real & ~better(members.score, score) & (branch != STRATEGY)
        improved = better(score, members.score)

        # Of the evolution strategy's samples only the best may enter, for the worst member.
        leader = trials.take(best_index(score))
        ousted = (branch == STRATEGY) & (plan.ranking.rank == memory.size - 1)
        ousted &= better(leader.score, members.score)
        successes = count_true(jnp.where(branch == JSO, improved, accepted | ousted))

        def redraw(pairs: Controls) -> Controls:
            fresh = fresh_pairs(state.stream.fork("pairs"), len(accepted), state.dtype)
            return chosen(pick(accepted, plan.seating.order), pairs, fresh)

        def adapt(strategy: Strategy) -> Strategy:
            mean = _mean(state, plan.ranking)
            return evolution_strategy.adapt(
                state, strategy, memory.size, mean, batch.rows, rank(score)
            )

        def learn(kept: tuple[Archive, SuccessMemory]) -> tuple[Archive, SuccessMemory]:
            (archive, history), stream = kept, state.stream.fork("intake")
            intake = archive.plan_intake(stream, improved, self._archive_capacity)
            gains = jnp.where(improved, gain(score, members.score), 0)
            used = Controls(plan.recipe.scale, plan.recipe.crossover)
            return archive.admit(intake, members.points), history.learn(used, gains, 0.5)

        archive, history = update_if(branch == JSO, learn, (memory.archive, memory.history))
        starved = memory.credit.min() < self.reset_threshold * sum(memory.credit)
        earned = jnp.where(indices(len(BRANCHES)) == branch, successes, 0)
        population = members.replaced(accepted, trials).replaced(ousted, leader)
        population, size = self._shrink(state, batch, population)
        sort_due = (branch == IDE) | (size < memory.size)
        return population, Memory(
            size=size,
            credit=jnp.where(starved, BASE_CREDIT, memory.credit) + earned,
            slots=Slots(
                update_if(branch == COBIDE, redraw, memory.slots.pairs), plan.seating, sort_due
            ),
            phase=chosen(branch == IDE, self._next_phase(state, successes > 0), memory.phase),
            strategy=update_if(branch == STRATEGY, adapt, memory.strategy),
            archive=archive,
            history=history,
        )

    def _next_phase(self, state: State, succeeded: Array) -> Phase:
        """IDE turns late halfway, or sooner after G/10 turns in a row without a success."""
        (turns, switch, streak), horizon = state.memory.phase, self._horizon(state)
        turns = jnp.minimum(turns + 1, horizon)
        early = turns < switch
        streak = jnp.where(early, jnp.where(succeeded, 0, streak + 1), streak)
        return Phase(turns, jnp.where(early & (10 * streak >= horizon), turns, switch), streak)


def _mean(state: State, ranking: Ranking) -> Array:
    memory, points = state.memory, state.population.points
    return evolution_strategy.weighted_mean(memory.strategy, memory.size, ranking, points)
