"""The Gaussian branch: an evolution strategy that learns the shape of the landscape.

It is CMA-ES with negative weights, in the form that updates a factor A of the covariance
directly (Beyer and Sendhoff's MA-ES), so nothing is ever decomposed. Above `FULL_LIMIT`
dimensions A is diagonal. The search is in box widths from the box's middle, and unbounded:
`fold` maps it into the box.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import is_flat, is_outclassed
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, better
from arq2_jax.operators.population import pick
from arq2_jax.operators.quasi_newton import product
from arq2_jax.operators.ranking import indices, rank

FULL_LIMIT = 100
BLOCK = 48  # samples made at a time, so that a small generation costs little
MARGIN = 0.03  # of the box's width, over which `fold` bends


class Gaussian(NamedTuple):
    mean: Array
    step: Array  # σ
    factor: Array  # A, with rows of mean square length 1; shape (D, D), or (D,) if diagonal
    step_path: Array  # p_σ
    shape_path: Array  # p_c, before A is applied
    first_step: Array  # σ at the start
    most_samples: Array  # the cap on λ
    samples: Array  # λ
    level: Score  # the best that a generation's first quartile has been
    idle: Array  # generations since then
    finished: Array


class Rates(NamedTuple):
    weights: Array  # by rank: the positive ones sum to 1
    mass: Array  # μ_eff
    mean: Array  # c_m
    step_path: Array  # c_σ
    damping: Array  # d_σ
    shape_path: Array  # c_c
    rank_one: Array  # c_1
    rank_many: Array  # c_μ


def fewest_samples(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def widest_step(dim: int) -> float:
    """The cap on σ. A large one sees the minimum's mirror images, and so favours the centre.

    With many coordinates, though, a small one leaves some of them in the basin of their start.
    """
    return 0.1 if dim <= 50 else 0.25


def fold(box: Box, places: Array) -> Array:
    """Mirror into the box, with rounded corners so that a minimum on a face is a smooth one."""
    edge = 0.5 + MARGIN
    turns = jnp.floor(places * (0.5 / edge) + 0.5)
    mirrored = (places - 2 * edge * turns) * (1 - 2 * (turns - 2 * jnp.floor(0.5 * turns)))
    bend = jnp.maximum(jnp.abs(mirrored) - (0.5 - MARGIN), 0) ** 2 * (0.25 / MARGIN)
    share = mirrored - jnp.where(mirrored > 0, bend, -bend)
    return box.clip(_middle(box) + share * box.width)


def unfold(box: Box, point: Array) -> Array:
    share = (point - _middle(box)) * box.inverse_width
    gap = jnp.maximum(0.5 - jnp.abs(share), 0)
    bent = jnp.sign(share) * (0.5 + MARGIN - jnp.sqrt(4 * MARGIN * gap))
    return jnp.where(gap < MARGIN, bent, share)


def _middle(box: Box) -> Array:
    return 0.5 * box.lower + 0.5 * box.upper


def _affordable(state: State, most: Array, allowance: Array) -> Array:
    """λ shrinks as the allowance runs out, so that there are generations left to converge in."""
    dim = state.dim
    generations = 60 + 6 * min(dim, FULL_LIMIT)
    fewest = fewest_samples(dim)
    floor = jnp.clip((state.budget - state.nfev) // (4 * generations), fewest, 3 * fewest)
    return jnp.minimum(jnp.maximum(allowance // generations, floor), most)


def begin(state: State, start: Array, step: Array, most: Array, allowance: Array) -> Gaussian:
    ones = jnp.ones_like(start)
    return Gaussian(
        mean=unfold(state.box, start),
        step=step,
        factor=jnp.diag(ones) if state.dim <= FULL_LIMIT else ones,
        step_path=0 * ones,
        shape_path=0 * ones,
        first_step=step,
        most_samples=most,
        samples=_affordable(state, most, allowance),
        level=state.best.score.worst_unless(False),
        idle=jnp.int32(0),
        finished=jnp.bool_(False),
    )


def _noise(state: State, block: Array) -> Array:
    """z. `select` draws it again, which is cheaper than handing it through every branch."""
    return state.stream.fork("gaussian").at(block).normal((BLOCK, state.dim), state.dtype)


def _blocks(gaussian: Gaussian) -> Array:
    return (gaussian.samples + BLOCK - 1) // BLOCK


def _rough_product(left: Array, right: Array) -> Array:
    """Single precision is ample for random steps and their statistics, and several times faster."""
    return product(left.astype(jnp.float32), right.astype(jnp.float32)).astype(left.dtype)


def _shaped(factor: Array, noise: Array) -> Array:
    return noise * factor if factor.ndim == 1 else _rough_product(noise, factor.T)


def propose(state: State, gaussian: Gaussian, size: int) -> tuple[Array, Array]:
    def add_block(block: Array, rows: Array) -> Array:
        places = gaussian.mean + gaussian.step * _shaped(gaussian.factor, _noise(state, block))
        return lax.dynamic_update_slice_in_dim(rows, fold(state.box, places), block * BLOCK, 0)

    blank = jnp.broadcast_to(state.box.lower, (size, state.dim))
    return lax.fori_loop(jnp.int32(0), _blocks(gaussian), add_block, blank), gaussian.samples


def learning_rates(samples: Array, size: int, dim: int) -> Rates:
    """The rates for λ = `samples`, a float, with weights for `size` ranks.

    They are Hansen's defaults, except that a large generation moves its mean as little as half the
    way. The mean then averages over generations too, and follows a rugged landscape's trend.
    """
    place = indices(size).astype(samples.dtype) + 1
    raw = jnp.where(place <= samples, jnp.log((samples + 1) / (2 * place)), 0)
    good, bad = jnp.maximum(raw, 0), jnp.maximum(-raw, 0)
    good_sum, bad_sum, squares = jnp.stack([good, bad, good * good]).sum(axis=1)
    mass = good_sum**2 / squares
    speedup = 1 if dim <= FULL_LIMIT else (dim + 2) / 3  # a diagonal has fewer entries to learn
    rank_one = speedup * 2 / ((dim + 1.3) ** 2 + mass)
    rank_many = speedup * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass)
    rank_many = jnp.minimum(rank_many, 1 - rank_one)
    negative = jnp.minimum(1 + rank_one / rank_many, 0.3 / rank_many)
    step_path = (mass + 2) / (dim + mass + 5)
    return Rates(
        weights=good / good_sum - negative * bad / bad_sum,
        mass=mass,
        mean=jnp.clip(0.5 * dim / mass, 0.5, 1),
        step_path=step_path,
        damping=1 + step_path + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (dim + 1)) - 1, 0),
        shape_path=(4 + mass / dim) / (dim + 4 + 2 * mass / dim),
        rank_one=rank_one,
        rank_many=rank_many,
    )


def _moments(
    gaussian: Gaussian, noise_of: Callable[[Array], Array], weights: Array
) -> tuple[Array, Array]:
    """Σ w·z over the better half, and Σ w·z·zᵀ (or its diagonal) over all samples."""
    dim = len(gaussian.mean)

    def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        noise, own = noise_of(block), lax.dynamic_slice_in_dim(weights, block * BLOCK, BLOCK)
        # A long bad sample must not shrink its direction to nothing.
        bounded = own * jnp.where(own < 0, dim / (noise * noise).sum(axis=1), 1)
        if gaussian.factor.ndim == 1:
            spread = product(bounded, noise * noise)
        else:
            spread = _rough_product(noise.T * bounded, noise)
        return sums[0] + product(jnp.maximum(own, 0), noise), sums[1] + spread

    zeros = jnp.zeros_like(gaussian.mean), jnp.zeros_like(gaussian.factor)
    return lax.fori_loop(jnp.int32(0), _blocks(gaussian), add_block, zeros)


def adapt(gaussian: Gaussian, noise_of: Callable[[Array], Array], ranks: Array) -> Gaussian:
    """One generation's update of the mean, the paths, A and σ, given each block's z."""
    dim = len(gaussian.mean)
    rates = learning_rates(gaussian.samples.astype(gaussian.mean.dtype), len(ranks), dim)
    shift, spread = _moments(gaussian, noise_of, pick(rates.weights, ranks))

    def extend(path: Array, rate: Array) -> Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * shift

    step_path = extend(gaussian.step_path, rates.step_path)
    excess = jnp.linalg.norm(step_path) / (math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2)))
    # While σ is far too small, the path says nothing about the shape.
    shape_path = jnp.where(
        excess < 1.4 + 2 / (dim + 1),
        extend(gaussian.shape_path, rates.shape_path),
        (1 - rates.shape_path) * gaussian.shape_path,
    )

    kept = 1 - 0.5 * (rates.rank_one + rates.rank_many * rates.weights.sum())
    if gaussian.factor.ndim == 1:
        factor = gaussian.factor * (
            kept + 0.5 * (rates.rank_one * shape_path**2 + rates.rank_many * spread)
        )
    else:
        change = rates.rank_one * jnp.outer(shape_path, shape_path) + rates.rank_many * spread
        factor = kept * gaussian.factor + 0.5 * _rough_product(gaussian.factor, change)
    length = jnp.sqrt((factor * factor).sum() / dim)
    growth = jnp.exp(jnp.minimum(rates.step_path / rates.damping * (excess - 1), 1))
    return gaussian._replace(
        mean=gaussian.mean + rates.mean * gaussian.step * _shaped(gaussian.factor, shift),
        step=jnp.minimum(gaussian.step * length * growth, widest_step(dim)),
        factor=factor / length,
        step_path=step_path,
        shape_path=shape_path,
    )


def select(state: State, gaussian: Gaussian, score: Score, allowance: Array) -> Gaussian:
    ranking = rank(score)
    top, quartile, low = (
        score.take(pick(ranking.order, gaussian.samples * quarter // 4)) for quarter in (0, 1, 3)
    )
    gaussian = adapt(gaussian, lambda block: _noise(state, block), ranking.rank)
    rose = better(quartile, gaussian.level)
    idle = jnp.where(rose, 0, gaussian.idle + 1)

    settled = gaussian.step < 0.1 * gaussian.first_step
    hopeless = settled & is_outclassed(top, low, state.best.score)
    collapsed = ~(gaussian.step > 0.1 * jnp.finfo(state.dtype).eps)
    return gaussian._replace(
        # On a rugged landscape σ can wander for ever above the scale at which a trend shows.
        step=jnp.where(idle > 8, 0.93 * gaussian.step, gaussian.step),
        samples=_affordable(state, gaussian.most_samples, allowance),
        level=quartile.where(rose, gaussian.level),
        idle=idle,
        finished=is_flat(top, low) | hopeless | collapsed | (idle > 60 + 2 * state.dim),
    )
