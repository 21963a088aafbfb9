"""An evolution strategy for many variables: mirrored samples, and a scale for each coordinate.

The usual rule for σ needs about D evaluations to notice anything. This one compares a longer and a
shorter version of the mean's last move (Hansen's two-point adaptation), which takes two. With many
variables, those two are also far better points than any sample.

On a rugged landscape, such as a control policy's, or under noise, that comparison is a toss of a
coin, and σ would wander off. It shows in that samples beat both points. σ then follows only a clear
trend, and the mean follows the best samples, which may have found a new behaviour. Most of such a
move is chance, and over a long run the mean would drift far in directions that hardly matter, until
a network's units saturate. So after a while it is *restrained*: it takes shorter steps, learns its
scales faster, and goes back to a far better point that it has passed.

A mirror image cancels the curvature, and tells nothing new of the slope. So where curvature hardly
disturbs the ranks, the second sample of a pair mostly takes a direction of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.common import chosen, grain, is_outclassed, widest_step
from arq2_jax.methods.plus.folding import fold, tethered, unfold
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_LIMIT, MIRRORED_PAIRS
from arq2_jax.operators.box import SCALES_ACROSS
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, rank

PROBES = 2  # The first rows: the mean after a longer move, and after a shorter one.


class Mirrored(NamedTuple):
    mean: Array
    move: Array  # its last
    step: Array  # σ
    scales: Array  # with a mean square of 1
    bend: Array  # the share of the ranks' variance that mirror images have in common
    lead: Array  # the recent share of generations in which a probe beat every sample
    trend: Array  # the recent mean of the probes' verdicts: 1 for the longer, −1 for the shorter
    finished: Array


def _first_step(turn: Turn) -> float:
    tuning = turn.tuning
    return tuning.mirrored_step_if_open / SCALES_ACROSS if turn.is_open else tuning.mirrored_step


def _around(turn: Turn, start: Array) -> Mirrored:
    step, half = jnp.asarray(_first_step(turn), turn.dtype), jnp.asarray(0.5, turn.dtype)
    mean, ones = unfold(turn.box, start), jnp.ones_like(start)
    return Mirrored(mean, 0 * ones, step, ones, half, half, 0 * half, jnp.bool_(False))


def _claim(turn: Turn, strategy: Mirrored, standing: Standing) -> Claim:
    tuning, dim = turn.tuning, float(turn.dim)
    short = turn.budget < tuning.mirrored_below_budget * dim
    wanted = short | turn.is_open | (turn.dim > EVOLUTION_LIMIT)
    allowance = jnp.maximum(tuning.mirrored_turn * turn.budget, tuning.mirrored_shortest * dim)
    return Claim(wanted * tuning.mirrored_share, allowance)


def _begin(turn: Turn, paused: Mirrored, standing: Standing, fresh: object) -> Mirrored:
    """It goes on where it was, unless it had ended or another search has found better."""
    begun = _around(turn, turn.best.points)
    goes_on = chosen(standing.holds_record, paused, paused._replace(mean=begun.mean))
    return chosen(paused.finished, begun, goes_on)


def _noise(turn: Turn) -> Array:
    pairs = min(MIRRORED_PAIRS, (turn.rows - PROBES) // 2)
    return turn.stream.fork("mirrored").normal((pairs, turn.dim), turn.dtype)


def _pairing(turn: Turn, strategy: Mirrored) -> tuple[Array, Array]:
    """Whether the pairs are mirror images, and the signs that turn a first step into the second."""
    checks = turn.stream.fork("checks").coin(turn.tuning.mirrored_checks)
    mirrors = checks | (strategy.bend > turn.tuning.mirrored_bend)
    flipped = mirrors | turn.stream.fork("signs").coin(0.5, turn.dim)
    return mirrors, 1 - 2 * flipped.astype(turn.dtype)


def _propose(turn: Turn, strategy: Mirrored) -> tuple[Array, Array]:
    probes = turn.tuning.mirrored_probe * jnp.array([[1], [-1]], turn.dtype) * strategy.move
    steps = strategy.step * strategy.scales * _noise(turn)
    _, signs = _pairing(turn, strategy)
    rows = fold(turn.box, strategy.mean + jnp.concatenate([probes, steps, signs * steps]))
    return rows, jnp.int32(len(rows))


def _merits(samples: Score) -> tuple[Array, Array]:
    """For each pair, its two ranks between −1 and 1, and a slope between −2 and 2.

    The slope ranks the differences within the pairs, from which the curvature cancels.
    """
    pairs, dtype = len(samples.value) // 2, samples.value.dtype
    own, other = samples.take(jnp.s_[:, None]), samples.take(jnp.s_[None, :])
    wins = count_true(better(own, other), axis=1) - count_true(better(other, own), axis=1)
    ranks = (wins.astype(dtype) / (2 * pairs)).reshape(2, pairs)
    first, second = samples.take(slice(pairs)), samples.take(slice(pairs, None))
    gaps = gain(first, second) + gain(second, first)
    sizes = (2 * count_true(gaps < gaps[:, None], axis=1) + 1).astype(dtype) / pairs
    return ranks, jnp.sign(ranks[0] - ranks[1]) * sizes


def _smoothness(turn: Turn, strategy: Mirrored) -> Array:
    """From 0 on a rugged landscape to 1 on a smooth one."""
    rugged, smooth = turn.tuning.mirrored_rugged_lead, turn.tuning.mirrored_smooth_lead
    return jnp.clip((strategy.lead - rugged) / (smooth - rugged), 0, 1)


def _beyond_roaming(turn: Turn, evaluations: Array) -> Array:
    """From 0 for as many evaluations as it may roam for, to 1 for twice as many."""
    return jnp.clip(evaluations.astype(turn.dtype) / turn.tuning.mirrored_roaming - 1, 0, 1)


def _blend(restraint: Array, free: float, restrained: float) -> Array:
    return free + restraint * (restrained - free)


def _weights(turn: Turn, strategy: Mirrored, ranks: Array, slopes: Array) -> Array:
    """Of the first and the second steps of the pairs, in the mean's move."""
    mirrors, _ = _pairing(turn, strategy)
    even = jnp.where(mirrors, jnp.stack([slopes, 0 * slopes]), 2 * ranks)
    greedy = jnp.exp(turn.tuning.mirrored_greed * ranks)
    greedy -= greedy.mean()
    greedy = jnp.where(mirrors, jnp.stack([greedy[0] - greedy[1], 0 * slopes]), greedy)
    greedy *= jnp.sqrt((even**2).sum() / jnp.maximum((greedy**2).sum(), 1e-9))
    return jnp.where(_smoothness(turn, strategy) > 0.5, even, greedy)


