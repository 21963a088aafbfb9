"""The search for a Pareto front: CMA-ES on a few scalarizations, then variation of the front."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus import gaussian
from arq2_jax.methods.plus.search import Told, Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.methods.sets import archive as archives
from arq2_jax.methods.sets import variation
from arq2_jax.methods.sets.base import SetMethod, endless_turn
from arq2_jax.methods.settings import setting
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices
from arq2_jax.operators.terms import Evaluation, Terms

STRATEGIES, VARIATION = 0, 1  # the phases
_AT_ONCE = 64  # rows offered to the archive, which compares every pair
(_CMA,) = gaussian.WIDE.kinds


class Memory(NamedTuple):
    found: Array
    archive: archives.Archive
    strategies: gaussian.Gaussian  # one for each scalarization, along a leading axis
    variation: variation.Variation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pareto(SetMethod):
    """What `pareto` runs. Every step has `population_size` points."""

    name: ClassVar[str] = "pareto"
    _t: ClassVar[Any] = variation.T()

    population_size: int = setting(None, 8, static=True, whole=True)  # `batch` always sets it.
    objectives: int = setting(1, 1, static=True)  # A host function's count as 1 until it is called.

    def size(self, dim: int) -> int:
        return self.population_size

    def detailed_rows(self, dim: int) -> int:
        return self.population_size

    def block_rows(self, dim: int) -> int:
        return min(self.population_size, _AT_ONCE)

    def default_batch(self, budget: int | None, dim: int, *, noisy: bool) -> int:
        return 64 if budget is None else min(max(2 ** round(math.log2(budget / 150)), 8), 64)

    def with_terms(self, sizes: Terms, *, exact: bool) -> Method:
        return dataclasses.replace(self, objectives=sizes.objectives)

    def phase_numbers(self, dim: int, *, discrete: bool) -> list[int]:
        return [STRATEGIES, VARIATION]

    def next_phase(self, state: State) -> Array:
        return (state.progress > self._t.cma).astype(jnp.int32)

    @property
    def _strategy_count(self) -> int:
        return min(max(self.population_size // 16, 1), 8)

    def _turn(self, state: State, number: Array) -> Turn:
        rows, stream = self.population_size // self._strategy_count, state.stream.at(number)
        best = Population(state.best.points, Score(state.best.score.value, state.best.score.value))
        return endless_turn(Tuning(gaussian_step=self._t.cma_step), state, rows, stream, best)._replace(wide=True)

    def _scalarized(self, archive: archives.Archive, values: Array) -> Array:
        """For each strategy, the values under its weights: a Chebyshev distance and a sum."""
        count, objectives, (low, unit) = self._strategy_count, len(values), archives.extent(archive)
        shares = np.linspace(0, objectives - 1, count)[:, None]
        weights = np.maximum(1 - np.abs(shares - np.arange(objectives)), 0) + self._t.edge if count > 2 else np.ones((count, objectives))
        weighted = weights.astype(values.dtype)[..., None] * ((values - low) / unit)
        return weighted.sum(axis=1)

    def remember(self, state: State) -> Memory:
        archive = archives.empty(state.population.points, self.objectives, self.most)
        start = jnp.tile(state.best.points, (self._strategy_count, 1))
        return Memory(jnp.int32(0), archive, self._begun(state, start), variation.begin(self._t, state.dtype))

    def _begun(self, state: State, starts: Array) -> gaussian.Gaussian:
        turn = self._turn(state, jnp.int32(0))
        return jax.vmap(lambda start: gaussian.around(turn, start, turn.tuning.gaussian_step, 0))(starts)

    def first_step(self, state: State, batch: Batch, evaluation: Evaluation) -> State:
        state = super().first_step(state, batch, evaluation)
        memory, _ = self._offered(state.memory, batch, evaluation)
        archive = memory.archive
        merits = jnp.where(archive.on_front, self._scalarized(archive, archive.values), jnp.inf)
        strategies = self._begun(state, archive.points[merits.argmin(axis=1)])
        return state._replace(memory=memory._replace(strategies=strategies))

    def propose(self, state: State) -> Batch:
        phases = [partial(self.propose_in, phase) for phase in (STRATEGIES, VARIATION)]
        return lax.switch(self.next_phase(state), phases, state)

    def propose_in(self, phase: int, state: State) -> Batch:
        own, size = state.memory, self.population_size
        if phase == VARIATION:
            rows = variation.trials(self._t, own.variation, own.archive, state.box, state.stream, size)
        else:
            rows = jax.vmap(lambda number, each: _CMA.propose(self._turn(state, number), each)[0])(
                indices(self._strategy_count), own.strategies
            )
            rows = jnp.resize(rows, (size, state.dim))
        anywhere = state.stream.fork("anywhere")
        random = anywhere.coin(self._t.random * (phase == VARIATION), size) | (own.found == 0) | (indices(size) >= size - size % self._strategy_count)
        rows = jnp.where(random[:, None], state.box.uniform(anywhere.fork("points"), size), rows)
        return Batch(rows, jnp.int32(size), None)

    def _offered(self, memory: Memory, batch: Batch, evaluation: Evaluation) -> tuple[Memory, Array]:
        size, (values, violation) = self.population_size, _outcome(batch, evaluation)
        given = batch.rows[:size], values, violation
        if size <= _AT_ONCE:
            archive, leads = archives.offered(memory.archive, *given)
        else:
            rows = np.arange(size + -size % _AT_ONCE).reshape(-1, _AT_ONCE) % size
            archive, leads = lax.scan(
                lambda archive, at: archives.offered(archive, batch.rows[at], values[:, at], violation[at]),
                memory.archive,
                rows,
            )
        return memory._replace(found=count_true(archive.on_front), archive=archive), leads.ravel()[:size]

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        raise TypeError("a search for a Pareto front needs the objectives, and not one score")

    def select_in(
        self, phase: int | None, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Memory]:
        own, leads = self._offered(state.memory, batch, evaluation)

        def strategies() -> tuple[Any, Any]:
            count, (values, violation) = self._strategy_count, _outcome(batch, evaluation)
            rows = np.arange(len(leads) // count * count).reshape(count, -1)
            merits = self._scalarized(own.archive, values)[np.arange(count)[:, None], rows]
            told = Told(batch.rows[rows], Score.of(merits, violation[rows]), batch.real[rows])
            learned = jax.vmap(lambda number, *rest: _CMA.learn(self._turn(state, number), *rest))
            return learned(indices(count), own.strategies, told), own.variation

        def varied() -> tuple[Any, Any]:
            return own.strategies, variation.adapted(self._t, own.variation, state.stream, leads)

        phases = [strategies, varied]
        found = lax.switch(self.next_phase(state), phases) if phase is None else phases[phase]()
        return Population(batch.rows, evaluation.score), own._replace(strategies=found[0], variation=found[1])

    def listing(self, state: State) -> tuple[Array, Array]:
        return archives.answer(state.memory.archive, self.most)


def _outcome(batch: Batch, evaluation: Evaluation) -> tuple[Array, Array]:
    """The objectives, with a column for each row, and a violation that is +inf for a failure."""
    values, (value, violation) = evaluation.terms.objectives.T, evaluation.score
    usable = batch.real & jnp.isfinite(values).all(axis=0) & (value < jnp.inf)
    violation = jnp.zeros_like(value) if violation is None else violation
    return jnp.where(usable, values, jnp.inf), jnp.where(usable, violation, jnp.inf)
