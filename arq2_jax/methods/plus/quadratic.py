"""The search `quadratic`: a trust region, for budgets too small for finite differences.

The model is fitted by Bayesian regression on the nearest points. The variances of its terms, of its
error (which grows with the cube of the distance) and of noise are estimated along the way, so it
interpolates a smooth function and smooths a rough one. The region adapts its shape to the Hessian,
and so remembers the curvature of dropped points. Coordinates z are in units of the region.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods.plus.common import clearly_better, merit, resized, smallest_step, widest_step
from arq2_jax.methods.plus.search import Account, Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import MODEL_BATCH
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score, best_index, better, gain
from arq2_jax.operators.population import Population, pick
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, indices, rank
from arq2_jax.operators.regression import inverse_of_covariance

# The prior's terms: gradient; isotropic, diagonal and full Hessian; model error; and noise.
DEGREES = np.array([1, 2, 2, 2, 3, 0])
SHIFTS = np.append(0, np.geomspace(1e-3, 1, 15))  # tried in (H + shift)·z = −g, in units of |g|
FURTHEST = 300  # radii, beyond which a point is ignored


class Quadratic(NamedTuple):
    centre: Population
    seen: Population
    count: Array  # type: ignore[assignment]  # the rows of `seen` that are in use
    radius: Array  # in box widths
    shape: Array  # from z to a step in radii
    variances: Array  # of the prior's terms, relative to each other
    trials: Array  # the next batch
    lengths: Array  # |z| of its rows
    promises: Array  # the decreases that the model predicts for them
    idle: Array  # evaluations since the last clear gain
    finished: Array


class Fit(NamedTuple):
    gradient: Array
    hessian: Array
    gradient_errors: Array  # for each trial, a draw from the posterior
    variances: Array


def _capacity(dim: int) -> int:
    return min((dim + 1) * (dim + 2) // 2 + 2 * dim + 4, max(96, 2 * dim + 8))


def _batch(turn: Turn) -> Array:
    wanted = 1 + turn.budget / turn.tuning.quadratic_iterations
    return jnp.minimum(wanted, min(MODEL_BATCH, turn.rows)).astype(jnp.int32)


def _claim(turn: Turn, model: Quadratic, standing: Standing) -> Claim:
    """It runs alone on the smallest budgets. On larger ones it leads up to a descent."""
    tuning, dim = turn.tuning, float(turn.dim)
    alone = turn.budget <= tuning.quadratic_alone_below * dim
    allowance = jnp.where(standing.opening & ~alone, tuning.quadratic_lead * dim, turn.budget)
    resumes = turn.rough & ~model.finished & (standing.turns == 1) & ~standing.went_last
    return Claim(tuning.quadratic_share, allowance, urgent=alone | resumes)


def _around(
    turn: Turn, centre: Population, known: Population, count: Array, widest: Array | float
) -> Quadratic:
    tuning, dim, rows = turn.tuning, turn.dim, min(MODEL_BATCH, turn.rows)
    radius = jnp.minimum(tuning.quadratic_radius * dim**0.5, widest).astype(turn.dtype)
    steps = turn.stream.fork("first trials").normal((rows, dim), turn.dtype) * (radius / dim**0.5)
    logs = [
        0,
        tuning.prior_round,
        tuning.prior_axes,
        tuning.prior_any,
        tuning.prior_error,
        tuning.prior_noise,
    ]
    return Quadratic(
        centre=centre,
        seen=resized(known, _capacity(dim)),
        count=jnp.minimum(count, _capacity(dim)),
        radius=radius,
        shape=jnp.eye(dim, dtype=turn.dtype),
        variances=10 ** jnp.asarray(logs, turn.dtype),
        trials=turn.box.reflect(centre.points + steps * turn.box.width),
        lengths=jnp.ones(rows, turn.dtype),
        promises=jnp.zeros(rows, turn.dtype),
        idle=jnp.int32(0),
        finished=jnp.bool_(False),
    )


def _begin(turn: Turn, model: Quadratic, standing: Standing, fresh: Population) -> Quadratic:
    """The first turn starts at the best point. A later one resumes, or starts at the fresh point.

    An initial population from an earlier run lies close around its best point. The region then
    starts as small. If that run had converged, it starts at the worst member, which is a new one.
    """
    tuning, population = turn.tuning, turn.population
    others = count_true(population.score.value < jnp.inf) * standing.opening
    order = rank(population.score).order
    middle, worst = (population.take(pick(order, at)) for at in (others // 2, (others - 1).clip(0)))
    spread = jnp.linalg.norm((middle.points - turn.best.points) * turn.box.inverse_width)
    spread = jnp.where(others > turn.dim + 2, spread, jnp.inf)
    exhausted = spread < tuning.quadratic_exhausted
    known = jax.tree.map(lambda row, rows: jnp.append(row[None], rows, 0), fresh, population)
    centre = fresh.replaced(standing.turns == 0, turn.best.replaced(exhausted, worst))
    widest = jnp.where(exhausted, jnp.inf, tuning.quadratic_reach * spread)
    begun = _around(turn, centre, known, 1 + others * ~exhausted, widest)
    return chosen((standing.turns > 0) & ~model.finished, model, begun)


def _heights(score: Score, centre: Score, usable: Array) -> Array:
    """The values minus the centre's. None is negative, and a failed point gets the mean."""
    heights = jnp.abs(merit(score, centre) - merit(centre, centre))
    known = usable & jnp.isfinite(heights)
    mean = jnp.where(known, heights / count_true(known), 0).sum()
    return jnp.where(known, heights, usable * mean)


