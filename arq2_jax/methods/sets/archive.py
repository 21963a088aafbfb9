"""The points that a search for a Pareto front keeps, and the choice of the answer among them.

The *front* holds points that nothing dominates, no closer than a spacing that adapts to their
number. Rows that have left it stay as donors until they are needed. The *store* holds every recent
point that the front did not dominate, so that a better point is not lost for being close.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arq2_jax.operators.control import materialized
from arq2_jax.operators.population import pick
from arq2_jax.operators.ranking import count_before, count_true, indices, true_places
from arq2_jax.operators.reductions import largest

STORE, _STORED_NUMBERS = 8192, 2**20
_FULLNESS = 0.75  # the share of the rows that the spacing aims to have on the front
# A point beats another if it loses no more than this share of what it gains.
_TRADE, _TRADE_IF_CLOSE = 1e-6, 0.25
_CLOSE, _WINS, _LOSES = np.int32([1, 2, 3])  # how a newcomer stands to a member
_RAYS = 256  # for each objective


class Archive(NamedTuple):
    points: Array
    values: Array  # (objectives, rows)
    on_front: Array
    violation: Array  # that of the whole front, which is 0 once a point was feasible
    cursor: Array  # the free rows are taken in turn, from this one on
    stored_points: Array
    stored_values: Array  # (rows, objectives), of feasible points
    stored: Array  # how many there have been


def empty(points: Array, objectives: int, size: int) -> Archive:
    """`points` are the first donors."""
    rows, (_, dim), dtype = max(256, 2 * size), points.shape, points.dtype
    store, zero = int(np.clip(_STORED_NUMBERS // dim, rows, STORE)), jnp.int32(0)
    return Archive(
        points=jnp.resize(points, (rows, dim)),
        values=jnp.full((objectives, rows), jnp.inf, dtype),
        on_front=jnp.zeros(rows, bool),
        violation=jnp.asarray(jnp.inf, dtype),
        cursor=zero,
        stored_points=jnp.zeros((store, dim), dtype),
        stored_values=jnp.zeros((store, objectives), dtype),
        stored=zero,
    )


def extent(archive: Archive) -> tuple[Array, Array]:
    """The least of each objective on the front, and a unit: its range there, unless that is 0."""
    values, known = archive.values, archive.values < jnp.inf
    low = values.min(axis=1, where=archive.on_front, initial=jnp.inf, keepdims=True)
    ranges = (values - low).max(axis=1, where=archive.on_front, initial=0, keepdims=True)
    wider = jnp.abs(values - low).max(axis=1, where=known, initial=0, keepdims=True)
    low, unit = jnp.where(low < jnp.inf, low, 0), jnp.where(ranges > 0, ranges, wider)
    return low, jnp.where((unit > 1e4 * jnp.finfo(unit.dtype).tiny) & (unit < jnp.inf), unit, 1)


def _gains(new: Array, old: Array, unit: Array) -> tuple[Any, Any]:
    """For each pair, the sum of what the new point gains, and the sum of what it loses."""
    changes = [(b - a[:, None]) * (1 / u) for a, b, u in zip(new, old, unit, strict=True)]
    return sum(jnp.maximum(c, 0) for c in changes), sum(jnp.maximum(-c, 0) for c in changes)


def _spacing(front: Array, objectives: int) -> Array:
    """The least sum of differences between members. It grows steeply as the rows fill up."""
    usual = _FULLNESS * len(front)
    return 1.3 * usual ** (-1 / max(objectives - 1, 1)) * (count_true(front) / usual) ** 4


def offered(
    archive: Archive, points: Array, values: Array, violation: Array
) -> tuple[Archive, Array]:
    """The archive with these rows, and how far beyond the front each of them is."""
    least = jnp.minimum(archive.violation, violation.min())
    front = archive.on_front & (archive.violation == least)
    usable, (low, unit) = (violation == least) & (least < jnp.inf), extent(archive)
    old = jnp.where(front, archive.values, jnp.inf)
    spacing = _spacing(front, len(values)).astype(values.dtype)
    # An end of the front moves only outwards, and a new end may show that the units were wrong.
    extends = (values < low).any(axis=0)
    is_end = (indices(len(front)) == old.argmin(axis=1, keepdims=True)).any(axis=0)
    lenient, reach = (~extends).astype(values.dtype), jnp.where(is_end, 0, spacing)
    # Fused into the tables of pairs, these would be computed again for every pair.
    old, values, unit, lenient, reach = map(materialized, (old, values, unit, lenient, reach))

    gain, loss = _gains(values, old, unit)
    verdicts = _verdicts(gain, loss, lenient, reach)
    lead, verdict = jnp.where(usable, -largest(-gain), 0), largest(verdicts)
    admitted = usable & (verdict != _LOSES) & ((verdict != _CLOSE) | extends)
    admitted = materialized(_unrivalled(values, admitted, unit, spacing * lenient))
    front &= largest(verdicts * admitted[:, None], axis=0) == 0

    archive = _placed(archive._replace(on_front=front, violation=least), points, values, admitted)
    return _stored(archive, points, values, (lead > 0) & (least == 0)), jnp.minimum(lead, 1)


def _verdicts(gain: Array, loss: Array, lenient: Array, reach: Array) -> Array:
    """For each newcomer and member: `_LOSES`, `_WINS`, `_CLOSE`, or 0 if both may stay."""
    close = gain + loss < reach
    trade = lenient[:, None] * jnp.where(close, _TRADE_IF_CLOSE, _TRADE)
    wins, loses = (loss <= trade * gain) & (gain < jnp.inf), gain <= trade * loss
    return materialized(jnp.maximum(jnp.maximum(loses * _LOSES, wins * _WINS), close * _CLOSE))


def _unrivalled(values: Array, admitted: Array, unit: Array, spacing: Array) -> Array:
    """Among the newcomers, one yields to any that dominates it, and to a close one before it."""
    gain, loss = _gains(values, materialized(jnp.where(admitted, values, jnp.inf)), unit)
    earlier = indices(len(admitted)) < indices(len(admitted))[:, None]
    dominated = (gain == 0) & (earlier | (loss > 0))
    crowded = earlier & (gain + loss < spacing[:, None])
    return admitted & (count_true(dominated | crowded, axis=1) == 0)


def _placed(archive: Archive, points: Array, values: Array, admitted: Array) -> Archive:
    """The admitted points take the rows off the front in turn, from the cursor on."""
    free, slots, count = ~archive.on_front, indices(len(archive.on_front)), count_true(admitted)
    turn = count_before(free) - count_true(free & (slots < archive.cursor))
    turn += jnp.where(turn < 0, count_true(free), 0)
    taken = free & (turn < count)
    source = pick(true_places(admitted, len(points)), jnp.clip(turn, 0, len(points) - 1))
    after_last = jnp.where(taken & (turn == count - 1), slots + 1, 0)
    return archive._replace(
        points=jnp.where(taken[:, None], pick(points, source), archive.points),
        values=jnp.where(taken, pick(values.T, source).T, archive.values),
        on_front=archive.on_front | taken,
        cursor=after_last.max(initial=archive.cursor * (count == 0)),
    )


def _stored(archive: Archive, points: Array, values: Array, wanted: Array) -> Archive:
    size = len(archive.stored_points)
    rows = jnp.where(wanted, (archive.stored + count_before(wanted)) % size, size)
    return archive._replace(
        stored_points=archive.stored_points.at[rows].set(points, mode="drop"),
        stored_values=archive.stored_values.at[rows].set(values.T, mode="drop"),
        stored=archive.stored + count_true(wanted),
    )


@functools.cache
def _rays(objectives: int) -> np.ndarray:
    """Directions that are spread evenly over the positive part of the sphere, as columns."""
    if objectives == 2:
        angles = (np.arange(2 * _RAYS) + 0.5) * np.pi / (4 * _RAYS)
        rays = np.array([np.cos(angles), np.sin(angles)])
    else:
        from scipy.stats import norm, qmc  # It is slow to import.

        rays = norm.ppf(0.5 + 0.5 * qmc.Halton(objectives, rng=0).random(_RAYS * objectives)).T
    return np.asarray(rays / np.linalg.norm(rays, axis=0), np.float32)


def _thinned(archive: Archive, size: int) -> Array:
    """The rows of the answer. After the ends, each adds the most hypervolume times distance."""
    (low, unit), count, front = extent(archive), len(archive.values), archive.on_front
    places = jnp.where(front, (archive.values - low) / unit, 1).astype(jnp.float32)
    lengths = ((1.1 - p[:, None]) * (1 / ray) for p, ray in zip(places, _rays(count), strict=True))
    volumes = functools.reduce(jnp.minimum, lengths) ** count
    ends = jnp.where(front, places + 1e-6 * places.sum(axis=0), jnp.inf).argmin(axis=1)

    def add(cover: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        covered, distance = cover
        merit = (jnp.maximum(volumes - covered, 0).sum(axis=1) + 1e-3) * distance
        row = jnp.where(front, merit, -1).argmax()
        end = ends[jnp.minimum(number, count - 1)]
        row = jnp.where((number < count) & (distance[end] > 0), end, row)
        gaps = jnp.linalg.norm(places - places[:, row, None], axis=0)
        return (jnp.maximum(covered, volumes[row]), jnp.minimum(distance, gaps)), row

    start = jnp.zeros_like(volumes[0]), jnp.full(len(front), 10, jnp.float32)
    return lax.scan(add, start, indices(size))[1]


def answer(archive: Archive, size: int) -> tuple[Array, Array]:
    """The thinned front, sorted. A stored point takes the place of one that it dominates."""
    rows, (low, unit) = _thinned(archive, size), extent(archive)
    points, values, stored = archive.points[rows], archive.values.T[rows], archive.stored_values
    sums = jnp.where(
        indices(len(stored)) < archive.stored, ((stored - low.T) / unit.T).sum(axis=1), jnp.inf
    )
    no_worse = (theirs <= own[:, None] for own, theirs in zip(values.T, stored.T, strict=True))
    merits = jnp.where(functools.reduce(jnp.logical_and, no_worse), sums, jnp.inf)
    least = merits.min(axis=1, keepdims=True)  # Two minima are quicker than one `argmin`.
    best = (
        jnp.where(merits == least, jnp.arange(len(sums), dtype=sums.dtype), len(sums) - 1)
        .min(axis=1)
        .astype(jnp.int32)
    )
    found = least < jnp.inf
    points = jnp.where(found, archive.stored_points[best], points)
    values = jnp.where(found, stored[best], values)

    covers = (values[:, None] >= values).all(axis=2)  # [i, j]: j is no worse than i
    needless = (covers & (~covers.T | (indices(size) < indices(size)[:, None]))).any(axis=1)
    real = ~needless & archive.on_front[rows] & (archive.violation == 0)
    values = jnp.where(real[:, None], values, jnp.inf)
    order = jnp.lexsort(values.T[::-1])
    return points[order], values[order]
