"""Whose turn it is: each branch's share of the budget grows with the records that it sets."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import clearly_better
from arq2_jax.operators.order import Score
from arq2_jax.operators.ranking import indices


class Branch(enum.IntEnum):
    """In the order of their first turns."""

    DESCENT = 0
    COORDINATES = 1
    WIDE = 2  # the Gaussian branch, from anywhere with many samples
    LOCAL = 3  # the Gaussian branch, from the best point with few
    EVOLUTION = 4


class Policy(NamedTuple):
    shares: tuple[float, ...] = (0.12, 0.05, 0.42, 0.16, 0.25)  # per branch, before any credit
    reward: float = 4.0  # full credit multiplies a share by one more than this
    penalty: float = 1.5  # the surcharge on evaluations since a branch's last record
    wide_turn: float = 0.5  # the share of the budget that one wide turn plans for


class Schedule(NamedTuple):
    branch: Array
    polishing: Array  # whether this turn is a descent from a record that another branch set
    began: Array  # the evaluations before this turn
    allowance: Array  # the evaluations planned for it
    record: Score  # the best score before it
    spent: Array  # per branch, before this turn
    fruitless: Array  # per branch, the part of that since its last record
    turns: Array  # per branch, this one included
    credit: Array  # per branch


def allowances(state: State, policy: Policy, credit: Array) -> Array:
    """The evaluations that each branch plans a turn for."""
    budget, dim = state.budget.astype(jnp.float32), state.dim
    planned = [
        jnp.clip(0.3 * budget, 200 * dim, 400 * dim),
        jnp.clip(0.02 * budget, 4 * dim, 60 * dim),
        jnp.maximum(policy.wide_turn * budget, min(700 * dim, 15_000)),
        jnp.maximum(0.1 * budget, min(300 * dim, 6_000)),
        jnp.minimum(0.25 * budget, 4000 * dim) * (1 + credit[Branch.EVOLUTION]),
    ]
    whole = jnp.minimum(jnp.stack(planned), 2**30).astype(jnp.int32)
    return jnp.maximum(jnp.minimum(whole, state.budget - state.nfev), 1)


def first_turn(state: State, policy: Policy) -> Schedule:
    counts, credit = jnp.zeros(len(Branch), jnp.int32), jnp.zeros(len(Branch), jnp.float32)
    first = Branch.DESCENT.value
    return Schedule(
        branch=jnp.int32(first),
        polishing=jnp.bool_(False),
        began=state.nfev,
        allowance=allowances(state, policy, credit)[first]
        if policy.shares[first]
        else jnp.int32(1),
        record=state.best.score,
        spent=counts,
        fruitless=counts,
        turns=counts.at[first].set(1),
        credit=credit,
    )


def next_turn(
    state: State, schedule: Schedule, policy: Policy, *, descending: Array, separable: Array
) -> Schedule:
    """Settle the turn that has ended, and give the next to the branch furthest behind its share.

    `descending` says that a descent was interrupted and still leads, and `separable` that the
    coordinates seem independent. Both come before the shares, as does polishing a new record.
    """
    ended = indices(len(Branch)) == schedule.branch
    cost = ended * (state.nfev - schedule.began)
    paid = clearly_better(state.best.score, schedule.record) & ~schedule.polishing
    spent, fruitless = schedule.spent + cost, jnp.where(ended & paid, 0, schedule.fruitless + cost)
    credit = jnp.where(paid, 0.25 * schedule.credit + 0.75 * ended, schedule.credit)

    share = jnp.asarray(policy.shares, jnp.float32) * (1 + policy.reward * credit)
    charged = spent.astype(jnp.float32) + policy.penalty * fruitless.astype(jnp.float32)
    branch = jnp.argmin(jnp.where(share > 0, charged / share, jnp.inf)).astype(jnp.int32)

    repeat = paid & separable & ended[Branch.COORDINATES]
    may_descend = ~repeat & ~ended[Branch.DESCENT] & (share[Branch.DESCENT] > 0)
    polishing = may_descend & paid
    resume = may_descend & descending & ~ended[Branch.COORDINATES]
    branch = jnp.where(polishing | resume, Branch.DESCENT.value, branch)
    branch = jnp.where(repeat, Branch.COORDINATES.value, branch)
    return Schedule(
        branch=branch,
        polishing=polishing,
        began=state.nfev,
        allowance=allowances(state, policy, credit)[branch],
        record=state.best.score,
        spent=spent,
        fruitless=fruitless,
        turns=schedule.turns + (indices(len(Branch)) == branch),
        credit=credit.astype(jnp.float32),
    )
