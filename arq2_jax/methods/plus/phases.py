"""What both forms of ARQ2+ share: iterations of several kinds, and static variants."""

import abc
import copy
import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus.common import resized
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices
from arq2_jax.operators.terms import Evaluation, Terms


class Variant(NamedTuple):
    """The static choices that a call makes for the method, beside its settings."""

    dormant: tuple[str, ...] = ()  # searches that the budget rules out; they are not compiled
    sizes: Terms = Terms()  # the numbers of residuals, constraints and equalities
    exact: bool = False  # JAX gives their Jacobian


@dataclasses.dataclass(frozen=True, kw_only=True)
class Phased(Method):
    """A method that defines each phase apart. It has `propose` and `select` for any of them."""

    name: ClassVar[str] = "arq2+"
    _tuning: ClassVar[Tuning] = Tuning()
    _variant: ClassVar[Variant] = Variant()  # `_with_variant` overrides it on a copy.

    @abc.abstractmethod
    def batch_rows(self, dim: int) -> int:
        """The most rows of any phase."""

    @abc.abstractmethod
    def _select_in(
        self, phase: int, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Any]: ...

    def _with_variant(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "_variant", self._variant._replace(**changes))
        return changed

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = super()._flatten()
        return traced, (*static, self._variant)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], traced: Iterable[Any]) -> Self:
        rebuilt = super()._unflatten(static[:-1], traced)
        object.__setattr__(rebuilt, "_variant", static[-1])
        return rebuilt

    def propose(self, state: State) -> Batch:
        def padded(phase: int) -> Batch:
            batch = self.propose_in(phase, state)
            return batch._replace(rows=state.box.pad(batch.rows, self.batch_rows(state.dim)))

        phases = self.phase_numbers(state.dim, discrete=state.box.is_discrete)
        place = count_true(jnp.array(phases) < self.next_phase(state))
        return lax.switch(place, [partial(padded, phase) for phase in phases])

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Any]:
        return self.select_in(None, state, batch, Evaluation(score))

    def select_in(
        self, phase: int | None, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Any]:
        if phase is not None:
            return self._select_in(phase, state, batch, evaluation)

        def select(phase: int, kept: tuple[Population, Any]) -> tuple[Population, Any]:
            now = state._replace(population=kept[0], memory=kept[1])
            own = slice(len(jax.eval_shape(partial(self.propose_in, phase), now).rows))
            found = evaluation._replace(score=evaluation.score.take(own))
            return self._select_in(phase, now, batch._replace(rows=batch.rows[own]), found)

        kept, present = (state.population, state.memory), self.next_phase(state)
        phases = self.phase_numbers(state.dim, discrete=state.box.is_discrete)
        if len(phases) == 1:
            return select(phases[0], kept)
        for phase in phases:
            kept = update_if(present == phase, partial(select, phase), kept)
        return kept


def with_members(population: Population, members: Population, count: Array) -> Population:
    """Copy the first `count` members into the rows after the first, as many as fit."""
    room = min(len(population.points) - 1, len(members.points))
    present = jax.tree.map(lambda rows: rows[1 : room + 1], population)
    joined = present.replaced(indices(room) < count, resized(members, room))
    return jax.tree.map(lambda rows, new: rows.at[1 : room + 1].set(new), population, joined)