def _growth(turn: Turn, strategy: Mirrored, verdict: Array) -> Array:
    """Of log σ, in units of the adaptation's rate. Where it is rugged, σ creeps up and ends low."""
    tuning, smoothness = turn.tuning, _smoothness(turn, strategy)
    chance = jnp.clip(strategy.trend, -tuning.mirrored_chance, tuning.mirrored_chance)
    restraint = _beyond_roaming(turn, turn.budget)  # What a large σ does early is hard to undo.
    creep = _blend(restraint, tuning.mirrored_creep, tuning.restrained_creep)
    restraint *= strategy.trend < tuning.restrained_below_trend  # or the minimum may be far away
    ceiling = _blend(restraint, tuning.mirrored_creep_until, tuning.restrained_creep_until)
    creep *= strategy.step < ceiling * _first_step(turn)
    closing = jnp.maximum(tuning.mirrored_late * turn.budget, tuning.mirrored_late_least)
    lateness = jnp.maximum(1 - turn.remaining / closing, 0)
    drift = creep - lateness * tuning.mirrored_settling
    cautious = tuning.mirrored_trend_gain * (strategy.trend - chance) + drift.astype(turn.dtype)
    return smoothness * (verdict + tuning.mirrored_daring) + (1 - smoothness) * cautious


def _has_strayed(turn: Turn, score: Score) -> Array:
    """Whether it settles far above a point that it has passed."""
    order = rank(score).order
    top, median = score.take(order[0]), score.take(order[len(order) // 2])
    return is_outclassed(top, median, turn.best.score, turn.tuning.restrained_outclassed)


def _learn(turn: Turn, strategy: Mirrored, told: Told) -> Mirrored:
    tuning, noise, samples = turn.tuning, _noise(turn), told.score.take(slice(PROBES, None))
    (ranks, slopes), (mirrors, signs) = _merits(samples), _pairing(turn, strategy)
    first, second = _weights(turn, strategy, ranks, slopes)
    move = product(first, noise) + signs * product(second, noise)
    move *= strategy.step * strategy.scales * (tuning.mirrored_pace / len(noise))
    restraint = _beyond_roaming(turn, turn.budget - turn.remaining)
    restraint *= 1 - _smoothness(turn, strategy)
    move *= _blend(restraint, 1, tuning.restrained_pace)
    levels = ranks.sum(axis=0)
    learning = tuning.mirrored_learning / (len(noise) * turn.dim) ** 0.5
    learning *= _blend(restraint, 1, tuning.restrained_learning)
    learning *= mirrors.astype(turn.dtype)  # In other pairs the slope blurs the levels.
    scales = strategy.scales * jnp.exp(learning * product(levels, noise * noise))
    bend = (levels**2).sum() / jnp.maximum(2 * (ranks**2).sum(), 1e-6)

    longer, shorter = told.score.take(0), told.score.take(1)
    verdict = better(longer, shorter).astype(turn.dtype) - better(shorter, longer)
    probe = longer.where(verdict > 0, shorter)
    leads, flat = better(probe, samples).all(), ~(slopes.any() | levels.any())
    growth = tuning.mirrored_adaptation * jnp.where(flat, 1, _growth(turn, strategy, verdict))
    # On a smooth landscape, overshooting has left it worse off than at the start.
    lost = leads & (verdict < 0) & better(turn.record, probe)
    step = strategy.step * jnp.where(lost, tuning.mirrored_retreat, jnp.exp(growth))
    step = jnp.minimum(step, widest_step(turn, tuning.mirrored_step))
    returns = lost | ((restraint > 0.5) & _has_strayed(turn, told.score))
    mean = jnp.where(returns, unfold(turn.box, turn.best.points), strategy.mean + move)
    return Mirrored(
        mean=tethered(turn.box, mean),
        move=jnp.where(lost, 0, move),
        step=step,
        scales=jnp.clip(scales / jnp.sqrt((scales * scales).mean()), 1e-6),
        bend=jnp.where(mirrors & ~flat, (strategy.bend + bend) / 2, strategy.bend),
        lead=strategy.lead + tuning.mirrored_memory * (leads - strategy.lead),
        trend=strategy.trend + tuning.mirrored_memory * (verdict - strategy.trend),
        finished=~(step > 0.1 * grain(turn.box, told.points[0])),
    )


SEARCH = Search(
    name="mirrored",
    account=Account.WIDE,
    blank=lambda turn: _around(turn, turn.best.points)._replace(finished=jnp.bool_(True)),
    claim=_claim,
    begin=_begin,
    kinds=(Kind(_propose, _learn),),
    is_over=lambda turn, strategy: strategy.finished | (turn.left <= 0),
    members=lambda strategy, told: (told.rows, count_true(told.real)),
)
