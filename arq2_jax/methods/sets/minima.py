"""The search for distinct minima: local searches from many starts, and a test for hills.

A *worker* repeats three things. It samples a start. It runs L-BFGS or CMA-ES from there, until that
converges or nears a listed minimum. It then probes the line to the nearest listed minimum: with no
hill on it, the two are one. A wide batch has several workers.
"""

import dataclasses
import enum
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.methods.base import Batch, State
from arq2_jax.methods.plus import descent, gaussian
from arq2_jax.methods.plus.common import is_flat, unevaluated
from arq2_jax.methods.plus.search import Kind, Told, Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.methods.sets import basins
from arq2_jax.methods.sets.base import SetMethod, endless_turn
from arq2_jax.methods.sets.basins import Basins
from arq2_jax.methods.settings import setting
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true, indices, rank


class T(NamedTuple):
    cma_share: float = 0.65
    cma_from: float = 500
    crossed: float = 0.3
    near: float = 0.2
    single: float = 0.4
    most_samples: float = 200
    step_low: float = 0.01
    step_high: float = 0.1
    batches: float = 6
    known: float = 3e-3
    first_step: float = 0.03
    cma_crossed: float = 0.1
    cma_near: float = 0.2
    greed: float = 2
    outclassed: float = 30
    cma_known: float = 1e-4
    cma_samples: float = 200
    iterations: float = 60
    patience: float = 2
    idle: float = 8


class Stage(enum.IntEnum):
    SAMPLE = 0
    GRADIENT = 1
    LINE = 2
    STRATEGY = 3
    JUDGE = 4


class Worker(NamedTuple):
    stage: Array
    point: Population  # the best of this start
    samples: Array  # still to be drawn
    origin: Array  # a listed minimum, around which the samples lie
    reach: Array  # their distance from it: 0 crosses listed minima, and 1 is the whole box
    by_strategy: Array  # CMA-ES follows the samples, and not L-BFGS
    known: Array  # the distance from a better listed minimum at which the search gives up
    spent: Array  # the evaluations of this start
    descent: descent.Descent
    strategy: gaussian.Gaussian


class Memory(NamedTuple):
    found: Array
    basins: Basins
    workers: Worker  # along a leading axis
    typical: Score  # the median of the initial population
    strategic: Array  # the evaluations of the starts that were `by_strategy`


