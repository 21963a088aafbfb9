"""The searches `wide` and `local`: CMA-ES with negative weights.

It updates a factor A of the covariance directly (Beyer and Sendhoff's MA-ES), and so needs no
decomposition. Above `FULL_LIMIT` dimensions A is diagonal. `wide` starts at a random point with
many samples, and `local` at the best point with few.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arq2_jax.methods.plus.common import (
    is_flat,
    is_outclassed,
    may_search_faces,
    smallest_step,
    widest_step,
)
from arq2_jax.methods.plus.folding import clip_mean, fold, unfold
from arq2_jax.methods.plus.rates import learning_rates
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import FULL_LIMIT, GAUSSIAN_BATCH
from arq2_jax.operators.box import SCALES_ACROSS
from arq2_jax.operators.control import chosen, together
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, rank
from arq2_jax.operators.reductions import total


class Gaussian(NamedTuple):
    mean: Array
    step: Array  # σ
    factor: Array  # A, with rows of mean square length 1; shape (D, D), or (D,) if diagonal
    step_path: Array  # p_σ
    shape_path: Array  # p_c, before A is applied
    first_step: Array  # σ at the start
    most_samples: Array  # the cap on λ
    samples: Array  # λ
    level: Score  # the best first quartile of any generation so far
    idle: Array  # generations since `level` improved
    spread: Array  # from the last generation's best value to its third quartile
    finished: Array


def fewest_samples(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def _wide_step(turn: Turn) -> float:
    """The first σ of a wide turn, and in a closed box the largest.

    A large σ reaches the minimum's mirror images beyond the bounds, which biases the search to the
    centre. With many coordinates, though, a small σ leaves some of them in their first basin.
    """
    if turn.is_open:
        return 1 / SCALES_ACROSS
    return turn.tuning.gaussian_step if turn.dim <= 50 else turn.tuning.gaussian_step_if_many


def _affordable(turn: Turn, most: Array) -> Array:
    """λ shrinks as the allowance runs out, so that there are generations left to converge in."""
    tuning, fewest = turn.tuning, fewest_samples(turn.dim)
    per_variable = tuning.restart_generations if turn.wide else tuning.gaussian_generations
    generations = per_variable * (10 + min(turn.dim, FULL_LIMIT))
    if turn.wide:  # A generation may be spread over several batches, or be worth less than one.
        return jnp.minimum(turn.left / generations, most).astype(jnp.int32)
    floor = jnp.clip(turn.remaining / (4 * generations), fewest, 3 * fewest)
    return jnp.minimum(jnp.maximum(turn.left / generations, floor), most).astype(jnp.int32)


def around(turn: Turn, start: Array, step: ArrayLike, most: ArrayLike) -> Gaussian:
    step, most = jnp.asarray(step, turn.dtype), jnp.asarray(most).astype(jnp.int32)
    ones = jnp.ones_like(start)
    return Gaussian(
        mean=unfold(turn.box, start),
        step=step,
        factor=jnp.diag(ones) if turn.dim <= FULL_LIMIT else ones,
        step_path=0 * ones,
        shape_path=0 * ones,
        first_step=step,
        most_samples=most,
        samples=_affordable(turn, most),
        level=turn.best.score.worst_unless(False),
        idle=jnp.int32(0),
        spread=0 * step,
        finished=jnp.bool_(False),
    )


def _is_short(turn: Turn) -> Array:
    """Whether the budget is too small for a wide turn to converge."""
    return turn.budget < turn.tuning.local_below_budget * float(turn.dim)


def _waits(turn: Turn) -> Array:
    """Whether DE goes first, as on a large budget. DE stops early where CMA-ES would do better."""
    to_come = (turn.tuning.evolution_share > 0) & (turn.spent[Account.EVOLUTION] == 0)
    is_long = turn.budget >= turn.tuning.wide_waits_from * turn.dim
    return is_long & to_come & ~jnp.asarray(turn.rough)


def _takes_over(turn: Turn, standing: Standing) -> Array:
    """Whether CMA-ES takes over from DE at the best point, with much of the budget left."""
    follows = (turn.spent[Account.EVOLUTION] > 0) & (turn.spent[Account.LOCAL] == 0)
    follows &= ~may_search_faces(turn)
    follows &= (standing.turns < 2) & ~standing.went_last & ~jnp.asarray(turn.settled)
    return follows & (turn.remaining > turn.tuning.wide_deep_least * turn.dim)


def _claim_wide(turn: Turn, gaussian: Gaussian, standing: Standing) -> Claim:
    """On a rough objective it claims most of the budget: only large generations average ripples."""
    tuning, dim, takes_over = turn.tuning, float(turn.dim), _takes_over(turn, standing)
    first = standing.turns == 0
    planned = jnp.where(first, tuning.wide_first_turn, tuning.wide_turn) * turn.budget
    deep = jnp.minimum(tuning.wide_deep_turn * turn.remaining, tuning.wide_deep_longest * dim)
    shortest = jnp.minimum(tuning.wide_shortest * dim, tuning.wide_shortest_at_most)
    return Claim(
        share=(~_is_short(turn) & ~_waits(turn)) * tuning.wide_share,
        allowance=jnp.maximum(
            jnp.where(takes_over | (first & turn.rough), deep, planned), shortest
        ),
        urgent=takes_over,
    )


def _begin_wide(turn: Turn, last: Gaussian, standing: Standing, fresh: Population) -> Gaussian:
    tuning, takes_over = turn.tuning, _takes_over(turn, standing)
    from_best = takes_over | (turn.is_open & (standing.turns == 0))
    start = jnp.where(from_best, turn.best.points, fresh.points)
    step = _wide_step(turn) * jnp.where(takes_over, tuning.wide_deep_step, 1)
    return _shaped_like(last, around(turn, start, step, turn.rows), takes_over)


def _shaped_like(last: Gaussian, begun: Gaussian, wanted: Array) -> Gaussian:
    usable = wanted & jnp.isfinite(last.step)
    return begun._replace(factor=jnp.where(usable, last.factor, begun.factor))


def _claim_local(turn: Turn, gaussian: Gaussian, standing: Standing) -> Claim:
    """After DE, it urgently refines a best point on which L-BFGS failed, as on a kink."""
    tuning, short = turn.tuning, _is_short(turn)
    unfinished = standing.refined & ~standing.went_last & ~jnp.asarray(turn.settled)
    urgent = unfinished & (turn.spent[Account.EVOLUTION] > 0)
    share = jnp.where(short, turn.dim <= FULL_LIMIT, tuning.local_share)
    return Claim(share, tuning.local_turn * turn.dim, urgent, refines=~short)


def _begin_local(turn: Turn, last: Gaussian, standing: Standing, fresh: Population) -> Gaussian:
    """Continue an unfinished CMA-ES run that is still competitive, or start at the best point.

    New starts spread their σ evenly over two decades, and every other one keeps the last A.
    """
    tuning = turn.tuning
    narrow = tuning.local_step * 0.01 ** (0.618 * (1 + standing.turns.astype(turn.dtype)) % 1)
    step = jnp.where(standing.opening, _wide_step(turn), narrow)
    begun = around(
        turn,
        turn.best.points,
        step,
        jnp.minimum(tuning.local_samples * fewest_samples(turn.dim), turn.rows),
    )
    begun = _shaped_like(last, begun, standing.turns % 2 == 0)
    leads = gain(turn.best.score, last.level) < tuning.local_lead * last.spread
    return chosen(leads & ~last.finished & (not turn.is_open), last, begun)


def _begin_in_stage(turn: Turn, last: Gaussian, standing: Standing, fresh: Population) -> Gaussian:
    """For the wide form: go on with an unfinished run, take over from another search, or restart.

    Restarts are at a random point, or with a small σ at the best one.
    """
    tuning, first = turn.tuning, standing.turns == 0
    luck, size = turn.stream.fork("restart").uniform(2, turn.dtype)
    takes_over = ~first & ~standing.went_last & standing.new_record
    local = ~first & ~takes_over & (luck < tuning.restart_local)
    step = _wide_step(turn) * jnp.where(takes_over, tuning.wide_deep_step, 1)
    step = jnp.where(local, tuning.local_step * 0.01**size, step)
    start = jnp.where(first | takes_over | local, turn.best.points, fresh.points)
    begun = around(
        turn, start, step, jnp.where(local, 0, jnp.maximum(tuning.restart_most_samples, turn.rows))
    )
    goes_on = ~first & standing.went_last & ~last.finished
    return chosen(goes_on, last, _shaped_like(last, begun, takes_over))


def _rows(turn: Turn) -> int:
    return turn.rows if turn.wide else min(GAUSSIAN_BATCH, turn.rows)


def _noise(turn: Turn) -> Array:
    """The samples z, in single precision. `_learn` draws them again, which is cheap."""
    return turn.stream.fork("gaussian").bell((_rows(turn), turn.dim), jnp.float32)


def _rough_product(left: Array, right: Array) -> Array:
    """Single precision is ample for random steps and their statistics, and several times faster."""
    return product(left.astype(jnp.float32), right.astype(jnp.float32))


def _shaped(factor: Array, noise: Array) -> Array:
    return noise * factor if factor.ndim == 1 else _rough_product(noise, factor.T)


def _count(turn: Turn, gaussian: Gaussian) -> Array | int:
    return turn.rows if turn.wide else jnp.minimum(gaussian.samples, _rows(turn))


def _propose(turn: Turn, gaussian: Gaussian) -> tuple[Array, Array | int]:
    places = gaussian.mean + gaussian.step * _shaped(gaussian.factor, _noise(turn))
    return fold(turn.box, places), _count(turn, gaussian)


def _moments(gaussian: Gaussian, noise: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w·z over the better half, and Σ w·z·zᵀ (or its diagonal) over all samples."""
    weights = weights.astype(noise.dtype)
    # A long bad sample must not shrink its direction to nothing.
    bounded = weights * jnp.where(weights < 0, noise.shape[1] / total(noise * noise), 1)
    if gaussian.factor.ndim == 1:
        spread = product(bounded, noise * noise)
    else:
        spread = _rough_product(noise.T * bounded, noise)
    return product(jnp.maximum(weights, 0), noise), spread


