"""A call's traced functions at a few points, for the checks that come before or after a search."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from arq2_jax.compile.programs import PAIRWISE_SUMS, compiled
from arq2_jax.compile.tracing import Traced
from arq2_jax.operators.random import Stream
from arq2_jax.space.region import Region

_COUNT = 8
_REACH = 0.3  # of the points around a centre, as a share of its size


def probe_points(region: Region, centre: Any = None) -> np.ndarray:
    """Random rows of the region in which a search starts, or rows around the row `centre`."""
    return np.asarray(compiled(_points, region, centre)(region, centre))


def _points(region: Region, centre: Array | None) -> Array:
    box = region.box()
    points = box.uniform(Stream.from_key(np.zeros(2, np.uint32)), _COUNT)  # type: ignore[arg-type]
    if centre is not None:
        centre, share = region.coordinates(centre), (points - box.corner) * box.inverse_width
        reach = _REACH * jnp.minimum(box.width, jnp.maximum(jnp.abs(centre), 1))
        points = jnp.where(region.discrete(), centre, box.clip(centre + reach * (2 * share - 1)))
    return region.snap(points)


def outputs_at(function: Traced, points: np.ndarray, *, keyed: bool) -> np.ndarray:
    """A row of outputs for each point. A noisy function gets the same key at all of them."""
    program = compiled(_outputs, function, points, keep=(PAIRWISE_SUMS,), keyed=keyed)
    return np.asarray(program(function, points), float).reshape(len(points), -1)


def _outputs(function: Traced, points: Array, *, keyed: bool) -> Array:
    key = jax.random.key(0, impl="threefry2x32") if keyed else None
    return lax.map(lambda point: function(point, key), points)


def numbers_in(function: Traced) -> Iterator[np.ndarray]:
    """The arrays and the constants that a formula reads, as far as they are concrete."""
    atoms = [atom for each in function.formula.equations for atom in each.invars]
    read = {atom for atom in atoms if not isinstance(atom, core.Literal)}
    inputs = zip(function.formula.jaxpr.invars[::-1], function.data[::-1], strict=False)
    values = [atom.val for atom in atoms if isinstance(atom, core.Literal)]
    yield from (
        np.asarray(value)
        for value in values + [value for variable, value in inputs if variable in read]
        if has_numbers(value)
    )


def has_numbers(value: Any) -> bool:
    concrete = not isinstance(value, jax.core.Tracer)
    return concrete and jnp.issubdtype(getattr(value, "dtype", float), jnp.number)
