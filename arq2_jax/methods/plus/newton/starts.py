"""When Newton descents run, and where they start."""

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.newton.gauss_newton import explained
from arq2_jax.methods.plus.newton.state import (
    FINISHED,
    MEASURING,
    SCANNING,
    Descent,
    Newton,
    Setup,
    descent_from,
    iteration_cost,
    site_of,
)
from arq2_jax.methods.plus.search import Claim, Standing, Told, Turn
from arq2_jax.methods.plus.tuning import NewtonTuning
from arq2_jax.operators.control import chosen
from arq2_jax.operators.hopping import hop
from arq2_jax.operators.order import best_index
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true


def closing_room(tuning: NewtonTuning, turn: Turn) -> Array:
    """The evaluations that a last descent should have."""
    return jnp.minimum(tuning.closing * iteration_cost(turn), tuning.closing_share * turn.budget)


def claim(setup: Setup, turn: Turn, own: Newton, standing: Standing) -> Claim:
    """Urgent while descents reach minima within their budget, and after another search's turn."""
    tuning, career, cost = setup.tuning, own.career, iteration_cost(turn)
    lead = (tuning.fit_lead if setup.sizes.residuals is not None else tuning.sqp_lead) * cost
    leads = career.spent + tuning.waste_weight * career.wasted < lead
    follows = ~standing.went_last & ~standing.opening & (career.offered != career.settled).any()
    leads |= (turn.remaining <= closing_room(tuning, turn)) & (
        turn.best.points != career.settled
    ).any()
    share = tuning.share * (1 - 0.9 * career.wasted / jnp.maximum(career.spent, 1))
    iterations = tuning.fit_iterations if setup.fits else tuning.sqp_iterations + 2 * turn.dim
    # Local CMA-ES follows a refinement. Without a new best point, they would alternate for ever.
    refines = follows & standing.new_record
    return Claim(share * (cost > 0), iterations * cost, urgent=leads | follows, refines=refines)


def begin(setup: Setup, turn: Turn, own: Newton, standing: Standing, fresh: Population) -> Newton:
    """Start at an unrefined point, near the best, at the best with a part redrawn, or at random."""
    tuning, career, best = setup.tuning, own.career, turn.best.points
    stream, turns = turn.stream.fork("newton start"), standing.turns
    bend, kind, share, scale = stream.uniform(4, turn.dtype)
    closing = turn.remaining <= 2 * closing_room(tuning, turn)
    resumes = (turns % tuning.resume_period == 0) | closing
    resumes &= (best != career.settled).any()
    offered = ((turns == 1) & ~closing) | (~standing.went_last & (turns > 0))
    offered &= (career.offered != career.settled).any()
    follows = offered | resumes
    near, part = (
        (tuning.fit_scan, tuning.fit_part) if setup.fits else (tuning.sqp_hop, tuning.sqp_part)
    )
    redrawn = jnp.where(kind < near + part, tuning.part_most * share + 1e-3, 1)
    is_near = (kind < near) & ~follows
    nearby = best  # A fit does not hop: `scan` chooses its start.
    if not setup.fits:
        reach = tuning.sqp_hop_reach * 0.1**scale
        nearby = hop(stream, turn.box, best, reach, jnp.maximum(share, 2 / turn.dim))
    descent = descent_from(
        setup,
        turn,
        jnp.where(offered, career.offered, jnp.where(is_near, nearby, best)),
        curved=bend < tuning.fit_curved if setup.fits else False,
        redrawn=jnp.where(follows | is_near, 0, redrawn),
        scans=setup.fits * is_near * tuning.fit_scan_length * iteration_cost(turn),
        thorough=closing | (follows & (turns > 1)) if setup.fits else True,
    )
    return own._replace(descent=descent)


def random_rows(setup: Setup, turn: Turn, descent: Descent, rows: int) -> tuple[Array, Array]:
    box, transform, stream = turn.box, descent.chart, turn.stream.fork("newton starts")
    drawn = box.uniform(stream, rows)
    if not turn.is_open:
        evenly = box.clip(transform.moved(box.lower, (drawn - box.lower) * box.inverse_width))
        drawn = jnp.where(transform.knee > 0, evenly, drawn)
    # The starts of one batch redraw the same coordinates, and the probes of a scan each its own.
    luck = stream.fork("redrawn").uniform((rows, turn.dim), turn.dtype)
    scanning = descent.stage == SCANNING
    luck = jnp.where(box.inverse_width > 0, jnp.where(scanning, luck, luck[0]), 1)
    share = jnp.where(scanning, setup.tuning.fit_scan_more / iteration_cost(turn), descent.redrawn)
    redrawn = (share > 0) & ((luck < share) | (luck == luck.min(axis=1, keepdims=True)))
    each = setup.tuning.fit_starts if setup.fits else setup.tuning.sqp_starts
    count = 1 + ((descent.redrawn > 0) * each * iteration_cost(turn)).astype(jnp.int32)
    return jnp.where(redrawn, drawn, descent.point), jnp.minimum(
        jnp.where(scanning, descent.scans, count), rows
    )


def start(turn: Turn, own: Newton, told: Told, terms: Array) -> Newton:
    winner = best_index(told.score)
    stage = jnp.where(jnp.isfinite(terms[winner]).all(), MEASURING, FINISHED).astype(jnp.int32)
    descent = own.descent._replace(stage=stage, point=told.points[winner])
    career = own.career._replace(wasted=own.career.wasted + (stage == FINISHED) * descent.spent)
    in_vain = (stage == FINISHED) & (descent.point == turn.best.points).all()
    career = career._replace(settled=jnp.where(in_vain, descent.point, career.settled))
    return own._replace(career=career, descent=descent, terms=terms[winner])


def scan(turn: Turn, own: Newton, told: Told, terms: Array) -> Newton:
    """Keep the probe that best explains the residuals (see `explained`), and finally move there."""
    descent = own.descent
    merits = -explained(descent.memory, site_of(turn, own, told.evaluation), terms)
    merits = jnp.where(told.real & (merits < 0), merits, 0)
    at = jnp.argmin(merits)
    found, found_terms, merit = chosen(
        merits[at] < descent.found_merit,
        (told.points[at], terms[at], merits[at]),
        (descent.found, own.found_terms, descent.found_merit),
    )
    scans = descent.scans - count_true(told.real)
    moves = (scans <= 0) & (merit < 0)
    descent = descent._replace(
        stage=jnp.where(scans > 0, descent.stage, jnp.where(moves, MEASURING, FINISHED)),
        point=jnp.where(moves, found, descent.point),
        scans=scans,
        found=found,
        found_merit=merit,
    )
    terms = jnp.where(moves, found_terms, own.terms)
    return own._replace(descent=descent, terms=terms, found_terms=found_terms)