def adapt(gaussian: Gaussian, noise: Array, ranks: Array, *, wide: bool = False) -> Gaussian:
    """One generation's update of the mean, the paths, A and σ, given each sample's z."""
    dim, dtype = len(gaussian.mean), gaussian.mean.dtype
    rates, weights = learning_rates(gaussian.samples, ranks, dim, dtype, full=wide)
    shift, spread = _moments(gaussian, noise, weights)

    step_path = (1 - rates.step_path) * gaussian.step_path + rates.step_gain * shift
    excess = jnp.sqrt(total(step_path**2) / dim) / (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    # While σ is far too small, the path says nothing about the shape.
    pull = jnp.where(excess < 1.4 + 2 / (dim + 1), rates.shape_gain * shift, 0)
    shape_path = (1 - rates.shape_path) * gaussian.shape_path + pull

    if gaussian.factor.ndim == 1:
        factor = gaussian.factor * (
            rates.kept + 0.5 * (rates.rank_one * shape_path**2 + rates.rank_many * spread)
        )
    else:
        change = rates.rank_one * jnp.outer(shape_path, shape_path) + rates.rank_many * spread
        factor = rates.kept * gaussian.factor + 0.5 * _rough_product(gaussian.factor, change)
    move = gaussian.factor * shift
    move = move if move.ndim == 1 else total(move)
    length = jnp.sqrt(total(total(jnp.atleast_2d(factor * factor))) / dim)
    growth = jnp.exp(jnp.minimum(rates.step_pace * (excess - 1), 1))
    return gaussian._replace(
        mean=gaussian.mean + rates.mean * gaussian.step * move,
        step=gaussian.step * length * growth,
        factor=factor * together(1 / length),
        step_path=step_path,
        shape_path=shape_path,
    )


def _learn(turn: Turn, gaussian: Gaussian, told: Told) -> Gaussian:
    tuning, ranking = turn.tuning, rank(told.score)
    count = jnp.int32(_count(turn, gaussian))
    top, quartile, low = (
        told.score.take(pick(ranking.order, count * part // 4)) for part in (0, 1, 3)
    )
    gaussian = adapt(gaussian, _noise(turn), ranking.rank, wide=turn.wide)
    step = jnp.minimum(gaussian.step, widest_step(turn, _wide_step(turn)))
    rose = better(quartile, gaussian.level)
    idle = jnp.where(rose, 0, gaussian.idle + 1)

    batches = jnp.maximum(gaussian.samples // _rows(turn), 1)  # in a generation
    settled = step < 0.1 * gaussian.first_step
    hopeless = settled & is_outclassed(top, low, turn.best.score, tuning.outclassed)
    collapsed = ~(step > 0.1 * smallest_step(turn.box, told.points[0]))
    stalled = idle > batches * tuning.gaussian_patience * (30 + turn.dim)
    return gaussian._replace(
        mean=clip_mean(turn.box, gaussian.mean),
        # On a rugged objective σ can stay for ever above the scale at which a trend shows.
        step=jnp.where(
            (idle > batches * tuning.gaussian_idle) & (idle % batches == 0),
            tuning.gaussian_idle_shrink * step,
            step,
        ),
        samples=_affordable(turn, gaussian.most_samples),
        level=quartile.where(rose, gaussian.level),
        idle=idle,
        spread=gain(top, low),
        finished=is_flat(top, low) | hopeless | collapsed | stalled,
    )


def _is_over(turn: Turn, gaussian: Gaussian) -> Array:
    """A turn may overrun its allowance if its first quartile beats the best point before it."""
    overrun = better(gaussian.level, turn.record) * turn.tuning.gaussian_overrun * turn.allowance
    return gaussian.finished | (turn.left + overrun <= 0)


WIDE = Search(
    name="gaussian",
    account=Account.WIDE,
    blank=lambda turn: around(turn, turn.best.points, 1, 1),
    claim=_claim_wide,
    begin=_begin_wide,
    kinds=(Kind(_propose, _learn),),
    is_over=_is_over,
    members=lambda gaussian, told: (told.rows, count_true(told.real)),
)
LOCAL = WIDE._replace(account=Account.LOCAL, claim=_claim_local, begin=_begin_local)
RESTARTED = WIDE._replace(
    begin=_begin_in_stage,
    is_over=lambda turn, gaussian: gaussian.finished | (turn.left <= 0),
)
