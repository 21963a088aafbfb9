"""The search for distinct minima: local searches from many starts, by one worker or several."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.base import Batch, State
from arq2_jax.methods.plus import gaussian
from arq2_jax.methods.plus.search import Told, Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.methods.sets import basins
from arq2_jax.methods.sets import worker as workers
from arq2_jax.methods.sets.base import SetMethod, endless_turn
from arq2_jax.methods.sets.basins import Basins
from arq2_jax.methods.sets.worker import Stage, Worker
from arq2_jax.methods.settings import setting
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices, rank

_TUNING = Tuning(descent_roughness=np.inf, descent_first_step=0.03, outclassed=30)
_REWARD = 10  # times the cost of a descent that finds a minimum equal to another


class Memory(NamedTuple):
    found: Array
    basins: Basins
    workers: Worker  # along a leading axis
    typical: Score  # the median of the initial population
    strategic: Array  # the evaluations that count against the share of CMA-ES
    order: Array  # of the initial population, whose members are the first starts
    started: Array  # how many of them have been


@dataclasses.dataclass(frozen=True, kw_only=True)
class Minima(SetMethod):
    """What `minima` runs. With a `population_size`, every step has that many points."""

    name: ClassVar[str] = "minima"
    needs_repeats: ClassVar[bool] = True

    population_size: int | None = setting(None, 8, static=True, whole=True)

    def _rows(self, dim: int) -> int:
        """Of one worker."""
        return min(max(gaussian.fewest_samples(dim), basins.PROBES), self.population_size or 64)

    def size(self, dim: int) -> int:
        return self.population_size or self._rows(dim)

    def block_rows(self, dim: int) -> int:
        return min(self.size(dim), 64) if self.population_size else self.size(dim) // 2

    def _turn(self, state: State, memory: Memory, number: Array) -> Turn:
        """A search gives up if it cannot beat the worst minimum of a full list."""
        rows, stream = self._rows(state.dim), state.stream.at(number)
        turn = endless_turn(_TUNING, state, rows, stream, basins.worst(memory.basins))
        return turn._replace(typical=memory.typical)

    def remember(self, state: State) -> Memory:
        scores, zero = state.population.score, jnp.int32(0)
        order, count = rank(scores).order, len(scores.value) // self._rows(state.dim)
        typical = scores.take(order[count_true(scores.value < jnp.inf) // 2])
        listed = basins.empty(state.best, self.most)
        memory = Memory(zero, listed, None, typical, zero, order, zero + count)  # type: ignore[arg-type]
        begin = jax.vmap(partial(workers.descending, self._turn(state, memory, zero)))
        return memory._replace(workers=begin(state.population.take(order[:count])))

    def propose(self, state: State) -> Batch:
        memory, size = state.memory, self.size(state.dim)

        def of_worker(_: None, own: tuple[Array, Worker]) -> tuple[None, tuple[Array, Array]]:
            return None, workers.asked(self._turn(state, memory, own[0]), own[1], memory.basins)

        numbers = indices(len(memory.workers.stage))
        _, (rows, counts) = _each(of_worker, None, (numbers, memory.workers))
        if self.population_size is None:
            return Batch(rows[0], counts[0], None)
        spare = state.box.uniform(state.stream.fork("spare rows"), size)
        wanted = (indices(rows.shape[1]) < counts[:, None]).reshape(-1, 1)
        rows = jnp.where(wanted, rows.reshape(-1, state.dim), spare[: len(wanted)])
        return Batch(spare.at[: len(rows)].set(rows), jnp.int32(size), None)

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        every, rows = state.memory.workers, self._rows(state.dim)
        count = len(every.stage)
        told = jax.tree.map(
            lambda field: field[: count * rows].reshape(count, rows, *field.shape[1:]),
            Told(batch.rows, score, batch.real),
        )
        shared = state.memory._replace(workers=None)
        shared, every = _each(partial(self._learned, state), shared, (indices(count), every, told))
        return state.population, shared._replace(found=basins.count(shared.basins), workers=every)

    def _learned(
        self, state: State, memory: Memory, own: tuple[Array, Worker, Told]
    ) -> tuple[Memory, Worker]:
        number, worker, told = own
        turn, real = self._turn(state, memory, number), told.real
        if self.population_size:
            real &= indices(turn.rows) < workers.asked(turn, worker, memory.basins)[1]
        told, spent = Told(told.points, told.score.worst_unless(real), real), count_true(real)
        after, listed, ties = workers.learned(turn, worker, memory.basins, told)
        # A probe that the budget has cut off would pass for a hill.
        listed = chosen(spent >= basins.PROBES, listed, memory.basins)
        # Equal minima suggest a symmetry, and so many more: descents that find them earn time.
        earned = _REWARD * (ties & ~worker.by_strategy) * worker.spent
        strategic = memory.strategic + worker.by_strategy * spent + earned
        again = workers.restarted(turn, after, listed, ties, state.nfev, strategic)
        ended = (after.stage == Stage.SAMPLE) & (after.samples == 0)
        member = state.population.take(memory.order[memory.started])
        waits = (
            ended & ~ties & (memory.started < len(memory.order)) & (member.score.value < jnp.inf)
        )
        again = chosen(waits, workers.descending(turn, member), again)
        after = chosen(ended, again, after._replace(spent=after.spent + spent))
        started = memory.started + waits
        return memory._replace(basins=listed, strategic=strategic, started=started), after

    def listing(self, state: State) -> tuple[Array, Array]:
        points, score = state.memory.basins.minima
        return points[: self.most], score.value[: self.most]


def _each(step: Any, carry: Any, every: Any) -> Any:
    """`lax.scan`, with no loop around a single worker."""
    if len(every[0]) > 1:
        return lax.scan(step, carry, every)
    carry, found = step(carry, jax.tree.map(lambda field: field[0], every))
    return carry, jax.tree.map(lambda field: field[None], found)
