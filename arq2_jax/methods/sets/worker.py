"""A worker of the search for minima, which repeats three things.

It samples a start. It runs L-BFGS or CMA-ES from there, until that converges or nears a listed
minimum. It then probes the line to the nearest listed minimum: with no hill on it, the two are one.
"""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.plus import descent, gaussian
from arq2_jax.methods.plus.common import is_flat, unevaluated
from arq2_jax.methods.plus.search import Kind, Told, Turn
from arq2_jax.methods.sets import basins
from arq2_jax.methods.sets.basins import Basins
from arq2_jax.operators.order import best_index, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import rank

_KNOWN = 2e-3  # box widths from a better listed minimum, at which a search gives up
_STRATEGY_FROM = 500  # evaluations for each variable
# CMA-ES's share of the rest. Once the list is full, only the deepest minima count.
_STRATEGY_SHARE, _STRATEGY_SHARE_IF_FULL = 0.2, 0.8
_STRATEGY_STEPS, _MOST_BATCHES = (0.025, 0.1), 4  # the range of its first σ; in a generation
_CROSSED, _NEAR = 0.3, 0.2  # the shares of the descents that start from listed minima
_SINGLE, _MOST_SAMPLES = 0.4, 200  # the share of starts that take their first sample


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
    spent: Array  # the evaluations of this start
    descent: descent.Descent
    strategy: gaussian.Gaussian


Outcome = tuple[Worker, Basins, Array]  # The last is whether a new minimum ties with a listed one.


def descending(turn: Turn, point: Population) -> Worker:
    """A worker that begins a descent."""
    zero, one = jnp.int32(0), jnp.ones((), turn.dtype)
    searches = descent.at_rest(turn, point.points), gaussian.around(turn, point.points, 1, 0)
    stage = jnp.int32(Stage.GRADIENT)
    return Worker(stage, point, zero, point.points, one, jnp.bool_(False), zero, *searches)


def asked(turn: Turn, worker: Worker, listed: Basins) -> tuple[Array, Array]:
    """Its next rows, and how many of them it needs."""
    gradient, line, (strategy,) = *descent.SEARCH.kinds, gaussian.WIDE.kinds
    stages = [
        lambda: (_samples(turn, listed, worker), jnp.minimum(worker.samples, turn.rows)),
        lambda: gradient.propose(turn, worker.descent),
        lambda: line.propose(turn, worker.descent),
        lambda: strategy.propose(turn._replace(wide=True), worker.strategy),
        lambda: (basins.probes(turn, listed, worker.point), basins.PROBES),
    ]

    def padded(stage: Any) -> tuple[Array, Array]:
        rows, count = stage()
        return turn.box.pad(rows, turn.rows), jnp.asarray(count, jnp.int32)

    rows, count = lax.switch(worker.stage, [partial(padded, stage) for stage in stages])
    return rows, count


def learned(turn: Turn, worker: Worker, listed: Basins, told: Told) -> Outcome:
    descents = (partial(_descended, kind) for kind in descent.SEARCH.kinds)
    stages: list[Any] = [_sampled, *descents, _evolved, _judged]
    outcome: Outcome = lax.switch(
        worker.stage, [partial(f, turn) for f in stages], worker, listed, told
    )
    return outcome


def _samples(turn: Turn, listed: Basins, worker: Worker) -> Array:
    stream, box, shape = turn.stream.fork("samples"), turn.box, (turn.rows, turn.dim)
    noise = stream.fork("noise").bell(shape, turn.dtype) * box.width / turn.dim**0.5
    # Symmetries, and sums of terms, make minima out of the coordinates of others.
    donors = listed.minima.points[basins.favoured(listed, stream.fork("donors"), turn.rows)]
    crossed = jnp.where(stream.fork("crossed").coin(0.5, shape), donors, worker.origin)
    near = jnp.where(worker.reach > 0, worker.origin + worker.reach * noise, crossed + 1e-3 * noise)
    return jnp.where(worker.reach < 1, box.reflect(near), box.uniform(stream, turn.rows))


def _sampled(turn: Turn, worker: Worker, listed: Basins, told: Told) -> Outcome:
    """The best sample that is not at a listed minimum is the start."""
    gaps = jax.vmap(lambda point: basins.distances(turn.box, listed, point).min())(told.points)
    rows = told.rows._replace(score=told.score.worst_unless(gaps > 2 * _KNOWN))
    point, samples = _better_of(worker.point, rows), jnp.maximum(worker.samples - turn.rows, 0)
    size, batches = turn.stream.fork("strategy").uniform(2, turn.dtype)
    step = _STRATEGY_STEPS[0] ** (1 - size) * _STRATEGY_STEPS[1] ** size
    begins = (samples == 0) & jnp.isfinite(point.score.value)
    first = jnp.where(worker.by_strategy, Stage.STRATEGY, Stage.GRADIENT)
    worker = worker._replace(
        stage=jnp.where(begins, first, Stage.SAMPLE).astype(jnp.int32),
        point=point,
        samples=samples,
        descent=descent.at_rest(turn, point.points),
        strategy=gaussian.around(
            turn._replace(wide=True), point.points, step, turn.rows * (_MOST_BATCHES + 1) ** batches
        ),
    )
    return worker, listed, jnp.bool_(False)


