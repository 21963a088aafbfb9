"""Algorithm 1: one iteration of ARQ2."""

import dataclasses
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.arq2 import arq, ide, roulette, upkeep
from arq2_jax.methods.arq2.parameters import Parameters
from arq2_jax.methods.arq2.state import Learning, Memory, Phase, Plan, Rescue, Stagnation, Tally
from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.settings import floor_share
from arq2_jax.operators.adaptation import Controls, fresh_pairs
from arq2_jax.operators.archive import Archive
from arq2_jax.operators.control import after, overwritten
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import rank
from arq2_jax.operators.variation import Recipe, make_trials


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ2(Parameters, Method):
    """Differential evolution with a roulette between an ARQ and an IDE branch.

    Charilogis, Tsoulos and Gianni, Symmetry 18(5):844, 2026. The defaults are its Table 1.
    Settings marked * fix a shape. The others are traced: a sweep over them compiles once.

    Args:
        population_size: N*, at least 5.
        elite_fraction: p*, the share of the population from which pbest is drawn.
        update_fraction: ξ*, the share of the population that an ARQ iteration targets.
        initial_scale: μF at the start.
        initial_crossover: μCR at the start.
        min_scale: F_lo, the least F of the ARQ branch.
        max_scale: F_hi, the largest.
        smoothing: η, how fast μF and μCR follow the successes.
        archive_rate: α_A*, the archive's capacity over N.
        tournament_size: r*, the pool of restricted tournament replacement.
        quarantine_fence: α_Q; outliers lie this many interquartile ranges above Q3.
        quarantine_fraction: ρ_Q*, the share of the outliers that get a new trial.
        quarantine_spread: σ_Q, the spread of those trials, in box widths.
        restart_fraction: ω*, the share of the population that a micro-restart retries.
        restart_spread: σ_R, the spread of those trials, in box widths.
        stagnation_limit: τ, the ARQ iterations without progress before a micro-restart.
        base_credit: n0, the credit that each branch starts with.
        reset_threshold: δ; credits are reset when a branch's probability falls below it.
        bootstrap: b, the first iterations, which are all ARQ's.
        phase_threshold: π_t, the share of the budget after which IDE is in its late phase.
        patience: λ, the failed IDE iterations that bring that phase forward; None is T/(10N).

    >>> ARQ2(population_size=50).population_size
    50
    """

    name: ClassVar[str] = "arq2"

    def size(self, dim: int) -> int:
        return self.population_size

    def usual_count(self, dim: int) -> int:
        # At most a quarter of the members are outliers, unless values tie.
        return self._target_count + floor_share(self.quarantine_fraction, self.population_size // 4)

    def remember(self, state: State) -> Memory:
        real, zero = partial(jnp.asarray, dtype=state.dtype), jnp.int32(0)
        learning = Learning(
            pairs=fresh_pairs(state.source.fork("pairs"), self.population_size, state.dtype),
            means=Controls(real(self.initial_scale), real(self.initial_crossover)),
            stagnation=Stagnation(zero, state.best.score),
            phase=Phase(real(self.phase_threshold), zero),
            tally=Tally(zero, zero, zero),
        )
        archive = Archive.empty(self._archive_capacity, state.population.points)
        return Memory(archive, roulette.initial_credit(self, state.dtype), learning)

    def propose(self, state: State) -> Batch:
        use_arq, credit = roulette.choose_branch(
            self, state.stream.fork("roulette"), state.memory.credit
        )
        ranking = rank(state.population.score)

        points, archive = state.population.points, state.memory.archive
        crossing = state.stream.fork("crossover")

        def arq_branch() -> tuple[Array, Recipe, Rescue]:
            recipe = arq.plan_trials(self, state, ranking)
            rows, rescue = upkeep.plan_rescue(self, state, ranking, state.box.reflect)
            trials = state.box.reflect(make_trials(crossing, recipe, points, archive))
            return overwritten(rows, trials), recipe, rescue

        def ide_branch() -> tuple[Array, Recipe, Rescue]:
            recipe = ide.plan_trials(self, state, ranking)
            rows, rescue = upkeep.no_rescue(self, state)
            trials = state.box.reflect(make_trials(crossing, recipe, points))
            # Only ARQ's judgement reads the recipe, but both branches must return one shape.
            unused = jax.tree.map(
                lambda column: jnp.zeros_like(column[: self._target_count]), recipe
            )
            return overwritten(rows, trials), unused, rescue

        rows, recipe, rescue = lax.cond(use_arq, arq_branch, ide_branch)
        arq_count = self._target_count + rescue.quarantined + rescue.restarted
        count = jnp.where(use_arq, arq_count, self.population_size)
        return Batch(rows, count, Plan(use_arq, credit, recipe, rescue))

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        plan: Plan = batch.plan
        verdict = lax.cond(
            plan.use_arq,
            lambda: arq.judge(self, state, batch, score),
            lambda: ide.judge(self, state, batch, score),
        )
        memory = Memory(
            archive=state.memory.archive.admit(verdict.intake, state.population.points),
            credit=roulette.reward(self, plan.credit, plan.use_arq, verdict.successes),
            learning=verdict.learning,
        )
        rows = Population(batch.rows, score)
        replaced = after(memory.archive.points, verdict.replaced)
        return state.population.taken_over(replaced, verdict.winner, rows), memory

    def info(self, state: State) -> dict[str, Array]:
        credit, learning = state.memory.credit, state.memory.learning
        return {
            **learning.tally._asdict(),
            "ide_iterations": state.nit - learning.tally.arq_iterations,
            "resets": credit.resets,
            "arq_probability": roulette.arq_probability(credit),
            "mean_scale": learning.means.scale,
            "mean_crossover": learning.means.crossover,
            "phase_threshold": learning.phase.threshold,
        }
