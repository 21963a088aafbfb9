"""Power-system problems beyond plain dispatch: reservoirs and a transmission network."""

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import excess_squared, times, total
from problems_jax._problem import Problem, Table
from problems_jax._tables import best, cube, like

_HOURS = 24

# From bus, to bus, reactance, capacity, price.
_LINES = (
    (0, 1, 0.10, 100, 1.0),
    (1, 2, 0.08, 90, 1.2),
    (2, 3, 0.07, 80, 1.5),
    (3, 4, 0.09, 85, 1.1),
    (4, 5, 0.11, 70, 1.6),
    (5, 0, 0.10, 75, 1.3),
    (1, 4, 0.12, 60, 1.8),
    (2, 5, 0.10, 65, 1.7),
)


def hydrothermal(dim: int) -> Problem:
    quadratic = np.tile([0.0012, 0.0010, 0.0015], _HOURS)
    linear = np.tile([7.0, 6.3, 6.8], _HOURS)
    fixed_cost = _HOURS * (240 + 200 + 220)
    first_volumes = np.tile([200, 250], _HOURS)
    # Sums each reservoir's hours so far; a product is faster than a cumulative sum.
    running_sum = np.kron(np.triu(np.ones((_HOURS, _HOURS))), np.eye(2))

    def formula(x: jax.Array) -> jax.Array:
        thermal, release = x[: 3 * _HOURS], x[3 * _HOURS :]
        net_inflow = 30 - release
        stored = times(net_inflow, running_sum)
        volume = like(x, first_volumes) + stored
        head = jnp.maximum(50 + 0.05 * (volume - net_inflow / 2), 0)
        hydro = 0.0085 * release * head
        supply = thermal.reshape(_HOURS, 3).sum(axis=1) + hydro.reshape(_HOURS, 2).sum(axis=1)
        return (
            fixed_cost
            + total((like(x, quadratic) * thermal + like(x, linear)) * thermal)
            + 0.1 * total((supply - 800) ** 2)
            + 5 * total(excess_squared(100 - volume))
            + 10 * total(stored[-2:] ** 2)
        )

    return Problem(
        "hydrothermal",
        formula,
        np.append(np.tile([50.0, 60, 100], _HOURS), np.tile([20, 25], _HOURS)),
        np.append(np.tile([200.0, 250, 300], _HOURS), np.tile([100, 120], _HOURS)),
        description="Scheduling of 3 thermal units and 2 reservoirs over 24 hours",
        **best("hydrothermal", 141655.840907),
    )


def _flow_per_injection() -> Table:
    """The DC power flow: each line's flow per unit injected at each bus, with bus 0 as slack."""
    source, sink, reactance, _, _ = np.array(_LINES).T
    buses = np.arange(1, 6)
    incidence = 1.0 * (source[:, None] == buses) - (sink[:, None] == buses)
    admittance = incidence / reactance[:, None]
    return np.pad(admittance @ np.linalg.inv(incidence.T @ admittance), ((0, 0), (1, 0)))


def transmissionpricing(dim: int) -> Problem:
    loads = dim // 3
    demand = 180 / loads
    *_, capacity, price = np.array(_LINES).T
    generator_bus, load = np.divmod(np.arange(dim), loads)
    flows = _flow_per_injection()
    line_usage = (flows[:, generator_bus] - flows[:, 3 + load % 3]).T / capacity
    # Line usage and generation are both linear in x, so one product gives them.
    linear_map = np.hstack([line_usage, np.eye(3)[generator_bus]])

    def formula(x: jax.Array) -> jax.Array:
        mapped = times(x, linear_map)
        usage, generation = jnp.abs(mapped[: len(_LINES)]), mapped[len(_LINES) :]
        served = x[:loads] + x[loads : 2 * loads] + x[2 * loads :]
        overload = generation / like(x, [120, 90, 80]) - 1
        return (
            total(like(x, price) * usage + 50 * excess_squared(usage - 1))
            + total(30 * excess_squared(overload) + 1e-5 * generation)
            + 30 * excess_squared(1 - generation[0] / 10)
            + 40 / max(1, demand) ** 2 * total((served - demand) ** 2)
        )

    return Problem(
        "transmissionpricing",
        formula,
        *cube(dim, 0, max(1, 290 / loads)),
        description="Cost of line usage on a 6-bus DC network (convex)",
        **best("transmissionpricing", 4.536053535, applies=dim == 126),
    )
