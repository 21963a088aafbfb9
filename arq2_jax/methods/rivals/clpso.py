"""The ARQ2 paper's version of CLPSO."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import indices


class Swarm(NamedTuple):
    """The particles. Their personal bests are the population."""

    positions: Array
    velocities: Array
    exemplars: Array  # E: per coordinate, whose personal best a particle follows
    stalls: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class CLPSO(Method):
    """The ARQ2 paper's version of CLPSO: a swarm that learns each coordinate from an exemplar.

    It has a defect that the original (Liang et al., IEEE Trans. Evol. Comput. 10(3), 2006) has
    not: the inertia stays at 0.9, as its schedule is far longer than a run.
    `CLPSO(horizon=budget // 100, best_pull=0)` restores the schedule. Settings marked * fix a
    shape.

    Args:
        population_size: N*, at least 3.
        acceleration: c, the weight of the pull towards the exemplars.
        horizon: G, the generations over which the inertia falls from 0.9 to 0.4.
        best_pull: The pull towards the best point at the horizon, over c. It starts from 0.
        refresh_gap: The generations without progress after which a particle gets new exemplars.
        speed_limit: The longest step, in box widths.
    """

    name: ClassVar[str] = "clpso"

    population_size: int = setting(100, 3, static=True, why="two other particles compete")
    acceleration: float = setting(1.49445, 0)
    horizon: int = setting(5_000_000, 2)
    best_pull: float = setting(0.5, 0)
    refresh_gap: int = setting(7, 1)
    speed_limit: float = setting(0.2, 0, above_low=True)

    def _size(self, dim: int) -> int:
        return self.population_size

    def _remember(self, state: State) -> Swarm:
        # Starting as stalled, every particle chooses its exemplars in the first generation.
        points = state.population.points
        stalls = jnp.full(self.population_size, self.refresh_gap, jnp.int32)
        return Swarm(points, jnp.zeros_like(points), jnp.zeros(points.shape, jnp.int32), stalls)

    def _propose(self, state: State) -> Batch:
        stream, swarm, bests = state.stream, state.memory, state.population
        stalled = swarm.stalls >= self.refresh_gap
        chosen = choose_exemplars(stream.fork("exemplars"), bests.score, state.dim)
        exemplars = jnp.where(stalled[:, None], chosen, swarm.exemplars)
        guides = pick(bests.points.ravel(), exemplars * state.dim + indices(state.dim))

        def pull(label: str, towards: Array) -> Array:
            share = stream.fork(label).uniform(guides.shape, state.dtype)
            return self.acceleration * share * (towards - swarm.positions)

        age = jnp.minimum(state.nit.astype(state.dtype) / (self.horizon - 1), 1)
        velocities = (
            (0.9 - 0.5 * age) * jnp.where(stalled[:, None], 0, swarm.velocities)
            + pull("exemplar", guides)
            + self.best_pull * age * pull("best", state.best.points)
        )
        limit = self.speed_limit * state.box.width
        velocities = jnp.clip(velocities, -limit, limit).astype(state.dtype)
        positions, velocities = bounce(state.box, swarm.positions + velocities, velocities)
        moved = Swarm(positions, velocities, exemplars, jnp.where(stalled, 0, swarm.stalls))
        return Batch(positions, jnp.int32(self.population_size), moved)

    def _select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Swarm]:
        improved = better(score, state.population.score)
        swarm = batch.plan._replace(stalls=jnp.where(improved, 0, batch.plan.stalls + 1))
        return state.population.replaced(improved, Population(batch.rows, score)), swarm


def choose_exemplars(stream: Stream, score: Score, dim: int) -> Array:
    """With probability Pc_i a coordinate follows the better of two others, and else its own.

    A particle that would follow only itself takes one coordinate from a random other.
    """
    size = len(score.value)
    learning_probability = 0.05 + 0.45 * np.expm1(np.linspace(0, 10, size)) / np.expm1(10)
    learns = stream.fork("learns").coin(learning_probability[:, None], (size, dim))
    own = jnp.broadcast_to(indices(size)[:, None], (size, dim))
    first, second = stream.fork("others").distinct(size, 2, own)
    entrants = Population(indices(size), score)
    wins = better(entrants.take(second).score, entrants.take(first).score)
    forced = indices(dim) == stream.fork("forced").integers(dim, (size, 1))
    alone = ~learns.any(axis=1, keepdims=True)
    return jnp.where(learns | (alone & forced), jnp.where(learns & wins, second, first), own)


def bounce(box: Box, positions: Array, velocities: Array) -> tuple[Array, Array]:
    """Mirror at the violated bound, and turn back at half the speed."""
    wall = box.clip(positions)
    outside = wall != positions
    return box.clip(wall + (wall - positions)), jnp.where(outside, -0.5 * velocities, velocities)
