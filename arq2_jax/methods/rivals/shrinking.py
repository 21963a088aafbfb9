"""A population that shrinks linearly over the budget, inside arrays of a fixed shape."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.settings import setting
from arq2_jax.operators.control import update_if
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import Ranking, indices, rank

Tree = TypeVar("Tree")
_LEAST_SHORT_LENGTH = 16  # below it, a second copy of the code would not repay its compilation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shrinking(Method):
    """The first `memory.size` members are alive. The others keep their points and scores."""

    population_size: int = setting(100, 4, static=True, why="a trial draws three other members")
    final_size: int = setting(4, 4, static=True, why="a trial draws three other members")

    def size(self, dim: int) -> int:
        return self.population_size

    def live_size(self, state: State) -> Array:
        return state.memory.size

    def info(self, state: State) -> dict[str, Array]:
        return {"population_size": state.memory.size}

    def _at_fitting_length(self, state: State, step: Callable[[int], Tree]) -> Tree:
        """`step(length)`, compiled for the whole arrays and for about their first third.

        Small generations are the most numerous, and would otherwise cost as much as full ones.
        """
        full, short = self.population_size, 8 * (self.population_size // 24)
        if short < max(_LEAST_SHORT_LENGTH, self.final_size):
            return step(full)
        return lax.cond(state.memory.size <= short, lambda: step(short), lambda: step(full))

    def _shrink(
        self, state: State, batch: Batch, population: Population
    ) -> tuple[Population, Array]:
        """The population and size for the generation after `batch`: the worst members leave."""
        progress = state._replace(nfev=state.nfev + batch.count).progress
        leavers = max(self.population_size - self.final_size, 0)
        size = round_half_up(self.population_size - leavers * progress)
        return update_if(
            size < state.memory.size,
            lambda members: members.take(rank_living(members, state.memory.size).order),
            population,
        ), size


def first_rows(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[:length] if leaf.ndim else leaf, tree)


def round_half_up(number: Array) -> Array:
    return jnp.floor(number + 0.5).astype(jnp.int32)


def rank_living(population: Population, size: Array) -> Ranking:
    """The ranking of the first `size` members, with the others after them in their own order."""
    return rank(population.score.worst_unless(indices(len(population.points)) < size))