def fit(
    places: Array, heights: Array, usable: Array, variances: Array, draws: Array, pace: float
) -> Fit:
    """The posterior mean, and one fixed-point step of the variances towards maximum likelihood."""
    eye = jnp.eye(len(places), dtype=places.dtype)
    squares, inner = places**2, product(places, places.T)
    norms = squares.sum(axis=1)
    parts = variances[:, None, None] * jnp.stack(
        [inner, jnp.outer(norms, norms), product(squares, squares.T), inner**2, eye * norms**3, eye]
    )
    # The centre was selected for its low value, so the model's constant is uncertain too.
    precision = inverse_of_covariance(parts.sum(axis=0) + 10 * variances[-1], usable)
    weights = product(precision, heights)
    level = product(heights, weights) / count_true(usable)

    half = variances[3] * product(places.T * weights, places)
    half += jnp.diag(product(weights, variances[2] * squares + variances[1] * norms[:, None]))
    explained = product(product(product(draws, places.T), precision), places)
    errors = jnp.sqrt(level * variances[0]) * (draws - variances[0] * explained)

    flat = parts.reshape(len(parts), -1)
    found = product(flat, jnp.outer(weights, weights).ravel()) / level
    ratios = found / product(flat, precision.ravel())
    likelier = variances * jnp.clip(jnp.nan_to_num(ratios, nan=1), 0.1, 10) ** pace
    return Fit(variances[0] * product(weights, places), 2 * half, errors, likelier)


def steps_within_ball(gradients: Array, hessian: Array) -> Array:
    """For each gradient, steps of length up to 1, among which is nearly the model's best.

    Where the model has no minimum, the first one is not finite.
    """
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    along = product(gradients, axes)[:, None]
    shifts = jnp.linalg.norm(along, axis=-1, keepdims=True) * SHIFTS.astype(along.dtype)[:, None]
    steps = -along / (curvatures - jnp.minimum(curvatures[0], 0) + shifts)
    return product(steps / jnp.maximum(jnp.linalg.norm(steps, axis=-1, keepdims=True), 1), axes.T)


def _next_radius(turn: Turn, model: Quadratic, told: Told) -> Array:
    """The factor by which the trust region's radius changes."""
    tuning, winner = turn.tuning, best_index(told.score)
    found, length = told.score.take(winner), pick(model.lengths, winner)
    kept = gain(found, model.centre.score) > tuning.quadratic_kept_promise * pick(
        model.promises, winner
    )
    shrink = jnp.exp(
        -tuning.quadratic_shrink * count_true(told.real) / turn.dim**tuning.quadratic_shrink_power
    )
    factor = jnp.where(
        better(found, model.centre.score), jnp.where(kept, tuning.quadratic_growth, 1), shrink
    )
    return (factor * jnp.maximum(length, 0.01) ** tuning.quadratic_follow).astype(turn.dtype)


