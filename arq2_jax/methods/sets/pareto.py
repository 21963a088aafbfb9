"""The search for a Pareto front: CMA-ES on a few weighted sums, then variation of the front.

On a small budget there is only variation, whose trials a model screens.
"""

import dataclasses
import enum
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
from arq2_jax.methods.sets import screening, variation
from arq2_jax.methods.sets.base import SetMethod, endless_turn
from arq2_jax.methods.settings import setting
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices
from arq2_jax.operators.terms import Evaluation, Terms

_SCREENED_UP_TO = 2500  # evaluations in the budget
_STRATEGIES_UNTIL = 0.4  # of the budget
_LEAST_WEIGHT = 0.08
_AT_ONCE = 64  # rows offered to the archive, which compares every pair
(_CMA,) = gaussian.WIDE.kinds


class Phase(enum.IntEnum):
    SCREENED = 0
    STRATEGIES = 1
    VARIATION = 2


class Memory(NamedTuple):
    found: Array
    archive: archives.Archive
    strategies: gaussian.Gaussian  # one for each weighted sum, along a leading axis
    variation: variation.Variation
    recent: screening.Recent


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pareto(SetMethod):
    """What `pareto` runs. Every step has `population_size` points."""

    name: ClassVar[str] = "pareto"

    population_size: int = setting(None, 8, static=True, whole=True)  # `batch` always sets it.
    objectives: int = setting(1, 1, static=True)  # A host function has 1 until it is called.
    known_budget: int = setting(0, 0, static=True)  # 1 if small, 2 if large: less to compile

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

    def for_budget(self, budget: int, dim: int) -> Method:
        return dataclasses.replace(self, known_budget=1 + (budget > _SCREENED_UP_TO))

    def phase_numbers(self, dim: int, *, discrete: bool) -> list[int]:
        every = [phase.value for phase in Phase]
        return [every, every[:1], every[1:]][self.known_budget]

    def next_phase(self, state: State) -> Array:
        later = jnp.where(state.progress < _STRATEGIES_UNTIL, Phase.STRATEGIES, Phase.VARIATION)
        return jnp.where(state.budget > _SCREENED_UP_TO, later, Phase.SCREENED).astype(jnp.int32)

    def _in_next_phase(self, state: State, step: Any) -> Any:
        phases = self.phase_numbers(state.dim, discrete=False)
        return lax.switch(self.next_phase(state) - phases[0], [partial(step, at) for at in phases])

    @property
    def _strategies(self) -> int:
        return min(max(self.population_size // 16, 1), 8)

    def _turn(self, state: State, number: Array) -> Turn:
        rows, stream = self.population_size // self._strategies, state.stream.at(number)
        best = Population(state.best.points, Score(*[state.best.score.value] * 2))
        return endless_turn(Tuning(), state, rows, stream, best)._replace(wide=True)

    def _weighted(self, archive: archives.Archive, values: Array) -> Array:
        """A row of sums for each strategy. The weights pass from each objective to the next."""
        (low, unit), count, objectives = archives.extent(archive), self._strategies, len(values)
        places = np.linspace(0, objectives - 1, count)[:, None] - np.arange(objectives)
        weights = np.maximum(1 - np.abs(places), 0) * (count > 1) + _LEAST_WEIGHT
        return (weights.astype(values.dtype)[..., None] * ((values - low) / unit)).sum(axis=1)

    def _begun(self, state: State, starts: Array) -> gaussian.Gaussian:
        turn = self._turn(state, jnp.int32(0))
        return jax.vmap(lambda x: gaussian.around(turn, x, turn.tuning.gaussian_step, 0))(starts)

    def remember(self, state: State) -> Memory:
        return Memory(
            found=jnp.int32(0),
            archive=archives.empty(state.population.points, self.objectives, self.most),
            strategies=self._begun(state, state.population.points[: self._strategies]),
            variation=variation.begin(state.dtype),
            recent=screening.none_yet(state.best.points, self.objectives),
        )

    def first_step(self, state: State, batch: Batch, evaluation: Evaluation) -> State:
        state, outcome = super().first_step(state, batch, evaluation), _outcome(batch, evaluation)
        archive = (memory := _offered(state.memory, *outcome)[0]).archive
        sums = jnp.where(archive.on_front, self._weighted(archive, archive.values), jnp.inf)
        strategies = self._begun(state, archive.points[sums.argmin(axis=1)])
        recent = screening.extended(memory.recent, *outcome)
        return state._replace(memory=memory._replace(strategies=strategies, recent=recent))

    def propose(self, state: State) -> Batch:
        batch: Batch = self._in_next_phase(state, lambda phase: self.propose_in(phase, state))
        return batch

    def propose_in(self, phase: int, state: State) -> Batch:
        own, size, box = state.memory, self.population_size, state.box
        trials = partial(variation.trials, own.variation, own.archive, box, state.stream, size)
        if phase == Phase.VARIATION:
            rows = trials()
        elif phase == Phase.SCREENED:
            candidates = jax.vmap(trials)(indices(screening.candidates_for(size)))
            rows = screening.screened(own.recent, own.archive, box, candidates)
        else:
            sample = jax.vmap(lambda at, each: _CMA.propose(self._turn(state, at), each)[0])
            rows = sample(indices(self._strategies), own.strategies).reshape(-1, state.dim)
        anywhere = box.uniform(state.stream.fork("anywhere"), size)
        rows = jnp.concatenate([rows, anywhere[len(rows) :]])
        return Batch(jnp.where(own.found > 0, rows, anywhere), jnp.int32(size), None)

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        raise TypeError("a search for a Pareto front needs the objectives, and not one score")

    def select_in(
        self, phase: int | None, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Memory]:
        points, values, violation = outcome = _outcome(batch, evaluation)
        own, leads = _offered(state.memory, *outcome)

        def learned(phase: int) -> tuple[Any, Any, Any]:
            if phase != Phase.STRATEGIES:
                recent = (
                    screening.extended(own.recent, *outcome)
                    if phase == Phase.SCREENED
                    else own.recent
                )
                return own.strategies, variation.adapted(own.variation, state.stream, leads), recent
            count = self._strategies
            rows = np.arange(len(leads) // count * count).reshape(count, -1)
            sums = self._weighted(own.archive, values)[np.arange(count)[:, None], rows]
            told = Told(points[rows], Score.of(sums, violation[rows]), batch.real[rows])
            learn = jax.vmap(lambda at, *given: _CMA.learn(self._turn(state, at), *given))
            return learn(indices(count), own.strategies, told), own.variation, own.recent

        found = self._in_next_phase(state, learned) if phase is None else learned(phase)
        return Population(points, evaluation.score), Memory(own.found, own.archive, *found)

    def listing(self, state: State) -> tuple[Array, Array]:
        return archives.answer(state.memory.archive, self.most)


def _outcome(batch: Batch, evaluation: Evaluation) -> tuple[Array, Array, Array]:
    """The points, a column of objectives for each, and a violation that is +inf for a failure."""
    values, (value, violation) = evaluation.terms.objectives.T, evaluation.score
    usable = batch.real & jnp.isfinite(values).all(axis=0) & (value < jnp.inf)
    violation = jnp.zeros_like(value) if violation is None else violation
    return batch.rows, jnp.where(usable, values, jnp.inf), jnp.where(usable, violation, jnp.inf)


def _offered(
    memory: Memory, points: Array, values: Array, violation: Array
) -> tuple[Memory, Array]:
    def offer(archive: archives.Archive, rows: Any) -> tuple[archives.Archive, Array]:
        return archives.offered(archive, points[rows], values[:, rows], violation[rows])

    if (size := len(points)) <= _AT_ONCE:
        archive, leads = offer(memory.archive, slice(None))
    else:
        rows = indices(size + -size % _AT_ONCE).reshape(-1, _AT_ONCE) % size
        archive, leads = lax.scan(offer, memory.archive, rows)
    return memory._replace(found=count_true(archive.on_front), archive=archive), leads.ravel()[
        :size
    ]
