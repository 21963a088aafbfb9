"""The standard errors of a least-squares fit, from the last evaluations of its budget.

Each pass takes central differences at the best point, in one batch. Its second differences estimate
the Jacobian's error, and set the steps of the next. The most accurate pass gives the result:
the roots of the diagonal of s²·(JᵀJ)⁻¹, within the directions that the equalities leave free.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import Batch, State, charge
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import best_index
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_before, count_true, indices
from arq2_jax.operators.terms import Evaluation, Terms
from arq2_jax.run.job import Job
from arq2_jax.run.polish import offer

MOST_VARIABLES = 200
_BUDGETS = (4, 20, 100)  # the least budgets, in batches, for one, two and three passes
_LARGEST_ERROR = 0.02


class Uncertainty(NamedTuple):
    active: Array
    passes: Array  # that are left
    steps: Array  # of the next pass; zero before the first
    stderr: Array
    doubt: Array  # the relative error of the Jacobian behind `stderr`
    centre: Array  # where it was measured
    reach: Array  # how far from there `stderr` is valid


def is_measured(job: Job) -> bool:
    return job.sizes.residuals is not None and not job.noisy and len(job.lower) <= MOST_VARIABLES


def begin(job: Job, state: State) -> Uncertainty | None:
    if not is_measured(job):
        return None
    rows, zeros = _rows(job), jnp.zeros_like(state.best.points)
    passes = (rows > 1) * count_true(job.budget // rows >= jnp.asarray(_BUDGETS))
    unknown = zeros + jnp.nan
    return Uncertainty(
        jnp.bool_(False), passes, zeros, unknown, zeros.sum() + jnp.inf, zeros, zeros
    )


def _moves(job: Job) -> Array:
    return (job.lower < job.upper) & ~job.region.discrete()


def _rows(job: Job) -> Array:
    return 1 + 2 * count_true(_moves(job))


def search_budget(job: Job, own: Uncertainty) -> Array:
    return job.budget - own.passes * _rows(job)


def schedule(job: Job, state: State, own: Uncertainty, searched: Array) -> Uncertainty:
    """Decide whether the next batch is a pass. When time is up, at most one more is made."""
    passes = jnp.where(job.hurried, jnp.minimum(own.passes, 1), own.passes)
    due = searched & (passes > 0) & (job.budget - state.nfev >= _rows(job))
    return own._replace(active=due, passes=passes)


def _steps(state: State, own: Uncertainty) -> Array:
    box, size = state.box, jnp.abs(state.best.points)
    eps = float(jnp.finfo(state.dtype).eps)
    length = jnp.clip(size, eps**0.25 * box.width, box.width if box.centre is None else None)
    steps = jnp.where(own.steps > 0, own.steps, 0.3 * eps**0.2 * length)
    return jnp.minimum(jnp.maximum(steps, 8 * eps * size), (box.upper - box.lower) / 4)


def _probes(job: Job, state: State, own: Uncertainty) -> tuple[Array, Array]:
    """Each variable's two probes: one on each side, or both on the inner side near a bound."""
    box, point, step = state.box, state.best.points, _steps(state, own)
    step = jnp.where(_moves(job), jnp.where(point + step > box.upper, -step, step), 0)
    behind = jnp.where(box.clip(point - step) == point - step, -step, 2 * step)
    return box.clip(point + step), box.clip(point + behind)


def ask(job: Job, state: State, own: Uncertainty) -> Batch:
    (ahead, behind), first = _probes(job, state, own), 1 + 2 * count_before(_moves(job))
    row = indices(2 * state.dim + 1)[:, None]
    rows = jnp.where(row == first, ahead, jnp.where(row == first + 1, behind, state.best.points))
    return Batch(rows, _rows(job), None)


def tell(
    job: Job, state: State, own: Uncertainty, batch: Batch, evaluation: Evaluation
) -> tuple[State, Uncertainty]:
    measured = _measured(job, state, own, evaluation.terms)
    trusted = (batch.count == _rows(job)) & (
        measured.doubt < jnp.minimum(own.doubt, _LARGEST_ERROR)
    )
    own = chosen(trusted, measured, own)._replace(passes=own.passes - 1, steps=measured.steps)
    score = evaluation.score.worst_unless(batch.real)
    state = offer(state, Population(batch.rows, score).take(best_index(score)))
    return charge(state, batch.count), own