def _learn(turn: Turn, model: Quadratic, told: Told) -> Quadratic:
    tuning, box, dim = turn.tuning, turn.box, turn.dim
    leader, arrived = told.rows.take(best_index(told.score)), count_true(told.real)
    centre = model.centre.replaced(better(leader.score, model.centre.score), leader)
    idle = jnp.where(clearly_better(leader.score, model.centre.score), 0, model.idle + arrived)
    widest = widest_step(turn, tuning.quadratic_widest * dim**0.5)
    radius = jnp.minimum(model.radius * _next_radius(turn, model, told), widest)
    inverse = jnp.linalg.inv(model.shape)

    def place(points: Array) -> Array:
        return product((points - centre.points) * box.inverse_width / radius, inverse.T)

    # New points take the free rows, and then those of the furthest.
    slots = indices(len(model.seen.points))
    distances = jnp.where(slots < model.count, (place(model.seen.points) ** 2).sum(axis=1), jnp.inf)
    turn_to_go = rank(Score.of(-distances)).rank
    seen = model.seen.taken_over(
        turn_to_go < arrived, jnp.minimum(turn_to_go, arrived - 1), told.rows
    )
    count = jnp.minimum(model.count + arrived, len(slots))

    places = place(seen.points)
    usable = (slots < count) & ((places**2).sum(axis=1) < FURTHEST**2)
    heights = _heights(seen.score, centre.score, usable)
    unit = jnp.maximum(heights.max(), jnp.finfo(turn.dtype).tiny)
    variances = model.variances * (radius / model.radius) ** (2 * DEGREES).astype(turn.dtype)
    variances = jnp.maximum(
        variances / variances.max(), jnp.finfo(turn.dtype).eps ** tuning.prior_floor
    )
    draws = turn.stream.fork("doubts").normal(model.trials.shape, turn.dtype)
    gradient, hessian, errors, variances = fit(
        jnp.where(usable[:, None], places, 0),
        heights / unit,
        usable,
        variances,
        draws,
        tuning.prior_pace,
    )

    # A large penalty in the Hessian keeps coordinates on their active bounds.
    outward = product(gradient, inverse)
    held = jnp.where(outward > 0, centre.points <= box.lower, centre.points >= box.upper)
    normals = held[:, None] * model.shape / jnp.linalg.norm(model.shape, axis=1, keepdims=True)
    steepness, bend = jnp.linalg.norm(gradient), jnp.linalg.norm(hessian)
    # Trials add a draw of the gradient's error, to explore it, until near the end of the turn.
    time_left = jnp.clip(turn.left / (tuning.quadratic_closing * dim), 0, 1).astype(turn.dtype)
    gradients = gradient + tuning.quadratic_doubt * time_left**2 * errors
    walled = hessian + 100 * (steepness + bend) * product(normals.T, normals)
    steps = product(steps_within_ball(gradients, walled), model.shape.T)
    points = box.clip(centre.points + radius * steps * box.width)
    z = place(points)
    falls = -((gradients[:, None] + 0.5 * product(z, hessian)) * z).sum(axis=-1)
    falls = jnp.where(jnp.isfinite(steps).all(axis=-1), falls, -jnp.inf)
    choice = indices(len(falls)), jnp.argmax(falls, axis=1)
    lengths = jnp.linalg.norm(z[choice], axis=1)
    # Where the model predicts no decrease, as on a plateau, the trial is random.
    lost = ~((falls[choice] > 0) & (lengths > 0))
    around = box.reflect(
        centre.points + radius * product(draws, model.shape.T) / dim**0.5 * box.width
    )

    eye = jnp.eye(dim, dtype=turn.dtype)
    skew = (hessian - jnp.trace(hessian) / dim * eye) / (
        bend + tuning.quadratic_reshape_slope * steepness
    )
    shape = product(model.shape, eye - tuning.quadratic_reshape * jnp.nan_to_num(skew))
    return Quadratic(
        centre=centre,
        seen=seen,
        count=count,
        radius=radius,
        shape=shape,
        variances=variances,
        trials=jnp.where(lost[:, None], around, points[choice]),
        lengths=jnp.where(lost, 1, lengths),
        promises=jnp.where(lost, 0, unit * falls[choice]),
        idle=idle,
        finished=(idle > tuning.quadratic_patience * (dim + 2))
        | ~(radius > smallest_step(box, centre.points)),
    )


SEARCH = Search(
    name="quadratic",
    account=Account.LOCAL,
    blank=lambda turn: _around(turn, turn.best, turn.population, jnp.int32(0), jnp.inf),
    suits=lambda tuning, budget, dim: budget <= tuning.quadratic_below_budget * dim,
    claim=_claim,
    begin=_begin,
    kinds=(Kind(lambda turn, model: (model.trials, _batch(turn)), _learn),),
    is_over=lambda turn, model: model.finished | (turn.left <= 0),
    members=lambda model, told: (model.seen, model.count),
)
