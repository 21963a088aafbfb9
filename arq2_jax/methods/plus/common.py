"""What the branches share."""

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import Population


def unevaluated(point: Array, like: Score) -> Population:
    """The point with a score that any evaluation beats or equals."""
    return Population(point, like.worst_unless(False))


def merit(score: Score, base: Score) -> Array:
    """What a step from `base` should lower: the violation until it is feasible, then the value."""
    if score.violation is None or base.violation is None:
        return score.value
    return jnp.where(base.violation > 0, score.violation, score.value)


def resolution(score: Score) -> Array:
    """The size of a change in this score that rounding could explain."""
    return 4 * jnp.finfo(score.value.dtype).eps * jnp.abs(merit(score, score))


def clearly_better(new: Score, old: Score) -> Array:
    """Better by more than the last few digits. Leaving NaN or infinity counts."""
    drop = gain(new, old)
    margin = jnp.finfo(drop.dtype).eps ** -0.2 * resolution(new)
    return better(new, old) & ((drop == 0) | (drop > margin))


def is_flat(top: Score, low: Score) -> Array:
    """Whether a good and a poor point of one sample differ by no more than rounding."""
    spread = gain(top, low)
    return ~better(top, low) | ((spread > 0) & (spread <= resolution(top)))


def is_outclassed(top: Score, low: Score, record: Score) -> Array:
    """Whether their difference is tiny beside the way that remains to the record."""
    spread = gain(top, low)
    return (spread > 0) & (1000 * spread < gain(record, top))
