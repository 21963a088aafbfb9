"""`polish=True`: when gradient descents run, and where they start.

Most methods get one descent from the best point, near the end of the budget. A method with
`hops_with_gradients` alternates its search with many. Each starts at the best point if the search
has improved it, and otherwise a random hop away from an earlier minimum (basin hopping).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State, charge
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.hopping import hop
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.terms import GRADIENT_COST
from arq2_jax.run import gradient_path
from arq2_jax.run.job import Job

_MOST_FAILURES = 3  # descents in a row that met a NaN gradient, after which hopping ends
_SHARES = (0.05, 0.9)  # the least and the most of the budget that hops take
_DIM_FOR_ALL = 60  # the dimension at which their usual share would be the whole budget

# From a point, and a number that fixes the noise, to its score and the gradient of its value.
Differentiate = Callable[[Array, Array], tuple[Score, Array]]


class Walk(NamedTuple):
    """The state of basin hopping."""

    home: Population  # the minimum from which the next hop starts
    reach: Array  # the size of a hop, in box widths
    gap: Array  # the typical difference between neighbouring minima
    record: Score  # the best point's score when the last descent ended
    share: Array  # of the budget, for hops
    owed: Array  # evaluations that hops may take before the search goes on
    counted: Array  # the evaluations that `owed` accounts for


class Polish(NamedTuple):
    active: Array
    steps: Array  # gradients in this descent
    hopped: Array  # this descent began with a hop
    finished: Array  # descents so far
    failures: Array
    gradients: Array
    path: gradient_path.Path
    walk: Walk


def _usual_share(state: State) -> float:
    """That of hops which do not pay. A gradient is worth D evaluations, so it grows with D."""
    return min(max(state.dim / _DIM_FOR_ALL, _SHARES[0]), _SHARES[1])


def begin(job: Job, state: State) -> Polish:
    zero, no = jnp.int32(0), jnp.asarray(False)
    reach, gap, share, owed = (
        jnp.asarray(x, state.dtype) for x in (0.03, 0, _usual_share(state), 0)
    )
    walk = Walk(state.best, reach, gap, state.best.score, share, owed, zero)
    return Polish(no, zero, no, zero, zero, zero, gradient_path.at_rest(state.best), walk)


def schedule(job: Job, state: State, polish: Polish, converged: Array) -> Polish:
    """Decide whether the next step is a gradient's."""
    room = state.budget - state.nfev
    reserve = jnp.maximum(state.budget // 10, jnp.minimum(state.budget // 2, 400))
    # A batch is not cut for the polish, which starts before one could eat into its reserve.
    ending = converged | (room < reserve + len(state.population.points))
    due = ending & (polish.finished == 0)
    if job.method.hops_with_gradients:
        walk = polish.walk
        searched = jnp.where(polish.active, 0, state.nfev - walk.counted)
        owed = walk.owed + searched * walk.share / (1 - walk.share)
        polish = polish._replace(walk=walk._replace(owed=owed, counted=state.nfev))
        unpolished = better(state.best.score, walk.record)
        due = jnp.where(converged, unpolished, (owed > 0) | (ending & unpolished))
        due &= polish.failures < _MOST_FAILURES
    start = due & (state.best.score.value < jnp.inf)
    active = ((polish.steps > 0) | start) & (room >= GRADIENT_COST) & ~job.hurried
    return polish._replace(active=active)


def step(
    job: Job, state: State, polish: Polish, differentiate: Differentiate
) -> tuple[State, Polish, Score]:
    hops = job.method.hops_with_gradients
    first = polish.steps == 0
    start, hopped = _start(state, polish) if hops else (state.best.points, polish.hopped)
    rest = gradient_path.at_rest(Population(job.snap(start), state.best.score))
    path = chosen(first, rest, polish.path)
    hopped = jnp.where(first, hopped, polish.hopped)

    box = _frozen_integers(job, state.box, path.here.points)
    point = gradient_path.trial(path, box)
    score, gradient = differentiate(point, polish.finished)
    gradient = jnp.where(box.width > 0, gradient, 0)
    tried = Population(point, score)
    # A descent that is not beating the best point so far needs no last digits.
    rough = hopped & ~better(score, polish.walk.record)
    tolerance = jnp.where(rough, 1e-3 * polish.walk.gap, 0)
    path, ended = gradient_path.advance(
        path, box, tried, gradient, first=first, tolerance=tolerance
    )
    failed = ~jnp.isfinite(path.gradient).all()

    state = charge(offer(state, tried), GRADIENT_COST)
    walk = polish.walk
    if hops:
        walk = walk._replace(owed=walk.owed - GRADIENT_COST)
        arrived = _arrive(state, walk, path.here, hopped)
        walk = chosen(ended, arrived, walk)
    polish = Polish(
        active=polish.active,
        steps=jnp.where(ended, 0, polish.steps + 1),
        hopped=hopped,
        finished=polish.finished + ended,
        failures=jnp.where(ended, (polish.failures + 1) * failed, polish.failures),
        gradients=polish.gradients + 1,
        path=path,
        walk=walk,
    )
    return state, polish, score


def _frozen_integers(job: Job, box: Box, point: Array) -> Box:
    if job.integer is None:
        return box
    return Box.between(*(jnp.where(job.integer, point, edge) for edge in (box.lower, box.upper)))


def offer(state: State, tried: Population) -> State:
    """A new best point also takes the best member's place, so that the search builds on it."""
    improved = better(tried.score, state.best.score)
    slot = best_index(state.population.score)
    member = state.population.take(slot).replaced(improved, tried)
    population = jax.tree.map(lambda rows, row: rows.at[slot].set(row), state.population, member)
    return state._replace(population=population, best=state.best.replaced(improved, tried))


def _start(state: State, polish: Polish) -> tuple[Array, Array]:
    """Where the next descent starts, and whether that is a hop."""
    walk = polish.walk
    hopping = (polish.finished > 0) & ~better(state.best.score, walk.record)
    away = hop(state.stream, state.box, walk.home.points, walk.reach)
    return jnp.where(hopping, away, state.best.points), hopping


def _arrive(state: State, walk: Walk, minimum: Population, hopped: Array) -> Walk:
    """Accept or reject a descent's minimum, and adapt the hops' size and share of the budget."""
    rise, fall = gain(walk.home.score, minimum.score), gain(minimum.score, walk.home.score)
    distance = jnp.abs((minimum.points - walk.home.points) * state.box.inverse_width).max()
    # With a symmetry, the same minimum may lie elsewhere, so compare the values too.
    same = jnp.maximum(0.05 * walk.gap, 1e-6 * jnp.abs(walk.home.score.value))
    returned = (distance < 0.3 * walk.reach) | (
        jnp.abs(minimum.score.value - walk.home.score.value) <= same
    )
    luck = -jnp.log(state.stream.fork("accept").uniform(dtype=state.dtype))
    comparable = minimum.score.feasible_value < jnp.inf
    accepted = better(minimum.score, walk.home.score) | (
        comparable & (rise < 0.2 * walk.gap * luck)
    )
    # About a third of the hops should return to the same minimum. Adapt their size to that.
    reach = jnp.clip(walk.reach * jnp.where(returned, 1.1, 0.95), 1e-6, 0.5)
    gap = jnp.where(
        walk.gap > 0, walk.gap * jnp.where(rise + fall > walk.gap, 1.1, 0.9), rise + fall
    )

    best_gain = gain(state.best.score, walk.record)
    paid = best_gain > jnp.maximum(1e-2 * walk.gap, 1e-6 * jnp.abs(state.best.score.value))
    least, most = _SHARES
    earned = 0.5 * (jnp.where(hopped, most, least) - walk.share)
    share = walk.share + jnp.where(paid, earned, 0.25 * (_usual_share(state) - walk.share))
    return walk._replace(
        home=walk.home.replaced(accepted | ~hopped, minimum),
        reach=jnp.where(hopped, reach, walk.reach).astype(state.dtype),
        gap=jnp.where(hopped & ~returned, gap, walk.gap),
        record=state.best.score,
        share=share.astype(state.dtype),
    )
