"""ARQ2+ where it sees each residual and each constraint, and not only their sums."""

import dataclasses
from functools import cache, partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus import descent, newton, quadratic, surrogate
from arq2_jax.methods.plus.method import HANDOVER, ARQ2Plus, Memory, _kinds, _UnderNoise
from arq2_jax.methods.plus.search import Claim, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import NEWTON_LIMIT, NewtonTuning
from arq2_jax.methods.plus.weighing import Weighing
from arq2_jax.methods.settings import setting
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.terms import Terms

_WEIGHING, _LEADER = "weighing", "leader"  # They are kept among the searches' memories.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Informed(ARQ2Plus):
    """Newton descents take the place of the searches that model the value alone.

    The settings are the numbers of terms, and whether JAX gives their slopes.
    """

    _hops_with_gradients: ClassVar[bool] = False
    _newton_tuning: ClassVar[NewtonTuning] = NewtonTuning()

    residuals: int | None = setting(None, 0, static=True, whole=True)
    constraints: int | None = setting(None, 0, static=True, whole=True)
    equalities: int | None = setting(None, 0, static=True, whole=True)
    exact: int = setting(0, 0, 1, static=True)

    @property
    def _setup(self) -> newton.Setup:
        sizes = Terms(self.residuals, self.constraints, self.equalities)
        return newton.Setup(self._newton_tuning, sizes, bool(self.exact))

    def _searches(self, dim: int, *, discrete: bool) -> list[Search]:
        plain = super()._searches(dim, discrete=discrete)
        if dim > NEWTON_LIMIT:
            return plain
        replaced = {descent.SEARCH.name, quadratic.SEARCH.name, surrogate.SEARCH.name}
        others = [
            search._replace(claim=partial(self._leaving_room, search.claim))
            for search in plain
            if search.name not in replaced
        ]
        first = [search for search in plain if search.name == surrogate.SEARCH.name]
        own = [newton.search(self._setup)]
        slopes_first = self.residuals is not None or self.equalities is not None
        return [*(own + first if slopes_first else first + own), *others]

    def _leaving_room(self, claim: Any, turn: Turn, own: Any, standing: Standing) -> Claim:
        """Another search's claim, short of what a descent needs to finish its work."""
        wanted: Claim = claim(turn, own, standing)
        room = newton.closing_room(self._newton_tuning, turn)
        most = (turn.remaining - room) / (1 + turn.tuning.gaussian_overrun)
        most = jnp.where((room > 0) & (turn.remaining > 2 * room), most, jnp.inf)
        return wanted._replace(allowance=jnp.minimum(wanted.allowance, most))

    def _takes_all_phases(self, budget: int, dim: int) -> bool:
        lead = self._newton_tuning.fit_lead if self._setup.fits else self._newton_tuning.sqp_lead
        return budget > 2 * lead * dim and super()._takes_all_phases(budget, dim)

    def _detailed_rows(self, dim: int) -> int:
        return newton.batch_size(dim, self._batch_size(dim)) if dim <= NEWTON_LIMIT else 1

    def usual_count(self, dim: int) -> int:
        return self._detailed_rows(dim) if dim <= NEWTON_LIMIT else self._size(dim)

    def _block_rows(self, dim: int) -> int:
        return self._detailed_rows(dim) if dim <= NEWTON_LIMIT else super()._block_rows(dim)

    def _wants_slopes(self, state: State) -> Array | None:
        if not self.exact or (own := state.memory.searches.get(newton.NAME)) is None:
            return None
        return newton.wants_slopes(self._setup, own.descent) & (
            state.memory.phase == self._newton_phase(state)
        )

    def _newton_phase(self, state: State) -> int | None:
        names = [search.name for search, _ in _kinds(self._searches_of(state))]
        return 1 + names.index(newton.NAME) if newton.NAME in names else None

    def remember(self, state: State) -> Memory:
        memory = super().remember(state)
        extra: dict[str, Any] = {_LEADER: state.best.score.worst_unless(False)}
        if not self._setup.fits:
            count = (self.constraints or 0) + (self.equalities or 0)
            extra[_WEIGHING] = Weighing.blank(state.best, count)
        return memory._replace(searches=memory.searches | extra)

    def _first_step(self, state: State, batch: Batch, score: Score) -> State:
        state = super()._first_step(state, batch, score)
        if self._setup.fits or batch.plan is None:
            return state
        points, scores = state.population
        told = Told(points, scores, batch.real[: len(points)], batch.plan)
        weighing, scores = state.memory.searches[_WEIGHING].sampled(told).seen(told)
        state = state._replace(population=Population(points, scores))
        return _with(state, {_WEIGHING: weighing})

    def _turn(self, state: State, told: Array | int = 0) -> Turn:
        turn, weighing = super()._turn(state, told), state.memory.searches.get(_WEIGHING)
        if weighing is None:
            return turn
        # A descent needs the truth, as it is the one that makes a point feasible.
        own = state.memory.phase == (self._newton_phase(state) or -1)
        return turn._replace(best=weighing.best_beside(state.best).replaced(own, state.best))

    def _select_in(
        self, phase: int, state: State, batch: Batch, score: Score
    ) -> tuple[Population, Memory]:
        if (weighing := state.memory.searches.get(_WEIGHING)) is not None:
            told = Told(batch.rows, score, batch.real, batch.plan)
            if phase == HANDOVER:
                weighing = weighing.sampled(told)
                weighing = weighing._replace(slack=self._slack(state, weighing))
            weighing, score = weighing.seen(told)
            state = _with(state, {_WEIGHING: weighing})
        if self._newton_phase(state) not in (None, phase):
            state = _offering(state, Population(batch.rows, score), begins=phase == HANDOVER)
        return super()._select_in(phase, state, batch, score)

    def _slack(self, state: State, weighing: Weighing) -> Array:
        """Only where random points are infeasible, and descents have shown that they mend that."""
        if (own := state.memory.searches.get(newton.NAME)) is None:
            return weighing.slack
        tuning = self._newton_tuning
        luck, size = state.stream.fork("slack").uniform(2, state.dtype)
        forgives = own.career.restores & ~weighing.roomy
        forgives &= (luck < tuning.slack_chance) | (self.equalities is not None)
        return forgives * tuning.slack_most * tuning.slack_range**size


