"""The wide form of ARQ2+: every step has `batch` points, and a fixed schedule names its search.

So runs in lockstep never wait for each other. Within its stage, a search starts again whenever it
has finished. That happens inside a step, where the sequential form has a phase for the handover.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus import (
    fixed_schedule,
    schedule,
)
from arq2_jax.methods.plus.common import clearly_better, unevaluated
from arq2_jax.methods.plus.fixed_schedule import CMA, MIRRORED, NOBODY, SEARCHES, Stage
from arq2_jax.methods.plus.phases import Phased
from arq2_jax.methods.plus.search import Account, Kind, Search, Standing, Told, Turn, kinds_of
from arq2_jax.methods.plus.training import Training
from arq2_jax.methods.plus.tuning import (
    BRIEF,
    BRIEF_IF_OPEN,
    TRAINING_LEAST,
    UNDER_NOISE,
    WIDE_FORM,
    Tuning,
)
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import indices, rank
from arq2_jax.operators.terms import Evaluation


class Memory(NamedTuple):
    stage: Array  # of the last step
    search: Array  # that step's
    over: Array  # that step ended a turn
    best: Population  # after that step
    began: Array  # the evaluations before this turn
    allowance: Array
    record: Score  # the best score before this turn
    typical: Score  # the median of the initial population
    turns: Array  # per search, this one included
    evaluations: Array  # per account
    region: Box | None  # the box of this turn, if the search box is open
    searches: dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class WideForm(Phased):
    """What `ARQ2Plus.with_batch` gives. The population is the latest batch, with the best point."""

    _tuning: ClassVar[Tuning] = WIDE_FORM
    _noisy: ClassVar[bool] = False

    population_size: int = setting(64, 8, static=True)

    def size(self, dim: int) -> int:
        return self.population_size

    def batch_rows(self, dim: int) -> int:
        return self.population_size

    def least_budget(self, dim: int) -> int:
        return self.population_size + 1

    @property
    def fills_batches(self) -> bool:
        return True

    def under_noise(self, dim: int, *, shared: bool) -> Method:
        if dim >= TRAINING_LEAST:
            return Training(population_size=self.population_size).under_noise(dim, shared=shared)
        return _UnderNoise(population_size=self.population_size)

    def _shape(self, dim: int) -> fixed_schedule.Shape:
        return fixed_schedule.Shape(self.population_size, dim, self._noisy)

    def for_budget(self, budget: int, dim: int) -> Method:
        first, end = fixed_schedule.first_stage(self._tuning, self._shape(dim), budget)
        used = {int(first), Stage.GLOBAL if end < budget else None}
        return self._with_variant(dormant=tuple(each.name for each in Stage if each not in used))

    def phase_numbers(self, dim: int, *, discrete: bool) -> list[int]:
        stages = self._shape(dim).stages
        return [stage.value for stage in stages if stage.name not in self._variant.dormant]

    def _group(self, phase: int, state: State) -> tuple[int, ...]:
        return self._shape(state.dim).stages[Stage(phase)]

    def _stage(self, state: State) -> tuple[Array, Array]:
        shape = self._shape(state.dim)
        return fixed_schedule.stage_at(self._tuning, shape, state.budget, state.nfev)

    def next_phase(self, state: State) -> Array:
        phases = self.phase_numbers(state.dim, discrete=False)
        return jnp.int32(phases[0]) if len(phases) == 1 else self._stage(state)[0]

    def remember(self, state: State) -> Memory:
        scores, zero = state.population.score, jnp.int32(0)
        memory = Memory(
            stage=jnp.int32(-1),
            search=jnp.int32(NOBODY),
            over=jnp.bool_(True),
            best=state.best,
            began=zero,
            allowance=zero + 1,
            record=state.best.score,
            typical=scores.take(rank(scores).order[len(scores.value) // 2]),
            turns=jnp.zeros(len(SEARCHES), jnp.int32),
            evaluations=jnp.zeros(len(Account), jnp.int32),
            region=None if state.box.centre is None else state.box,
            searches={},
        )
        turn = self._turn(Stage.OPENING, state, memory)
        searches = (
            SEARCHES[at] for group in self._shape(state.dim).stages.values() for at in group
        )
        return memory._replace(searches={search.name: search.blank(turn) for search in searches})

    def info(self, state: State) -> dict[str, Array]:
        spent = state.memory.evaluations
        counts = {f"{account.name.lower()}_evaluations": spent[account] for account in Account}
        return {**counts, "turns": state.memory.turns.sum(dtype=jnp.int32)}

    def _turn(self, phase: int, state: State, memory: Memory, told: Array | int = 0) -> Turn:
        """The run as a search sees it, after `told` more evaluations."""
        nfev, brief = state.nfev + told, BRIEF if memory.region is None else BRIEF_IF_OPEN
        return Turn(
            tuning=self._tuning._replace(**brief) if phase == Stage.BRIEF else self._tuning,
            rows=self.population_size,
            box=state.box if memory.region is None else memory.region,
            source=state.source,
            stream=state.stream,
            population=state.population,
            best=state.best,
            record=memory.record,
            typical=memory.typical,
            budget=state.budget,
            remaining=state.budget - nfev,
            allowance=memory.allowance,
            left=memory.allowance - (nfev - memory.began),
            spent=memory.evaluations,
            wide=True,
        )

    def _with_turn(self, phase: int, state: State) -> Memory:
        """The memory for this step: with a new turn begun, if the last one or its stage is over."""
        last: Memory = state.memory
        state = state._replace(best=last.best)  # `select` must begin the same turn as `propose`.
        shape, turn = self._shape(state.dim), self._turn(phase, state, last)
        turn, cma = turn._replace(left=self._stage(state)[1]), last.searches.get(SEARCHES[CMA].name)
        number, allowance = fixed_schedule.next_turn(
            shape, Stage(phase), turn, last.search, last.turns, cma
        )
        opening, new_record = last.search == NOBODY, clearly_better(last.best.score, last.record)
        # A strategy's state is in box widths, so an open box keeps them while one is unfinished.
        paused = jnp.bool_(False)
        for at in {CMA, MIRRORED}.intersection(self._group(phase, state)):
            paused |= (last.search == at) & ~last.searches[SEARCHES[at].name].finished
        memory = last._replace(
            search=number,
            began=state.nfev,
            allowance=allowance,
            record=last.best.score,
            turns=last.turns + (indices(len(SEARCHES)) == number),
            region=last.region and schedule.recentred(state, last.region, opening | paused),
        )
        turn, begun = self._turn(phase, state, memory), dict(last.searches)
        fresh = unevaluated(turn.box.uniform(turn.stream.fork("fresh"), 1)[0], last.record)
        for at in self._group(phase, state):
            search, went_last = SEARCHES[at], last.search == at
            standing = Standing(last.turns[at], opening, went_last, new_record, went_last)
            own = search.begin(turn, begun[search.name], standing, fresh)
            begun[search.name] = chosen(number == at, own, begun[search.name])
        goes_on = (last.stage == phase) & ~last.over
        return chosen(goes_on, last, memory._replace(searches=begun))._replace(
            stage=jnp.int32(phase)
        )

    def propose_in(self, phase: int, state: State) -> Batch:
        memory, group = self._with_turn(phase, state), self._group(phase, state)
        turn = self._turn(phase, state, memory)
        kinds = [partial(_filled, search, kind, turn) for search, kind in _kinds(group)]
        rows = lax.switch(_next_kind(group, turn, memory), kinds, memory.searches)
        return Batch(rows, jnp.int32(len(rows)), None)

    def _select_in(
        self, phase: int, state: State, batch: Batch, evaluation: Evaluation
    ) -> tuple[Population, Memory]:
        told = Told(batch.rows, evaluation.score, batch.real)
        memory, group = self._with_turn(phase, state), self._group(phase, state)
        turn = self._turn(phase, state, memory, batch.count)
        kinds = [partial(_learned, search, kind, turn, told) for search, kind in _kinds(group)]
        own = {search.name: memory.searches[search.name] for search, _ in _kinds(group)}
        own, over, account = lax.switch(_next_kind(group, turn, memory), kinds, own)
        memory = memory._replace(
            over=over,
            best=state.best,
            evaluations=memory.evaluations + batch.count * (indices(len(Account)) == account),
            searches=memory.searches | own,
        )
        return told.rows.replaced(indices(len(batch.rows)) == 0, state.best), memory


class _UnderNoise(WideForm):
    _tuning: ClassVar[Tuning] = UNDER_NOISE
    _noisy: ClassVar[bool] = True


def _kinds(group: tuple[int, ...]) -> list[tuple[Search, Kind]]:
    return kinds_of([SEARCHES[at] for at in group])


def _next_kind(group: tuple[int, ...], turn: Turn, memory: Memory) -> Array:
    """The index of this step in `_kinds(group)`."""
    index, first = jnp.int32(0), 0
    for at in group:
        search = SEARCHES[at]
        own = first + jnp.int32(search.next_kind(turn, memory.searches[search.name]))
        index, first = jnp.where(memory.search == at, own, index), first + len(search.kinds)
    return index


def _filled(search: Search, kind: Kind, turn: Turn, memories: dict[str, Any]) -> Array:
    """A search's rows. Those that it does not need try random steps of all sizes from the best."""
    rows, count = kind.propose(turn, memories[search.name])
    if isinstance(count, int) and count == turn.rows:
        return rows
    stream, box = turn.stream.fork("spare rows"), turn.box
    size = turn.tuning.spare_finest ** stream.fork("size").uniform((turn.rows, 1), turn.dtype)
    shift = stream.fork("shift").uniform((turn.rows, turn.dim), turn.dtype) - 0.5
    spare = box.clip(turn.best.points + size * shift * box.width)
    rows = jnp.pad(rows, ((0, turn.rows - len(rows)), (0, 0)))
    return jnp.where(indices(turn.rows)[:, None] < count, rows, spare)


def _learned(
    search: Search, kind: Kind, turn: Turn, told: Told, memories: dict[str, Any]
) -> tuple[dict[str, Any], Array, Array]:
    """Tell a search of its own rows. Also gives whether its turn is over, and its account."""
    rows, count = kind.propose(turn, own := memories[search.name])
    points, score, real = jax.tree.map(lambda field: field[: len(rows)], told[:3])
    real &= indices(len(rows)) < count
    own = kind.learn(turn, own, Told(points, score.worst_unless(real), real))
    return memories | {search.name: own}, search.is_over(turn, own), jnp.int32(search.account)
