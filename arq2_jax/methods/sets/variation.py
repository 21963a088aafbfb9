"""New points from a Pareto front: six operators, whose shares and step sizes follow their gains."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from arq2_jax.methods.sets.archive import Archive, extent
from arq2_jax.operators.box import Box
from arq2_jax.operators.population import pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import count_true, indices, true_places


class T(NamedTuple):
    ends: float = 0.15
    floor: float = 0.05
    pace: float = 0.15
    spread: float = 0.8
    forget: float = 0.1
    cr: float = 0.3
    step: float = 0.1
    diff: float = 0.7
    jump: float = 6
    cma: float = 0.3
    cma_step: float = 0.1
    edge: float = 0.03
    power: float = 1
    random: float = 0.03
    m0: float = 1
    m1: float = 1
    m2: float = 1
    m3: float = 1
    m4: float = 1
    m5: float = 1


class Operator(enum.IntEnum):
    ALONG = 0  # towards or away from a neighbour on the front
    NEARBY = 1  # the difference of two rows near the parent, on the front or off it
    ONWARD = 2  # away from a near row that has left the front
    GAUSSIAN = 3
    CROSSED = 4  # DE/rand/1/bin with a low CR
    JUMP = 5  # of one coordinate, at any scale


class Variation(NamedTuple):
    """For each operator."""

    sizes: Array  # the log of its step size
    gains: Array  # its recent share of the gains
    uses: Array  # its recent share of the trials


def begin(t, dtype: DTypeLike) -> Variation:
    even = jnp.full(len(Operator), 1 / len(Operator), dtype)
    return Variation(jnp.log(jnp.asarray([0.7, t.diff, 1, t.step, 0.5, 1], dtype)), even, even)


def _draws(t, variation: Variation, stream: Stream, rows: int) -> tuple[Array, Array]:
    """Each trial's operator, and the log of its step size relative to that operator's."""
    merits = variation.gains / variation.uses
    edges = jnp.cumsum((merits / merits.sum() + t.floor) * jnp.array(t[-6:]))
    luck = stream.fork("operator").uniform((rows, 1), edges.dtype) * edges[-1]
    return count_true(luck > edges[:-1], axis=1), t.spread * stream.fork("size").bell(rows, edges.dtype)


def trials(t, variation: Variation, archive: Archive, box: Box, stream: Stream, rows: int) -> Array:
    (low, unit), (room, dim), dtype = extent(archive), archive.points.shape, box.lower.dtype
    places, front = ((archive.values - low) / unit).astype(jnp.float32), archive.on_front
    members, count = true_places(front, room), count_true(front)

    def on_front(label: str, *shape: int) -> Array:
        return pick(members, stream.fork(label).integers(count, (*shape, rows)))

    ends = jnp.where(front, places, jnp.inf).argmin(axis=1).astype(jnp.int32)
    end = pick(ends, stream.fork("end").integers(len(ends), rows))
    parent = jnp.where(stream.fork("is end").coin(t.ends, rows), end, on_front("parent"))

    # Each donor is the nearest of eight candidates, by their values.
    anywhere = stream.fork("donors").integers(room, (3, 8, rows))
    candidates = jnp.concatenate([on_front("neighbour", 1, 8), anywhere])
    gaps = sum(jnp.abs(pick(each, candidates) - pick(each, parent)) for each in places)
    gaps += 1e3 * ((indices(4) == 3)[:, None, None] & pick(front, candidates))
    nearest = jnp.where(gaps > 0, gaps, jnp.inf).argmin(axis=1, keepdims=True)
    donors = jnp.take_along_axis(candidates, nearest, axis=1)[:, 0]
    here, (beside, one, other, behind) = pick(archive.points, parent), pick(archive.points, donors)
    base, far = pick(archive.points, on_front("base")), pick(archive.points, anywhere[0, 0])

    operator, deviation = _draws(t, variation, stream, rows)
    size = jnp.exp(pick(variation.sizes, operator) + deviation)[:, None]
    luck, sign, reach = stream.fork("luck").uniform((3, rows, 1), dtype)
    jump = jnp.sign(sign - 0.5) * jnp.exp(-t.jump * reach**2) * box.width * luck
    if box.whole is not None:  # A shorter step would round to nothing.
        jump += jnp.sign(jump) * box.whole
    axis = indices(dim) == stream.fork("axis").integers(dim, rows)[:, None]
    crossed = axis | stream.fork("crossed").coin(t.cr, (rows, dim))
    steps = [
        (2 * luck - 1) * size * (beside - here),
        size * (one - other),
        size * (here - behind + 0.5 * (one - other)),
        size * box.width * stream.fork("gaussian").bell((rows, dim), dtype),
        jnp.where(crossed, base + size * (far - other) - here, 0),
        jnp.where(axis, jump, 0),
    ]
    step = sum(jnp.where(operator[:, None] == at, each, 0) for at, each in enumerate(steps))
    lost = (step == 0).all(axis=1, keepdims=True)
    return box.clip(here + jnp.where(lost, steps[Operator.GAUSSIAN], step))


def adapted(t, variation: Variation, stream: Stream, leads: Array) -> Variation:
    """`leads` is how far each of the trials from this stream came beyond the front."""
    operator, deviation = _draws(t, variation, stream, len(leads))
    own, weight = operator == indices(len(Operator))[:, None], (len(leads) / 64) ** 0.5
    leads = leads**t.power
    shares = own * leads / jnp.maximum(leads.sum(), jnp.finfo(leads.dtype).tiny)
    gains, uses = shares.sum(axis=1), own.mean(axis=1, dtype=leads.dtype)
    # Without any gain the steps were too long.
    pull = jnp.where(gains > 0, (shares * deviation).sum(axis=1) / gains, -0.3 * (uses > 0))
    rate = min(weight, 2) * t.forget
    return Variation(
        sizes=jnp.clip(variation.sizes + t.pace * pull, np.array([-2, -3, -3, -12, -3, 0]), np.array([1, 1, 1, -1, 0, 0])),
        gains=variation.gains + rate * (gains + 1e-6 - variation.gains),
        uses=variation.uses + rate * (uses + 1e-6 - variation.uses),
    )
