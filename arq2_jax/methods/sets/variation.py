"""New points from a Pareto front: four operators, whose shares and step sizes adapt."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from arq2_jax.methods.sets.archive import Archive, extent
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import together
from arq2_jax.operators.population import pick
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import count_true, indices, true_places


class Operator(enum.IntEnum):
    ALONG = 0  # towards or away from a neighbour on the front
    GAUSSIAN = 1
    CROSSED = 2  # DE/rand/1/bin
    JUMP = 3  # of one coordinate, at any scale


# For each operator. The last two are favoured, since they escape from a local front only rarely.
_FAVOUR = np.array([1, 1, 3, 2])
_FIRST_SIZES, _LEAST_SIZES, _MOST_SIZES = np.log(
    [[0.7, 0.1, 0.5, 1], [0.1, 1e-5, 0.05, 1], [2.5, 0.4, 1, 1]]
)
_LEAST_MERIT, _SIZE_SPREAD, _SIZE_PACE, _MERIT_PACE = 0.05, 0.6, 0.15, 0.1
_FROM_AN_END, _CROSSOVER, _NEIGHBOURS = 0.1, 0.3, 8


class Variation(NamedTuple):
    """For each operator."""

    sizes: Array  # the log of its step size
    gains: Array  # its recent share of the gains
    uses: Array  # its recent share of the trials


def begin(dtype: DTypeLike) -> Variation:
    even = jnp.full(len(Operator), 1 / len(Operator), dtype)
    return Variation(jnp.asarray(_FIRST_SIZES.astype(dtype)), even, even)


def _draws(variation: Variation, stream: Stream, rows: int) -> tuple[Array, Array]:
    """Each trial's operator, and the log of its step size relative to that operator's."""
    merits, dtype = variation.gains / variation.uses, variation.gains.dtype
    edges = jnp.cumsum((merits / merits.sum() + _LEAST_MERIT) * _FAVOUR.astype(dtype))
    luck = stream.fork("operator").uniform((rows, 1), dtype) * edges[-1]
    return count_true(luck > edges[:-1], axis=1), _SIZE_SPREAD * stream.fork("size").bell(
        rows, dtype
    )


def _parents(archive: Archive, stream: Stream, rows: int) -> tuple[Array, Array, Array]:
    """Rows of the front: a parent, the nearest of a few others by their values, and any other."""
    values, front, unit = archive.values, archive.on_front, extent(archive)[1]
    luck = stream.fork("members").integers(count_true(front), (2 + _NEIGHBOURS, rows))
    members = together(pick(true_places(front, len(front)), luck))
    ends = jnp.where(front, values, jnp.inf).argmin(axis=1).astype(jnp.int32)
    end = pick(ends, stream.fork("end").integers(len(ends), rows))
    parent, others = (
        jnp.where(stream.fork("is end").coin(_FROM_AN_END, rows), end, members[0]),
        members[2:],
    )
    gaps = sum(
        jnp.abs(pick(each, others) - pick(each, parent)) / u
        for each, u in zip(values, unit, strict=True)
    )
    nearest = jnp.where(gaps > 0, gaps, jnp.inf).argmin(axis=0)
    return together((parent, others[nearest, indices(rows)], members[1]))


def trials(
    variation: Variation,
    archive: Archive,
    box: Box,
    stream: Stream,
    rows: int,
    number: Array | int = 0,
) -> Array:
    """Another `number` gives other trials from the same operators and step sizes."""
    (operator, deviation), stream = _draws(variation, stream, rows), stream.at(number)
    (room, dim), dtype = archive.points.shape, box.lower.dtype
    donors = *_parents(archive, stream, rows), *stream.fork("donors").integers(room, (2, rows))
    here, beside, base, one, other = (pick(archive.points, each) for each in donors)

    size, (luck, reach) = (
        jnp.exp(pick(variation.sizes, operator) + deviation),
        stream.uniform((2, rows), dtype),
    )
    luck = (2 * luck - 1) * jnp.where(operator == Operator.JUMP, jnp.exp(-6 * reach**2), size)
    size, luck = (each[:, None] for each in together((size, luck)))
    jump = luck * box.width
    if box.whole is not None:  # A shorter step would round to nothing.
        jump += jnp.sign(jump) * box.whole
    axis = indices(dim) == stream.fork("axis").integers(dim, rows)[:, None]
    crossed = axis | stream.fork("crossed").coin(_CROSSOVER, (rows, dim))
    steps = [
        luck * (beside - here),
        size * box.width * stream.fork("gaussian").bell((rows, dim), dtype),
        jnp.where(crossed, base + size * (one - other) - here, 0),
        jnp.where(axis, jump, 0),
    ]
    step = sum(jnp.where(operator[:, None] == at, each, 0) for at, each in enumerate(steps))
    found = box.clip(here + step)
    # A trial that repeats its parent, as at a bound, takes one random coordinate instead.
    repeats = axis & (found == here).all(axis=1, keepdims=True)
    return jnp.where(repeats, box.clip(box.lower + reach[:, None] * box.width), found)


def adapted(variation: Variation, stream: Stream, leads: Array) -> Variation:
    """`leads` is how far each of the trials from this stream came beyond the front."""
    operator, deviation = _draws(variation, stream, len(leads))
    own, dtype = operator == indices(len(Operator))[:, None], leads.dtype
    shares = own * leads / jnp.maximum(leads.sum(), jnp.finfo(dtype).tiny)
    gains, uses = shares.sum(axis=1), own.mean(axis=1, dtype=dtype)
    # Without any gain the steps were too long.
    pull = jnp.where(gains > 0, (shares * deviation).sum(axis=1) / gains, -0.3 * (uses > 0))
    rate = _MERIT_PACE * min((len(leads) / 64) ** 0.5, 2)
    least, most = _LEAST_SIZES.astype(dtype), _MOST_SIZES.astype(dtype)
    return Variation(
        sizes=jnp.clip(variation.sizes + _SIZE_PACE * pull, least, most).astype(dtype),
        gains=variation.gains + rate * (gains + 1e-6 - variation.gains),
        uses=variation.uses + rate * (uses + 1e-6 - variation.uses),
    )
