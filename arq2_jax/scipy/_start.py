"""SciPy's ways of seeding a run and of choosing its first population."""

import math
from typing import Any

import numpy as np

from arq2_jax.run.checks import count
from arq2_jax.space.bounds import Space

_SAMPLERS = {"latinhypercube": "LatinHypercube", "sobol": "Sobol", "halton": "Halton"}


def generator(rng: Any, seed: Any) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("pass rng or seed, not both")
    source = seed if rng is None else rng
    if source is None or source is np.random:
        source = np.random.mtrand._rand  # As in SciPy, `np.random.seed` makes a call repeatable.
    if isinstance(source, np.random.RandomState):
        source = source.randint(2**32, size=4, dtype=np.uint32)
    return np.random.default_rng(source)


def first_population(
    space: Space, init: Any, popsize: Any, x0: Any, rng: np.random.Generator
) -> np.ndarray:
    lower, upper, dim = space.lower, space.upper, len(space.lower)
    integer = np.zeros(dim, bool) if space.integer is None else space.integer
    if isinstance(init, str):
        size = max(5, count("popsize", popsize, 1) * max(1, int(np.sum(lower < upper))))
        shares = _shares(init, size, dim, rng)
        points = (1 - shares) * (lower - 0.5 * integer) + shares * (upper + 0.5 * integer)
    else:
        points = np.array(init, float)
        if points.ndim != 2 or len(points) < 5 or points.shape[1] != dim:
            raise ValueError(f"init must have shape (S, {dim}) with S > 4, got {points.shape}")
        if np.isnan(points).any():
            raise ValueError("init holds NaN")
    if x0 is not None:
        points[0] = np.ravel(x0)
    return np.clip(np.where(integer, np.round(points), points), lower, upper)


def _shares(init: str, size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    if init == "random":
        return rng.random((size, dim))
    if init not in _SAMPLERS:
        names = ", ".join(map(repr, [*_SAMPLERS, "random"]))
        raise ValueError(f"init must be one of {names}, or an array of points; got {init!r}")
    from scipy.stats import qmc

    size = 2 ** math.ceil(math.log2(size)) if init == "sobol" else size
    return getattr(qmc, _SAMPLERS[init])(dim, rng=rng).random(size)
