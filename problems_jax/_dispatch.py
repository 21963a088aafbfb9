"""Economic dispatch of generators, for one period (eld) and hour by hour (ded)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import excess_squared, total
from problems_jax._problem import Formula, Problem, Table
from problems_jax._tables import best, like, load


class _Static(NamedTuple):
    best_known: float
    balance_weight: float  # α
    zone_weight: float = 0.0  # ζ
    output_weight: float = 0.0  # ε


class _Dynamic(NamedTuple):
    best_known: float
    balance_weight: float  # α
    ramp_weight: float  # ρ
    output_weight: float  # ε
    demand_curve: tuple[float, float, float]  # mean, swing and phase, for other than 24 hours


_STATIC = {
    "eld1": _Static(2967.248685247, 1.0, 1000.0, 1e-6),
    "eld2": _Static(17864.044249, 0.2),
    "eld3": _Static(32367.575498, 0.15, 1500.0),
    "eld4": _Static(121063.555976, 0.15),
    "eld5": _Static(508614.112378, 0.15),
}
_DYNAMIC = {
    "ded1": _Dynamic(130642.677864, 0.05, 0.02, 0.0, (530, 90, 0.7)),
    "ded2": _Dynamic(162754.509958, 0.08, 0.03, 1e-6, (770, 120, 0.6)),
}
# eld5 has no cost table: all its units share this cost.
_PLACEHOLDER_COST = {"cost_quadratic": 0.001, "cost_linear": 9.0, "cost_constant": 300.0}


def _column(data: dict[str, Any], key: str, dim: int) -> Table:
    """A per-unit column, repeated to give one entry per variable."""
    return np.resize(np.asarray(data[key], dtype=np.float64), dim)


def _unit_costs(data: dict[str, Any], dim: int, output_weight: float) -> Formula:
    """The fuel cost of each variable: a quadratic, plus the valve-point ripple if there is one."""
    quadratic, linear, constant, minimum = (
        _column(data, key, dim)
        for key in ("cost_quadratic", "cost_linear", "cost_constant", "min_output")
    )

    def costs(x: jax.Array) -> jax.Array:
        smooth = (like(x, quadratic) * x + like(x, linear + output_weight)) * x + like(x, constant)
        if "ripple_amplitude" not in data:
            return smooth
        angle = like(x, _column(data, "ripple_frequency", dim)) * (x - like(x, minimum))
        return smooth + like(x, _column(data, "ripple_amplitude", dim)) * jnp.abs(jnp.sin(angle))

    return costs


def static_dispatch(name: str, dim: int) -> Problem:
    data: dict[str, Any] = _PLACEHOLDER_COST | load(name)
    settings = _STATIC[name]
    unit_count = len(data["min_output"])
    costs = _unit_costs(data, dim, settings.output_weight)
    zones = [
        (unit, zone["low"], zone["high"])
        for zone in data.get("forbidden_zones", ())
        for unit in range(zone["unit"], dim, unit_count)
    ]

    def formula(x: jax.Array) -> jax.Array:
        value = total(costs(x)) + settings.balance_weight * (total(x) - data["demand"]) ** 2
        if not zones:
            return value
        units, low, high = np.array(zones).T
        intrusion = jnp.minimum(x[units] - like(x, low), like(x, high) - x[units])
        return value + settings.zone_weight * total(excess_squared(intrusion))

    return Problem(
        name,
        formula,
        _column(data, "min_output", dim),
        _column(data, "max_output", dim),
        description=f"Economic dispatch of {dim} generators, with soft constraints",
        **best(name, settings.best_known, applies=dim == unit_count),
    )


def dynamic_dispatch(name: str, dim: int) -> Problem:
    data = load(name)
    settings = _DYNAMIC[name]
    unit_count = len(data["min_output"])
    hours = dim // unit_count
    costs = _unit_costs(data, dim, settings.output_weight)
    ramp_limits = _column(data, "ramp_limit", dim - unit_count)
    is_stored = hours == len(data["demand"])
    demand = data["demand"] if is_stored else _daily_demand(hours, *settings.demand_curve)

    def formula(x: jax.Array) -> jax.Array:
        imbalance = sum(x[unit::unit_count] for unit in range(unit_count)) - like(x, demand)
        ramps = jnp.abs(x[unit_count:] - x[:-unit_count])
        return (
            total(costs(x))
            + settings.balance_weight * total(imbalance**2)
            + settings.ramp_weight * total(excess_squared(ramps - like(x, ramp_limits)))
        )

    return Problem(
        name,
        formula,
        _column(data, "min_output", dim),
        _column(data, "max_output", dim),
        description=f"Dispatch of {unit_count} generators over {hours} hours, with ramp limits",
        **best(name, settings.best_known, applies=is_stored),
    )


def _daily_demand(hours: int, mean: float, swing: float, phase: float) -> Table:
    angle = 2 * np.pi * np.arange(hours) / hours
    return mean + swing * (np.sin(angle) + 0.3 * np.sin(2 * angle + phase))
