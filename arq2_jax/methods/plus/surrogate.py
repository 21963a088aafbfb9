"""The search `surrogate`: Bayesian optimization, for small budgets with integers or choices.

The Gaussian process has a Matérn 5/2 kernel with a length scale for each coordinate. It is fitted
to compressed values, so that no outlier flattens it. Trials maximize the expected improvement among
many random changes to the best points, rounded as the objective sees them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from arq2_jax.methods.plus.common import is_continuous, merit, resized
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import MODEL_BATCH, SURROGATE_CANDIDATES, SURROGATE_POINTS
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, indices, rank
from arq2_jax.operators.regression import inverse_of_covariance


class Surrogate(NamedTuple):
    seen: Population
    count: Array  # type: ignore[assignment]  # the rows of `seen` that are in use
    log_lengths: Array  # per coordinate, in box widths
    log_noise: Array  # of the noise's variance, relative to the process's
    trials: Array  # the next batch


def canonical(box: Box, points: Array) -> Array:
    """Round integers and choices, so that points that look alike to the objective are equal."""
    if box.whole is not None:
        whole = jnp.clip(jnp.round(points), jnp.ceil(box.lower), jnp.floor(box.upper))
        points = jnp.where(box.whole, whole, points)
    if box.choice is not None:
        rivals = jnp.where(box.choice[:, None] == box.choice, points[..., None, :], -jnp.inf)
        wins = rivals.argmax(axis=-1) == indices(len(box.choice))
        points = jnp.where(box.choice >= 0, jnp.where(wins, box.upper, box.lower), points)
    return points


def _claim(turn: Turn, model: Surrogate, standing: Standing) -> Claim:
    return Claim(share=standing.opening, allowance=turn.tuning.surrogate_turn, urgent=True)


def _begin(
    turn: Turn, model: Surrogate | None, standing: Standing | None, fresh: Population
) -> Surrogate:
    known = jax.tree.map(lambda row, rows: jnp.append(row[None], rows, 0), fresh, turn.population)
    count = 1 + count_true(turn.population.score.value < jnp.inf)
    return Surrogate(
        seen=resized(known, SURROGATE_POINTS),
        count=jnp.minimum(count, SURROGATE_POINTS),
        log_lengths=jnp.full(turn.dim, _usual_log_length(turn), turn.dtype),
        log_noise=jnp.asarray(turn.tuning.surrogate_log_noise, turn.dtype),
        trials=turn.box.uniform(turn.stream.fork("first trials"), min(MODEL_BATCH, turn.rows)),
    )


def _usual_log_length(turn: Turn) -> Array:
    return jnp.log(turn.tuning.surrogate_length * turn.dim**0.5)


def _propose(turn: Turn, model: Surrogate) -> tuple[Array, Array]:
    wanted = 1 + turn.budget / turn.tuning.surrogate_iterations
    return model.trials, jnp.minimum(wanted, len(model.trials)).astype(jnp.int32)


def _matern(left: Array, right: Array) -> tuple[Array, Array]:
    """The kernel, and minus twice its derivative in the squared distance."""
    reach = jnp.sqrt(5 * ((left[:, None] - right) ** 2).sum(axis=-1))
    decay = jnp.exp(-reach)
    return (1 + reach + reach**2 / 3) * decay, 5 / 3 * (1 + reach) * decay


def _heights(turn: Turn, score: Score, usable: Array) -> Array:
    """The values mapped to [0, 1]: linear near the best, which is 0, and flat far above it."""
    own, other = score.take(jnp.s_[:, None]), score.take(jnp.s_[None, :])
    above = merit(score, turn.best.score) - merit(turn.best.score, turn.best.score)
    if score.violation is not None and turn.best.score.violation is not None:
        above = jnp.where((score.violation > 0) & (turn.best.score.violation == 0), jnp.inf, above)
    known = usable & jnp.isfinite(above)
    lower_part = count_true(better(other, own), axis=1) <= turn.tuning.surrogate_knee * count_true(
        known
    )
    knee = jnp.where(known & lower_part, above, 0).max()
    knee = jnp.where(knee > 0, knee, 1)
    return jnp.where(known, 1 - knee / (knee + jnp.maximum(above, 0)), 1)


def _candidates(turn: Turn, parents: Array) -> Array:
    """Random changes to `parents`, of every size, in a few coordinates or in all."""
    box, stream, shape = turn.box, turn.stream.fork("candidates"), parents.shape
    size, share = stream.fork("sizes").uniform((2, len(parents), 1), turn.dtype)
    steps = (
        0.5 * turn.tuning.surrogate_finest**size * stream.fork("steps").normal(shape, turn.dtype)
    )
    moved = parents + steps * box.width
    # A short step would leave a choice, or an integer with few values, as it is.
    anew = stream.fork("anew").coin(share**2 * 0.7 + 0.3 / turn.dim, shape)
    moved = jnp.where(stream.fork("moved").coin(0.3 + size, shape), moved, parents)
    anywhere = box.uniform(stream.fork("anywhere"), len(parents))
    if box.choice is not None:
        anew = pick(anew.T, jnp.where(box.choice >= 0, box.choice, indices(turn.dim))).T
    anew &= ~is_continuous(box) | (size < 0.3)
    return canonical(box, box.clip(jnp.where(anew, anywhere, moved)))


def _learn(turn: Turn, model: Surrogate, told: Told) -> Surrogate:
    tuning, box, slots = turn.tuning, turn.box, indices(SURROGATE_POINTS)
    # New points take the free rows, and then those of the worst.
    arrived = count_true(told.real)
    order = rank(model.seen.score.worst_unless(slots < model.count)).rank
    row = order - jnp.minimum(model.count, len(slots) - arrived)
    taken = (row >= 0) & (row < arrived)
    seen = model.seen.taken_over(taken, jnp.clip(row, 0, arrived - 1), told.rows)
    count = jnp.minimum(model.count + arrived, len(slots))
    usable, points = slots < count, canonical(box, seen.points)

    def place(rows: Array) -> Array:
        return (rows - turn.best.points) * box.inverse_width * jnp.exp(-model.log_lengths)

    places, noise = place(points), jnp.exp(model.log_noise)
    kernel, derivative = _matern(places, places)
    precision = inverse_of_covariance(
        kernel + noise * jnp.eye(len(slots), dtype=turn.dtype), usable
    )
    heights = _heights(turn, seen.score, usable)
    pull = precision.sum(axis=1)
    mean = product(pull, heights) / pull.sum()
    weights = product(precision, heights - mean)
    level = jnp.maximum(product(heights - mean, weights) / count, 1e-6)

    best_first = rank(seen.score).order
    luck = turn.stream.fork("parents").uniform(SURROGATE_CANDIDATES)
    parents = pick(best_first, (luck**tuning.surrogate_greed * 0.5 * count).astype(jnp.int32))
    candidates = _candidates(turn, pick(points, parents))
    near, _ = _matern(place(candidates), places)
    std = jnp.sqrt(level * jnp.maximum(1 - (product(near, precision) * near).sum(axis=1), 1e-12))
    lowest = jnp.where(usable, mean + product(kernel, weights), jnp.inf).min()
    z = (lowest - mean - product(near, weights)) / std
    gains = std * (z * norm.cdf(z) + norm.pdf(z))
    repeats = ((candidates[:, None] == points).all(axis=-1) & usable).any(axis=1)
    gains = jnp.where(repeats | jnp.isnan(gains), -1, gains)
    # Each trial is the best of its own part of the candidates, so that a batch has variety.
    part = indices(len(gains)) % _propose(turn, model)[1] == indices(len(model.trials))[:, None]
    trials = pick(candidates, jnp.argmax(jnp.where(part, gains, -2), axis=1))

    # One step of gradient ascent on the log posterior of the length scales and the noise.
    misfit = jnp.outer(weights, weights) / level - precision
    tension = misfit * derivative
    rise = product(tension.sum(axis=1), places**2) - (product(tension, places) * places).sum(axis=0)
    rise -= tuning.surrogate_prior * (model.log_lengths - _usual_log_length(turn))
    noisier = 0.5 * noise * jnp.trace(misfit) - 0.1 * (model.log_noise - tuning.surrogate_log_noise)
    step = tuning.surrogate_pace * jnp.tanh(0.5 * jnp.nan_to_num(jnp.append(rise, noisier)))
    return Surrogate(
        seen=seen,
        count=count,
        log_lengths=(model.log_lengths + step[:-1]).astype(turn.dtype),
        log_noise=jnp.clip(model.log_noise + 2 * step[-1], -14, 0).astype(turn.dtype),
        trials=trials,
    )


SEARCH = Search(
    name="surrogate",
    account=Account.LOCAL,
    blank=lambda turn: _begin(turn, None, None, turn.best),
    suits=lambda tuning, budget, dim: budget <= tuning.surrogate_below_budget,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(_propose, _learn),),
    is_over=lambda turn, model: turn.left <= 0,
    members=lambda model, told: (model.seen, model.count),
)
