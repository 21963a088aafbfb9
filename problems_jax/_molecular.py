"""Energies of atomic clusters: Lennard-Jones and Tersoff."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import times, total
from problems_jax._problem import Problem
from problems_jax._tables import best, cube, like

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
