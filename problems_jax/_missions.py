"""Closed-form surrogates of the ΔV of two space missions. They hold no orbital mechanics.

The variables are the launch date (which has no effect), the legs' durations T, their manoeuvre
shares s, the swing-by radius r and the turn parameters k.
"""

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import total
from problems_jax._problem import Problem, Table
from problems_jax._tables import best, like


def _box(dim: int, longest_legs: list[int]) -> tuple[Table, Table]:
    legs = len(longest_legs)
    fractions = dim - 1 - legs
    lower = [7000.0] + [30] * legs + [0] * fractions
    upper = [10000.0, *longest_legs] + [1] * fractions
    return np.array(lower), np.array(upper)


def messenger(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        days, shares, radius, turn = x[1:6], x[6:11], x[11], x[12] + x[13]
        launch = 10 - 2.5 * jnp.log(1 + days[0] / 180)
        legs = (
            16 / (1 + 2 * jnp.maximum(days / 220, 0.25))
            - like(x, [1.6, 1.6, 0, 0, 0]) / jnp.sqrt(jnp.maximum(days / 200, 0.3))
            + 0.55 * (1 + turn) * (0.25 + 0.75 * shares)
            - (0.2 + 0.8 * radius) * like(x, [1, 1, 1.35, 1.35, 1.5]) * shares
        )
        braking = 6 * (1 - 0.3 * radius) * (1 - 0.2 * turn)
        capture = braking / jnp.sqrt(jnp.maximum(days[4] / 300, 0.2))
        return launch + total(legs) + capture + 0.008 * jnp.maximum(total(days) - 1400, 0)

    return Problem(
        "messenger",
        formula,
        *_box(dim, [400, 400, 600, 600, 700]),
        description="Surrogate ΔV of a Mercury mission (not the GTOP problem)",
        **best("messenger", 26.7175124951),
    )


def tandem(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        days, shares, radius = x[1:7], x[7:13], x[13]
        turns = x[14::2] + x[15::2]
        launch = 12 - 3 * jnp.log(1 + days[0] / 200)
        cruise = total(18 / (1 + 2 * jnp.maximum(days / 500, 0.2)))
        inner_assists = total(2.5 / jnp.sqrt(jnp.clip(days[:3] / like(x, [200, 250, 300]), 0.3, 3)))
        outer_assist = 3 / jnp.sqrt(jnp.maximum(days[3] / 500, 0.5))
        shared_legs = total(0.3 + (0.8 - 0.9 * radius) * shares[:4])
        branches = total(
            0.6 * (0.3 + 0.7 * shares[4:]) * (1 + turns) - 1.5 * shares[4:] * (0.2 + 0.8 * radius)
        )
        delay = 0.01 * jnp.maximum(total(like(x, [1, 1, 1, 1, 0.5, 0.5]) * days) - 3500, 0)
        return launch + cruise - inner_assists - outer_assist + shared_legs + branches + delay

    return Problem(
        "tandem",
        formula,
        *_box(dim, [500, 600, 1200, 1600, 2000, 2000]),
        description="Surrogate ΔV of a two-probe Saturn mission (not the GTOP problem)",
        **best("tandem", 27.6130642030),
    )
