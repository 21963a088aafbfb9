"""Radio problems: antenna arrays, a radar phase code and transmitter placement."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import excess_squared, times, total
from problems_jax._problem import Problem, Table
from problems_jax._tables import best, cube, like

_SPOKES = 6
_DECIBELS_PER_LOG = 10 / math.log(10)


def _harmonics(orders: Table, angles: Table) -> Table:
    """The rows cos(n·angle) for each order n, then the rows sin(n·angle)."""
    phases = np.outer(orders, angles)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _cosine_nodes(count: int) -> tuple[Table, Table]:
    """Angles that determine a cosine series of `count` terms, and the map from values to terms."""
    nodes = np.pi * (np.arange(count) + 0.5) / count
    to_coefficients = 2 / count * np.cos(np.outer(nodes, np.arange(count)))
    to_coefficients[:, 0] /= 2
    return nodes, to_coefficients


def antennaarray(dim: int) -> Problem:
    # Inside the box the power pattern's harmonics from the 36th on are below 1e-13. So 72
    # directions determine it, and the 708 of the scan follow by trigonometric interpolation.
    # Half a turn negates every delay, so both grids need only their first half.
    nodes = np.pi * np.arange(36) / 36
    scan = np.pi * np.arange(360) / 360
    delays = 2 * np.pi * np.cos(nodes - np.pi / 3 * np.arange(_SPOKES)[:, None])
    even_orders, odd_orders = np.arange(-34.0, 36, 2), np.arange(-35.0, 36, 2)
    spread_even = _harmonics(even_orders, nodes).T @ _harmonics(even_orders, scan) / 36
    spread_odd = _harmonics(odd_orders, nodes).T @ _harmonics(odd_orders, scan) / 36
    front_scanned, back_scanned = np.arange(360) >= 6, np.arange(360, 720) <= 713

    def formula(x: jax.Array) -> jax.Array:
        delay = x[:_SPOKES, None] * like(x, delays)
        phase = math.pi / 180 * x[_SPOKES:, None]
        feed_re, feed_im = jnp.cos(phase), jnp.sin(phase)
        cosine, sine = jnp.cos(delay), jnp.sin(delay)
        even_re, even_im = sum(feed_re * cosine), sum(feed_im * cosine)
        odd_re, odd_im = -sum(feed_im * sine), sum(feed_re * sine)
        even = times(even_re**2 + even_im**2 + odd_re**2 + odd_im**2, spread_even)
        odd = times(2 * (even_re * odd_re + even_im * odd_im), spread_odd)
        power = jnp.maximum(
            like(x, front_scanned) * (even + odd), like(x, back_scanned) * (even - odd)
        )
        return jnp.sqrt(jnp.max(power)) / _SPOKES

    return Problem(
        "antennaarray",
        formula,
        np.repeat([0.2, -180], _SPOKES),
        np.repeat([1.0, 180], _SPOKES),
        description="Peak radiation of six antennas on spokes 60° apart",
        **best("antennaarray", 0.00680963798134),
    )


def _sidelobe_rule(dim: int) -> tuple[Table, Table]:
    """Phase steps and weights that give the mean of A⁴ over the 320 sidelobe directions."""
    steps = np.pi * np.cos(np.radians(np.arange(41, 361) / 4))
    terms = 2 * dim - 1
    if terms >= steps.size:
        return steps, np.full(steps.size, 1 / steps.size)
    # A⁴ is a cosine series of this many terms in the step, so as many nodes give its mean exactly.
    nodes, to_coefficients = _cosine_nodes(terms)
    return nodes, to_coefficients @ np.cos(np.outer(np.arange(terms), steps)).mean(axis=1)


def antennaula(dim: int) -> Problem:
    steps, weights = _sidelobe_rule(dim)
    steering = _harmonics(steps, np.arange(float(dim))).T
    signs = (-1.0) ** np.arange(dim)

    def formula(x: jax.Array) -> jax.Array:
        taper = x / jnp.maximum(total(x), 1e-12)
        real, imaginary = times(taper, steering).reshape(2, -1)
        return (
            5 * (1 - jnp.abs(times(taper, signs))) ** 2
            + times((real**2 + imaginary**2) ** 2, weights)
            + 0.01 * total(jnp.diff(x) ** 2)
        )

    return Problem(
        "antennaula",
        formula,
        *cube(dim, 0, 1),
        description="Amplitude taper of a uniform linear antenna array",
        # Values down to 0.1477943 exist, but only as an artefact of the floor on the sum.
        **best("antennaula", 0.156148726058, applies=dim == 10),
    )


def polyphase(dim: int) -> Problem:
    # The autocorrelations are the coefficients of the power spectrum, a cosine series.
    nodes, to_coefficients = _cosine_nodes(dim)
    to_spectrum = _harmonics(nodes, np.arange(float(dim))).T

    def formula(x: jax.Array) -> jax.Array:
        power = times(jnp.cos(x), to_spectrum) ** 2 + times(jnp.sin(x), to_spectrum) ** 2
        sidelobes = times(power[:dim] + power[dim:], to_coefficients[:, 1:] / 2)
        return jnp.max(jnp.abs(sidelobes))

    return Problem(
        "polyphase",
        formula,
        *cube(dim, 0, 2 * math.pi),
        description="Largest autocorrelation sidelobe of a radar phase code",
        **best("polyphase", 0.0, applies=dim == 20),
    )


def wirelesscoverage(dim: int) -> Problem:
    users = 1000 * np.arange(1, 26) / 26
    user_east, user_north = np.repeat(users, 25), np.tile(users, 25)

    def formula(x: jax.Array) -> jax.Array:
        east, north, power = x.reshape(-1, 3).T
        # The loss R^(−2/3) ranks the transmitters as the received power R does, without a root.
        scale = jnp.exp((40 - power) * (2 / 3 / _DECIBELS_PER_LOG))

        def loss(j: int | jax.Array) -> jax.Array:
            squared = (like(x, user_east) - east[j]) ** 2 + (like(x, user_north) - north[j]) ** 2
            return scale[j] * jnp.maximum(squared, 1)

        least, unwanted = loss(0), 10**-9.5
        for j in range(1, dim // 3):
            unwanted += jax.lax.rsqrt(jnp.maximum(least, loss(j))) ** 3
            least = jnp.minimum(least, loss(j))
        signal = -1.5 * _DECIBELS_PER_LOG * jnp.log(least)
        interference = _DECIBELS_PER_LOG * jnp.log(unwanted)
        shortfall = jnp.maximum(-80 - signal, 0) + jnp.maximum(6 - signal + interference, 0)
        cost = (shortfall > 0) + 0.004 * shortfall**2 + 0.001 * excess_squared(interference + 85)
        return total(cost) / cost.size + 0.001 * (jnp.mean(power) - 10)

    return Problem(
        "wirelesscoverage",
        formula,
        np.resize([0.0, 0, 10], dim),
        np.resize([1000.0, 1000, 30], dim),
        description=f"Position and power of {dim // 3} transmitters for 625 users (discontinuous)",
        **best("wirelesscoverage", 0.946350735651, applies=dim == 6),
    )
