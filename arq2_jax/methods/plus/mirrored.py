"""An evolution strategy for many variables: mirrored samples, and a scale for each coordinate.

Cumulative step-size adaptation needs about D evaluations to react. Here σ follows two *probes*, a
longer and a shorter version of the mean's last move (Hansen's two-point adaptation). On a smooth
objective with many variables, the probes are also far better points than any sample.

If samples often beat both probes, the objective counts as *rugged*, as a control policy's or a
noisy one is. Comparing the probes is then a coin toss, so σ follows only a clear trend, and the
mean moves towards the best samples. Most of that move is random, and in a long run the mean would
drift along flat directions until a network's units saturate. So after `mirrored_roaming`
evaluations the search is *restrained*: the mean takes shorter steps, and returns to the best point
so far if that is far better. If all samples have about the same value and budget remains, σ grows.

On a rugged objective, ranks also say little about any one scale. So samples get heavier tails, in
which a few coordinates stand out; neighbouring coordinates, such as a layer's weights, adapt their
scales together; and each scale decays towards 1.

A mirror image cancels the curvature, but adds nothing about the gradient. So where curvature hardly
affects the ranks, the second sample of a pair usually takes its own direction.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.common import is_outclassed, smallest_step, widest_step
from arq2_jax.methods.plus.folding import clip_mean, fold, unfold
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_LIMIT, MIRRORED_GROUP, MIRRORED_PAIRS
from arq2_jax.operators.box import SCALES_ACROSS
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, net_wins, rank

PROBES = 2  # The first rows: the mean after a longer move, and after a shorter one.


class Mirrored(NamedTuple):
    mean: Array
    move: Array  # the mean's last move
    step: Array  # σ
    scales: Array  # with a mean square of 1
    bend: Array  # the effect of curvature: the share of rank variance common to mirror images
    lead: Array  # the recent share of generations in which a probe beat every sample
    trend: Array  # the recent mean of 1 if the longer probe won, and −1 if the shorter did
    finished: Array


def _first_step(turn: Turn) -> Array | float:
    tuning, restraint = turn.tuning, _restraint(turn, turn.budget)
    scales = _blend(restraint, tuning.mirrored_step_if_open, tuning.restrained_step_if_open)
    return scales / SCALES_ACROSS if turn.is_open else tuning.mirrored_step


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
    """Resume a paused search, from the best point if another search found that; or else restart.

    In an open box, another search's turn changes the widths in which the mean is measured.
    """
    begun = _around(turn, turn.best.points)
    if turn.wide:
        begun = chosen(standing.opening, _after_first_batch(turn, begun), begun)
    in_place = standing.holds_record & (standing.went_last | (not turn.is_open))
    goes_on = chosen(in_place, paused, paused._replace(mean=begun.mean))
    return chosen(paused.finished, begun, goes_on)


def _after_first_batch(turn: Turn, begun: Mirrored) -> Mirrored:
    """A first move, from the best point towards the better part of the initial population."""
    places = rank(turn.population.score).rank.astype(turn.dtype) / turn.rows
    weights = jnp.exp(-places / turn.tuning.mirrored_first_parents)
    move = product(weights / weights.sum(), unfold(turn.box, turn.population.points)) - begun.mean
    move *= turn.tuning.mirrored_first_move
    return begun._replace(mean=begun.mean + move, move=move)


def _noise(turn: Turn, strategy: Mirrored) -> Array:
    """A step for each pair, with variance 1. Its tails are heavier on a rugged objective."""
    pairs = min(turn.rows if turn.wide else MIRRORED_PAIRS, (turn.rows - PROBES) // 2)
    normal = turn.stream.fork("mirrored").normal((pairs, turn.dim), turn.dtype)
    return normal * jnp.where(_is_clearly_rugged(turn, strategy), jnp.abs(normal) * 3**-0.5, 1)


def _pairing(turn: Turn, strategy: Mirrored) -> tuple[Array, Array]:
    """Whether the pairs are mirror images, and the signs that turn a first step into the second."""
    checks = turn.stream.fork("checks").coin(turn.tuning.mirrored_checks)
    mirrors = checks | (strategy.bend > turn.tuning.mirrored_bend)
    flipped = mirrors | turn.stream.fork("signs").coin(0.5, turn.dim)
    return mirrors, 1 - 2 * flipped.astype(turn.dtype)


def _propose(turn: Turn, strategy: Mirrored) -> tuple[Array, int]:
    probes = turn.tuning.mirrored_probe * jnp.array([[1], [-1]], turn.dtype) * strategy.move
    steps = strategy.step * strategy.scales * _noise(turn, strategy)
    _, signs = _pairing(turn, strategy)
    rows = fold(turn.box, strategy.mean + jnp.concatenate([probes, steps, signs * steps]))
    return rows, len(rows)


def _merits(samples: Score) -> tuple[Array, Array]:
    """For each pair, its two ranks in [−1, 1], and a directional derivative in [−2, 2].

    The derivative is the signed rank of the difference within the pair, in which curvature cancels.
    """
    pairs, dtype = len(samples.value) // 2, samples.value.dtype
    ranks = (net_wins(samples).astype(dtype) / (2 * pairs)).reshape(2, pairs)
    first, second = samples.take(slice(pairs)), samples.take(slice(pairs, None))
    gaps = gain(first, second) + gain(second, first)
    sizes = 1 - net_wins(Score(gaps)).astype(dtype) / pairs
    return ranks, jnp.sign(ranks[0] - ranks[1]) * sizes


def _smoothness(turn: Turn, strategy: Mirrored) -> Array:
    """From 0 on a rugged landscape to 1 on a smooth one."""
    rugged, smooth = turn.tuning.mirrored_rugged_lead, turn.tuning.mirrored_smooth_lead
    return jnp.clip((strategy.lead - rugged) / (smooth - rugged), 0, 1)


def _is_clearly_rugged(turn: Turn, strategy: Mirrored) -> Array:
    """A stricter test: on a smooth objective, a false alarm distorts the scales, and so lasts."""
    return (strategy.lead < turn.tuning.clearly_rugged_lead) & (
        strategy.bend > turn.tuning.mirrored_bend
    )


def _restraint(turn: Turn, evaluations: Array) -> Array:
    """The restraint: 0 up to `mirrored_roaming` evaluations, rising to 1 at twice as many."""
    return jnp.clip(evaluations.astype(turn.dtype) / turn.tuning.mirrored_roaming - 1, 0, 1)


def _blend(restraint: Array, free: float, restrained: float) -> Array:
    return free + restraint * (restrained - free)


def _weights(turn: Turn, strategy: Mirrored, ranks: Array, derivatives: Array) -> Array:
    """The weights of the pairs' first and second steps in the mean's move."""
    mirrors, _ = _pairing(turn, strategy)
    even = jnp.where(mirrors, jnp.stack([derivatives, 0 * derivatives]), 2 * ranks)
    greedy = jnp.exp(turn.tuning.mirrored_greed * ranks)
    greedy -= greedy.mean()
    greedy = jnp.where(mirrors, jnp.stack([greedy[0] - greedy[1], 0 * derivatives]), greedy)
    greedy *= jnp.sqrt((even**2).sum() / jnp.maximum((greedy**2).sum(), 1e-9))
    weights = jnp.where(_smoothness(turn, strategy) > 0.5, even, greedy)
    # At the centre of a symmetric function all mirror images tie, and either side will do.
    return jnp.where(derivatives.any(), weights, jnp.stack([2 * ranks[0], 0 * derivatives]))


def _on_plateau(turn: Turn, median: Score) -> Array:
    """Whether the median sample is nearly as good as the best point, relative to the progress."""
    best = turn.best.score.feasible_value
    gap, way = median.feasible_value - best, turn.typical.feasible_value - best
    return (gap < turn.tuning.becalmed_below * way) & jnp.isfinite(way)


def _growth(turn: Turn, strategy: Mirrored, verdict: Array, median: Score) -> Array:
    """The change of log σ, over the adaptation rate. If rugged, σ rises slowly and falls late."""
    tuning, smoothness = turn.tuning, _smoothness(turn, strategy)
    chance = jnp.clip(strategy.trend, -tuning.mirrored_chance, tuning.mirrored_chance)
    restraint = _restraint(turn, turn.budget)  # An early large σ is hard to undo.
    creep = _blend(restraint, tuning.mirrored_creep, tuning.restrained_creep)
    restraint *= strategy.trend < tuning.restrained_below_trend  # or the minimum may be far away
    ceiling = _blend(restraint, tuning.mirrored_creep_until, tuning.restrained_creep_until)
    creep *= strategy.step < ceiling * _first_step(turn)
    closing = jnp.maximum(tuning.mirrored_late * turn.budget, tuning.mirrored_late_least)
    lateness = jnp.maximum(1 - turn.remaining / closing, 0)
    widens = _on_plateau(turn, median) & (strategy.step < tuning.becalmed_until * _first_step(turn))
    creep += restraint * tuning.becalmed_creep * (widens & (lateness == 0))
    drift = creep - lateness * tuning.mirrored_settling
    cautious = tuning.mirrored_trend_gain * (strategy.trend - chance) + drift.astype(turn.dtype)
    return smoothness * (verdict + tuning.mirrored_daring) + (1 - smoothness) * cautious


def _among_neighbours(changes: Array) -> Array:
    """For each coordinate, the sum over its group, scaled to the variance of a single term."""
    groups = jnp.pad(changes, (0, -len(changes) % MIRRORED_GROUP)).reshape(-1, MIRRORED_GROUP)
    return jnp.repeat(groups.sum(axis=1), MIRRORED_GROUP)[: len(changes)] * MIRRORED_GROUP**-0.5


def _rescaled(turn: Turn, strategy: Mirrored, levels: Array, noise: Array) -> Array:
    """The next scales: larger where long steps did well, and smaller where they did badly."""
    tuning = turn.tuning
    own = product(levels, noise * noise) * (tuning.mirrored_learning * noise.size**-0.5)
    shared = tuning.rugged_sharing * _among_neighbours(own)
    fading = tuning.rugged_fading / turn.dim * jnp.log(strategy.scales)
    change = own + jnp.where(_is_clearly_rugged(turn, strategy), shared - fading, 0)
    scales = strategy.scales * jnp.exp(change)
    return jnp.clip(scales / jnp.sqrt((scales * scales).mean()), 1e-6)


def _learn(turn: Turn, strategy: Mirrored, told: Told) -> Mirrored:
    tuning, noise = turn.tuning, _noise(turn, strategy)
    samples = told.score.take(slice(PROBES, None))
    (ranks, derivatives), (mirrors, signs) = _merits(samples), _pairing(turn, strategy)
    first, second = _weights(turn, strategy, ranks, derivatives)
    move = product(first, noise) + signs * product(second, noise)
    move *= strategy.step * strategy.scales * (tuning.mirrored_pace / len(noise))
    restraint = _restraint(turn, turn.budget - turn.remaining)
    restraint *= 1 - _smoothness(turn, strategy)
    move *= _blend(restraint, 1, tuning.restrained_pace)
    levels = ranks.sum(axis=0)
    bend = (levels**2).sum() / jnp.maximum(2 * (ranks**2).sum(), 1e-6)

    longer, shorter = told.score.take(0), told.score.take(1)
    verdict = better(longer, shorter).astype(turn.dtype) - better(shorter, longer)
    probe = longer.where(verdict > 0, shorter)
    leads, flat = better(probe, samples).all(), ~(derivatives.any() | levels.any())
    order = rank(told.score).order
    top, median = told.score.take(order[0]), told.score.take(order[len(order) // 2])
    growth = jnp.where(flat, 1, _growth(turn, strategy, verdict, median))
    growth *= tuning.mirrored_adaptation
    # With very few steps there is no time to adapt σ, so it shrinks as fast as the samples allow.
    growth -= tuning.mirrored_closing_in * math.log1p(len(noise) / turn.dim)
    # On a smooth objective, the mean has overshot to worse than the turn's start.
    overshot = leads & (verdict < 0) & better(turn.record, probe)
    step = strategy.step * jnp.where(overshot, tuning.mirrored_retreat, jnp.exp(growth))
    step = jnp.minimum(step, widest_step(turn, tuning.mirrored_step))
    lagging = is_outclassed(top, median, turn.best.score, tuning.restrained_outclassed)
    returns = overshot | ((restraint > 0.5) & lagging)
    mean = jnp.where(returns, unfold(turn.box, turn.best.points), strategy.mean + move)
    return Mirrored(
        mean=clip_mean(turn.box, mean),
        move=jnp.where(overshot, 0, move),
        step=step,
        # The gradient cancels from `levels` only in mirrored pairs.
        scales=jnp.where(mirrors, _rescaled(turn, strategy, levels, noise), strategy.scales),
        bend=jnp.where(mirrors & ~flat, (strategy.bend + bend) / 2, strategy.bend),
        lead=strategy.lead + tuning.mirrored_memory * (leads - strategy.lead),
        trend=strategy.trend + tuning.mirrored_memory * (verdict - strategy.trend),
        finished=~(step > 0.1 * smallest_step(turn.box, told.points[0])),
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
