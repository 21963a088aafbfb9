"""The search space: what the user declared, checked and made into flat arrays.

Concrete input is handled in NumPy, which compiles nothing, and raises if it is bad. Traced input
is handled in JAX, and a bad one is replaced by something harmless and marked as not valid.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from arq2_jax.space.forms.choosing import declare
from arq2_jax.space.forms.common import Declared, per_variable
from arq2_jax.space.layout import Layout
from arq2_jax.space.region import Region
from arq2_jax.space.trees import array_module, is_traced, joined, require

VAST = 1e6  # Bounds further apart than this times max(1, |x0|) may stand in for none.
_LEAST_STEPS_IN_SCALE = 4  # A scale spans at least this many floating-point steps at x0.


class Space(NamedTuple):
    """A checked search space. The arrays are as in `Region`; `x0` has a row for each point."""

    layout: Layout
    lower: Any
    upper: Any
    integer: Any
    x0: Any
    valid: Any
    log: Any = None
    scale: Any = None
    vast: Any = None

    @property
    def region(self) -> Region:
        needs_start = self.x0 is not None and (self.log is not None or self.scale is not None)
        start = self.x0[0] if needs_start else None
        arrays = self.lower, self.upper, self.integer, self.log, start, self.scale, self.vast
        return Region(*arrays, self.layout.choices)

    @property
    def is_open(self) -> bool:
        """Whether the call gave a scale, or left a bound out."""
        if self.vast is not None:  # Such bounds are concrete.
            return not np.isfinite([self.lower, self.upper]).all()
        return self.scale is not None

    def count_points(self) -> int | None:
        """How many points a concrete space of `Integer` and `Choice` has. None for any other."""
        if not self.layout.is_typed:
            return None
        counted = np.zeros(self.layout.dim, bool) if self.integer is None else self.integer
        discrete = counted | (self.lower == self.upper)
        for first, end in self.layout.choices:
            discrete[first:end] = True
        if not discrete.all():
            return None
        ends = zip(self.lower[counted], self.upper[counted], strict=True)
        sizes = [int(high) - int(low) + 1 for low, high in ends]
        return math.prod(sizes + [end - first for first, end in self.layout.choices])


def checked_dtype(dtype: Any) -> np.dtype:
    try:
        kind = jnp.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if not jnp.issubdtype(kind, jnp.floating) or not 2 <= kind.itemsize <= 8:
        raise TypeError(f"dtype must be a floating type such as jnp.float64, got {dtype!r}")
    return kind


def make_space(
    lower: Any, upper: Any, x0: Any, integer: Any, dtype: np.dtype, scale: Any = None
) -> Space:
    """Check the arguments. `lower` may be a space; with an `x0`, a bound may be None or inf."""
    if scale is not None and x0 is None:
        raise TypeError("scale is the size of the first steps from x0, so it needs an x0")
    declared = declare(lower, upper, x0, integer, dtype)
    layout, wide_low, wide_high = declared.layout, joined(declared.lows), joined(declared.highs)
    is_open = x0 is not None and (
        scale is not None
        or any(not is_traced(end) and np.isinf(end).any() for end in declared.lows + declared.highs)
    )

    def bounds_at(at: int) -> str:
        name = layout.name(at) if layout.kinds else f"coordinate {at} ({layout.name(at)})"
        return f"{name} has lower {wide_low[at]} and upper {wide_high[at]}"

    space = _with_bounds(declared, wide_low, wide_high, is_open, bounds_at)
    if declared.x0 is None:
        return space
    space = _with_start(space, joined(declared.x0), wide_low, wide_high, bounds_at)
    return _with_scale(space, scale) if is_open else _with_vast_bounds(space)


def _with_bounds(
    declared: Declared, wide_low: Any, wide_high: Any, is_open: bool, bounds_at: Callable[..., str]
) -> Space:
    layout, dtype = declared.layout, declared.layout.dtype
    whole, log = _mask(declared.integer), _mask(declared.log)
    xp = array_module(wide_low, wide_high, whole)
    wider = _wider_type(dtype)
    checks = []

    def check(holds: Any, message: str) -> None:
        checks.append(require(holds, lambda at: message.replace("{}", bounds_at(at), 1)))

    no_low, no_high = is_open & (wide_low == -np.inf), is_open & (wide_high == np.inf)
    check(
        (no_low | xp.isfinite(wide_low)) & (no_high | xp.isfinite(wide_high)),
        "bounds must be finite, but {}; choose a finite range that holds the minimum"
        + ("" if is_open else ", or pass an x0 to start from"),
    )
    check(wide_low <= wide_high, "lower must not exceed upper, but {}; swap them")
    if log is not None:
        check(~log | (wide_low > 0), "a log scale needs positive bounds, but {}")
        check(
            ~log | (wide_low >= float(jnp.finfo(dtype).tiny)),
            f"{{}}, below the range of {dtype}; raise lower{wider and ', or '}{wider}",
        )
    low, high = _narrowed(wide_low, wide_high, layout)
    check(
        (no_low | xp.isfinite(low)) & (no_high | xp.isfinite(high)),
        f"{{}}, beyond the range of {dtype}; pass dtype=jnp.float64",
    )
    coarse = _too_fine(declared, wide_low, wide_high)
    if whole is not None:
        most = 2.0 ** (jnp.finfo(dtype).nmant + 1)
        fixed = (wide_low == wide_high) & (low == wide_low) & ~coarse
        check(
            ~whole | fixed | ((no_low | (wide_low >= -most)) & (no_high | (wide_high <= most))),
            f"{{}}, but {dtype} holds every whole number only up to {most:,.0f}; "
            + (wider or "narrow them"),
        )
        low = xp.where(whole, xp.where(no_low, -most, xp.ceil(low)), low).astype(low.dtype)
        high = xp.where(whole, xp.where(no_high, most, xp.floor(high)), high).astype(low.dtype)
        check(low <= high, "integer: {}, with no whole number between them; widen them")
        coarse = coarse & (~whole | (xp.abs(wide_low) >= most))
    check(
        ~coarse, f"{{}}, too close together for {dtype} to resolve; {wider}, or shift the variable"
    )
    if is_traced(low, high):
        usable = (low <= high) & (no_low | jnp.isfinite(low)) & (no_high | jnp.isfinite(high))
        usable = usable if log is None else usable & (~log | (low > 0))
        harmless = 0 if log is None else log.astype(low.dtype)
        low, high = jnp.where(usable, low, harmless), jnp.where(usable, high, harmless)
    return Space(layout, low, high, whole, None, xp.asarray(checks).all(), log)


def _wider_type(dtype: np.dtype) -> str:
    return "pass dtype=jnp.float64" if dtype.itemsize < 8 else ""


def _mask(leaves: list[Any] | None) -> Any:
    if leaves is None:
        return None
    mask = joined(leaves) != 0
    return mask if is_traced(mask) or mask.any() else None


def _narrowed(low: Any, high: Any, layout: Layout) -> tuple[Any, Any]:
    """The bounds rounded inward to the layout's type, or to the nearest if none lies between."""
    tiny = float(jnp.finfo(layout.dtype).tiny)

    def rounded_up(wide: Any) -> Any:
        xp = array_module(wide)
        near = wide.astype(layout.dtype)
        # The step is a constant, since JAX has no derivative for `nextafter`.
        still = near if xp is np else lax.stop_gradient(near)
        above = xp.nextafter(still, xp.asarray(np.inf, layout.dtype))
        above = above if xp is np else near + (above - still)
        near = xp.where(near.astype(wide.dtype) < wide, above, near).astype(layout.search_dtype)
        # XLA reads a subnormal number as zero, which may be outside.
        return xp.where((wide > 0) & (near < tiny), tiny, near).astype(layout.search_dtype)

    with np.errstate(over="ignore", invalid="ignore"):
        inner_low, inner_high = rounded_up(low), -rounded_up(-high)
        nearest = low.astype(layout.dtype).astype(layout.search_dtype)
    xp, empty = array_module(low, high), inner_low > inner_high
    return xp.where(empty, nearest, inner_low), xp.where(empty, nearest, inner_high)


