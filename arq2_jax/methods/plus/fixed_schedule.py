"""The schedule of the wide form. A step's number alone says which searches it can hold.

A run has one or two *stages*, and each is a phase of the method. Within a stage, every run takes
its own turns among the stage's few searches. Runs in lockstep compute them all in each step.
"""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.plus import coordinates, descent, evolution, gaussian, mirrored
from arq2_jax.methods.plus.search import Turn
from arq2_jax.methods.plus.tuning import (
    EVOLUTION_LIMIT,
    FULL_LIMIT,
    MODEL_LIMIT,
    OPENING_DESCENT_LIMIT,
    Tuning,
)
from arq2_jax.operators.control import chosen

SEARCHES = mirrored.SEARCH, coordinates.SEARCH, descent.SEARCH, gaussian.RESTARTED, evolution.SEARCH
MIRRORED, COORDINATES, DESCENT, CMA, EVOLUTION = range(len(SEARCHES))
NOBODY = -1

_USUAL_STEPS, _WIDTHS, _MOST_NUMBERS = 1200, (16, 4096), 2**24  # for an accelerator's default
_LEAST_BUDGET = 2000  # Below it, the sequential form takes few steps too.


class Stage(enum.IntEnum):
    BRIEF = 0  # the whole of a run with very few steps
    STRATEGY = 1  # the whole of one with few evaluations for its many variables, or with noise
    OPENING = 2  # the first part of any other
    GLOBAL = 3  # the rest, if it is long


class Shape(NamedTuple):
    """The static facts that a schedule depends on."""

    batch: int
    dim: int
    noisy: bool

    @property
    def stages(self) -> dict[Stage, tuple[int, ...]]:
        """The stages that such a problem can have, each with its searches."""
        strategy = CMA if self.dim <= EVOLUTION_LIMIT else MIRRORED
        if self.noisy:
            return {Stage.STRATEGY: (CMA,)}
        stages = {
            Stage.BRIEF: (MIRRORED,),
            Stage.STRATEGY: (MIRRORED,) * (self.dim > FULL_LIMIT),
            Stage.OPENING: (COORDINATES, *[DESCENT] * (self.dim > OPENING_DESCENT_LIMIT), strategy),
            Stage.GLOBAL: (CMA, EVOLUTION) * (strategy == CMA),
        }
        return {stage: searches for stage, searches in stages.items() if searches}

    def whole_batches(self, evaluations: int) -> int:
        return -(-evaluations // self.batch) * self.batch


def first_stage(tuning: Tuning, shape: Shape, budget: Any) -> tuple[Any, Any]:
    """It, and the evaluations after which it ends. A Python budget gives NumPy numbers."""
    xp, steps = np if isinstance(budget, int) else jnp, budget // shape.batch
    if shape.noisy:
        return np.int32(Stage.STRATEGY), budget
    scarce = (budget < tuning.mirrored_below_budget * float(shape.dim)) & (shape.dim > FULL_LIMIT)
    stage = xp.where(scarce, Stage.STRATEGY, Stage.OPENING)
    stage = xp.where(steps < tuning.brief_below_steps, Stage.BRIEF, stage).astype(np.int32)
    long = (steps >= tuning.global_least_steps) & (budget >= tuning.global_least * float(shape.dim))
    long &= (stage == Stage.OPENING) & (Stage.GLOBAL in shape.stages)
    return stage, xp.where(long, steps // 4 * shape.batch, budget)


def stage_at(tuning: Tuning, shape: Shape, budget: Array, nfev: Array) -> tuple[Array, Array]:
    """The stage of the step after `nfev` evaluations, and the evaluations that are left in it."""
    (first, end), done = first_stage(tuning, shape, budget), jnp.minimum(nfev, budget - 1)
    stage = jnp.where(done < end, first, np.int32(Stage.GLOBAL))
    return stage, jnp.where(done < end, end, budget) - done


def next_turn(
    shape: Shape, stage: Stage, turn: Turn, last: Array, turns: Array, cma: Any
) -> tuple[Array, Array]:
    """The search that follows `last`, and its allowance. `turn.left` is that of the stage."""
    searches = shape.stages[stage]
    if len(searches) == 1:
        return jnp.int32(searches[0]), turn.left
    if stage == Stage.OPENING:
        search, wanted = _opening_turn(shape, turn, last)
    else:
        search, wanted = _global_turn(shape, turn, last, turns, cma)
    return search.astype(jnp.int32), jnp.clip(wanted, 1, 2.0**30).astype(jnp.int32)


def _opening_turn(shape: Shape, turn: Turn, last: Array) -> tuple[Any, Any]:
    """A test for separability, one descent, and the strategy, whose turn may outlast the stage."""
    tuning, dim, remaining = turn.tuning, shape.dim, turn.remaining.astype(jnp.float32)
    sweeps = tuning.opening_sweeps * shape.whole_batches(4 * dim)
    iterations = tuning.opening_iterations * dim * (shape.whole_batches(dim + 1) + shape.batch)
    # The more variables, the further a descent is ahead of CMA-ES on a smooth objective.
    share = jnp.minimum(tuning.opening_descent * dim, tuning.opening_descent_most)
    strategy = (
        shape.stages[Stage.OPENING][-1],
        jnp.maximum(tuning.opening_turn * remaining, turn.left),
    )
    later = chosen(
        (last == COORDINATES) & (DESCENT in shape.stages[Stage.OPENING]),
        (DESCENT, jnp.minimum(share * remaining, iterations)),
        strategy,
    )
    return chosen(last == NOBODY, (COORDINATES, sweeps), later)


def _global_turn(
    shape: Shape, turn: Turn, last: Array, turns: Array, cma: gaussian.Gaussian
) -> tuple[Array, Array]:
    """DE and CMA-ES alternate. The opening's CMA-ES first converges, if it leaves room for DE."""
    tuning, left, first = turn.tuning, turn.left.astype(jnp.float32), turns[EVOLUTION] == 0
    spare, unit = left - tuning.global_reserve * turn.budget, float(shape.dim * shape.batch)
    evolves = (last != EVOLUTION) & (left >= tuning.global_shortest * shape.batch)
    evolves &= cma.finished | (turns[CMA] == 0) | (spare <= 0)
    longest = unit * jnp.where(first, tuning.global_longest, tuning.global_later)
    strategy = jnp.where(first & (spare > 0), spare, left)
    wanted = jnp.where(evolves, jnp.minimum(tuning.global_turn * left, longest), strategy)
    return jnp.where(evolves, EVOLUTION, CMA), wanted


def width(tuning: Tuning, budget: int, dim: int) -> int | None:
    """An accelerator's default `batch`. None where few points at a time make a better search."""
    if budget < max(_LEAST_BUDGET, tuning.quadratic_below_budget * dim * (dim <= MODEL_LIMIT)):
        return None
    wanted = min(budget / _USUAL_STEPS, _MOST_NUMBERS / dim)
    return min(max(2 ** round(math.log2(wanted)), _WIDTHS[0]), _WIDTHS[1])
