"""What follows from a trial: a correction, a move, a smaller radius, or the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.newton.models import Site
from arq2_jax.methods.plus.newton.state import (
    CENTRAL,
    COARSE,
    FINISHED,
    FITTING,
    MEASURING,
    ONE_SIDED,
    TRYING,
    Career,
    Descent,
    Newton,
    Setup,
    iteration_cost,
    site_of,
)
from arq2_jax.methods.plus.search import Told, Turn
from arq2_jax.operators.control import chosen
from arq2_jax.operators.products import product


class _Outcome(NamedTuple):
    """The result of a trial and its corrections so far."""

    before: Array  # the merit at the point
    gain: Array
    kept: Array  # the actual decrease over the predicted one
    corrects: Array
    moves: Array


def judge(setup: Setup, turn: Turn, own: Newton, told: Told, terms: Array) -> Newton:
    model, descent, tried = setup.model, own.descent, terms[0]
    site = site_of(turn, own, told.evaluation)
    here, there = (model.merit(descent.memory, site, each) for each in (own.terms, tried))
    there = jnp.where(jnp.isfinite(tried).all() & jnp.isfinite(there), there, jnp.inf)
    leads = (descent.corrections == 0) | (there < descent.found_merit)
    found, found_terms, merit = chosen(
        leads, (told.points[0], tried, there), (descent.found, own.found_terms, descent.found_merit)
    )
    gain = here - merit
    kept = gain / descent.plan.promise
    corrects = leads & (there < jnp.inf) & (descent.corrections < setup.tuning.corrections)
    corrects &= ~descent.stale & model.needs_correction(site, descent.plan, tried, kept)
    outcome = _Outcome(here, gain, kept, corrects, moves=~corrects & (gain > 0))

    descent = _advanced(setup, descent._replace(found=found, found_merit=merit), site, outcome)
    restored = ~model.is_feasible(site, own.terms) & model.is_feasible(site, tried)
    career = own.career._replace(restores=own.career.restores | restored)
    career, descent = _ended(setup, turn, career, descent, site, outcome)
    own = own._replace(career=career, descent=descent, found_terms=found_terms)
    own = _broyden_update(setup, turn, own, outcome) if setup.fits else own
    return own._replace(terms=jnp.where(outcome.moves, found_terms, own.terms))


def _advanced(setup: Setup, descent: Descent, site: Site, outcome: _Outcome) -> Descent:
    tuning, plan, (before, gain, kept, corrects, moves) = setup.tuning, descent.plan, outcome
    factor = jnp.where(kept > tuning.good, tuning.growth, jnp.where(kept > tuning.poor, 1, 0.5))
    radius = jnp.where(moves, factor, tuning.shrink) * plan.length
    blameless = descent.stale | (moves & (factor >= 1))
    radius = jnp.where(blameless, jnp.maximum(radius, descent.radius), radius)
    pace = jnp.where(descent.stale, 1, 0.5) * descent.pace + gain
    crawls = plan.restoring & (gain < tuning.crawl * before)
    return descent._replace(
        stage=jnp.where(moves | descent.stale, MEASURING, jnp.int32(TRYING)),
        point=jnp.where(moves, descent.found, descent.point),
        memory=chosen(moves, setup.model.accept(descent.memory, site), descent.memory),
        radius=jnp.where(corrects, descent.radius, radius),
        corrections=corrects * (descent.corrections + 1),
        arrival=jnp.where(moves, descent.chart.between(descent.point, descent.found), 0),
        pace=jnp.where(moves, ~plan.restoring * pace, descent.pace),
        misses=jnp.where(moves, 0, descent.misses + ~corrects),
        crawls=jnp.where(moves, crawls * (descent.crawls + 1), descent.crawls),
    )


def _ended(
    setup: Setup, turn: Turn, career: Career, descent: Descent, site: Site, outcome: _Outcome
) -> tuple[Career, Descent]:
    """End the descent if its model predicts no more decrease, or its predictions keep failing."""
    tuning, plan, eps = setup.tuning, descent.plan, jnp.finfo(turn.dtype).eps
    size, best = jnp.abs(outcome.before), turn.best.score.feasible_value
    travels = (
        turn.is_open & (descent.radius > 1.5 * plan.length) & (plan.length > tuning.fit_radius / 2)
    )
    resolution = jnp.where(descent.thorough | travels, 4 * eps, tuning.fit_rough) * size
    exhausted = ~(plan.promise > resolution) | (plan.length < 4 * eps * site.size.max())
    creeps = outcome.moves & (plan.length < eps**0.5) & (outcome.kept < 0.25)
    stuck = descent.crawls >= tuning.crawls
    behind = jnp.where(plan.restoring, 0, jnp.minimum(outcome.before, descent.found_merit) - best)
    hopeless = tuning.patience * jnp.maximum(descent.pace, plan.promise) < behind
    if turn.is_open:  # Its first steps say little of how far it may go.
        hopeless &= ~travels & (descent.spent > tuning.open_grace * iteration_cost(turn))
    ends = exhausted | creeps | (descent.misses >= tuning.misses) | stuck | hopeless
    ends &= ~outcome.corrects & ~descent.stale

    # Retry: central differences may find the last digits, and coarse ones average out noise.
    leads, barren = descent.thorough & (behind <= eps**0.5 * size), descent.pace == 0
    is_new = setup.fits | ~(turn.record.feasible_value <= outcome.before + eps**0.7 * size)
    untried = descent.differences < jnp.where(exhausted, CENTRAL, COARSE)
    again = ends & untried & ~stuck & (barren | (leads & is_new & ~hopeless))
    finished = ends & ~again
    useless = barren | ((descent.differences == COARSE) & ~exhausted)
    career = career._replace(
        settled=jnp.where(finished & (leads | (best == jnp.inf)), turn.best.points, career.settled),
        wasted=career.wasted + (finished & useless) * descent.spent,
    )
    return career, descent._replace(
        stage=jnp.where(finished, FINISHED, jnp.where(again, MEASURING, descent.stage)),
        differences=descent.differences + again,
        radius=jnp.where(again, jnp.maximum(descent.radius, tuning.second_radius), descent.radius),
        misses=~again * descent.misses,
    )


def _broyden_update(setup: Setup, turn: Turn, own: Newton, outcome: _Outcome) -> Newton:
    """Use Broyden's update for the next Jacobian, while that gains more per evaluation."""
    tuning, descent, step = setup.tuning, own.descent, own.descent.arrival
    updates = outcome.moves & (descent.stage == MEASURING) & (descent.differences == ONE_SIDED)
    updates &= outcome.kept > tuning.fit_coast_above
    updates &= outcome.gain * iteration_cost(turn) > tuning.fit_coast_gain * descent.pace
    error = own.found_terms - own.terms - product(step, own.slopes)
    change = jnp.where(updates, jnp.outer(step / product(step, step), error), 0)
    descent = descent._replace(stage=jnp.where(updates, FITTING, descent.stage), stale=updates)
    return own._replace(descent=descent, slopes=own.slopes + change)