@dataclasses.dataclass(frozen=True, kw_only=True)
class Minima(SetMethod):
    """What `minima` runs. With a `population_size`, every step has that many points."""

    name: ClassVar[str] = "minima"
    _t: ClassVar[Any] = T()

    population_size: int | None = setting(None, 8, static=True, whole=True)

    def _rows(self, dim: int) -> int:
        """Of one worker."""
        return min(max(gaussian.fewest_samples(dim), basins.PROBES), self.population_size or 64)

    def size(self, dim: int) -> int:
        return self.population_size or self._rows(dim)

    def block_rows(self, dim: int) -> int:
        return min(self.size(dim), 64) if self.population_size else self.size(dim) // 2

    def _turn(self, state: State, memory: Memory, number: Array, *, wide: bool = False) -> Turn:
        """A search gives up if it cannot beat the worst minimum of a full list."""
        t = self._t
        tuning = Tuning(descent_roughness=np.inf, descent_first_step=t.first_step, outclassed=t.outclassed, gaussian_patience=t.patience, gaussian_idle=t.idle)
        rows, stream = self._rows(state.dim), state.stream.at(number)
        turn = endless_turn(tuning, state, rows, stream, basins.worst(memory.basins))
        return turn._replace(typical=memory.typical, wide=wide)

    def remember(self, state: State) -> Memory:
        scores, zero = state.population.score, jnp.int32(0)
        typical = scores.take(rank(scores).order[count_true(scores.value < jnp.inf) // 2])
        memory = Memory(zero, basins.empty(state.best, self.most), None, typical, zero)  # type: ignore[arg-type]
        turn, order = self._turn(state, memory, zero), rank(scores).order

        def worker(place: Array) -> Worker:
            point, one = state.population.take(place), jnp.ones((), state.dtype)
            strategy = gaussian.around(turn, point.points, 1, 0)
            stage, path = jnp.int32(Stage.GRADIENT), descent.at_rest(turn, point.points)
            return Worker(stage, point, zero, point.points, one, jnp.bool_(False), one * self._t.known, zero, path, strategy)

        return memory._replace(workers=jax.vmap(worker)(order[: len(order) // turn.rows]))

    def propose(self, state: State) -> Batch:
        memory, size = state.memory, self.size(state.dim)

        def of_worker(_: None, own: tuple[Array, Worker]) -> tuple[None, tuple[Array, Array]]:
            return None, self._asked(state, *own)

        rows, counts = _each(of_worker, None, (indices(len(memory.workers.stage)), memory.workers))[1]
        if self.population_size is None:
            return Batch(rows[0], counts[0], None)
        spare = state.box.uniform(state.stream.fork("spare rows"), size)
        wanted = (indices(rows.shape[1]) < counts[:, None]).reshape(-1, 1)
        rows = jnp.where(wanted, rows.reshape(-1, state.dim), spare[: len(wanted)])
        return Batch(spare.at[: len(rows)].set(rows), jnp.int32(size), None)

    def _asked(self, state: State, number: Array, worker: Worker) -> tuple[Array, Array]:
        turn, listed = self._turn(state, state.memory, number), state.memory.basins
        gradient, line, (strategy,) = *descent.SEARCH.kinds, gaussian.WIDE.kinds
        stages = [
            lambda: (self._samples(turn, listed, worker), jnp.minimum(worker.samples, turn.rows)),
            lambda: gradient.propose(turn, worker.descent),
            lambda: line.propose(turn, worker.descent),
            lambda: strategy.propose(turn._replace(wide=True), worker.strategy),
            lambda: (basins.probes(turn, listed, worker.point), basins.PROBES),
        ]

        def padded(stage: Any) -> tuple[Array, Array]:
            rows, count = stage()
            return state.box.pad(rows, turn.rows), jnp.asarray(count, jnp.int32)

        return lax.switch(worker.stage, [partial(padded, stage) for stage in stages])

    def _samples(self, turn: Turn, listed: Basins, worker: Worker) -> Array:
        stream, box, shape = turn.stream.fork("samples"), turn.box, (turn.rows, turn.dim)
        noise = stream.fork("noise").bell(shape, turn.dtype) * box.width / turn.dim**0.5
        # Symmetries, and sums of terms, make minima out of the coordinates of others.
        donors = listed.minima.points[basins.favoured(listed, stream.fork("donors"), turn.rows, self._t.greed)]
        crossed = jnp.where(stream.fork("crossed").coin(0.5, shape), donors, worker.origin)
        near = jnp.where(worker.reach > 0, worker.origin + worker.reach * noise, crossed + 1e-3 * noise)
        return jnp.where(worker.reach < 1, box.reflect(near), box.uniform(stream, turn.rows))

    def select(self, state: State, batch: Batch, score: Score) -> tuple[Population, Memory]:
        workers, rows = state.memory.workers, self._rows(state.dim)
        count = len(workers.stage)
        told = jax.tree.map(
            lambda field: field[: count * rows].reshape(count, rows, *field.shape[1:]),
            Told(batch.rows, score, batch.real),
        )
        shared = state.memory._replace(workers=None)
        shared, workers = _each(partial(self._learned, state), shared, (indices(count), workers, told))
        return state.population, shared._replace(found=basins.count(shared.basins), workers=workers)

    def _learned(self, state: State, memory: Memory, own: tuple[Array, Worker, Told]) -> tuple[Memory, Worker]:
        (number, worker, told), listed = own, memory.basins
        turn = self._turn(state, memory, number)
        wanted = indices(turn.rows) < self._asked(state, number, worker)[1] if self.population_size else told.real
        whole, real = (told.real | ~wanted).all(), told.real & wanted
        told = Told(told.points, told.score.worst_unless(real), real)
        stages = [self._sampled, *(partial(self._descended, kind) for kind in descent.SEARCH.kinds), self._evolved, self._judged]
        worker, listed, ties = lax.switch(worker.stage, [partial(stage, turn) for stage in stages], worker, listed, told)
        spent = count_true(real)
        memory = memory._replace(
            basins=chosen(whole, listed, memory.basins), strategic=memory.strategic + worker.by_strategy * spent
        )
        ended = (worker.stage == Stage.SAMPLE) & (worker.samples == 0)
        return memory, chosen(ended, self._restarted(state, turn, memory, worker, ties), worker._replace(spent=worker.spent + spent))

    def _restarted(self, state: State, turn: Turn, memory: Memory, worker: Worker, ties: Array) -> Worker:
        """After a minimum that `ties` with another, a start beside it shows if it lies in a valley."""
        t, stream, listed = self._t, turn.stream.fork("restart"), memory.basins
        kind, single, many, near, known = stream.uniform(5, turn.dtype)
        by_strategy = ~ties & (memory.strategic < t.cma_share * (state.nfev - t.cma_from * state.dim))
        kind = jnp.where(basins.count(listed) > 1, kind, 1)
        crossed = jnp.where(by_strategy, t.cma_crossed, t.crossed)
        reach = jnp.where(kind < crossed, 0, jnp.where(kind < crossed + jnp.where(by_strategy, t.cma_near, t.near), 0.3 * 0.03**near, 1))
        most = jnp.minimum(jnp.where(by_strategy, t.cma_samples, t.most_samples), 1 + state.nfev / 100)
        samples = jnp.where(ties | (single < t.single), 1, jnp.where(reach < 1, turn.rows, most**many))
        origin = listed.minima.points[basins.favoured(listed, stream.fork("origin"), (), t.greed)]
        return worker._replace(
            point=unevaluated(worker.point.points, worker.point.score),
            samples=samples.astype(jnp.int32),
            origin=jnp.where(ties, worker.point.points, origin),
            reach=jnp.where(ties, basins.BESIDE, reach),
            by_strategy=by_strategy,
            known=t.known * jnp.where(by_strategy, t.cma_known**known, 1).astype(turn.dtype),
            spent=jnp.int32(0),
        )

    def _sampled(self, turn: Turn, worker: Worker, listed: Basins, told: Told) -> Any:
        """The best sample that is not at a listed minimum is the start."""
        gaps = jax.vmap(lambda point: basins.distances(turn.box, listed, point).min())(told.points)
        rows = told.rows._replace(score=told.score.worst_unless(gaps > 2 * self._t.known))
        point, samples = _better_of(worker.point, rows), jnp.maximum(worker.samples - turn.rows, 0)
        size, batches = turn.stream.fork("strategy").uniform(2, turn.dtype)
        step = self._t.step_low ** (1 - size) * self._t.step_high**size
        begins = (samples == 0) & jnp.isfinite(point.score.value)
        first = jnp.where(worker.by_strategy, Stage.STRATEGY, Stage.GRADIENT)
        worker = worker._replace(
            stage=jnp.where(begins, first, Stage.SAMPLE).astype(jnp.int32),
            point=point,
            samples=samples,
            descent=descent.at_rest(turn, point.points),
            strategy=gaussian.around(turn._replace(wide=True), point.points, step, turn.rows * (self._t.batches + 1) ** batches),
        )
        return worker, listed, jnp.bool_(False)

    def _descended(self, kind: Kind, turn: Turn, worker: Worker, listed: Basins, told: Told) -> Any:
        """CMA-ES finishes a descent that stopped short of a smooth minimum, as on a kink or a bound."""
        size = len(jax.eval_shape(lambda: kind.propose(turn, worker.descent)[0]))
        path = kind.learn(turn, worker.descent, jax.tree.map(lambda field: field[:size], told))
        point = _better_of(worker.point, told.rows)
        ended = path.finished | (worker.spent > self._t.iterations * (turn.dim + 2) * (1 + turn.dim / 10))
        settled = descent.is_settled(turn, path) & (not turn.box.is_discrete)
        stage = jnp.where(ended, jnp.where(settled, Stage.JUDGE, Stage.STRATEGY), Stage.GRADIENT + path.on_line)
        hopeless = ended & ~better(point.score, turn.best.score)
        step = 0.05 if turn.box.is_discrete else 1e-3
        strategy = gaussian.around(turn._replace(wide=True), point.points, step, 0)
        worker = worker._replace(point=point, descent=path, strategy=strategy)
        return _going_on(turn, worker, listed, stage, hopeless)

    def _evolved(self, turn: Turn, worker: Worker, listed: Basins, told: Told) -> Any:
        (kind,), order = gaussian.WIDE.kinds, rank(told.score).order
        strategy = kind.learn(turn._replace(wide=True), worker.strategy, told)
        point, top, low = _better_of(worker.point, told.rows), told.score.take(order[0]), told.score.take(order[-2])
        # Near a minimum of 0 the values have digits to spare for ever.
        enough = (strategy.step < 1e-6) & (strategy.spread < 1e-14 * gain(top, turn.typical))
        converged = enough | (strategy.finished & (is_flat(top, low) | (strategy.step < 1e-4)))
        # The best point may be a lucky sample from another basin.
        leader = told.rows.take(order[0])
        astray = jnp.abs((point.points - leader.points) * turn.box.inverse_width).max() > 1e-3
        point = point.replaced(astray & converged & ~is_flat(point.score, top), leader)
        hopeless = (strategy.finished & ~converged) | (converged & ~better(point.score, turn.best.score))
        stage = jnp.where(converged, Stage.JUDGE, Stage.STRATEGY)
        narrow = strategy.step < worker.known
        worker = worker._replace(point=point, strategy=strategy)
        return _going_on(turn, worker, listed, stage, hopeless, narrow)

    def _judged(self, turn: Turn, worker: Worker, listed: Basins, told: Told) -> Any:
        listed, ties = basins.judged(turn, listed, worker.point, told.score)
        return worker._replace(stage=jnp.int32(Stage.SAMPLE)), listed, ties

    def listing(self, state: State) -> tuple[Array, Array]:
        points, score = state.memory.basins.minima
        return points[: self.most], score.value[: self.most]


def _better_of(point: Population, rows: Population) -> Population:
    leader = rows.take(best_index(rows.score))
    return point.replaced(better(leader.score, point.score), leader)


def _going_on(
    turn: Turn, worker: Worker, listed: Basins, stage: Array, hopeless: Array, narrow: Any = True
) -> tuple[Worker, Basins, Array]:
    """The worker in that stage, unless it is hopeless, or is about to find a minimum again."""
    near = basins.distances(turn.box, listed, worker.point.points) < worker.known
    known = narrow & (near & ~better(worker.point.score, listed.minima.score)).any()
    useless = (stage == Stage.JUDGE) & ~(worker.point.score.feasible_value < jnp.inf)
    stage = jnp.where(known | hopeless | useless, Stage.SAMPLE, stage).astype(jnp.int32)
    return worker._replace(stage=stage), listed, jnp.bool_(False)


def _each(step: Any, carry: Any, workers: Any) -> Any:
    """`lax.scan`, with no loop around a single worker."""
    if len(workers[0]) > 1:
        return lax.scan(step, carry, workers)
    carry, found = step(carry, jax.tree.map(lambda field: field[0], workers))
    return carry, jax.tree.map(lambda field: field[None], found)
