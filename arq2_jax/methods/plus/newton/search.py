"""Newton descents: trust-region steps on the Jacobian of the residuals and constraints.

A turn is one descent. It measures the Jacobian, and tries its model's step. A poor trial gets a
second-order correction, which costs one evaluation where a new Jacobian costs D.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.plus.newton.jacobian import measure, probe_places, probes_of, wants_jacobian
from arq2_jax.methods.plus.newton.starts import begin, claim, random_rows, scan, start
from arq2_jax.methods.plus.newton.state import (
    FINISHED,
    FITTING,
    MEASURING,
    NAME,
    SCANNING,
    STARTING,
    TRYING,
    Descent,
    Newton,
    Setup,
    batch_size,
    blank,
    site_of,
)
from arq2_jax.methods.plus.newton.trials import judge
from arq2_jax.methods.plus.search import Account, Kind, Search, Told, Turn
from arq2_jax.operators.control import chosen
from arq2_jax.operators.products import product
from arq2_jax.operators.ranking import count_true, indices
from arq2_jax.operators.terms import GRADIENT_COST


def _propose(setup: Setup, turn: Turn, own: Newton) -> tuple[Array, Array]:
    descent, size = own.descent, batch_size(turn.dim, turn.rows)
    (ahead, behind), (first, second, left) = probes_of(setup, turn, descent), probe_places(descent)
    row, exact = indices(size)[:, None], wants_jacobian(setup, descent)
    probes = jnp.where(row == first, ahead, jnp.where(row == second, behind, descent.point))
    probes = jnp.where(exact, descent.point, probes)
    count = jnp.where(exact, GRADIENT_COST, jnp.minimum(left, size))
    trial = turn.box.clip(descent.chart.moved(descent.point, descent.trial))
    starts = random_rows(setup, turn, descent, size)
    later = chosen(descent.stage == MEASURING, (probes, count), (trial, jnp.int32(1)))
    return chosen((descent.stage == STARTING) | (descent.stage == SCANNING), starts, later)


def _flat_terms(told: Told) -> Array:
    residuals, constraints, equalities, _ = told.evaluation.terms
    head = told.score.value[:, None] if residuals is None else residuals
    if constraints is not None:  # Minus infinity is as good as any other constant.
        constraints = jnp.maximum(constraints, -(jnp.finfo(head.dtype).max ** 0.5))
    parts = (part for part in (head, constraints, equalities) if part is not None)
    return jnp.hstack([part[: len(told.points)] for part in parts])


def _learn(setup: Setup, turn: Turn, own: Newton, told: Told) -> Newton:
    terms, count = _flat_terms(told), count_true(told.real)
    own = own._replace(
        career=own.career._replace(spent=own.career.spent + count),
        descent=own.descent._replace(spent=own.descent.spent + count),
    )
    stages: list[Any] = [
        partial(start, turn),
        partial(measure, setup, turn),
        partial(judge, setup, turn),
    ]
    stages += [partial(scan, turn)] * setup.fits
    own = lax.switch(own.descent.stage, stages, own, told, terms)
    site = site_of(turn, own, told.evaluation)

    def refitted(descent: Descent) -> Descent:
        return descent._replace(
            stage=jnp.where(descent.scans > 0, SCANNING, jnp.int32(TRYING)),
            memory=setup.model.refit(descent.memory, site, descent.arrival),
            corrections=jnp.int32(0),
        )

    descent = lax.cond(own.descent.stage == FITTING, refitted, lambda same: same, own.descent)

    def planned() -> Descent:
        correcting = descent.corrections > 0
        error = jnp.where(correcting, terms[0] - own.terms - product(descent.trial, own.slopes), 0)
        memory, plan = setup.model.plan(descent.memory, site, descent.radius, error, correcting)
        trial = jnp.where(jnp.isfinite(plan.step).all(), plan.step, 0)
        plan = chosen(correcting, descent.plan, plan)
        return descent._replace(memory=memory, plan=plan, trial=trial)

    return own._replace(descent=lax.cond(descent.stage == TRYING, planned, lambda: descent))


def search(setup: Setup) -> Search:
    return Search(
        name=NAME,
        account=Account.DESCENT,
        blank=partial(blank, setup),
        claim=partial(claim, setup),
        begin=partial(begin, setup),
        kinds=(Kind(partial(_propose, setup), partial(_learn, setup)),),
        is_over=lambda turn, own: (own.descent.stage == FINISHED) | (turn.left <= 0),
    )
