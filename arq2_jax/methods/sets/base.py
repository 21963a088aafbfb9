"""What the methods for sets share."""

import abc
import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import Method, State
from arq2_jax.methods.plus.search import Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.methods.settings import setting
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Stream

LARGEST_SET = 1000


@dataclasses.dataclass(frozen=True, kw_only=True)
class SetMethod(Method):
    """Its memory has a field `found`, the size of the set so far."""

    returns_set: ClassVar[bool] = True

    most: int = setting(100, 1, LARGEST_SET, static=True)  # the `size` of the call

    @abc.abstractmethod
    def listing(self, state: State) -> tuple[Array, Array]:
        """`most` points and their values. The real ones come first, and the rest have +inf."""

    def least_budget(self, dim: int) -> int:
        return 1


def endless_turn(tuning: Tuning, state: State, rows: int, stream: Stream, best: Population) -> Turn:
    """A turn for one of ARQ2+'s searches, which only that search's own rules can end."""
    plenty = jnp.int32(2**30)
    return Turn(
        tuning=tuning,
        rows=rows,
        box=state.box,
        source=state.source,
        stream=stream,
        population=state.population,
        best=best,
        record=best.score.worst_unless(False),
        typical=best.score,
        budget=plenty,
        remaining=plenty,
        allowance=plenty,
        left=plenty,
    )
