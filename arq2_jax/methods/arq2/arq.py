"""The ARQ branch: current-to-pbest trials, and restricted tournament replacement."""

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.arq2 import upkeep
from arq2_jax.methods.arq2.parameters import Parameters
from arq2_jax.methods.arq2.state import Learning, Tally, Verdict
from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.adaptation import (
    Controls,
    draw_controls,
    fresh_pairs,
    learn_means,
    staged_pull,
)
from arq2_jax.operators.control import chosen, together
from arq2_jax.operators.neighbours import nearest
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import pick, settle_claims
from arq2_jax.operators.ranking import Ranking, count_true, indices
from arq2_jax.operators.variation import Recipe


def plan_trials(parameters: Parameters, state: State, ranking: Ranking) -> Recipe:
    """For m random targets, v = x_i + K(x_pbest − x_i) + F(x_r1 − x_r2)."""
    stream = state.stream.fork("arq")
    size, count = parameters.population_size, parameters._target_count
    target = stream.fork("target").sample(size, count)
    drawn = draw_controls(stream.fork("controls"), state.memory.learning.means, count)
    scale = jnp.clip(drawn.scale, parameters.min_scale, parameters.max_scale).astype(state.dtype)
    elite = pick(ranking.order, stream.fork("elite").integers(parameters._elite_count, count))
    plus, minus = stream.fork("others").distinct(size, 2, target)
    recipe = Recipe(
        target=target,
        base=target,
        towards=elite,
        away=target,
        plus=plus,
        minus=state.memory.archive.draw(stream.fork("archive"), minus, size),
        pull=staged_pull(scale, state.progress),
        scale=scale,
        crossover=drawn.crossover,
    )
    return together(recipe)


def restricted_tournament(
    parameters: Parameters, state: State, rows: Array, score: Score, target: Array
) -> Array:
    """The slot that each trial contests: its target's if it beats it, else a near neighbour's."""
    shape = len(target), parameters.tournament_size
    pools = state.stream.fork("tournament").integers(parameters.population_size, shape)
    beats_target = better(score, state.population.take(target).score)
    # A trial that beats nobody in its pool loses, whichever is nearest.
    hopeful = better(score.take(jnp.s_[:, None]), state.population.take(pools).score).any(axis=1)
    neighbour = nearest(
        rows, state.population.points, pools, state.box.inverse_width, hopeful & ~beats_target
    )
    return jnp.where(beats_target, target, neighbour)


def judge(parameters: Parameters, state: State, batch: Batch, score: Score) -> Verdict:
    """Let trials and rescue rows compete for slots, and learn from the trials that claimed one."""
    recipe, rescue = batch.plan.recipe, batch.plan.rescue
    learning: Learning = state.memory.learning
    trials = slice(parameters._target_count)
    target = recipe.target[trials]

    contested = restricted_tournament(parameters, state, batch.rows, score.take(trials), target)
    slots = jnp.concatenate([contested, rescue.members])
    score = score.take(slice(len(slots)))
    holders = state.population.take(slots).score
    slots, claims, gains = together((slots, better(score, holders), gain(score, holders)))
    replaced, winner = settle_claims(slots, claims, score, parameters.population_size)
    pairs = renew_pairs(state, target, replaced, winner)
    replaced, winner, pairs = together((replaced, winner, pairs))

    used = Controls(recipe.scale[trials], recipe.crossover[trials])
    gains = jnp.where(claims, gains, 0)[trials]
    tally = learning.tally
    learning = learning._replace(
        pairs=pairs,
        means=learn_means(learning.means, used, gains, parameters.smoothing),
        stagnation=upkeep.count_stagnation(learning.stagnation, state.best.score, rescue),
        tally=Tally(
            tally.arq_iterations + 1,
            tally.quarantined + rescue.quarantined,
            tally.restarts + (rescue.restarted > 0),
        ),
    )
    intake = state.memory.archive.plan_intake(
        state.stream.fork("intake"), replaced, parameters._archive_capacity
    )
    return Verdict(replaced, winner, intake, count_true(claims[trials]), learning)


def renew_pairs(state: State, target: Array, replaced: Array, winner: Array) -> Controls:
    """A trial inherits its target's IDE pair with its slot. Any other newcomer gets a fresh one."""
    size, trials = len(replaced), len(target)
    heir = (winner < trials) & (pick(target, jnp.minimum(winner, trials - 1)) == indices(size))
    fresh = fresh_pairs(state.stream.fork("pairs"), size, state.dtype)
    return chosen(replaced & ~heir, fresh, state.memory.learning.pairs)
