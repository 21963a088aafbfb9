"""Algorithm 3: the IDE branch."""

import math

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.arq2.parameters import Parameters
from arq2_jax.methods.arq2.state import Phase, Verdict
from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.control import together
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import pick
from arq2_jax.operators.ranking import Ranking, count_true, indices
from arq2_jax.operators.variation import Recipe


def superior_share(progress: Array) -> Array:
    """ε = 0.1 + 0.9·10^(5(π − 1)): the share of the population that may guide a trial."""
    return 0.1 + 0.9 * jnp.exp(5 * math.log(10) * (progress - 1))


def plan_trials(parameters: Parameters, state: State, ranking: Ranking) -> Recipe:
    """For every member, v = base + F_i(x_r1 − x_o) + F_i(x_r2 − x_r3)."""
    stream = state.stream.fork("ide")
    size, learning = parameters.population_size, state.memory.learning
    share = superior_share(state.progress)
    late = state.progress > learning.phase.threshold

    member = indices(size)
    origin, guide, plus, minus = stream.fork("others").distinct(size, 4, member)
    superior_count = jnp.clip(jnp.floor(share * size + 0.5), 2, size).astype(jnp.int32)
    superior = pick(ranking.order, stream.fork("superior").integers(superior_count, size))
    guided = stream.fork("guided").coin(jnp.where(late, 0.5, 0.9 * share), size)
    recipe = Recipe(
        target=member,
        base=jnp.where(late & stream.fork("base").coin(0.5, size), member, origin),
        towards=jnp.where(guided, superior, guide),
        away=origin,
        plus=plus,
        minus=minus,
        pull=learning.pairs.scale,
        scale=learning.pairs.scale,
        crossover=learning.pairs.crossover,
    )
    return together(recipe)


def judge(parameters: Parameters, state: State, batch: Batch, score: Score) -> Verdict:
    """Each trial replaces its own member if it is better. Nothing is archived."""
    size, learning = parameters.population_size, state.memory.learning
    replaced = better(score.take(slice(size)), state.population.score)
    successes = count_true(replaced)
    learning = learning._replace(phase=lose_patience(parameters, state, successes > 0))
    return Verdict(replaced, indices(size), state.memory.archive.no_intake(), successes, learning)


def lose_patience(parameters: Parameters, state: State, succeeded: Array) -> Phase:
    """Bring the late phase forward after λ early iterations in a row without a success."""
    threshold, streak = state.memory.learning.phase
    early = state.progress < threshold
    streak = jnp.where(early, jnp.where(succeeded, 0, streak + 1), streak)
    usual = (state.budget - 1) // (10 * parameters.population_size) + 1
    patience = usual if parameters.patience is None else parameters.patience
    return Phase(jnp.where(early & (streak >= patience), state.progress, threshold), streak)
