"""Energies of atomic clusters: Lennard-Jones and Tersoff."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import at_least, interpolant, log, times, total, whole_vectors
from problems_jax._problem import Problem
from problems_jax._tables import best, cube

_Sum = TypeVar("_Sum")
_Fraction = tuple[jax.Array, jax.Array]

# β, n and the best value known for ten atoms.
_TERSOFF = {"tersoffb": (1.1e-6, 0.78734, -30.21365343), "tersoffc": (1.15e-6, 0.988, -34.54004725)}
# The constants c, d and h of the angular term.
_STRENGTH, _WIDTH, _PREFERRED_COSINE = 100390.0, 16.217, -0.59825
# Loops over the atoms are unrolled this far, which bounds the compile time of large clusters.
_UNROLL = 20


def _ring(values: jax.Array, length: int) -> jax.Array:
    """`values`, repeated along the last axis up to `length`, so that a slice is a rotation."""
    size = values.shape[-1]
    return jnp.concatenate([values] * (length // size) + [values[..., : length % size]], axis=-1)


def _window(ring: jax.Array, start: int | jax.Array, length: int) -> jax.Array:
    if isinstance(start, int):
        return jax.lax.slice_in_dim(ring, start, start + length)
    return jax.lax.dynamic_slice_in_dim(ring, start, length, allow_negative_indices=False)


def _accumulate(add: Callable[[Any, _Sum], _Sum], count: int, start: _Sum) -> _Sum:
    """Apply ``add(k, sum)`` for k = 1..count. Unrolled, the terms become one vectorized loop."""
    if count > _UNROLL:
        return jax.lax.fori_loop(1, count + 1, add, start, unroll=_UNROLL)
    return reduce(lambda so_far, k: add(k, so_far), range(1, count + 1), start)


def potential(dim: int) -> Problem:
    # Every atom meets the one that is k places further round a ring, for k up to half-way.
    atoms = dim // 3
    lanes = whole_vectors(atoms)

    def formula(x: jax.Array) -> jax.Array:
        axes = list(_ring(x.reshape(atoms, 3).T, lanes + atoms // 2))

        def add_pairs(k: int | jax.Array, energy: jax.Array) -> jax.Array:
            dx, dy, dz = (axis[:lanes] - _window(axis, k, lanes) for axis in axes)
            attraction = 1 / at_least(dx**2 + dy**2 + dz**2, 1e-18) ** 3
            # Exactly half-way round, each pair is met twice.
            return energy + jnp.where(2 * k == atoms, 2, 4) * attraction * (attraction - 1)

        return total(_accumulate(add_pairs, atoms // 2, jnp.zeros(lanes, x.dtype))[:atoms])

    return Problem(
        "potential",
        formula,
        *cube(dim, -2, 2),
        description=f"Lennard-Jones energy of a cluster of {atoms} atoms",
        float32_warning="atoms closer than 0.0007 overflow to inf",
        **best("potential", -173.928427, applies=atoms == 38),
    )


def _positions(x: jax.Array) -> jax.Array:
    """One row per atom. The first three atoms are pinned so as to remove rigid motions."""
    zero = jnp.zeros_like(x[0])
    third = [x[1] * jnp.cos(x[2]), x[1] * jnp.sin(x[2]), zero]
    pinned = jnp.stack([zero, zero, zero, x[0], zero, zero, *third])
    return jnp.concatenate([pinned, x[3:]]).reshape(-1, 3)


# ½ + ½·cos(π·u/0.15) as a function of u², for |u| ≤ 0.15.
_bump = interpolant(lambda u2: 0.5 + 0.5 * np.cos(np.pi / 0.15 * u2**0.5), 10, 0, 0.15**2)


def _cutoff(distance: jax.Array) -> jax.Array:
    """The weight w of a bond. It jumps from 1 to 0 at 2.7, as in the paper's experiments."""
    bump = _bump((distance - 2.85) ** 2)
    return jnp.where(distance <= 2.7, 1, jnp.where(distance < 3, bump, 0))


def _crowding(
    directions: list[jax.Array], distance: jax.Array, weight: jax.Array, atoms: int, lanes: int
) -> jax.Array:
    """ζ of each bond, from rings of bonds in which those of one atom lie `atoms` apart."""

    def add_neighbour(k: int | jax.Array, fraction: _Fraction) -> _Fraction:
        other = partial(_window, start=k * atoms, length=lanes)
        cosine = sum(axis[:lanes] * other(axis) for axis in directions)
        # A bond of no length has no direction, and κ is then defined as 1.
        cosine = jnp.where(distance[:lanes] * other(distance) > 1e-16, cosine, 1)
        # g(κ) = top/bottom, arranged so that no two numbers near 4e7 cancel.
        gap = (cosine - _PREFERRED_COSINE) ** 2
        top = 1 + gap * ((1 + (_STRENGTH / _WIDTH) ** 2) / _WIDTH**2)
        bottom = 1 + gap / _WIDTH**2
        numerator, denominator = fraction
        return numerator * bottom + other(weight) * top * denominator, denominator * bottom

    # Over a common denominator the whole sum takes one division.
    nothing = jnp.zeros(lanes, weight.dtype), jnp.ones(lanes, weight.dtype)
    return jnp.divide(*_accumulate(add_neighbour, atoms - 2, nothing))


def tersoff(name: str, dim: int) -> Problem:
    beta, exponent, best_known = _TERSOFF[name]
    atoms = dim // 3 + 2
    # Bond k·atoms + i leads from atom i to atom i + k + 1. The first half holds each pair once.
    bonds = atoms * (atoms - 1)
    # Each exponential drops four spare lanes; `whole_vectors` says why.
    kept = whole_vectors(bonds)
    lanes = kept + 8
    offset, origin = np.divmod(np.arange(bonds), atoms)
    to_bonds = np.eye(atoms)[:, (origin + offset + 1) % atoms] - np.eye(atoms)[:, origin]

    def formula(x: jax.Array) -> jax.Array:
        vectors = times(_positions(x).T, to_bonds)
        squared = sum(axis**2 for axis in vectors)
        # The floors on a length and on ζ keep the gradient finite, and are lost in rounding.
        distance = jnp.sqrt(squared + 1e-36)
        ring = partial(_ring, length=lanes + bonds - atoms)
        directions = list(ring(vectors / distance))
        weight, distance = ring(_cutoff(distance)), ring(distance)
        crowding = _crowding(directions, distance, weight, atoms, lanes)
        power = jnp.exp(exponent * log(beta * crowding + 1e-30)[:-4])
        attraction = jnp.exp(-log(1 + power)[:-4] / (2 * exponent) - 1.7322 * distance[:kept])
        repulsion = weight[: bonds // 2] * jnp.exp(-2.4799 * distance[: bonds // 2])
        is_bond = np.arange(kept) < bonds
        return 1830.8 * total(repulsion) - 471.18 / 2 * times(weight[:kept] * attraction, is_bond)

    return Problem(
        name,
        formula,
        np.append([0, 0, 0], np.full(dim - 3, -4.25)),
        np.append([4, 4, np.pi], np.full(dim - 3, 4.25)),
        description=f"Tersoff-type energy of a cluster of {atoms} silicon atoms (discontinuous)",
        **best(name, best_known, applies=atoms == 10),
    )
