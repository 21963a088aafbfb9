"""The ARQ2 paper's version of ARQ, built from the steps of ARQ2's ARQ branch."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.arq2 import ARQ2, arq, upkeep
from arq2_jax.methods.arq2.state import Memory, Plan
from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.settings import setting
from arq2_jax.operators.control import overwritten
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import rank
from arq2_jax.operators.variation import make_trials


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ(Method):
    """The ARQ2 paper's version of ARQ: ARQ2's ARQ branch alone, with K = F and clipping.

    It follows the code of its authors (Charilogis, Tsoulos, Gianni and Tsalikakis, Applied
    Sciences 15(22):12180, 2025), but judges a generation's trials together, not one by one.
    The settings mean what they do in `ARQ2`, and the others have its defaults.
    """

    name: ClassVar[str] = "arq"

    population_size: int = setting(100, 5, static=True, why="it takes the steps of ARQ2")
    elite_fraction: float = setting(0.12, 0, 1, static=True, above_low=True)
    update_fraction: float = setting(0.6, 0, 1, static=True, above_low=True)
    smoothing: float = setting(0.1, 0, 1)
    archive_rate: float = setting(1.5, 0, static=True)
    tournament_size: int = setting(14, 1, static=True)
    stagnation_limit: int = setting(24, 1)

    @property
    def _parent(self) -> ARQ2:
        return ARQ2(**self.settings())

    def size(self, dim: int) -> int:
        return self.population_size

    def usual_count(self, dim: int) -> int:
        return self._parent.usual_count(dim)

    def remember(self, state: State) -> Memory:
        return self._parent.remember(state)

    def propose(self, state: State) -> Batch:
        parent, memory = self._parent, state.memory
        ranking = rank(state.population.score)
        recipe = arq.plan_trials(parent, state, ranking)
        recipe = recipe._replace(pull=recipe.scale)
        trials = make_trials(state.stream, recipe, state.population.points, memory.archive)
        rows, rescue = upkeep.plan_rescue(parent, state, ranking, state.box.clip)
        rows = overwritten(rows, state.box.clip(trials))
        count = len(trials) + rescue.quarantined + rescue.restarted
        plan = Plan(jnp.array(True), memory.credit, recipe, rescue)
        return Batch(rows, count, plan)

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        verdict = arq.judge(self._parent, state, batch, score)
        archive = state.memory.archive.admit(verdict.intake, state.population.points)
        winners = Population(batch.rows, score).take(verdict.winner)
        # Only IDE reads the pairs. Left as they were, they cost nothing.
        learning = verdict.learning._replace(pairs=state.memory.learning.pairs)
        memory = state.memory._replace(archive=archive, learning=learning)
        return state.population.replaced(verdict.replaced, winners), memory

    def info(self, state: State) -> dict[str, Array]:
        shared = self._parent.info(state)
        names = ("quarantined", "restarts", "mean_scale", "mean_crossover")
        return {name: shared[name] for name in names}
