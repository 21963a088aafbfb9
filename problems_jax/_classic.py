"""Classic benchmark functions. Each builder takes the dimension and returns the problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import total
from problems_jax._problem import Problem
from problems_jax._tables import cube, like


def _global_minimum(dim: int, coordinate: float, value: float = 0.0) -> dict[str, Any]:
    """The fields of a function whose minimum over all of space lies on the main diagonal."""
    return {"best_known": value, "best_x": np.full(dim, coordinate), "valid_everywhere": True}


def bucherastrigin(dim: int) -> Problem:
    scales = 10 ** np.linspace(0, 0.5, dim)

    def formula(x: jax.Array) -> jax.Array:
        z = like(x, scales) * jnp.where(x > 0, 10 * x, x)
        return total(z**2 + 10 * (1 - jnp.cos(2 * math.pi * z)))

    return Problem(
        "bucherastrigin",
        formula,
        *cube(dim, -5, 5),
        description="Rastrigin with unequal axis scales and a steeper positive side",
        **_global_minimum(dim, 0.0),
    )


def levy(dim: int) -> Problem:
    # With v = w − 1, each coordinate adds v²(1 + a·sin²(b·v + c)); only the last one differs.
    is_last = np.arange(dim) == dim - 1
    amplitude = np.where(is_last, 1, 10)
    frequency = np.where(is_last, 2 * np.pi, np.pi)
    phase = np.where(is_last, 0, 1)

    def formula(x: jax.Array) -> jax.Array:
        v = (x - 1) / 4
        ripple = like(x, amplitude) * jnp.sin(like(x, frequency) * v + like(x, phase)) ** 2
        return jnp.sin(math.pi * v[0]) ** 2 + total(v**2 * (1 + ripple))

    return Problem(
        "levy",
        formula,
        *cube(dim, -10, 10),
        description="Levy function: a bowl under sine ripples",
        **_global_minimum(dim, 1.0),
    )


def lunacekbirastrigin(dim: int) -> Problem:
    steepness = 1 - 1 / (2 * math.sqrt(dim + 20) - 8.2)
    decoy = -math.sqrt(5.25 / steepness)

    def formula(x: jax.Array) -> jax.Array:
        funnels = jnp.minimum(total((x - 2.5) ** 2), dim + steepness * total((x - decoy) ** 2))
        return funnels + 10 * total(1 - jnp.cos(2 * math.pi * (x - 2.5)))

    return Problem(
        "lunacekbirastrigin",
        formula,
        *cube(dim, -5, 5),
        description="Rastrigin ripples on two funnels, the wider one a decoy",
        **_global_minimum(dim, 2.5),
    )


def rotatedrosenbrock(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        return total(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(
        "rotatedrosenbrock",
        formula,
        *cube(dim, -5, 10),
        description="Rosenbrock's valley (not rotated, despite the name)",
        **_global_minimum(dim, 1.0),
    )


def schaffer(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        first, second = x**2
        return 0.5 + (jnp.sin(first - second) ** 2 - 0.5) / (1 + 0.001 * (first + second)) ** 2

    return Problem(
        "schaffer",
        formula,
        *cube(dim, -100, 100),
        description="Schaffer's function N.2: damped hyperbolic ripples",
        **_global_minimum(dim, 0.0),
    )


def schwefel(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        # The floor keeps the gradient finite at 0, where the term is differentiable.
        root = jnp.sqrt(jnp.maximum(jnp.abs(x), 1e-30))
        return total(418.9829 - x * jnp.sin(root))

    return Problem(
        "schwefel",
        formula,
        *cube(dim, -500, 500),
        description="Schwefel's problem 2.26: the best wells lie far apart, near the corners",
        float32_warning="its minimum is smaller than the rounding error",
        best_known=1.27275662937e-5 * dim,
        best_x=np.full(dim, 420.96874636),
    )


def sinusoidal(name: str, dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        sine = jnp.sin(x - math.pi / 6)
        fivefold = sine * (5 + sine**2 * (16 * sine**2 - 20))  # sin 5θ from sin θ
        return -2.5 * jnp.prod(sine) - jnp.prod(fivefold)

    # A typical value is 2^−dim, and float32 ends at 2^−126.
    underflows = dim >= 126
    return Problem(
        name,
        formula,
        *cube(dim, 0, math.pi),
        description="Products of sines, almost flat away from one deep well",
        float32_error="its value underflows to 0 on much of the box" if underflows else None,
        **_global_minimum(dim, 2 * math.pi / 3, -3.5),
    )


def test2n(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        return 0.5 * total(x**2 * (x**2 - 16) + 5 * x)

    return Problem(
        "test2n",
        formula,
        *cube(dim, -5, 5),
        description="Styblinski–Tang quartic, with two wells per coordinate",
        **_global_minimum(dim, -2.903534027771177, -39.16616570377141 * dim),
    )


def weierstrass(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        # Cubing exp(iπx) triples its angle, so one sine and one cosine give all 21 terms.
        cosine, sine = jnp.cos(math.pi * x), jnp.sin(math.pi * x)
        series = 2 * sine**2
        for k in range(1, 21):
            cosine, sine = cosine * (cosine**2 - 3 * sine**2), sine * (3 * cosine**2 - sine**2)
            series += 2.0 ** (1 - k) * sine**2
        return total(series)

    return Problem(
        "weierstrass",
        formula,
        *cube(dim, -0.5, 0.5),
        description="Truncated Weierstrass series, rough at every scale",
        float32_error="the angles of its series reach 2e10",
        **_global_minimum(dim, 0.0),
    )


def ellipsoidal(dim: int) -> Problem:
    weights = 10 ** np.linspace(0, 6, dim)

    def formula(x: jax.Array) -> jax.Array:
        return total(like(x, weights) * x**2)

    return Problem(
        "ellipsoidal",
        formula,
        *cube(dim, -5, 5),
        description="Axis-aligned quadratic with condition number 1e6",
        **_global_minimum(dim, 0.0),
    )


def exponential(dim: int) -> Problem:
    def formula(x: jax.Array) -> jax.Array:
        return -jnp.expm1(-0.5 * total(x**2))

    # A typical value is 1 − exp(−dim/6), and float32 resolves exp(−17) next to 1.
    saturates = dim >= 100
    return Problem(
        "exponential",
        formula,
        *cube(dim, -1, 1),
        description="One Gaussian well",
        float32_error="its value rounds to 1 on much of the box" if saturates else None,
        **_global_minimum(dim, 0.0),
    )
