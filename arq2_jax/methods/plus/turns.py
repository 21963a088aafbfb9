"""Where each branch's turn starts, and when it is over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import State
from arq2_jax.methods.plus import coordinates, descent, evolution, gaussian, schedule
from arq2_jax.methods.plus.schedule import Branch, Policy, Schedule
from arq2_jax.operators.control import update_if
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.ranking import rank

SEPARABLE_PATIENCE = 400  # probes per coordinate without a gain


class Memory(NamedTuple):
    schedule: Schedule
    descent: descent.Descent
    coordinates: coordinates.Coordinates
    gaussian: gaussian.Gaussian  # of the wide and the local branch
    evolution: evolution.Evolution
    typical: Score  # the median of the initial population
    live: Array  # the rows of the population that belong to the latest generation, and the best


def begin_run(state: State, policy: Policy) -> Memory:
    """A descent from the best initial point; the other branches are set up by their turns."""
    start, scores, one = state.best.points, state.population.score, jnp.int32(1)
    size = len(scores.value)
    return Memory(
        schedule=schedule.first_turn(state, policy),
        descent=descent.begin(state, start),
        coordinates=coordinates.initial(state),
        gaussian=gaussian.begin(state, start, jnp.ones((), state.dtype), one, one),
        evolution=evolution.begin(state),
        typical=scores.take(rank(scores).order[size // 2]),
        live=jnp.int32(size),
    )


def is_over(state: State, left: Array) -> Array:
    """Whether the turn ends, with `left` evaluations of its allowance unspent."""
    memory: Memory = state.memory
    plan, search = memory.schedule, memory.coordinates
    dried_up = search.idle // state.dim > SEPARABLE_PATIENCE
    # A distribution that has beaten the record as a whole may overrun by a tenth.
    overrun = jnp.where(better(memory.gaussian.level, plan.record), plan.allowance // 10, 0)
    sampled = memory.gaussian.finished | (left + overrun <= 0)
    return lax.select_n(
        plan.branch,
        memory.descent.finished | (left <= 0),
        ~search.merging & jnp.where(search.separable, dried_up, left <= 0),
        sampled,
        sampled,
        memory.evolution.finished | (left <= 0),
    )


def begin_next(state: State, policy: Policy, most_samples: int) -> Memory:
    memory: Memory = state.memory
    paused = memory.descent
    leads = gain(state.best.score, paused.point.score) < 10 * paused.pace
    plan = schedule.next_turn(
        state,
        memory.schedule,
        policy,
        descending=~paused.finished & leads,
        separable=memory.coordinates.separable,
    )
    anywhere = state.box.uniform(state.stream.fork("anywhere"), 1)[0]
    afresh = (plan.turns[Branch.COORDINATES] == 1) | memory.coordinates.separable
    return memory._replace(
        schedule=plan,
        descent=update_if(
            (plan.branch == Branch.DESCENT) & (plan.polishing | paused.finished),
            lambda _: descent.begin(state, _descent_start(state, plan, anywhere)),
            paused,
        ),
        coordinates=update_if(
            plan.branch == Branch.COORDINATES,
            lambda own: coordinates.begin(
                state, own, jnp.where(afresh, anywhere, state.best.points)
            ),
            memory.coordinates,
        ),
        gaussian=update_if(
            (plan.branch == Branch.WIDE) | (plan.branch == Branch.LOCAL),
            lambda own: _begin_gaussian(state, plan, own, anywhere, most_samples),
            memory.gaussian,
        ),
        evolution=evolution.begin(state),
    )


def _descent_start(state: State, plan: Schedule, anywhere: Array) -> Array:
    """The best point if polishing; else, every third time, a hop in some of its coordinates."""
    stream, best = state.stream.fork("descent start"), state.best.points
    share, scale = stream.fork("sizes").uniform(2, state.dtype)
    moved = stream.fork("moved").coin(jnp.maximum(share**2, 2 / state.dim), state.dim)
    hop = state.box.reflect(state.box.scatter_around(stream.fork("hop"), best, 0.3 * 0.1**scale))
    fresh = jnp.where(plan.turns[Branch.DESCENT] % 3 == 0, jnp.where(moved, hop, best), anywhere)
    return jnp.where(plan.polishing, best, fresh)


def _begin_gaussian(
    state: State, plan: Schedule, last: gaussian.Gaussian, anywhere: Array, most_samples: int
) -> gaussian.Gaussian:
    """Local turns spread their σ evenly over two decades, and every other keeps the last shape."""
    wide, turn = plan.branch == Branch.WIDE, plan.turns[Branch.LOCAL]
    multiple = 2 + 3 * state.stream.fork("samples").uniform()
    few = (gaussian.fewest_samples(state.dim) * multiple).astype(jnp.int32)
    narrow = 0.1 * 0.01 ** (0.618 * turn.astype(state.dtype) % 1)
    begun = gaussian.begin(
        state,
        start=jnp.where(wide, anywhere, state.best.points),
        step=jnp.where(wide, gaussian.widest_step(state.dim), narrow),
        most=jnp.where(wide, most_samples, jnp.minimum(few, most_samples)),
        allowance=plan.allowance,
    )
    return begun._replace(factor=jnp.where(~wide & (turn % 2 == 1), last.factor, begun.factor))
