"""The ARQ2 paper's version of TRIDENT-DE.

A generation visits a window of the population, a group of members at a time. Each group takes
two batches, its trials and then its line steps. A restart is a batch of its own.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.rivals.common import draw_elite, resample, round_share
from arq2_jax.methods.settings import floor_share, setting
from arq2_jax.operators.adaptation import Controls
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population, pick, settle_claims
from arq2_jax.operators.ranking import Ranking, count_before, indices, rank
from arq2_jax.operators.variation import Recipe, make_trials

TRIALS, LINE_STEP, RESTART = range(3)
MUTANTS = BEST_1, CURRENT_TO_BEST, CURRENT_TO_PBEST = range(3)
SCALES, CROSSOVERS = (0.1, 1.2), (0.0, 0.95)
TRIALS_EACH, LINE_ROWS_EACH = 4, 3


class Sweep(NamedTuple):
    """Where a generation stands."""

    stage: Array
    generation: Array  # g
    start: Array  # a: the window's first member
    visited: Array  # how many of the window's members are done
    leader: Array  # β: the best member at the start, which is skipped
    record: Score  # f_prev: the best score after the last generation
    stalls: Array  # s


class Memory(NamedTuple):
    sweep: Sweep
    pairs: Controls  # each slot's (F_i, CR_i)
    ranking: Ranking  # of the population as the group's trials saw it
    finalists: Population  # y: the best trial of each member of the group


@dataclasses.dataclass(frozen=True, kw_only=True)
class TridentDE(Method):
    """The ARQ2 paper's version of TRIDENT-DE: four trials and a line step for each member.

    It follows the code of its authors (Charilogis, Tsoulos and Gianni, Future Internet 17(11):488,
    2025), in which new F and CR face no selection, and two of a member's seven evaluations
    repeat a point. Settings marked * fix a shape.

    Args:
        population_size: N*, at least 4.
        window_fraction: The share* of the population that a generation visits.
        group_size: How many members* make their trials together. The authors' code has 1.
        elite_fraction: p*, the share of the population from which pbest is drawn.
        resample_probability: The chance that a member draws a new F, and that of a new CR.
        second_chance: The chance that a failed trial may replace the worst member instead.
        stagnation_limit: The generations without progress before a restart.
        restart_fraction: The share* of the population that a restart retries.
        restart_spread: σ_R, the spread of those trials, in box widths.
    """

    name: ClassVar[str] = "tridentde"

    population_size: int = setting(100, 4, static=True, why="a trial draws three other members")
    window_fraction: float = setting(0.55, 0, 1, static=True, above_low=True)
    group_size: int = setting(11, 1, static=True)
    elite_fraction: float = setting(0.1, 0, 1, static=True, above_low=True)
    resample_probability: float = setting(0.1, 0, 1)
    second_chance: float = setting(0.2, 0, 1)
    stagnation_limit: int = setting(18, 1)
    restart_fraction: float = setting(0.1, 0, 1, static=True)
    restart_spread: float = setting(0.2, 0)

    @property
    def _window(self) -> int:
        return max(1, floor_share(self.window_fraction, self.population_size))

    @property
    def _group(self) -> int:
        return min(self.group_size, self._window)

    @property
    def _restart_count(self) -> int:
        count = round_share(self.restart_fraction, self.population_size)
        return min(max(1, count), self.population_size - 1)

    def size(self, dim: int) -> int:
        return self.population_size

    def usual_count(self, dim: int) -> int:
        return TRIALS_EACH * self._group

    def remember(self, state: State) -> Memory:
        zero, ones = jnp.int32(0), jnp.ones(self.population_size, state.dtype)
        member = indices(self.population_size)
        leader = best_index(state.population.score)
        return Memory(
            sweep=Sweep(jnp.int32(TRIALS), zero + 1, zero, zero, leader, state.best.score, zero),
            pairs=Controls(0.9 * ones, 0.7 * ones),
            ranking=Ranking(member, member),
            finalists=state.population.take(member[: self._group]),
        )

    def _members(self, sweep: Sweep) -> tuple[Array, Array]:
        """The group, and how many members the window has left, the group's included."""
        length = jnp.minimum(self._window, self.population_size - sweep.start)
        offset = sweep.leader - sweep.start
        skips = (offset >= 0) & (offset < length) & (length > 1)  # a batch must not be empty
        turn = sweep.visited + indices(self._group)
        members = sweep.start + turn + (skips & (turn >= offset))
        return jnp.minimum(members, self.population_size - 1), length - skips - sweep.visited

    def propose(self, state: State) -> Batch:
        def padded(rows: Array, count: Array, memory: Memory) -> Batch:
            length = max(self.population_size, TRIALS_EACH * self._group)
            plan = memory.pairs, memory.ranking
            return Batch(state.box.pad(state.box.clip(rows), length), count, plan)

        stages = (self._plan_trials, self._plan_line_step, self._plan_restart)
        branches = [lambda plan=plan: padded(*plan(state)) for plan in stages]
        return lax.switch(state.memory.sweep.stage, branches)

    def _plan_trials(self, state: State) -> tuple[Array, Array, Memory]:
        stream, size, memory = state.stream, self.population_size, state.memory
        members, left = self._members(memory.sweep)
        count = jnp.minimum(left, self._group)
        redrawn = resample(stream, memory.pairs, self.resample_probability, SCALES, CROSSOVERS)
        slot = indices(size)
        in_group = (slot >= members[0]) & (slot <= pick(members, count - 1))
        in_group &= (slot != memory.sweep.leader) | (slot == members[0])
        pairs = chosen(in_group, redrawn, memory.pairs)

        row = indices(TRIALS_EACH * self._group)
        member = pick(members, row // TRIALS_EACH)
        mutant = (2 * memory.sweep.generation - 1 + member + row % TRIALS_EACH) % len(MUTANTS)
        ranking = rank(state.population.score)
        best = jnp.broadcast_to(ranking.order[0], row.shape)
        elite_count = max(1, round_share(self.elite_fraction, size))
        elite = draw_elite(stream, ranking, elite_count, len(row))
        avoided = jnp.where(mutant == CURRENT_TO_PBEST, elite, member)
        plus, minus = stream.fork("others").distinct(size, 2, member, avoided)
        recipe = Recipe(
            target=member,
            base=jnp.where(mutant == BEST_1, best, member),
            towards=jnp.where(mutant == CURRENT_TO_BEST, best, avoided),
            away=member,
            plus=plus,
            minus=minus,
            pull=pick(pairs.scale, member),
            scale=pick(pairs.scale, member),
            crossover=pick(pairs.crossover, member),
        )
        trials = make_trials(stream, recipe, state.population.points)
        return trials, TRIALS_EACH * count, memory._replace(pairs=pairs, ranking=ranking)

    def _plan_line_step(self, state: State) -> tuple[Array, Array, Memory]:
        """For each member: y again, and twice the midpoint between it and y."""
        members, left = self._members(state.memory.sweep)
        finalists = state.memory.finalists.points
        midpoints = 0.5 * pick(state.population.points, members) + 0.5 * finalists
        rows = jnp.stack([finalists, midpoints, midpoints], axis=1).reshape(-1, state.dim)
        return rows, LINE_ROWS_EACH * jnp.minimum(left, self._group), state.memory

    def _plan_restart(self, state: State) -> tuple[Array, Array, Memory]:
        centres = jnp.broadcast_to(state.best.points, (self._restart_count, state.dim))
        rows = state.box.scatter_around(state.stream.fork("restart"), centres, self.restart_spread)
        memory = state.memory._replace(ranking=rank(state.population.score))
        return rows.astype(state.dtype), jnp.int32(self._restart_count), memory

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        pairs, ranking = batch.plan
        state = state._replace(memory=state.memory._replace(pairs=pairs, ranking=ranking))
        stages = (self._judge_trials, self._judge_line_step, self._judge_restart)
        return lax.switch(state.memory.sweep.stage, stages, state, Population(batch.rows, score))

    def _judge_trials(self, state: State, trials: Population) -> tuple[Population, Memory]:
        rows = indices(TRIALS_EACH * self._group).reshape(-1, TRIALS_EACH)
        finalists = trials.take(rows[:, 0] + best_index(trials.take(rows).score))
        sweep = state.memory.sweep._replace(stage=jnp.int32(LINE_STEP))
        return state.population, state.memory._replace(sweep=sweep, finalists=finalists)

    def _judge_line_step(self, state: State, line: Population) -> tuple[Population, Memory]:
        sweep, _, ranking, finalists = state.memory
        members, left = self._members(sweep)
        again = LINE_ROWS_EACH * indices(self._group)
        midpoint_leads = better(line.take(again + 1).score, line.take(again).score)
        confirmed = line.take(again + jnp.where(midpoint_leads, 2, 0))
        finalists = finalists.replaced(better(confirmed.score, finalists.score), confirmed)

        # The k-th failure with a second chance contests the k-th worst member's slot.
        wins = better(finalists.score, state.population.take(members).score)
        lucky = ~wins & state.stream.fork("second chance").coin(self.second_chance, self._group)
        worst = pick(ranking.order, self.population_size - 1 - count_before(lucky))
        population = _contest(state.population, jnp.where(lucky, worst, members), finalists)

        done = left <= self._group
        record = state.best.score
        progressed = better(record._replace(value=record.value + 1e-18), sweep.record)
        stalls = jnp.where(progressed, 0, sweep.stalls + 1)
        start = sweep.start + self._window
        finished = Sweep(
            stage=jnp.where(stalls >= self.stagnation_limit, RESTART, TRIALS).astype(jnp.int32),
            generation=sweep.generation + 1,
            start=jnp.where(start < self.population_size, start, 0),
            visited=jnp.int32(0),
            leader=best_index(population.score),
            record=record,
            stalls=stalls,
        )
        continued = sweep._replace(stage=jnp.int32(TRIALS), visited=sweep.visited + self._group)
        sweep = chosen(done, finished, continued)
        return population, state.memory._replace(sweep=sweep)

    def _judge_restart(self, state: State, trials: Population) -> tuple[Population, Memory]:
        from_end = self.population_size - 1 - state.memory.ranking.rank
        newcomers = trials.take(from_end)
        population = state.population.replaced(
            better(newcomers.score, state.population.score), newcomers
        )
        sweep = state.memory.sweep._replace(
            stage=jnp.int32(TRIALS),
            leader=best_index(population.score),
            record=state.best.score,
            stalls=jnp.int32(0),
        )
        return population, state.memory._replace(sweep=sweep)


def _contest(population: Population, slots: Array, entrants: Population) -> Population:
    """Each entrant takes its slot if it beats the holder, and any other entrant for it."""
    claims = better(entrants.score, population.take(slots).score)
    replaced, winner = settle_claims(slots, claims, entrants.score, len(population.points))
    return population.replaced(replaced, entrants.take(winner))
