"""The scheduler: an urgent claim gets the next turn, or else the search most behind its share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import State
from arq2_jax.methods.plus.common import clearly_better
from arq2_jax.methods.plus.search import Account, Search, Standing, Turn
from arq2_jax.operators.box import SCALES_ACROSS, Box
from arq2_jax.operators.control import chosen
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import indices

NOBODY = -1


class Schedule(NamedTuple):
    search: Array  # whose turn it is, or was
    refines: Array  # this turn only refines the best point
    began: Array  # the evaluations before this turn
    allowance: Array
    record: Score  # the best score before this turn
    place: Array  # the point with that score
    holder: Array  # the search that found the best basin so far
    spent: Array  # per search, before this turn
    turns: Array  # per search, this one included
    evaluations: Array  # per account, before this turn
    total_turns: Array


def before_any_turn(state: State, searches: int) -> Schedule:
    nobody, zero = jnp.int32(NOBODY), jnp.int32(0)
    return Schedule(
        search=nobody,
        refines=jnp.bool_(False),
        began=state.nfev,
        allowance=zero,
        record=state.best.score,
        place=state.best.points,
        holder=nobody,
        spent=jnp.zeros(searches, jnp.int32),
        turns=jnp.zeros(searches, jnp.int32),
        evaluations=jnp.zeros(len(Account), jnp.int32),
        total_turns=zero,
    )


def evaluations(schedule: Schedule, searches: Sequence[Search], nfev: Array) -> Array:
    """The evaluations per `Account`, including those of the current turn."""
    numbers = [NOBODY if search.account is None else search.account.value for search in searches]
    accounts = jnp.asarray(numbers, jnp.int32)
    own = (indices(len(Account)) == accounts[schedule.search]) & (schedule.search != NOBODY)
    return schedule.evaluations + own * (nfev - schedule.began)


def hand_over(
    turn: Turn,
    schedule: Schedule,
    searches: Sequence[Search],
    memories: dict[str, Any],
    fresh: Population,
    nfev: Array,
) -> tuple[Schedule, dict[str, Any]]:
    """Close the turn that ended at `nfev`, and begin the next one."""
    number, opening = indices(len(searches)), schedule.search == NOBODY
    spent = schedule.spent + (number == schedule.search) * (nfev - schedule.began)
    new_record = clearly_better(turn.best.score, schedule.record) & ~schedule.refines & ~opening
    moved = jnp.abs((turn.best.points - schedule.place) * turn.box.inverse_width).max()
    holder = jnp.where(
        new_record & (moved > turn.tuning.holder_distance), schedule.search, schedule.holder
    )
    standings = [
        Standing(
            schedule.turns[at],
            opening,
            schedule.search == at,
            new_record,
            holder == at,
            schedule.refines,
        )
        for at in range(len(searches))
    ]
    turn = turn._replace(spent=evaluations(schedule, searches, nfev))
    claims = [
        search.claim(turn, memories[search.name], standing)
        for search, standing in zip(searches, standings, strict=True)
    ]
    share, allowance, urgent, refines = (
        jnp.stack([jnp.asarray(entry, jnp.float32) for entry in field])
        for field in zip(*claims, strict=True)
    )
    suited = [search.suits(turn.tuning, turn.budget, float(turn.dim)) for search in searches]
    share = jnp.where(jnp.array(suited), share, 0)
    share *= jnp.where(number == holder, turn.tuning.holder_favour, 1).astype(share.dtype)
    behind = jnp.where(urgent > 0, -1, spent.astype(jnp.float32) / share)
    winner = jnp.argmin(jnp.where(share > 0, behind, jnp.inf)).astype(jnp.int32)
    planned = jnp.minimum(allowance[winner], 2.0**30).astype(jnp.int32)
    planned = jnp.maximum(jnp.minimum(planned, turn.remaining), 1)

    turn, begun = turn._replace(allowance=planned, left=planned), dict(memories)
    for at, (search, standing) in enumerate(zip(searches, standings, strict=True)):
        own = search.begin(turn, memories[search.name], standing, fresh)
        begun[search.name] = chosen(winner == at, own, begun[search.name])
    return Schedule(
        search=winner,
        refines=refines[winner] > 0,
        began=nfev,
        allowance=planned,
        record=turn.best.score,
        place=turn.best.points,
        holder=holder,
        spent=spent,
        turns=schedule.turns + (number == winner),
        evaluations=turn.spent,
        total_turns=schedule.total_turns + 1,
    ), begun


def recentred(state: State, last: Box, keeps_width: Array | bool) -> Box:
    """An open box around the best point, with a random width.

    The width is log-uniform between the first box's and the distance from that box's centre.
    """
    box, best = state.box, state.best.points
    assert box.centre is not None
    travelled = jnp.maximum(jnp.abs(best - box.centre), box.width)
    power = state.stream.fork("width").uniform(dtype=state.dtype)
    width = jnp.where(travelled > box.width, box.width ** (1 - power) * travelled**power, box.width)
    width = jnp.where(keeps_width, last.width, width)
    moved = Box.around(best, width / SCALES_ACROSS, box.lower, box.upper)
    return moved._replace(whole=box.whole, choice=box.choice)
