"""CMA-ES's learning rates, for each number of samples λ.

They are Hansen's defaults, except that c_m falls to as little as 0.5 in a large generation. The
mean then averages over generations too, and follows a rugged objective's trend.

λ changes during a turn. The rates are looked up in a table, because each root and quotient would
otherwise be a kernel to compile and to launch.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from arq2_jax.methods.plus.tuning import FULL_LIMIT, GAUSSIAN_SAMPLES
from arq2_jax.operators.population import pick

_MOST_BATCHES = 16  # in a generation of the wide form
_HURRY = 1.5


class Rates(NamedTuple):
    middle: Array  # log((λ + 1)/2); a sample's raw weight is this minus the log of its rank
    good: Array  # scales the positive raw weights to a sum of 1
    bad: Array  # scales the negative ones
    mean: Array  # c_m
    step_path: Array  # c_σ
    step_gain: Array  # √(c_σ(2 − c_σ)μ_eff)
    step_pace: Array  # c_σ/d_σ
    shape_path: Array  # c_c
    shape_gain: Array  # √(c_c(2 − c_c)μ_eff)
    rank_one: Array  # c_1
    rank_many: Array  # c_μ
    kept: Array  # the share of the old factor


def learning_rates(
    samples: Array, ranks: Array, dim: int, dtype: DTypeLike, *, full: bool
) -> tuple[Rates, Array]:
    """The rates for λ = `samples`, and the weight of each row.

    A generation that is larger than a batch is spread over several, and each makes its share of
    the update. A smaller one uses its first λ rows, unless the batch is always `full`. There are
    then too few steps left to converge at the usual rates, and they are raised.
    """
    size = len(ranks)
    if full:
        row = samples // size
        spread = _table(np.full(_MOST_BATCHES, size), dim, np.arange(1, _MOST_BATCHES + 1))
        table = np.vstack([_table(np.full(1, size), dim, 1, hurried=True), spread])
    else:
        row, every = samples, np.maximum(np.arange(max(GAUSSIAN_SAMPLES, size) + 1), 2)
        table = _table(np.minimum(every, size), dim, np.maximum(every / size, 1))
    rates = Rates(*pick(jnp.asarray(table, dtype), jnp.clip(row, 0, len(table) - 1)))
    raw = rates.middle - pick(jnp.asarray(np.log(np.arange(1, size + 1)), dtype), ranks)
    raw = raw if full else jnp.where(ranks < samples, raw, 0)
    return rates, raw * jnp.where(raw > 0, rates.good, rates.bad)


def _table(samples: np.ndarray, dim: int, batches: Any, *, hurried: bool = False) -> np.ndarray:
    """A row of `Rates` for each number of samples in a batch, and of batches in a generation."""
    logs = np.log(np.arange(1, samples.max() + 1))
    middle, parents = np.log((samples + 1) / 2), samples // 2
    sums, squares = (np.cumsum(np.append(0, logs**power)) for power in (1, 2))
    good = parents * middle - sums[parents]
    bad = good - (samples * middle - sums[samples])
    own = good**2 / (parents * middle**2 - 2 * middle * sums[parents] + squares[parents])
    mass = batches * own  # μ_eff of a whole generation

    speedup = 1 if dim <= FULL_LIMIT else (dim + 2) / 3  # a diagonal has fewer entries to learn
    speedup *= _HURRY if hurried else 1
    rank_one = speedup * 2 / ((dim + 1.3) ** 2 + mass)
    rank_many = speedup * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass)
    rank_many = np.minimum(rank_many, 1 - rank_one)
    negative = np.minimum(1 + rank_one / rank_many, 0.3 / rank_many)
    step_path = (mass + 2) / (dim + mass + 5)
    step_pace = step_path / (1 + step_path + 2 * np.maximum(np.sqrt((mass - 1) / (dim + 1)) - 1, 0))
    shape_path = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    step_path, shape_path = (1 - (1 - rate) ** (1 / batches) for rate in (step_path, shape_path))
    rank_one, rank_many = rank_one / batches, rank_many / batches
    columns = {
        "middle": middle,
        "good": 1 / good,
        "bad": negative / bad,
        "mean": np.clip(0.5 * dim / mass, 1 if hurried else 0.5, 1) / batches,
        "step_path": step_path,
        "step_gain": np.sqrt(step_path * (2 - step_path) * own),
        "step_pace": step_pace / batches,
        "shape_path": shape_path,
        "shape_gain": np.sqrt(shape_path * (2 - shape_path) * own),
        "rank_one": rank_one,
        "rank_many": rank_many,
        "kept": 1 - 0.5 * (rank_one + rank_many * (1 - negative)),
    }
    return np.column_stack([columns[name] for name in Rates._fields])
