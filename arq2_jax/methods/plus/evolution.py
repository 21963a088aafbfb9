"""The differential evolution branch: a population that shrinks over its turn.

Most trials are current-to-pbest with learned F and CR, as in ARQ; the rest are rand/1 with a
fresh IDE pair. It works on the run's population but for the first row, which holds the best
point of all branches. Its members are kept sorted, best first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import is_flat, is_outclassed
from arq2_jax.operators.adaptation import (
    Controls,
    draw_controls,
    fresh_pairs,
    learn_means,
    staged_pull,
)
from arq2_jax.operators.order import better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import indices, rank
from arq2_jax.operators.variation import Recipe, make_trials

FEWEST_MEMBERS = 12
IDE_SHARE = 0.15
SMOOTHING = 0.15  # η


class Evolution(NamedTuple):
    size: Array  # the members that still take part
    progress: Array  # through this turn's allowance
    means: Controls  # μF and μCR
    seeding: Array  # whether the next batch is a new population
    finished: Array


def _members(state: State) -> Population:
    return jax.tree.map(lambda field: field[1:], state.population)


def begin(state: State) -> Evolution:
    return Evolution(
        size=jnp.int32(len(state.population.points) - 1),
        progress=jnp.zeros((), state.dtype),
        means=Controls(jnp.asarray(0.5, state.dtype), jnp.asarray(0.8, state.dtype)),
        seeding=jnp.bool_(True),
        finished=jnp.bool_(False),
    )


def _controls(state: State, evolution: Evolution) -> tuple[Array, Controls]:
    """Which rows are IDE trials, and every row's F and CR."""
    stream, count = state.stream.fork("controls"), len(state.population.points) - 1
    is_ide = stream.fork("kind").coin(IDE_SHARE, count)
    learned = draw_controls(stream.fork("arq"), evolution.means, count)
    fresh = fresh_pairs(stream.fork("ide"), count, state.dtype)
    scale, crossover = (jnp.where(is_ide, *pair) for pair in zip(fresh, learned, strict=True))
    return is_ide, Controls(jnp.minimum(scale, 1), crossover)


def propose(state: State, evolution: Evolution, size: int) -> tuple[Array, Array]:
    stream, points = state.stream.fork("evolution"), _members(state).points
    is_ide, controls = _controls(state, evolution)
    target = indices(len(points))
    origin, plus, minus = stream.fork("others").distinct(
        evolution.size, 3, jnp.minimum(target, evolution.size - 1)
    )
    base = jnp.where(is_ide, origin, target)
    recipe = Recipe(
        target=target,
        base=base,
        towards=stream.fork("elite").integers(jnp.maximum(evolution.size // 5, 2), len(points)),
        away=base,
        plus=plus,
        minus=minus,
        pull=jnp.where(is_ide, 0, staged_pull(controls.scale, evolution.progress)),
        scale=controls.scale,
        crossover=controls.crossover,
    )
    rows = jax.lax.cond(
        evolution.seeding,
        lambda: state.box.uniform(stream.fork("seeds"), len(points)),
        lambda: state.box.reflect(make_trials(stream.fork("crossover"), recipe, points)),
    )
    return state.box.pad(rows, size), evolution.size


def select(
    state: State, evolution: Evolution, trials: Population, real: Array, progress: Array
) -> tuple[Population, Evolution]:
    parents = _members(state)
    count = len(parents.points)
    trials = jax.tree.map(lambda field: field[:count], trials)
    is_ide, controls = _controls(state, evolution)
    gains = jnp.where(is_ide | evolution.seeding, 0, gain(trials.score, parents.score))
    replaced = real[:count] & (evolution.seeding | ~better(parents.score, trials.score))
    survivors = parents.replaced(replaced, trials)
    survivors = survivors.take(rank(survivors.score).order)

    fewest = min(FEWEST_MEMBERS, count)
    size = jnp.round(count - (count - fewest) * progress).astype(jnp.int32)
    top, last = survivors.score.take(0), survivors.score.take(size - 1)
    extent = jnp.abs(survivors.points[0] - survivors.points[size - 1]) * state.box.inverse_width
    hopeless = (extent.max() < 1e-2) & is_outclassed(top, last, state.best.score)
    return survivors, Evolution(
        size=size,
        progress=progress,
        means=learn_means(evolution.means, controls, gains, SMOOTHING),
        seeding=jnp.bool_(False),
        finished=is_flat(top, last) | hopeless,
    )