def _descended(kind: Kind, turn: Turn, worker: Worker, listed: Basins, told: Told) -> Outcome:
    """CMA-ES finishes a descent that stopped short of a smooth minimum, as on a kink or a bound."""
    size = len(jax.eval_shape(lambda: kind.propose(turn, worker.descent)[0]))
    path = kind.learn(turn, worker.descent, jax.tree.map(lambda field: field[:size], told))
    # Not its best point: it may have passed over a lower one in another basin.
    known = path.on_line | (worker.stage == Stage.LINE)
    point = worker.point.replaced(known, Population(path.fallback, path.point.score))
    ended = path.finished | (known & (worker.spent > 6 * (turn.dim + 2) * (turn.dim + 10)))
    settled = descent.is_settled(turn, path) & (not turn.box.is_discrete)
    stage = jnp.where(
        ended, jnp.where(settled, Stage.JUDGE, Stage.STRATEGY), Stage.GRADIENT + path.on_line
    )
    hopeless = ended & ~better(point.score, turn.best.score)
    step = 0.05 if turn.box.is_discrete else 1e-3
    strategy = gaussian.around(turn._replace(wide=True), point.points, step, 0)
    worker = worker._replace(point=point, descent=path, strategy=strategy)
    return _going_on(turn, worker, listed, stage, hopeless)


def _evolved(turn: Turn, worker: Worker, listed: Basins, told: Told) -> Outcome:
    (kind,), order = gaussian.WIDE.kinds, rank(told.score).order
    strategy = kind.learn(turn._replace(wide=True), worker.strategy, told)
    point, leader = _better_of(worker.point, told.rows), told.rows.take(order[0])
    top, low = leader.score, told.score.take(order[-2])
    # Near a minimum of 0 the values have digits to spare for ever.
    enough = (strategy.step < 1e-6) & (strategy.spread < 1e-14 * gain(top, turn.typical))
    converged = enough | (strategy.finished & (is_flat(top, low) | (strategy.step < 1e-4)))
    converged &= top.feasible_value < jnp.inf
    # The best point may be a lucky sample from another basin.
    astray = jnp.abs((point.points - leader.points) * turn.box.inverse_width).max() > 1e-3
    point = point.replaced(astray & converged & ~is_flat(point.score, top), leader)
    hopeless = jnp.where(converged, ~better(point.score, turn.best.score), strategy.finished)
    stage = jnp.where(converged, Stage.JUDGE, Stage.STRATEGY)
    narrow = strategy.step < _KNOWN
    worker = worker._replace(point=point, strategy=strategy)
    return _going_on(turn, worker, listed, stage, hopeless, narrow)


def _judged(turn: Turn, worker: Worker, listed: Basins, told: Told) -> Outcome:
    listed, ties = basins.judged(turn, listed, worker.point, told.score)
    return worker._replace(stage=jnp.int32(Stage.SAMPLE)), listed, ties


def restarted(
    turn: Turn, worker: Worker, listed: Basins, ties: Array, nfev: Array, strategic: Array
) -> Worker:
    """After a minimum that `ties` with another, a start beside it shows if it lies in a valley."""
    stream = turn.stream.fork("restart")
    kind, single, many, near = stream.uniform(4, turn.dtype)
    is_full = basins.worst(listed).score.value < jnp.inf
    share = jnp.where(is_full, _STRATEGY_SHARE_IF_FULL, _STRATEGY_SHARE)
    by_strategy = ~ties & (strategic < share * (nfev - float(_STRATEGY_FROM * turn.dim)))
    kind = jnp.where((basins.count(listed) > 1) & ~by_strategy, kind, 1)
    reach = jnp.where(kind < _CROSSED, 0, jnp.where(kind < _CROSSED + _NEAR, 0.3 * 0.03**near, 1))
    most = jnp.minimum(_MOST_SAMPLES, 1 + nfev / 100)
    samples = jnp.where(ties | (single < _SINGLE), 1, jnp.where(reach < 1, turn.rows, most**many))
    origin = listed.minima.points[basins.favoured(listed, stream.fork("origin"), ())]
    return worker._replace(
        point=unevaluated(worker.point.points, worker.point.score),
        samples=samples.astype(jnp.int32),
        origin=jnp.where(ties, worker.point.points, origin),
        reach=jnp.where(ties, basins.BESIDE, reach),
        by_strategy=by_strategy,
        spent=jnp.int32(0),
    )


def _better_of(point: Population, rows: Population) -> Population:
    leader = rows.take(best_index(rows.score))
    return point.replaced(better(leader.score, point.score), leader)


def _going_on(
    turn: Turn, worker: Worker, listed: Basins, stage: Array, hopeless: Array, narrow: Any = True
) -> tuple[Worker, Basins, Array]:
    """The worker in that stage, unless it is hopeless, or is about to find a minimum again."""
    near = basins.distances(turn.box, listed, worker.point.points) < _KNOWN
    known = narrow & (near & ~better(worker.point.score, listed.minima.score)).any()
    useless = (stage == Stage.JUDGE) & ~(worker.point.score.feasible_value < jnp.inf)
    stage = jnp.where(known | hopeless | useless, Stage.SAMPLE, stage).astype(jnp.int32)
    return worker._replace(stage=stage), listed, jnp.bool_(False)