def informed(method: Method, sizes: Terms, *, exact: bool) -> Method:
    """The variant of a method that makes use of such terms, or else the method itself."""
    if not isinstance(method, ARQ2Plus) or isinstance(method, _UnderNoise) or sizes == Terms():
        return method
    settings = method.settings() | sizes._asdict() | {"exact": int(exact)}
    return _informed_class(type(method))(**settings)


@cache
def _informed_class(kind: type[ARQ2Plus]) -> type[Informed]:
    """A user's subclass keeps its own searches."""
    if issubclass(kind, Informed):
        return kind
    if kind is ARQ2Plus:
        return Informed
    return dataclasses.dataclass(frozen=True, kw_only=True)(
        type(kind.__name__, (Informed, kind), {})
    )


def _with(state: State, memories: dict[str, Any]) -> State:
    return state._replace(memory=state.memory._replace(searches=state.memory.searches | memories))


def _offering(state: State, rows: Population, *, begins: bool) -> State:
    """Keep the best point of another search's turn, for the next descent to start from."""
    own, score = (state.memory.searches[name] for name in (newton.NAME, _LEADER))
    if begins:
        return _with(state, {_LEADER: score.worst_unless(False)})
    leader = rows.take(best_index(rows.score))
    point, score = jax.tree.map(
        partial(jnp.where, better(leader.score, score)), tuple(leader), (own.career.offered, score)
    )
    career = own.career._replace(offered=point)
    return _with(state, {newton.NAME: own._replace(career=career), _LEADER: score})