def _spacing(values: Any, dtype: np.dtype) -> Any:
    """At least the gap to the next number of the type, and under twice that."""
    xp, info = array_module(values), jnp.finfo(dtype)
    return xp.maximum(xp.abs(values) * float(info.eps), float(info.tiny))


def _too_fine(declared: Declared, low: Any, high: Any) -> Any:
    """Where the type has only a few numbers between bounds that were given more exactly."""
    dtype = declared.layout.dtype
    if dtype.itemsize == 8:
        return np.zeros(len(low), bool)

    def is_exact(end: Any) -> bool:
        return not jnp.issubdtype(end.dtype, jnp.floating) or end.dtype.itemsize > dtype.itemsize

    def lies_apart(one: Any, other: Any) -> Any:
        if not (is_exact(one) or is_exact(other)):
            return np.zeros(len(one), bool)
        if is_traced(one, other):
            return one != other
        # 0.3 and 0.1 + 0.2 fix a coordinate.
        return ~np.isclose(one.astype(float), other.astype(float), rtol=1e-15, atol=0)

    apart = joined(list(map(lies_apart, declared.lows, declared.highs))) != 0
    steps = 2 ** (jnp.finfo(dtype).nmant // 3)  # A third of the type's digits must be left.
    with np.errstate(over="ignore", invalid="ignore"):
        return apart & (high - low < steps * _spacing(0.5 * low + 0.5 * high, dtype))


def _with_start(
    space: Space, wide: Any, wide_low: Any, wide_high: Any, bounds_at: Callable[..., str]
) -> Space:
    layout = space.layout
    with np.errstate(over="ignore"):
        points = wide.astype(layout.dtype).astype(layout.search_dtype)
    xp = array_module(points, space.lower, space.integer)
    inside = (wide >= wide_low) & (wide <= wide_high)
    valid = require(
        xp.isfinite(wide) & (inside | ((points >= space.lower) & (points <= space.upper))),
        lambda row, at: (
            f"x0 must lie inside the bounds, but is {wide[row, at]} where {bounds_at(at)}; "
            "move it inside, or leave x0 out"
            if np.isfinite(wide_low[at]) or np.isfinite(wide_high[at])
            else f"x0 must be finite, but {layout.name(at)} is {wide[row, at]}"
        ),
    )
    beyond = xp.isinf(xp.clip(points, space.lower, space.upper))
    if space.integer is not None:
        valid = valid & require(
            ~space.integer | (points == xp.round(points)),
            lambda row, at: (
                f"x0 is {wide[row, at]} at coordinate {at} ({layout.name(at)}), which "
                "is an integer one; round it"
            ),
        )
        beyond = beyond | (space.integer & ((wide < space.lower) | (wide > space.upper)))
    valid = valid & require(
        ~beyond,
        lambda row, at: (
            f"x0 is {wide[row, at]} at {layout.name(at)}, which {layout.dtype} cannot hold; "
            + (_wider_type(layout.dtype) or "shift the variable")
        ),
    )
    points = xp.clip(xp.nan_to_num(points), space.lower, space.upper)
    return space._replace(x0=points, valid=space.valid & valid)


def _with_scale(space: Space, given: Any) -> Space:
    """Add the scale. Its default is 1 where a bound is missing, and elsewhere the whole range."""
    layout, start, dtype = space.layout, space.x0[0], space.layout.search_dtype
    xp = array_module(space.lower, space.upper, space.integer, start, given)
    most = 2.0 ** (jnp.finfo(layout.dtype).nmant + 1)
    limit = np.inf if space.integer is None else xp.where(space.integer, most, np.inf)
    unbounded = (space.lower <= -limit) | (space.upper >= limit)
    scale = xp.where(unbounded, 1.0, np.inf)
    if given is not None:
        stated = layout.in_steps(joined(per_variable("scale", given, layout, np.inf)))
        scale = xp.where(stated == np.inf, scale, stated)
    valid = require(
        scale > 0, lambda at: f"scale must be positive, but is {scale[at]} for {layout.name(at)}"
    )
    coordinate = start if space.log is None else xp.where(space.log, 1, start)
    if space.integer is not None:  # A first step must be able to reach the next whole number.
        unit = 1 if space.log is None else xp.where(space.log, 1 / xp.maximum(start, 1), 1)
        scale = xp.where(space.integer, xp.maximum(scale, unit), scale)
    searched_whole = space.lower == space.upper
    for first, end in layout.choices:
        searched_whole |= (np.arange(layout.dim) >= first) & (np.arange(layout.dim) < end)
    scale = xp.where(searched_whole, np.inf, scale)
    least = _LEAST_STEPS_IN_SCALE * _spacing(coordinate, layout.dtype)
    wider = _wider_type(layout.dtype)
    valid = valid & require(
        scale >= (least if space.integer is None else xp.where(space.integer, 0, least)),
        lambda at: (
            f"scale is {scale[at]:g} where x0 is {start[at]:g} ({layout.name(at)}), too fine for "
            f"{layout.dtype} to resolve; raise scale{wider and ', or '}{wider}"
        ),
    )
    with np.errstate(over="ignore"):
        scale = xp.where(scale > 0, scale, 1).astype(dtype)
    space = space._replace(scale=scale, valid=space.valid & valid)
    return space if given is not None else _with_vast_bounds(space)


def _with_vast_bounds(space: Space) -> Space:
    """Mark the bounds that are very wide for the size of x0. Traced ones are used as given."""
    if is_traced(space.lower, space.upper):
        return space
    size = 1.0 if is_traced(space.x0) else np.maximum(np.abs(space.x0.astype(float)).max(axis=0), 1)
    half_width = 0.5 * space.upper.astype(float) - 0.5 * space.lower.astype(float)
    vast = np.isfinite(half_width) & (half_width / (0.5 * VAST) > size)
    vast = vast if space.log is None else vast & ~space.log
    if not vast.any():
        return space
    xp = array_module(space.x0, space.scale)
    elsewhere = np.inf if space.scale is None else space.scale
    scale = xp.where(vast, xp.maximum(xp.abs(space.x0).max(axis=0), 1), elsewhere)
    return space._replace(scale=scale.astype(space.layout.search_dtype), vast=vast)