def _measured(job: Job, state: State, own: Uncertainty, terms: Terms) -> Uncertainty:
    moves, point, eps = _moves(job), job.snap(state.best.points), float(jnp.finfo(state.dtype).eps)
    first = 1 + 2 * count_before(moves)
    ahead, behind = ((job.snap(probe) - point)[:, None] for probe in _probes(job, state, own))

    def differences(values: Array) -> tuple[Array, Array]:
        """The first and second differences over the step `ahead`, with a row for each variable."""
        rise, other = values[first] - values[0], (values[first + 1] - values[0]) * (ahead / behind)
        bend = (rise - other) * (ahead / (ahead - behind))
        return jnp.where(moves[:, None], rise - bend, 0), jnp.where(moves[:, None], 2 * bend, 0)

    residuals, (rises, bends) = terms.residuals[0], differences(terms.residuals)
    sizes, bend = (jnp.linalg.norm(each, axis=1) for each in (rises, bends))
    lengths, felt = jnp.abs(ahead[:, 0]), sizes > 0
    parts = jnp.where(felt, sizes * jnp.abs(point) / lengths, 0)
    rounding = eps * (parts.max() + jnp.linalg.norm(residuals)) / sizes
    bend /= sizes
    doubts = jnp.where(felt, bend**2 / 6 + rounding, 0)
    # Balance truncation against rounding. A second difference may be noise: then step further.
    growth = jnp.clip(
        (3 * rounding / bend**2) ** (1 / 3), 1e-2, jnp.where(rounding > eps**0.5, 1e2, 3)
    )
    growth = jnp.where(jnp.isfinite(sizes), jnp.where(felt, growth, 1e2), 1e-2)

    sizes = jnp.where(felt, sizes, 1)
    normals = None if terms.equalities is None else differences(terms.equalities)[0]
    doubt = jnp.where(jnp.isfinite(rises).all(), doubts.max(), jnp.inf)
    spread, rank = _spread(
        (rises / sizes[:, None]).T, None if normals is None else (normals / sizes[:, None]).T, doubt
    )
    # A row that is 0 wherever it is probed has a weight of 0 or a mask, and is no observation.
    freedom = count_true((residuals != 0) | (rises != 0).any(axis=0)) - rank
    variance = product(residuals, residuals) / freedom
    stderr = jnp.where(spread < jnp.inf, jnp.sqrt(variance) * spread * lengths / sizes, jnp.inf)
    steps = _steps(state, own)
    return own._replace(
        steps=steps * growth,
        stderr=jnp.where((freedom > 0) & ~jnp.isnan(spread), stderr, jnp.nan),
        doubt=doubt,
        centre=state.best.points,
        reach=20 * steps,
    )


def _spread(jacobian: Array, normals: Array | None, doubt: Array) -> tuple[Array, Array]:
    """The roots of the diagonal of (JᵀJ)⁻¹, infinite where the data fix nothing; and J's rank."""
    dim, eps = jacobian.shape[1], jnp.finfo(jacobian.dtype).eps
    threshold = 2 * doubt + dim * eps

    def decomposed(matrix: Array) -> tuple[Array, Array, Array]:
        matrix = jnp.pad(jnp.nan_to_num(matrix), ((0, max(dim - len(matrix), 0)), (0, 0)))
        _, singular, axes = jnp.linalg.svd(jnp.linalg.qr(matrix, mode="r"))
        return singular, axes, singular > threshold

    free, bound = jnp.eye(dim, dtype=jacobian.dtype), jnp.int32(0)
    if normals is not None:
        _, axes, held = decomposed(normals / jnp.linalg.norm(normals, axis=1, keepdims=True))
        across = axes * held[:, None]
        free, bound = free - product(across.T, across), count_true(held)
        jacobian = jnp.vstack([product(jacobian, free), across])
    singular, axes, known = decomposed(jacobian)
    axes = product(axes, free)
    spread = jnp.linalg.norm(jnp.where(known[:, None], axes / singular[:, None], 0), axis=0)
    loose = jnp.linalg.norm(axes * ~known[:, None], axis=0) > jnp.sqrt(threshold)
    spread = jnp.where(loose, jnp.inf, spread)
    sound = True if normals is None else jnp.isfinite(normals).all()
    return jnp.where(sound, spread, jnp.nan), count_true(known) - bound


def standard_errors(job: Job, state: State, own: Uncertainty | None) -> Array | None:
    """Zero for a fixed variable, and NaN for a discrete one and where nothing was measured."""
    if job.sizes.residuals is None:
        return None
    best = state.best
    if own is None:
        return jnp.full_like(best.points, jnp.nan)
    holds = (jnp.abs(best.points - own.centre) <= own.reach).all()
    holds &= best.score.feasible_value < jnp.inf
    return jnp.where(job.lower < job.upper, jnp.where(holds & _moves(job), own.stderr, jnp.nan), 0)
