"""Small mechanical and chemical design problems."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import excess_squared, interpolant, times
from problems_jax._problem import Problem, Table
from problems_jax._tables import best, load

# Reactions k1..k10 as (from, to) among the species y1..y7.
_REACTIONS = ((1, 2), (2, 3), (2, 5), (5, 2), (5, 4), (4, 5), (6, 5), (5, 6), (5, 7), (7, 5))
_EULER_STEP, _EULER_STEPS = 0.00078, 1000

# The PUMA 560's links in metres: a2, a3, d3 and d4 in Denavit–Hartenberg terms.
_UPPER_ARM, _ELBOW_OFFSET, _SHOULDER_OFFSET, _FOREARM = 0.4318, 0.0203, 0.15005, 0.4318


def _step_per_rate() -> Table:
    """For each reaction, what a unit rate adds to the matrix hA of one Euler step."""
    steps = np.zeros((len(_REACTIONS), 7, 7))
    for step, (source, product) in zip(steps, _REACTIONS, strict=True):
        step[source - 1, source - 1] = -_EULER_STEP
        step[product - 1, source - 1] = _EULER_STEP
    return steps


def bifunctionalcatalyst(dim: int) -> Problem:
    coefficients = np.array(load("bifunctionalcatalyst")["rate_polynomial_coefficients"])

    def simulate(blends: Table) -> Table:
        rates = np.vander(blends, 4, increasing=True) @ coefficients.T
        step = np.eye(7) + np.tensordot(rates, _step_per_rate(), 1)
        return -1000 * np.linalg.matrix_power(step, _EULER_STEPS)[:, 6, 0]

    # The yield is a polynomial in the blend, of degree 3000. On the box, its interpolant of
    # degree 28 differs from it by rounding only.
    negative_yield = interpolant(simulate, 28, 0.6, 0.9)

    return Problem(
        "bifunctionalcatalyst",
        lambda x: negative_yield(x[0]),
        np.array([0.6]),
        np.array([0.9]),
        description="Benzene yield of a tubular reactor with one constant catalyst blend",
        **best("bifunctionalcatalyst", -0.000286590646396),
    )


def gascycle(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        inlet_temperature, turbine_temperature, inlet_pressure, turbine_pressure = x
        expansion = (inlet_pressure / turbine_pressure) ** (2 / 7)
        return inlet_temperature / turbine_temperature * expansion - 1

    return Problem(
        "gascycle",
        formula,
        np.array([300.0, 1200, 1, 1]),
        np.array([1500.0, 2000, 20, 20]),
        description="Efficiency of an idealized Brayton-type gas cycle",
        **best("gascycle", -0.936266406926),
    )


def ik6dof(dim: int) -> Problem:
    # The product of the six joint matrices, in closed form, needs only these angles. The last
    # four give the quaternion of Rz(q1 + q6)·Ry(q2 + q3)·Rz(q4)·Ry(q5), which turns by the same
    # angle as the hand and, unlike the arccosine of a trace, is exact and smooth near zero.
    q1, q2, q3, q4, q5, q6 = np.eye(dim)
    half_angles = np.array([q1 + q6, q4, q2 + q3 + q5, q2 + q3 - q5]) / 2
    to_angles = np.vstack([q1, q2, q2 + q3, half_angles]).T
    target_reach = (_UPPER_ARM + _FOREARM + _ELBOW_OFFSET) / math.sqrt(2)
    target_height = (_UPPER_ARM + _FOREARM - _ELBOW_OFFSET) / math.sqrt(2)

    def formula(x: jax.Array) -> jax.Array:
        angles = times(x, to_angles)
        c1, c2, c23, c_yaw, c_roll, c_sum, c_gap = jnp.cos(angles)
        s1, s2, s23, s_yaw, s_roll, s_sum, s_gap = jnp.sin(angles)
        reach = _UPPER_ARM * c2 + _ELBOW_OFFSET * c23 - _FOREARM * s23
        height = _UPPER_ARM * s2 + _ELBOW_OFFSET * s23 + _FOREARM * c23
        miss = (
            (c1 * reach + _SHOULDER_OFFSET * s1 - target_reach) ** 2
            + (s1 * reach + _SHOULDER_OFFSET * (1 - c1)) ** 2
            + (height - target_height) ** 2
        )
        scalar = c_yaw * c_roll * c_sum - s_yaw * s_roll * c_gap
        axial = s_yaw * c_roll * c_sum + c_yaw * s_roll * c_gap
        vector_squared = axial**2 + (c_roll * s_sum) ** 2 + (s_roll * s_gap) ** 2
        # The floor keeps the gradient finite at a solution.
        vector = jnp.sqrt(jnp.maximum(vector_squared, 1e-36))
        turn_squared = 4 * jnp.arctan2(vector, jnp.abs(scalar)) ** 2
        return miss + jnp.where(vector_squared > 1e-36, turn_squared, 4 * vector_squared)

    limits = np.radians([160, 110, 135, 266, 100, 266])
    return Problem(
        "ik6dof",
        formula,
        -limits,
        limits,
        description="Inverse kinematics of a PUMA 560 arm",
        **best("ik6dof", 0.0),
    )


def vibratingplatform(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        d1, d2, d3, width, length = x
        middle, outer = d2 - d1, d3 - d2
        mass = 2 * width * (100 * d1 + 2770 * middle + 7780 * outer)
        # Factored differences of cubes: the optimum lies where this sum cancels to zero.
        middle_cubes = middle * (d2**2 + d2 * d1 + d1**2)
        outer_cubes = outer * (d3**2 + d3 * d2 + d2**2)
        stiffness = 2 * width / 3 * (1.6 * d1**3 + 70 * middle_cubes + 200 * outer_cubes)
        cost = 2 * width * length * (500 * d1 + 1500 * middle + 800 * outer)
        violations = (
            mass * length / 2800 - 1,
            -middle / 0.5,
            middle / 0.15 - 1,
            -outer / 0.6,
            outer / 0.01 - 1,
        )
        is_physical = (mass > 0) & (stiffness > 0)
        ratio = jnp.where(is_physical, stiffness, 1) / jnp.where(is_physical, mass, 1)
        frequency = math.pi / (2 * length**2) * jnp.sqrt(ratio)
        value = 25 * frequency + cost / 2000 + 1000 * sum(map(excess_squared, violations))
        return jnp.where(is_physical, value, 1e12)

    return Problem(
        "vibratingplatform",
        formula,
        np.array([0.05, 0.2, 0.2, 0.35, 3]),
        np.array([0.5, 0.5, 0.6, 0.5, 6]),
        description="Frequency and cost of a five-layer sandwich beam",
        float32_warning="rounding in the stiffness, which is 0 at the optimum, decides the value",
        **best("vibratingplatform", 0.1054058999),
    )
