"""The ARQ2 paper's version of CLPSO."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.rivals.common import triangular_root
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import count_true, indices, rank


class Exemplars(NamedTuple):
    whose: Array  # E: per coordinate, whose personal best a particle follows
    guides: Array  # those coordinates


class Swarm(NamedTuple):
    """The particles. Their personal bests are the population."""

    positions: Array
    velocities: Array  # of the next flight
    exemplars: Exemplars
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
    can_travel: ClassVar[bool] = False  # Its speed limit is a share of the start region.
    first_defaults: ClassVar[dict[str, float]] = {"horizon": 5_000_000}

    population_size: int = setting(100, 3, static=True, why="two other particles compete")
    acceleration: float = setting(1.49445, 0)
    horizon: int = setting(500_000, 2)
    best_pull: float = setting(0.5, 0)
    refresh_gap: int = setting(7, 1)
    speed_limit: float = setting(0.2, 0, above_low=True)

    def size(self, dim: int) -> int:
        return self.population_size

    def remember(self, state: State) -> Swarm:
        # Starting as stalled, every particle chooses its exemplars before its first flight.
        points = state.population.points
        stalls = jnp.full(self.population_size, self.refresh_gap, jnp.int32)
        exemplars = Exemplars(jnp.zeros(points.shape, jnp.int32), points)
        resting = Swarm(points, jnp.zeros_like(points), exemplars, stalls)
        return self._steer(state._replace(stream=state.source.fork("swarm")), resting)

    def propose(self, state: State) -> Batch:
        flown = state.memory.positions + state.memory.velocities
        wall = state.box.clip(flown)
        return Batch(state.box.clip(wall + (wall - flown)), jnp.int32(self.population_size), None)

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Swarm]:
        positions, velocities, exemplars, stalls = state.memory
        improved = better(score, state.population.score)
        bests = state.population.replaced(improved, Population(batch.rows, score))
        flown = positions + velocities
        bounced = (flown < state.box.lower) | (flown > state.box.upper)
        velocities = jnp.where(bounced, -0.5 * velocities, velocities)
        swarm = Swarm(batch.rows, velocities, exemplars, jnp.where(improved, 0, stalls + 1))
        return bests, self._steer(state._replace(population=bests, nit=state.nit + 1), swarm)

    def _steer(self, state: State, swarm: Swarm) -> Swarm:
        """The exemplars and velocities of the next flight."""
        stream, bests = state.stream, state.population
        stalled = swarm.stalls >= self.refresh_gap
        ranking = rank(bests.score)
        places = choose_exemplars(stream.fork("exemplars"), ranking.rank, state.dim)

        def follow(old: Exemplars) -> Exemplars:
            whose = jnp.where(stalled[:, None], pick(ranking.order, places), old.whose)
            return Exemplars(
                whose, pick(bests.points.ravel(), whose * state.dim + indices(state.dim))
            )

        # Set apart like this, the gathers do not keep the arithmetic around them from vectorizing.
        exemplars = update_if((stalled | (swarm.stalls == 0)).any(), follow, swarm.exemplars)

        def pull(label: str, towards: Array) -> Array:
            share = stream.fork(label).uniform(places.shape, state.dtype)
            return self.acceleration * share * (towards - swarm.positions)

        age = jnp.minimum(state.nit.astype(state.dtype) / (self.horizon - 1), 1)
        # Read through an index, the array is not updated in place, which would not vectorize.
        previous = pick(swarm.velocities, indices(self.population_size))
        velocities = (
            jnp.where(stalled, 0, 0.9 - 0.5 * age)[:, None] * previous
            + pull("exemplar", exemplars.guides)
            + self.best_pull * age * pull("best", state.best.points)
        )
        limit = (self.speed_limit * state.box.width).astype(state.dtype)
        velocities = Box.between(-limit, limit).clip(velocities.astype(state.dtype))
        return Swarm(swarm.positions, velocities, exemplars, jnp.where(stalled, 0, swarm.stalls))


def choose_exemplars(stream: Stream, own_place: Array, dim: int) -> Array:
    """For each particle and coordinate, the place in the ranking of the particle to follow.

    With probability Pc_i that is the better of two others, and else itself. A particle that would
    follow only itself takes one coordinate from a random other.
    """
    size, own = len(own_place), own_place[:, None]
    learning_probability = 0.05 + 0.45 * np.expm1(np.linspace(0, 10, size)) / np.expm1(10)
    learns = stream.fork("learns").coin(learning_probability[:, None], (size, dim))
    # Of the N − 1 others, the one in place k wins N − 2 − k of all possible tournaments.
    spin = stream.fork("tournament").uniform((size, dim)) * ((size - 1) * (size - 2) / 2)
    winner = size - 2 - triangular_root(spin, size - 2)

    (anyone,) = stream.fork("anyone").distinct(size, 1, own)
    alone = count_true(learns, axis=1)[:, None] == 0
    forced = jnp.where(alone, stream.fork("forced").integers(dim, (size, 1)), -1)
    return jnp.where(
        learns, winner + (winner >= own), jnp.where(indices(dim) == forced, anyone, own)
    )
