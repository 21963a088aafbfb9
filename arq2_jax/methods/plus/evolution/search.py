"""A turn of DE: its start, its selection and its stopping rule."""

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.common import (
    is_flat,
    is_outclassed,
    joined,
    may_search_faces,
    unevaluated,
)
from arq2_jax.methods.plus.evolution import trials
from arq2_jax.methods.plus.evolution.state import Evolution, is_on_faces
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_MEMBERS
from arq2_jax.operators.order import better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import (
    COUNTING_LIMIT,
    count_before,
    count_true,
    indices,
    last_in_slot,
    rank,
)
from arq2_jax.operators.reductions import largest, totals


def _again(turn: Turn, standing: Standing) -> Array:
    """Whether a second long turn is due, because the best point lies on a bound."""
    return (standing.turns == 1) & may_search_faces(turn)


def _by_type(turn: Turn, standing: Standing, first: float, near: float, classic: float) -> Array:
    """One of three values, by whether the next turn is long, near the best point, or classic DE."""
    stays_near = turn.stream.fork("manner").coin(turn.tuning.evolution_near)
    return jnp.where(
        (standing.turns == 0) | _again(turn, standing), first, jnp.where(stays_near, near, classic)
    )


def _claim(turn: Turn, evolution: Evolution, standing: Standing) -> Claim:
    tuning = turn.tuning
    lengths = tuning.evolution_longest, tuning.evolution_near_turn, tuning.evolution_classic_turn
    first = jnp.where(turn.rough, tuning.evolution_turn_if_rough, tuning.evolution_turn)
    part = jnp.where(standing.turns <= 1, first, 1) * turn.remaining
    allowance = jnp.minimum(part, _by_type(turn, standing, *lengths) * float(turn.dim))
    return Claim(tuning.evolution_share, allowance, urgent=_again(turn, standing))


def _unseeded(turn: Turn, points: Array, wanted: Array) -> Evolution:
    size = jnp.clip(wanted, turn.tuning.evolution_fewest, len(points)).astype(jnp.int32)
    success, crossover, reach = jnp.asarray([0.5, 1, 0], turn.dtype)
    nobody, no = unevaluated(points, turn.best.score), jnp.bool_(False)
    return Evolution(nobody, nobody, size, size, size, success, crossover, no, reach, no)


def _blank(turn: Turn) -> Evolution:
    members = max(min(20 * turn.dim + 24, EVOLUTION_MEMBERS), turn.wide * turn.rows)
    return _unseeded(turn, jnp.tile(turn.best.points, (members, 1)), jnp.int32(0))


def _begin(turn: Turn, last: Evolution, standing: Standing, fresh: Population) -> Evolution:
    tuning, luck = turn.tuning, turn.stream.fork("reach").uniform((), turn.dtype)
    sizes = tuning.evolution_size, tuning.evolution_near_size, tuning.evolution_classic_size
    wanted = _by_type(turn, standing, *sizes) * jnp.sqrt(turn.allowance.astype(turn.dtype))
    reach = tuning.evolution_nearest ** (1 - luck) * tuning.evolution_farthest**luck
    return _unseeded(turn, last.elite.points, wanted)._replace(
        reach=jnp.where(_by_type(turn, standing, False, True, False), reach, 0),
        classic=_by_type(turn, standing, False, False, True),
    )


def _placed(old: Population, rows: Population, own: Array, theirs: Array) -> Population:
    """Old members and new rows in the given places. Those that fall beyond the last are dropped."""
    places = jnp.concatenate([own, theirs])
    order = last_in_slot(jnp.minimum(places, len(own) - 1), places < len(own), len(own))
    return joined(old, rows).take(order)


