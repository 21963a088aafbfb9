"""DE's two populations, and the test for a minimum on the bounds."""

from typing import NamedTuple

from jax import Array

from arq2_jax.methods.plus.common import faces, near_bounds
from arq2_jax.methods.plus.search import Account, Turn
from arq2_jax.methods.plus.tuning import EVOLUTION_WITNESSES
from arq2_jax.operators.population import Population
from arq2_jax.operators.ranking import count_true


class Evolution(NamedTuple):
    newest: Population  # the targets: successful trials, the latest first
    elite: Population  # the best first
    first_size: Array
    size: Array  # of both
    missing: Array  # members that the first population still lacks
    success: Array  # the recent share of trials that succeeded
    crossover: Array  # the mean of CR
    finished: Array
    reach: Array  # of the first population around the best point, in widths; 0 is the whole box
    classic: Array  # whether this turn is DE/rand/1/bin


def is_on_faces(turn: Turn, evolution: Evolution) -> Array:
    """Whether the minimum seems to lie on the bounds, as in many designs and schedules.

    Either the elite crowds towards them, or the best point touches them. After DE's first turn one
    bound is enough. Before, the best point may be a poor local minimum, and must touch many.
    """
    tuning, free = turn.tuning, count_true(turn.box.lower < turn.box.upper)
    chance = (turn.spent[Account.EVOLUTION] == 0) * tuning.evolution_face_share * free
    leaders = evolution.elite.points[:EVOLUTION_WITNESSES]
    rim = near_bounds(turn.box, leaders, tuning.evolution_rim)
    return (faces(turn) > chance) | (rim > tuning.evolution_rim_share * EVOLUTION_WITNESSES * free)
