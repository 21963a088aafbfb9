"""Differential evolution, after Stanovov and Semenkin's L-SRTDE, shrinking over its turn.

It keeps two populations: the newest successful trials, which are the targets, and the best ones.
F and the greed of the mutation follow the share of trials that succeed. Some trials, and late in a
turn most, are bold, as in RDEx: they head for the very best, along a difference that points
downhill, and with an F that is often 1, which carries a point from one local minimum to another.

Where the best point lies on faces of the box, as it does in many designs and schedules, trials are
clipped and more of them are bold: with F = 1 a trial keeps the faces that its donors share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.plus.common import is_flat, is_outclassed, joined, unevaluated
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_MEMBERS, EVOLUTION_TRIALS
from arq2_jax.operators.order import better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.ranking import count_before, count_true, indices, last_in_slot
from arq2_jax.operators.reductions import largest, totals


class Evolution(NamedTuple):
    newest: Population  # the latest first
    elite: Population  # the best first
    first_size: Array
    size: Array  # of both
    missing: Array  # members that the first population still lacks
    success: Array  # the share of the last trials
    crossover: Array  # the mean of CR
    finished: Array


def _claim(turn: Turn, evolution: Evolution, standing: Standing) -> Claim:
    """A long turn follows a trend, and the short ones between try other basins."""
    tuning, dim = turn.tuning, float(turn.dim)
    long = jnp.minimum(tuning.evolution_turn * turn.remaining, tuning.evolution_longest * dim)
    is_long = standing.turns % tuning.evolution_long_every == 0
    return Claim(
        share=tuning.evolution_share,
        allowance=jnp.where(is_long, long, tuning.evolution_short * dim),
    )


def _unseeded(turn: Turn, points: Array) -> Evolution:
    wanted = turn.tuning.evolution_size * jnp.sqrt(turn.allowance.astype(turn.dtype))
    size = jnp.clip(wanted, turn.tuning.evolution_fewest, len(points)).astype(jnp.int32)
    success, crossover = jnp.asarray([0.5, 1], turn.dtype)
    nobody = unevaluated(points, turn.best.score)
    return Evolution(nobody, nobody, size, size, size, success, crossover, jnp.bool_(False))


def _blank(turn: Turn) -> Evolution:
    members = min(12 * turn.dim + 24, EVOLUTION_MEMBERS)
    return _unseeded(turn, jnp.tile(turn.best.points, (members, 1)))


def _trials(turn: Turn) -> int:
    return min(EVOLUTION_TRIALS, turn.rows)


def _targets(turn: Turn, evolution: Evolution) -> Array:
    """Neighbours in age, from a random one on, so that no member is a target twice in a batch."""
    first = turn.stream.fork("targets").integers(evolution.size)
    return lax.rem(first + indices(_trials(turn)), evolution.size)


def _crossed(turn: Turn, evolution: Evolution) -> Array:
    """Which coordinates a trial takes from its mutant. Some always take only a few."""
    tuning, stream, rows = turn.tuning, turn.stream.fork("crossover"), _trials(turn)
    luck = stream.fork("rate").uniform((rows, 1), turn.dtype)
    rate = evolution.crossover + tuning.evolution_rate_spread * (luck - 0.5)
    rate = jnp.where(stream.fork("few").coin(tuning.evolution_few, (rows, 1)), 1 / turn.dim, rate)
    forced = indices(turn.dim) == stream.fork("forced").integers(turn.dim, (rows, 1))
    return stream.coin(rate, (rows, turn.dim)) | forced


def _is_on_faces(turn: Turn) -> Array:
    box, best, tuning = turn.box, turn.best.points, turn.tuning
    distance = jnp.minimum(best - box.lower, box.upper - best) * box.inverse_width
    free = box.lower < box.upper
    touching = count_true(free & (distance < tuning.evolution_face_distance))
    return touching > tuning.evolution_face_share * count_true(free)


def _scales(turn: Turn, evolution: Evolution, bold: Array, on_faces: Array) -> Array:
    """F, for each trial."""
    tuning, luck = turn.tuning, turn.stream.fork("scale").uniform(len(bold), turn.dtype)
    steady = tuning.evolution_scale + tuning.evolution_scale_gain * jnp.tanh(5 * evolution.success)
    least = jnp.where(on_faces, tuning.evolution_least_on_faces, tuning.evolution_bold_least)
    return jnp.where(
        bold,
        jnp.minimum(least + tuning.evolution_bold_range * luck, 1),
        steady + tuning.evolution_scale_spread * (luck - 0.5),
    )


def _propose(turn: Turn, evolution: Evolution) -> tuple[Array, Array]:
    tuning, stream, rows = turn.tuning, turn.stream.fork("evolution"), _trials(turn)
    newest, elite, size = evolution.newest, evolution.elite.points, evolution.size
    late = turn.left < tuning.evolution_late * turn.allowance
    on_faces = _is_on_faces(turn)
    early = jnp.where(on_faces, tuning.evolution_bold_on_faces, tuning.evolution_bold_early)
    bold = stream.fork("bold").coin(jnp.where(late, tuning.evolution_bold_late, early), rows)
    bold_share = jnp.where(on_faces, tuning.evolution_top_on_faces, tuning.evolution_bold_top)
    share = tuning.evolution_top * jnp.exp(-tuning.evolution_greed * evolution.success)
    top = jnp.maximum(2, size * jnp.where(bold, bold_share, share))
    leaders = pick(elite, stream.fork("towards").integers(top.astype(jnp.int32), rows))
    one, other, third = (stream.fork(name).integers(size, rows) for name in ("1", "2", "3"))
    recent = jnp.where(better(newest.take(one).score, newest.take(other).score), one, other)
    heads = jnp.where(
        bold[:, None], pick(elite, jnp.minimum(one, third)), pick(newest.points, recent)
    )
    tails = pick(elite, jnp.where(bold, jnp.maximum(one, third), third))

    targets = pick(newest.points, _targets(turn, evolution))
    step = (leaders - targets) + (heads - tails)
    mutants = targets + _scales(turn, evolution, bold, on_faces)[:, None] * step
    # A coordinate that left the box is drawn anew, but a bold trial can close in on the bound.
    inside, anywhere = turn.box.clip(mutants), turn.box.uniform(stream.fork("anywhere"), rows)
    repaired = jnp.where(bold[:, None], turn.box.clip(0.5 * inside + 0.5 * targets), anywhere)
    mutants = jnp.where(on_faces | (inside == mutants), inside, repaired)
    trials = jnp.where(_crossed(turn, evolution), mutants, targets)
    seeding = evolution.missing > 0
    count = jnp.minimum(jnp.where(seeding, evolution.missing, size), rows)
    return jnp.where(seeding, anywhere, trials), count


def _placed(members: Population, trials: Population, own: Array, theirs: Array) -> Population:
    """Members and trials in the given places. Those that fall beyond the last are dropped."""
    places = jnp.concatenate([own, theirs])
    order = last_in_slot(jnp.minimum(places, len(own) - 1), places < len(own), len(own))
    return joined(members, trials).take(order)


def merged(elite: Population, trials: Population, won: Array) -> Population:
    """The sorted elite with the winners in their places. A tie goes to the newer point."""
    number, slots = indices(len(won)), indices(len(elite.points))
    trial, other = trials.score.take(jnp.s_[:, None]), trials.score.take(jnp.s_[None, :])
    ahead = jnp.where(number < number[:, None], ~better(trial, other), better(other, trial))
    behind = count_true(better(elite.score.take(jnp.s_[None, :]), trial), axis=1)
    behind = jnp.where(won, behind, len(slots))
    own = slots + count_true(behind <= slots[:, None], axis=1)
    return _placed(elite, trials, own, behind + count_true(ahead & won, axis=1))


def _crossover_error(turn: Turn, evolution: Evolution, gains: Array) -> Array:
    """How far CR's mean lies below Lehmer's mean of the shares that the gains came from."""
    rates = count_true(_crossed(turn, evolution), axis=1).astype(turn.dtype) / turn.dim
    weights = rates * gains / largest(gains)
    above, below = totals(weights * rates, weights)
    return jnp.where(below > 0, above / below - evolution.crossover, 0)


def _learn(turn: Turn, evolution: Evolution, told: Told) -> Evolution:
    tuning, seeding, room = turn.tuning, evolution.missing > 0, len(evolution.elite.points)
    rivals = evolution.newest.take(_targets(turn, evolution)).score
    won = told.real & (seeding | ~better(rivals, told.score))
    winners, tried = count_true(won), count_true(told.real)
    places = jnp.where(won, count_before(won), room)
    elite = merged(evolution.elite, told.rows, won)

    error = _crossover_error(turn, evolution, gain(told.score, rivals))
    part = jnp.where(seeding, 0, tried.astype(turn.dtype) / evolution.size)  # of a generation
    success = winners.astype(turn.dtype) / jnp.maximum(tried, 1)
    left, fewest = jnp.clip(turn.left / turn.allowance, 0, 1), tuning.evolution_fewest
    size = (fewest + 0.5 + (evolution.first_size - fewest) * left).astype(jnp.int32)
    top, last = jax.tree.map(lambda field: field[0], elite), elite.take(size - 1)
    extent = largest(jnp.abs(top.points - last.points) * turn.box.inverse_width)
    outclassed = is_outclassed(top.score, last.score, turn.best.score, tuning.outclassed)
    hopeless = outclassed & (extent < tuning.evolution_gathered)
    return evolution._replace(
        newest=_placed(evolution.newest, told.rows, indices(room) + winners, places),
        elite=elite,
        size=size,
        missing=jnp.maximum(evolution.missing - tried, 0),
        success=evolution.success + part * (success - evolution.success),
        crossover=evolution.crossover + part * tuning.evolution_pace * error,
        finished=(evolution.missing <= tried) & (is_flat(top.score, last.score) | hopeless),
    )


SEARCH = Search(
    name="evolution",
    account=Account.EVOLUTION,
    blank=_blank,
    suits=lambda tuning, budget, dim: budget >= tuning.evolution_least_budget * dim,
    claim=_claim,
    begin=lambda turn, last, standing, fresh: _unseeded(turn, last.elite.points),
    kinds=(Kind(_propose, _learn),),
    is_over=lambda turn, evolution: evolution.finished | (turn.left <= 0),
    members=lambda own, told: (own.elite, jnp.minimum(own.size, own.first_size - own.missing)),
)
