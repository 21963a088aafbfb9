"""The map between the box and the unbounded space, in box widths, that Gaussians sample."""

import jax.numpy as jnp
from jax import Array

from arq2_jax.operators.box import Box

MARGIN = 0.03  # of the box's width, over which `fold` bends


def fold(box: Box, places: Array) -> Array:
    """Mirror into the box, smoothly near the bounds so that a minimum on one is not a kink."""
    if box.centre is not None:  # Measured from zero, a small coordinate keeps all its digits.
        return box.reflect(places * box.width)
    edge = 0.5 + MARGIN
    turns = jnp.floor(places * (0.5 / edge) + 0.5)
    mirrored = (places - 2 * edge * turns) * (1 - 2 * (turns - 2 * jnp.floor(0.5 * turns)))
    bend = jnp.maximum(jnp.abs(mirrored) - (0.5 - MARGIN), 0) ** 2 * (0.25 / MARGIN)
    share = mirrored - jnp.where(mirrored > 0, bend, -bend)
    return box.clip(_middle(box) + share * box.width)


def unfold(box: Box, point: Array) -> Array:
    if box.centre is not None:
        return point * box.inverse_width
    share = (point - _middle(box)) * box.inverse_width
    gap = jnp.maximum(0.5 - jnp.abs(share), 0)
    bent = jnp.sign(share) * (0.5 + MARGIN - jnp.sqrt(4 * MARGIN * gap))
    return jnp.where(gap < MARGIN, bent, share)


def clip_mean(box: Box, place: Array) -> Array:
    """Clip a mean to the bounds of an open box, which `fold` mirrors only once."""
    if box.centre is None:
        return place
    return jnp.clip(place, box.lower * box.inverse_width, box.upper * box.inverse_width)


def _middle(box: Box) -> Array:
    return 0.5 * box.lower + 0.5 * box.upper
