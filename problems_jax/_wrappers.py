"""Shifted, rotated and noisy copies of a problem.

Equal arguments give the same object, so code compiled for a copy is reused.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from problems_jax._catalogue import whole_number
from problems_jax._gallagher import random_rotation
from problems_jax._operations import times
from problems_jax._problem import Formula, Problem, Recipe, Table, with_recipe
from problems_jax._tables import like

NoiseKind = Literal["additive", "multiplicative", "heavy-tailed"]

# Bounded, since a copy keeps the user's problem and its data alive.
_CACHED_COPIES = 1024


@dataclass(frozen=True)
class NoisyProblem:
    """A problem whose value is random, called as ``problem(x, key)``. `noisy` makes one.

    `dim`, `lower`, `upper`, `best_known` and `best_x` are those of `noise_free`.
    """

    noise_free: Problem
    kind: NoiseKind
    scale: float

    def __call__(self, x: ArrayLike | jax.Array, key: jax.Array) -> jax.Array:
        value = self.noise_free(x)
        if self.kind == "heavy-tailed":
            return value + self.scale * _student_t3(key, value.dtype)
        noise = self.scale * jax.random.normal(key, dtype=value.dtype)
        return value + noise if self.kind == "additive" else value * (1 + noise)

    @property
    def name(self) -> str:
        return f"{self.noise_free.name}-{self.kind}-{self.scale}"

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def description(self) -> str:
        return f"{self.noise_free.description}; {self.kind} noise of scale {self.scale:g}"

    @property
    def dim(self) -> int:
        return self.noise_free.dim

    @property
    def lower(self) -> Table:
        return self.noise_free.lower

    @property
    def upper(self) -> Table:
        return self.noise_free.upper

    @property
    def best_known(self) -> float | None:
        return self.noise_free.best_known

    @property
    def best_x(self) -> Table | None:
        return self.noise_free.best_x

    def __reduce__(self) -> Recipe:
        return _noisy, (self.noise_free, self.kind, self.scale)


AnyProblem = TypeVar("AnyProblem", Problem, NoisyProblem)


def noisy(problem: Problem, kind: NoiseKind = "additive", *, scale: float = 1.0) -> NoisyProblem:
    """Add noise to a problem. The copy is called as ``f(x, key)``, and its mean is ``problem(x)``.

    Args:
        problem: The problem, which the copy keeps as `noise_free`.
        kind: "additive" is f + scale·N and "multiplicative" is f·(1 + scale·N), for a standard
            normal N. "heavy-tailed" is f + scale·T, for Student's T with 3 degrees of freedom.
        scale: The size of the noise.
    """
    _require_problem(problem)
    if kind not in get_args(NoiseKind):
        raise ValueError(f"kind must be one of {get_args(NoiseKind)}, got {kind!r}")
    if not isinstance(scale, numbers.Real):
        raise TypeError(f"scale must be a number, got {scale!r}")
    if not (math.isfinite(scale) and float(scale) >= 0):
        raise ValueError(f"scale must be finite and not negative, got {scale}")
    return _noisy(problem, kind, float(scale))


def shifted(problem: AnyProblem, seed: int = 0) -> AnyProblem:
    """Move a problem's best point to a random place in the middle 80% of the same box.

    A formula that holds only inside its box is mirrored at the box's faces. If the problem has no
    `best_x`, the box's centre is moved instead and the copy has no `best_known`.
    """
    return _transform(_shifted, problem, seed)


def rotated(problem: AnyProblem, seed: int = 0) -> AnyProblem:
    """Turn a problem about its best point by a random orthogonal matrix, in the same box.

    Each coordinate is measured in widths of the box. A formula that holds only inside its box is
    mirrored at the box's faces. If the problem has no `best_x`, it turns about the box's centre
    and the copy has no `best_known`.
    """
    return _transform(_rotated, problem, seed)


def _transform(
    build: Callable[[Problem, int], Problem], problem: AnyProblem, seed: int
) -> AnyProblem:
    seed = whole_number("seed", seed)
    if seed < 0:
        raise ValueError(f"seed must not be negative, got {seed}")
    if isinstance(problem, NoisyProblem):
        return _noisy(build(problem.noise_free, seed), problem.kind, problem.scale)
    _require_problem(problem)
    return build(problem, seed)


def _require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a noise-free Problem, got {problem!r}. "
            "Use get(name), or Problem(name, function, lower, upper) for your own function."
        )


@lru_cache(_CACHED_COPIES)
def _noisy(problem: Problem, kind: NoiseKind, scale: float) -> NoisyProblem:
    return NoisyProblem(problem, kind, scale)


@lru_cache(_CACHED_COPIES)
def _shifted(problem: Problem, seed: int) -> Problem:
    fractions = np.random.default_rng([0, seed]).uniform(0.1, 0.9, problem.dim)
    source = _anchor(problem)
    destination = problem.lower + fractions * (problem.upper - problem.lower)

    def move(x: jax.Array) -> jax.Array:
        return (x - like(x, destination)) + like(x, source)

    copy = _moved_copy(problem, move, destination, "shifted", seed)
    return with_recipe(copy, shifted, problem, seed)


@lru_cache(_CACHED_COPIES)
def _rotated(problem: Problem, seed: int) -> Problem:
    pivot = _anchor(problem)
    free = np.flatnonzero(problem.upper > problem.lower)
    width = (problem.upper - problem.lower)[free]
    rotation = random_rotation(np.random.default_rng([1, seed]), free.size)
    matrix = np.eye(problem.dim)
    matrix[np.ix_(free, free)] = rotation * width / width[:, None]

    def move(x: jax.Array) -> jax.Array:
        return times(x - like(x, pivot), matrix) + like(x, pivot)

    return with_recipe(_moved_copy(problem, move, pivot, "rotated", seed), rotated, problem, seed)


def _anchor(problem: Problem) -> Table:
    return (problem.lower + problem.upper) / 2 if problem.best_x is None else problem.best_x


def _moved_copy(problem: Problem, move: Formula, anchor: Table, how: str, seed: int) -> Problem:
    """The problem seen through `move`, which takes `anchor` to the original's anchor."""

    def formula(x: jax.Array) -> jax.Array:
        moved = move(x)
        return problem.formula(moved if problem.valid_everywhere else _mirror(moved, problem))

    keeps_optimum = problem.best_x is not None
    return replace(
        problem,
        name=f"{problem.name}-{how}-{seed}",
        formula=formula,
        description=f"{problem.description}; {how} with seed {seed}",
        best_known=problem.best_known if keeps_optimum else None,
        best_x=anchor if keeps_optimum else None,
        # A mirrored formula holds everywhere too, so a second wrapper need not mirror again.
        valid_everywhere=True,
    )


def _mirror(x: jax.Array, problem: Problem) -> jax.Array:
    """Reflect `x` into the box. Unlike clipping, this adds no plateau and needs no penalty."""
    lower, upper = like(x, problem.lower), like(x, problem.upper)
    width = problem.upper - problem.lower
    period = like(x, np.where(width > 0, 2 * width, 1))
    offset = x - lower
    reflected = jnp.clip(
        lower + jnp.abs(offset - period * jnp.round(offset / period)), lower, upper
    )
    return jnp.where((lower <= x) & (x <= upper), x, reflected)


def _student_t3(key: jax.Array, dtype: np.dtype) -> jax.Array:
    """Student's t with 3 degrees of freedom, without the rejection loop of `jax.random.t`."""
    normals = jax.random.normal(key, (4,), dtype)
    return normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2))
