"""The memory of a Newton descent, and its stages."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.common import is_continuous
from arq2_jax.methods.plus.newton.gauss_newton import GaussNewton
from arq2_jax.methods.plus.newton.lagrangian import Lagrangian
from arq2_jax.methods.plus.newton.models import Model, Plan, Site
from arq2_jax.methods.plus.newton.transform import Transform
from arq2_jax.methods.plus.search import Turn
from arq2_jax.methods.plus.tuning import NEWTON_BATCH, NewtonTuning
from arq2_jax.operators.ranking import count_true
from arq2_jax.operators.terms import GRADIENT_COST, Evaluation, Terms

NAME = "newton"
STARTING, MEASURING, TRYING, SCANNING, FITTING, FINISHED = range(6)
ONE_SIDED, CENTRAL, COARSE = range(3)  # The differences, in the order in which they are tried.


class Setup(NamedTuple):
    tuning: NewtonTuning
    sizes: Terms
    exact: bool  # JAX gives the Jacobian

    @property
    def fits(self) -> bool:
        """Whether there are residuals alone."""
        return self.sizes.constraints is None and self.sizes.equalities is None

    @property
    def model(self) -> Model:
        return GaussNewton(self.tuning) if self.fits else Lagrangian(self.tuning, self.sizes)

    @property
    def width(self) -> int:
        return (self.sizes.residuals is None) + sum(size or 0 for size in self.sizes)


class Career(NamedTuple):
    """The memory that lasts from one descent to the next."""

    offered: Array  # a start: at first the user's, and then the best of another search's turn
    settled: Array  # the best point, as of the last descent that could not improve it
    spent: Array  # evaluations
    wasted: Array  # evaluations of descents that reached no minimum
    restores: Array  # some descent has made an infeasible point feasible


class Descent(NamedTuple):
    stage: Array
    chart: Transform  # the coordinates in which it steps
    point: Array
    redrawn: Array  # the share of the start's coordinates that are drawn anew
    scans: Array  # the probes left of a scan, which comes before the first step
    differences: Array  # ONE_SIDED, CENTRAL or COARSE
    stale: Array  # the Jacobian comes from Broyden's update, and was not measured here
    thorough: Array  # converge to the last digits; most minima are beaten before those matter
    cursor: Array  # how many probes are evaluated
    blind: Array  # the coordinates in which a probe failed
    memory: Any  # the model's
    radius: Array
    plan: Plan  # of the first trial at this radius
    trial: Array  # the step of the latest trial
    corrections: Array
    found: Array  # the best trial at this radius
    found_merit: Array
    arrival: Array  # the step that led to the point
    pace: Array  # the recent gain per step
    misses: Array  # radii in a row that gained nothing
    crawls: Array  # steps in a row that hardly lowered the violation
    spent: Array


class Newton(NamedTuple):
    career: Career
    descent: Descent
    # These may be large, so a handover leaves them alone.
    terms: Array
    found_terms: Array
    slopes: Array  # the transposed Jacobian, of shape (D, terms)


def batch_size(dim: int, rows: int) -> int:
    return min(max(dim, GRADIENT_COST), NEWTON_BATCH, rows)


def iteration_cost(turn: Turn) -> Array:
    """About the evaluations of one Jacobian and step. Zero if no coordinate is continuous."""
    moving = count_true(is_continuous(turn.box)).astype(jnp.float32)
    return jnp.where(moving > 0, moving + 2, 0)


def descent_from(
    setup: Setup, turn: Turn, point: Array, curved: Any, redrawn: Any, scans: Any, thorough: Any
) -> Descent:
    zero, real, still = jnp.int32(0), jnp.zeros((), turn.dtype), jnp.zeros_like(point)
    radius = setup.tuning.fit_radius if setup.fits else setup.tuning.sqp_radius
    return Descent(
        stage=jnp.int32(STARTING),
        chart=Transform.of(turn.box, curved),
        point=point,
        redrawn=real + redrawn,
        scans=jnp.asarray(scans, jnp.int32),
        differences=jnp.int32(ONE_SIDED),
        stale=jnp.bool_(False),
        thorough=jnp.asarray(thorough),
        cursor=zero,
        blind=still > 0,
        memory=setup.model.blank(turn.dim, turn.dtype),
        radius=real + radius,
        plan=Plan(still, real, real, jnp.bool_(False)),
        trial=still,
        corrections=zero,
        found=point,
        found_merit=real,
        arrival=still,
        pace=real,
        misses=zero,
        crawls=zero,
        spent=zero,
    )


def blank(setup: Setup, turn: Turn) -> Newton:
    first, zero = turn.population.points[0], jnp.zeros((), jnp.float32)
    career = Career(first, jnp.full_like(first, jnp.inf), zero, zero, jnp.bool_(False))
    terms = jnp.zeros(setup.width, turn.dtype)
    jacobian = jnp.zeros((turn.dim, setup.width), turn.dtype)
    return Newton(
        career, descent_from(setup, turn, first, False, 0, 0, False), terms, terms, jacobian
    )


def site_of(turn: Turn, own: Newton, evaluation: Evaluation) -> Site:
    transform, point, blind = own.descent.chart, own.descent.point, own.descent.blind
    low, high = (
        jnp.where(blind | (point == bound), 0, transform.between(point, bound))
        for bound in (turn.box.lower, turn.box.upper)
    )
    size = jnp.where(transform.span > 0, jnp.abs(point) / transform.unit(point), 0)
    return Site(own.terms, own.slopes, low, high, size, evaluation.tolerance)
