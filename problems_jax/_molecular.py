"""Energies of atomic clusters: Lennard-Jones and Tersoff."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import times, total
from problems_jax._problem import Problem
from problems_jax._tables import best, cube

# β, n and the best value known for ten atoms.
_TERSOFF = {"tersoffb": (1.1e-6, 0.78734, -30.21365343), "tersoffc": (1.15e-6, 0.988, -34.54004725)}
# The constants c, d and h of the angular term.
_STRENGTH, _WIDTH, _PREFERRED_COSINE = 100390.0, 16.217, -0.59825


def potential(dim: int) -> Problem:
    atoms = dim // 3
    first, second = np.triu_indices(atoms, 1)

    def formula(x: jax.Array) -> jax.Array:
        p = x.reshape(atoms, 3)
        squared = sum((p[first, a] - p[second, a]) ** 2 for a in range(3))
        attraction = 1 / jnp.maximum(squared, 1e-18) ** 3
        return 4 * total(attraction * (attraction - 1))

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


def _cutoff(distance: jax.Array) -> jax.Array:
    """The weight w of a bond. It jumps from 1 to 0 at 2.7, as in the paper's experiments."""
    bump = 0.5 + 0.5 * jnp.cos(math.pi / 0.15 * (distance - 2.85))
    return jnp.where(distance <= 2.7, 1, jnp.where(distance < 3, bump, 0))


def _angular_term(cosine: jax.Array) -> jax.Array:
    """g(κ), arranged so that no two numbers near 4e7 cancel."""
    gap = (_PREFERRED_COSINE - cosine) ** 2
    return 1 + (_STRENGTH / _WIDTH) ** 2 * gap / (_WIDTH**2 + gap)


def tersoff(name: str, dim: int) -> Problem:
    beta, exponent, best_known = _TERSOFF[name]
    atoms = dim // 3 + 2
    bonds = atoms * (atoms - 1)
    offset, origin = np.divmod(np.arange(bonds), atoms)
    to_bonds = np.eye(atoms)[:, (origin + offset + 1) % atoms] - np.eye(atoms)[:, origin]

    def formula(x: jax.Array) -> jax.Array:
        vectors = [times(p, to_bonds) for p in _positions(x).T]
        squared = sum(v**2 for v in vectors)
        apart = squared > 0
        inverse = jax.lax.rsqrt(jnp.where(apart, squared, 1))
        distance = squared * inverse
        weight = _cutoff(distance)
        units = jnp.stack([v * inverse for v in vectors] + [weight, apart.astype(x.dtype)])
        doubled = jnp.concatenate([units, units], axis=1)
        crowding = 0
        for shift in range(atoms, bonds, atoms):
            other = doubled[:, shift : shift + bonds]
            cosine = sum(units[a] * other[a] for a in range(3))
            crowding += other[3] * _angular_term(jnp.where(units[4] * other[4] > 0, cosine, 1))
        crowded = crowding > 0
        power = jnp.where(
            crowded, jnp.exp(exponent * jnp.log(beta * jnp.where(crowded, crowding, 1))), 0
        )
        attraction = 471.18 * jnp.exp(-jnp.log(1 + power) / (2 * exponent) - 1.7322 * distance)
        return 0.5 * total(weight * (1830.8 * jnp.exp(-2.4799 * distance) - attraction))

    return Problem(
        name,
        formula,
        np.append([0, 0, 0], np.full(dim - 3, -4.25)),
        np.append([4, 4, np.pi], np.full(dim - 3, 4.25)),
        description=f"Tersoff-type energy of a cluster of {atoms} silicon atoms (discontinuous)",
        **best(name, best_known, applies=atoms == 10),
    )
