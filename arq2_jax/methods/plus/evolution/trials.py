"""DE's four kinds of trial. Each is a base plus F times a difference, crossed with a target.

A *steady* trial is L-SRTDE's: F and the size of the pbest pool follow the success rate. A *bold*
one is RDEx's: it moves towards the very best members with an F that is often 1, which carries a
point from one local minimum to another. A *central* one starts at the elite's centroid, which is
nearer to the bottom of a rugged basin than any member. A *classic* one is DE/rand/1/bin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.plus.evolution.state import Evolution, is_on_faces
from arq2_jax.methods.plus.search import Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_TRIALS
from arq2_jax.operators.order import better
from arq2_jax.operators.population import pick
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import indices


class Kinds(NamedTuple):
    """A mask of the rows for each kind. The other rows are steady."""

    bold: Array
    central: Array
    classic: Array


def targets(turn: Turn, evolution: Evolution) -> Array:
    """Consecutive members from a random one on, so that none is a target twice in a batch."""
    first = turn.stream.fork("targets").integers(evolution.size)
    return lax.rem(first + indices(_rows(turn)), evolution.size)


def propose(turn: Turn, evolution: Evolution) -> tuple[Array, Array | int]:
    box, on_faces = turn.box, is_on_faces(turn, evolution)
    kinds, own = _kinds(turn, evolution, on_faces), targets(turn, evolution)
    parents = pick(evolution.newest.points, own)
    mutants = _mutants(turn, evolution, kinds, on_faces, parents)
    # A coordinate that left the box is drawn anew, but a bold trial can close in on the bound.
    inside, anywhere = box.clip(mutants), _anywhere(turn, evolution)
    repaired = jnp.where(kinds.bold[:, None], box.clip(0.5 * inside + 0.5 * parents), anywhere)
    mutants = jnp.where((on_faces | kinds.central)[:, None] | (inside == mutants), inside, repaired)
    trials = jnp.where(_crossed(turn, evolution, kinds), mutants, parents)
    seeding = evolution.missing > 0
    count = jnp.minimum(jnp.where(seeding, evolution.missing, evolution.size), len(own))
    return jnp.where(seeding, anywhere, trials), len(own) if turn.wide else count


def _rows(turn: Turn) -> int:
    return turn.rows if turn.wide else min(EVOLUTION_TRIALS, turn.rows)


def _anywhere(turn: Turn, evolution: Evolution) -> Array:
    """Random points of the box, or of the part that is in reach of the best point."""
    box, near, reach = turn.box, evolution.reach > 0, evolution.reach * turn.box.width
    low = jnp.where(near, box.clip(turn.best.points - reach), box.corner)
    high = box.upper if box.centre is None else box.corner + box.width
    high = jnp.where(near, box.clip(turn.best.points + reach), high)
    share = turn.stream.fork("anywhere").uniform((_rows(turn), turn.dim), turn.dtype)
    points = (1 - share) * low + share * high
    return box.clip(points) if box.centre is None else box.reflect(points)


def _kinds(turn: Turn, evolution: Evolution, on_faces: Array) -> Kinds:
    """Bold trials are rare, except on the bounds, near the best point, and in a late stall."""
    tuning, stream, rows = turn.tuning, turn.stream.fork("kinds"), _rows(turn)
    lateness = 1 - turn.left / (tuning.evolution_late * turn.allowance)
    hurry = tuning.evolution_bold_late * jnp.exp(-tuning.evolution_calm * evolution.success)
    usual = jnp.where(on_faces | (evolution.reach > 0), tuning.evolution_bold_often, 0)
    bold = jnp.maximum(jnp.maximum(usual, tuning.evolution_bold_early), hurry * lateness)
    share = jnp.where(evolution.classic, 1, on_faces * tuning.evolution_classic_on_faces)
    classic = stream.fork("classic").coin(share, rows)
    central = ~classic & stream.fork("central").coin(tuning.evolution_central, rows)
    return Kinds(~classic & ~central & stream.fork("bold").coin(bold, rows), central, classic)


def _scales(turn: Turn, evolution: Evolution, kinds: Kinds, on_faces: Array) -> Array:
    """F for each trial. With F = 1 a trial stays on the bounds that its donors share."""
    tuning, luck = turn.tuning, turn.stream.fork("scale").uniform(_rows(turn), turn.dtype)
    steady = tuning.evolution_scale + tuning.evolution_scale_gain * jnp.tanh(5 * evolution.success)
    least = jnp.where(on_faces, tuning.evolution_least_on_faces, tuning.evolution_bold_least)
    scales = steady + tuning.evolution_scale_spread * (luck - 0.5)
    scales = jnp.where(kinds.bold, least + tuning.evolution_bold_range * luck, scales)
    scales = jnp.where(kinds.central, tuning.evolution_central_scale, scales)
    return jnp.minimum(jnp.where(kinds.classic, tuning.evolution_classic_least + luck, scales), 1)


def _centre(turn: Turn, evolution: Evolution) -> Array:
    """The centroid of the better half of the elite, with weights that fall with the rank."""
    half = evolution.elite.points[: len(evolution.elite.points) // 2]
    weights = jnp.maximum(evolution.size // 2 - indices(len(half)), 0).astype(turn.dtype)
    # Measured from a member, a coordinate that they all share keeps its bits.
    return half[0] + product(weights / weights.sum(), half - half[0])


def _mutants(
    turn: Turn, evolution: Evolution, kinds: Kinds, on_faces: Array, parents: Array
) -> Array:
    tuning, stream, rows = turn.tuning, turn.stream.fork("evolution"), len(parents)
    newest, elite, size = evolution.newest, evolution.elite.points, evolution.size
    bold, central, classic = kinds
    bold_share = jnp.where(on_faces, tuning.evolution_top_on_faces, tuning.evolution_bold_top)
    share = tuning.evolution_top * jnp.exp(-tuning.evolution_greed * evolution.success)
    top = jnp.maximum(2, size * jnp.where(bold, bold_share, share))
    leaders = pick(elite, stream.fork("towards").integers(top.astype(jnp.int32), rows))
    one, other, third = (stream.fork(name).integers(size, rows) for name in ("1", "2", "3"))
    fitter = classic | better(newest.take(one).score, newest.take(other).score)
    recent = pick(newest.points, jnp.where(fitter, one, other))
    heads = jnp.where(bold[:, None], pick(elite, jnp.minimum(one, third)), recent)
    tails = pick(elite, jnp.where(bold, jnp.maximum(one, third), third))
    tails = jnp.where(classic[:, None], pick(newest.points, other), tails)

    scales = _scales(turn, evolution, kinds, on_faces)[:, None]
    bases = jnp.where(central[:, None], _centre(turn, evolution), pick(newest.points, third))
    bases = jnp.where((central | classic)[:, None], bases, parents + scales * (leaders - parents))
    return bases + scales * (heads - tails)


def _crossed(turn: Turn, evolution: Evolution, kinds: Kinds) -> Array:
    """Which coordinates a trial takes from its mutant."""
    tuning, stream, rows = turn.tuning, turn.stream.fork("crossover"), _rows(turn)
    luck = stream.fork("rate").uniform(rows, turn.dtype)
    rate = evolution.crossover + tuning.evolution_rate_spread * (luck - 0.5)
    plain = (
        tuning.evolution_classic_range * luck + evolution.classic * tuning.evolution_classic_rate
    )
    rate = jnp.where(kinds.central, 1, jnp.where(kinds.classic, plain, rate))
    return stream.coins_by_row(rate, turn.dim, stream.fork("forced").integers(turn.dim, rows))
