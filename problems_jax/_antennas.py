"""Radio problems: antenna arrays, a radar phase code and transmitter placement."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax._operations import at_least, interpolant, log, times, total, whole_vectors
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


def _add_rows(matrix: jax.Array) -> jax.Array:
    """``matrix.sum(axis=0)`` as elementwise additions, which fuse with their neighbours."""
    return reduce(jnp.add, matrix)


def antennaarray(dim: int) -> Problem:
    # Inside the box the power pattern's harmonics from the 36th on are below 1e-13. So 72
    # directions determine it, and the 708 of the scan follow by trigonometric interpolation.
    # The cosines and sines of even and of odd order are four parts that only change sign from
    # one quadrant to the next, so each is interpolated on the first quadrant alone.
    count = 18
    nodes = np.pi / 2 * (np.arange(count) + 0.5) / count
    steps = np.arange(184)  # A quadrant has 181 directions; this count splits into eighths.
    orders, scan = 2 * np.arange(count)[:, None], np.pi * steps / 360
    spreads = [
        np.linalg.solve(wave((lowest + orders) * nodes), wave((lowest + orders) * scan))
        for wave, lowest in ((np.cos, 0), (np.sin, 2), (np.cos, 1), (np.sin, 1))
    ]
    spokes = np.pi / 3 * np.arange(_SPOKES)[:, None]
    delays = 2 * np.pi * np.cos(np.append(nodes, -nodes) - spokes)
    # No delay exceeds one turn, so these functions of its square need no range reduction.
    cosine_of = interpolant(lambda square: np.cos(square**0.5), 12, 0, 4 * np.pi**2)
    sinc_of = interpolant(lambda square: np.sinc(square**0.5 / np.pi), 11, 0, 4 * np.pi**2)

    def formula(x: jax.Array) -> jax.Array:
        delay = x[:_SPOKES, None] * like(x, delays)
        cosine, sine = cosine_of(delay**2), delay * sinc_of(delay**2)
        phase = math.pi / 180 * x[_SPOKES:]
        feed_re, feed_im = jnp.cos(phase)[:, None], jnp.sin(phase)[:, None]
        # Half a turn negates every delay: it keeps the field's first part and negates its second.
        kept_re, kept_im = _add_rows(feed_re * cosine), _add_rows(feed_im * cosine)
        negated_re, negated_im = -_add_rows(feed_im * sine), _add_rows(feed_re * sine)
        even = (kept_re**2 + kept_im**2 + negated_re**2 + negated_im**2) / 2
        odd = kept_re * negated_re + kept_im * negated_im
        parts = [part[:count] + sign * part[count:] for part in (even, odd) for sign in (1, -1)]
        a, b, c, d = map(times, parts, spreads)
        # The scan leaves out the directions from −3° to 2.5°.
        ahead = at_least((a + b + c + d) * (steps >= 6), (a - b + c - d) * (steps > 6))
        power = at_least(ahead, at_least(a + b - c - d, a - b - c + d))
        # Elementwise maxima are vectorized, and a long reduction is not.
        return jnp.sqrt(reduce(at_least, jnp.split(power, 8)).max()) / _SPOKES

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
    user_count = users.size**2
    grid = np.meshgrid(users, users)
    user_east, user_north = (np.resize(axis, whole_vectors(user_count)) for axis in grid)

    def formula(x: jax.Array) -> jax.Array:
        east, north, power = x.reshape(-1, 3).T
        # The loss R^(−2/3) ranks the transmitters as the received power R does, without a root.
        scale = jnp.exp((40 - power) * (2 / 3 / _DECIBELS_PER_LOG))

        def loss(j: int) -> jax.Array:
            squared = (like(x, user_east) - east[j]) ** 2 + (like(x, user_north) - north[j]) ** 2
            return scale[j] * at_least(squared, 1)

        least, unwanted = loss(0), jnp.asarray(10**-9.5, x.dtype)
        for other in map(loss, range(1, dim // 3)):
            weaker = at_least(other, least)
            unwanted += 1 / (weaker * jnp.sqrt(weaker))
            least = jnp.where(other < least, other, least)
        signal = -1.5 * _DECIBELS_PER_LOG * log(least)
        interference = _DECIBELS_PER_LOG * log(unwanted)
        shortfall = at_least(-80 - signal, 0) + at_least(6 - signal + interference, 0)
        cost = (shortfall > 0) + 0.004 * shortfall**2 + 0.001 * at_least(interference + 85, 0) ** 2
        return total(cost[:user_count]) / user_count + 0.001 * (jnp.mean(power) - 10)

    return Problem(
        "wirelesscoverage",
        formula,
        np.resize([0.0, 0, 10], dim),
        np.resize([1000.0, 1000, 30], dim),
        description=f"Position and power of {dim // 3} transmitters for 625 users (discontinuous)",
        **best("wirelesscoverage", 0.946350735651, applies=dim == 6),
    )
