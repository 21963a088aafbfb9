"""ARQ2+: which searches it has, with and without residuals and constraints."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus import (
    coordinates,
    descent,
    evolution,
    fixed_schedule,
    gaussian,
    lines,
    mirrored,
    newton,
    quadratic,
    surrogate,
    training,
)
from arq2_jax.methods.plus.portfolio import HANDOVER, Memory, Portfolio
from arq2_jax.methods.plus.search import Claim, Search, Standing, Told, Turn, kinds_of
from arq2_jax.methods.plus.training import Training
from arq2_jax.methods.plus.tuning import (
    EVOLUTION_LIMIT,
    FULL_LIMIT,
    MODEL_LIMIT,
    NEWTON_LIMIT,
    TRAINING_LEAST,
    UNDER_NOISE,
    NewtonTuning,
    Tuning,
)
from arq2_jax.methods.plus.weighing import Weighing
from arq2_jax.methods.plus.wide_form import WideForm
from arq2_jax.methods.settings import optimizer_setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.terms import Evaluation, Terms

# Keys among the searches' memories: the constraints' weights, and this turn's best score.
_WEIGHING, _LEADER = "weighing", "leader"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ARQ2Plus(Portfolio):
    """Fitted models, descents, coordinate search, CMA-ES and differential evolution, by turns.

    Which of them run, and for how long, follows from the dimension D, the budget, the kinds of
    variable and the values seen. The population holds the best point, then the latest generation.

    Args:
        population_size: The rows of `Result.population`, and the most rows in any batch. It fixes
            a shape. None is 5·D + 15 up to 100, with batches of 12·D + 24 rows up to 192.
        optimizer: An optax optimizer. The training strategy then runs alone, and this moves its
            mean, as one flat array. Left out, the strategy adapts its own learning rate.

    >>> ARQ2Plus().name
    'arq2+'
    """

    _newton_tuning: ClassVar[NewtonTuning] = NewtonTuning()

    optimizer: Any = optimizer_setting()

    def extra_searches(self, dim: int) -> Sequence[Search]:
        """A subclass returns its own searches here. They take turns with the built-in ones."""
        return ()

    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        """The searches for such a problem, in the order of their first turns unless urgent."""
        serves = [
            (quadratic.SEARCH, dim <= MODEL_LIMIT and not discrete),
            (surrogate.SEARCH, dim <= MODEL_LIMIT and discrete),
            (mirrored.SEARCH, dim > FULL_LIMIT),
            (descent.SEARCH, True),
            (coordinates.SEARCH, True),
            (gaussian.WIDE, dim <= EVOLUTION_LIMIT),
            (evolution.SEARCH, dim <= EVOLUTION_LIMIT),
            (gaussian.LOCAL, dim <= EVOLUTION_LIMIT),
            (lines.SEARCH, not discrete and not self._has_terms),
        ]
        extra = self.extra_searches(dim)
        taken = {search.name for search, _ in serves}
        for search in extra:
            if search.name in taken:
                raise ValueError(f"there is a search named {search.name!r} already")
            taken.add(search.name)
        plain = [*extra, *(search for search, wanted in serves if wanted)]
        return self._with_newton(plain) if self._has_terms and dim <= NEWTON_LIMIT else plain

    def initial_state(
        self, key: Array, box: Box, budget: ArrayLike, *, constrained: bool, x0: Array | None = None
    ) -> State:
        state = super().initial_state(key, box, budget, constrained=constrained, x0=x0)
        points = state.population.points
        if box.is_discrete or (x0 is not None and len(x0) > 1):
            return state
        tests = state.budget >= self._tuning.coordinates_least_budget * float(state.dim)
        points = jnp.where(tests, lines.crossed(points), points)
        return state._replace(population=state.population._replace(points=points))

    def under_noise(self, dim: int, *, shared: bool) -> Method:
        if self._has_own_searches:
            raise ValueError("noisy=True would leave out your searches; use method='arq2+'")
        return _UnderNoise(population_size=self.population_size)

    def with_batch(self, batch: int) -> Method:
        if self._has_own_searches:
            raise ValueError("batch would leave out your searches; use method='arq2+'")
        super().with_batch(batch)  # It refuses another population_size.
        if self.optimizer is None:
            return WideForm(population_size=batch)
        return Training(population_size=batch, optimizer=self.optimizer)

    def default_batch(self, budget: int | None, dim: int, *, noisy: bool) -> int | None:
        trains = noisy and dim >= TRAINING_LEAST and (self.population_size or 8) >= 8
        if self.optimizer is None and (self._has_own_searches or not trains):
            return None
        return self.population_size or training.width(budget)

    def accelerator_batch(self, budget: int, dim: int) -> int | None:
        if self._has_own_searches or (self._has_terms and dim <= NEWTON_LIMIT):
            return None
        width = fixed_schedule.width(self._tuning, budget, dim)
        batch = width and (self.population_size or width)
        return batch if batch and batch >= 8 else None

    @property
    def _has_own_searches(self) -> bool:
        return type(self).extra_searches is not ARQ2Plus.extra_searches

    @property
    def hops_with_gradients(self) -> bool:
        return not self._has_terms

    # ARQ2+ uses each residual, constraint and equality ("term"), and not only their sums.

    def with_terms(self, sizes: Terms, *, exact: bool) -> Method:
        return self if sizes == Terms() else self._with_variant(sizes=sizes, exact=exact)

    @property
    def _has_terms(self) -> bool:
        return self._variant.sizes != Terms()

    @property
    def _setup(self) -> newton.Setup:
        return newton.Setup(self._newton_tuning, self._variant.sizes, self._variant.exact)

    def _with_newton(self, plain: list[Search]) -> list[Search]:
        """Newton descents take the place of the searches that model the value alone."""
        replaced = {descent.SEARCH.name, quadratic.SEARCH.name, surrogate.SEARCH.name}
        others = [
            search._replace(claim=partial(self._leaving_room, search.claim))
            for search in plain
            if search.name not in replaced
        ]
        first = [search for search in plain if search.name == surrogate.SEARCH.name]
        own = [newton.search(self._setup)]
        sizes = self._variant.sizes
        newton_first = sizes.residuals is not None or sizes.equalities is not None
        return [*(own + first if newton_first else first + own), *others]

    def _leaving_room(self, claim: Any, turn: Turn, own: Any, standing: Standing) -> Claim:
        """Another search's claim, cut to leave enough evaluations for a last Newton descent."""
        wanted: Claim = claim(turn, own, standing)
        room = newton.closing_room(self._newton_tuning, turn)
        most = (turn.remaining - room) / (1 + turn.tuning.gaussian_overrun)
        most = jnp.where((room > 0) & (turn.remaining > 2 * room), most, jnp.inf)
        return wanted._replace(allowance=jnp.minimum(wanted.allowance, most))

    def takes_all_phases(self, budget: int, dim: int) -> bool:
        lead = self._newton_tuning.fit_lead if self._setup.fits else self._newton_tuning.sqp_lead
        outlasts = not self._has_terms or budget > 2 * lead * dim
        return outlasts and super().takes_all_phases(budget, dim)

    def detailed_rows(self, dim: int) -> int:
        if not self._has_terms:
            return 0
        return newton.batch_size(dim, self.batch_rows(dim)) if dim <= NEWTON_LIMIT else 1

    def usual_count(self, dim: int) -> int:
        return (dim <= NEWTON_LIMIT and self.detailed_rows(dim)) or self.size(dim)

    def block_rows(self, dim: int) -> int:
        return (dim <= NEWTON_LIMIT and self.detailed_rows(dim)) or super().block_rows(dim)

    def wants_jacobian(self, state: State) -> Array | None:
        if not self._variant.exact or (own := state.memory.searches.get(newton.NAME)) is None:
            return None
        return newton.wants_jacobian(self._setup, own.descent) & (
            state.memory.phase == self._newton_phase(state)
        )

    def _newton_phase(self, state: State) -> int | None:
        names = [search.name for search, _ in kinds_of(self._searches_of(state))]
        return 1 + names.index(newton.NAME) if newton.NAME in names else None

    def remember(self, state: State) -> Memory:
        memory, sizes = super().remember(state), self._variant.sizes
        if not self._has_terms:
            return memory
        extra: dict[str, Any] = {_LEADER: state.best.score.worst_unless(False)}
        if not self._setup.fits:
            count = (sizes.constraints or 0) + (sizes.equalities or 0)
            extra[_WEIGHING] = Weighing.blank(state.best, count)
        return memory._replace(searches=memory.searches | extra)

    def first_step(self, state: State, batch: Batch, evaluation: Evaluation) -> State:
        state = super().first_step(state, batch, evaluation)
        if self._setup.fits or all(part is None for part in evaluation.terms):
            return state
        points, scores = state.population
        told = Told(points, scores, batch.real[: len(points)], evaluation)
        weighing, scores = state.memory.searches[_WEIGHING].sampled(told).seen(told)
        state = state._replace(population=Population(points, scores))
        return _with(state, {_WEIGHING: weighing})

    def _turn(self, state: State, told: Array | int = 0) -> Turn:
        turn, weighing = super()._turn(state, told), state.memory.searches.get(_WEIGHING)
        if weighing is None:
            return turn
        # A Newton descent must reach true feasibility, so it sees the unweighted violation.
        own = state.memory.phase == (self._newton_phase(state) or -1)
        return turn._replace(best=weighing.best_beside(state.best).replaced(own, state.best))

    def _select_in(
        self, phase: int, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Memory]:
        score = evaluation.score
        if (weighing := state.memory.searches.get(_WEIGHING)) is not None:
            told = Told(batch.rows, score, batch.real, evaluation)
            if phase == HANDOVER:
                weighing = weighing.sampled(told)
                weighing = weighing._replace(slack=self._slack(state, weighing))
            weighing, score = weighing.seen(told)
            state = _with(state, {_WEIGHING: weighing})
        if self._newton_phase(state) not in (None, phase):
            state = _offering(state, Population(batch.rows, score), begins=phase == HANDOVER)
        return super()._select_in(phase, state, batch, evaluation._replace(score=score))

    def _slack(self, state: State, weighing: Weighing) -> Array:
        """This turn's ε: zero unless no random point was feasible and descents can repair that."""
        if (own := state.memory.searches.get(newton.NAME)) is None:
            return weighing.slack
        tuning = self._newton_tuning
        luck, size = state.stream.fork("slack").uniform(2, state.dtype)
        forgives = own.career.restores & ~weighing.roomy
        forgives &= (luck < tuning.slack_chance) | (self._variant.sizes.equalities is not None)
        return forgives * tuning.slack_most * tuning.slack_range**size


class _UnderNoise(ARQ2Plus):
    """Only an evolution strategy: its generations average out noise, which ruins differences."""

    _tuning: ClassVar[Tuning] = UNDER_NOISE

    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        return [gaussian.WIDE if dim <= EVOLUTION_LIMIT else mirrored.SEARCH]

    def with_terms(self, sizes: Terms, *, exact: bool) -> Method:
        return self


def _with(state: State, memories: dict[str, Any]) -> State:
    return state._replace(memory=state.memory._replace(searches=state.memory.searches | memories))


def _offering(state: State, rows: Population, *, begins: bool) -> State:
    """Keep the best point of another search's turn, for the next descent to start from."""
    own, score = (state.memory.searches[name] for name in (newton.NAME, _LEADER))
    if begins:
        return _with(state, {_LEADER: score.worst_unless(False)})
    leader = rows.take(best_index(rows.score))
    point, score = chosen(better(leader.score, score), tuple(leader), (own.career.offered, score))
    career = own.career._replace(offered=point)
    return _with(state, {newton.NAME: own._replace(career=career), _LEADER: score})