def merged(elite: Population, rows: Population, won: Array) -> Population:
    """The sorted elite with the winners in their places. A tie goes to the newer point."""
    if len(won) > COUNTING_LIMIT:
        everyone = joined(rows._replace(score=rows.score.worst_unless(won)), elite)
        return everyone.take(rank(everyone.score).order[: len(elite.points)])
    number, slots = indices(len(won)), indices(len(elite.points))
    trial, other = rows.score.take(jnp.s_[:, None]), rows.score.take(jnp.s_[None, :])
    ahead = jnp.where(number < number[:, None], ~better(trial, other), better(other, trial))
    behind = count_true(better(elite.score.take(jnp.s_[None, :]), trial), axis=1)
    behind = jnp.where(won, behind, len(slots))
    own = slots + count_true(behind <= slots[:, None], axis=1)
    return _placed(elite, rows, own, behind + count_true(ahead & won, axis=1))


def _crossover_error(evolution: Evolution, changed: Array, gains: Array) -> Array:
    """The gain-weighted share of coordinates that trials changed, minus the mean of CR."""
    rates = count_true(changed, axis=1).astype(gains.dtype) / changed.shape[1]
    weights = gains / largest(gains)
    above, below = totals(weights * rates, weights)
    return jnp.where(below > 0, above / below - evolution.crossover, 0)


def _is_done(turn: Turn, elite: Population, size: Array, on_faces: Array) -> Array:
    """Whether the values have converged, or the elite is in one basin that DE should not refine."""
    tuning, best, inverse_width = turn.tuning, turn.best, turn.box.inverse_width
    top, last = jax.tree.map(lambda field: field[0], elite), elite.take(size - 1)
    extent = largest(jnp.abs(top.points - last.points) * inverse_width)
    apart = largest(jnp.abs(top.points - best.points) * inverse_width)
    margin = jnp.where(apart < tuning.evolution_gathered, 1, tuning.outclassed)
    beaten = is_outclassed(top.score, last.score, best.score, margin)
    # Converging this early suggests a single basin, where CMA-ES is faster.
    early = turn.left > tuning.evolution_early * turn.allowance
    early &= (turn.spent[Account.EVOLUTION] + turn.spent[Account.WIDE] == 0) & ~on_faces
    return is_flat(top.score, last.score) | (
        (extent < tuning.evolution_gathered) & (beaten | early)
    )


def _learn(turn: Turn, evolution: Evolution, told: Told) -> Evolution:
    """A winner replaces the oldest target, or its own in classic DE and on the bounds."""
    tuning, seeding, room = turn.tuning, evolution.missing > 0, len(evolution.elite.points)
    targets, on_faces = trials.targets(turn, evolution), is_on_faces(turn, evolution)
    rivals = evolution.newest.take(targets).score
    won = told.real & (seeding | ~better(rivals, told.score))
    winners, tried = count_true(won), count_true(told.real)
    in_place = ~seeding & (evolution.classic | on_faces)
    places = jnp.where(won, jnp.where(in_place, targets, count_before(won)), room)
    elite = merged(evolution.elite, told.rows, won)

    changed = told.points != pick(evolution.newest.points, targets)
    error = _crossover_error(evolution, changed, gain(told.score, rivals))
    part = jnp.where(seeding, 0, tried.astype(turn.dtype) / evolution.size).clip(max=1)
    success = winners.astype(turn.dtype) / jnp.maximum(tried, 1)
    left, fewest = jnp.clip(turn.left / turn.allowance, 0, 1), tuning.evolution_fewest
    size = (fewest + 0.5 + (evolution.first_size - fewest) * left).astype(jnp.int32)
    return evolution._replace(
        newest=_placed(evolution.newest, told.rows, indices(room) + winners * ~in_place, places),
        elite=elite,
        size=size,
        missing=jnp.maximum(evolution.missing - tried, 0),
        success=evolution.success + part * (success - evolution.success),
        crossover=evolution.crossover + part * tuning.evolution_pace * error,
        finished=(evolution.missing <= tried) & _is_done(turn, elite, size, on_faces),
    )


SEARCH = Search(
    name="evolution",
    account=Account.EVOLUTION,
    blank=_blank,
    suits=lambda tuning, budget, dim: budget >= tuning.evolution_least_budget * dim,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(trials.propose, _learn),),
    is_over=lambda turn, evolution: evolution.finished | (turn.left <= 0),
    members=lambda own, told: (own.elite, jnp.minimum(own.size, own.first_size - own.missing)),
)
