"""The protocol of a search. A new one is a file with a `Search`, and a line in `method.py`."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Stream


class Account(enum.IntEnum):
    """The counters of evaluations in `Result.info`."""

    DESCENT = 0
    COORDINATES = 1
    WIDE = 2
    LOCAL = 3
    EVOLUTION = 4


class Turn(NamedTuple):
    """What a search sees of the run. Fields that are not listed are internal.

    Attributes:
        box: The bounds. Without finite ones, `box.width` is the scale of this turn.
        stream: This iteration's random numbers.
        best: The run's best point, with its score. In `learn` it includes the batch.
        rows: The most rows that a batch may have.
        budget: The evaluations of the whole run.
        remaining: Those that are not spent yet.
        allowance: The evaluations planned for this turn.
        left: What remains of the allowance.
    """

    tuning: Tuning
    rows: int  # the most in a batch
    box: Box  # an open one is centred afresh for each turn
    source: Stream  # the run's
    stream: Stream  # this iteration's
    population: Population
    best: Population
    record: Score  # the best score before this turn
    typical: Score  # the median of the initial population
    budget: Array
    remaining: Array  # of the budget
    allowance: Array  # the evaluations planned for this turn
    left: Array  # of the allowance
    rough: Array | bool = False  # the last descent met ripples or noise at the finest scale
    settled: Array | bool = False  # it reached the bottom of a smooth basin
    spent: Any = (0,) * len(Account)  # before this turn

    @property
    def dtype(self) -> DTypeLike:
        return self.box.lower.dtype

    @property
    def dim(self) -> int:
        return len(self.box.lower)

    @property
    def is_open(self) -> bool:
        return self.box.centre is not None


class Told(NamedTuple):
    """An evaluated batch.

    Attributes:
        points: The rows. Those of a discrete space may differ from the ones proposed.
        score: Their scores, and the worst possible in rows that are not real.
        real: For each row, whether it was evaluated.
    """

    points: Array
    score: Score  # the worst in rows that are not real
    real: Array
    details: Any = None  # `Details`, for the searches of informed.py

    @property
    def rows(self) -> Population:
        return Population(self.points, self.score)


class Standing(NamedTuple):
    """How one search stands between two turns.

    Attributes:
        turns: How many it has had.
        went_last: Whether the last turn was its own.
        new_record: Whether that turn found a clearly better point.
    """

    turns: Array  # that it has had
    opening: Array  # no search has had one
    went_last: Array
    new_record: Array  # the last turn set one, and was not there to refine one
    holds_record: Array  # it was the last to set one in a new place
    refined: Array | bool = False  # the last turn was there to refine one


class Claim(NamedTuple):
    """A search's claim to the next turn, which goes to the one furthest behind its share.

    Attributes:
        share: Its weight in the budget, where ours add up to about 1. Zero declines.
        allowance: The evaluations that it wants for the turn.
    """

    share: ArrayLike  # of the budget, beside those of the others; zero declines
    allowance: ArrayLike
    urgent: ArrayLike = False  # comes before all shares
    refines: ArrayLike = False  # the turn would only finish another search's record


class Kind(NamedTuple):
    """One kind of batch. Each is a phase of the method, and is compiled on its own.

    Attributes:
        propose: `(turn, memory)` gives a fixed number of rows in the box, at most `turn.rows`,
            and how many of them to evaluate, at least one.
        learn: `(turn, memory, told)` gives the next memory.
    """

    propose: Callable[[Turn, Any], tuple[Array, Array]]  # rows, and how many of them are real
    learn: Callable[[Turn, Any, Told], Any]


class Search(NamedTuple):
    """Pure functions of a `Turn` and the search's own memory, a pytree of fixed shapes.

    Give the fields by name. Those that are not listed are internal.

    Attributes:
        name: The name of its memory in a checkpoint.
        blank: `(turn)` gives the memory before its first turn.
        claim: `(turn, memory, standing)` gives a `Claim`.
        begin: `(turn, memory, standing, fresh)` gives the memory with which a turn begins.
            `fresh` is a new point with its score, for a search that wants to start elsewhere.
        kinds: A tuple with a `Kind` for each kind of batch.
        is_over: `(turn, memory)` says after each batch whether the turn ends.
        next_kind: `(turn, memory)` gives the place of the next batch's kind; by default 0.
    """

    name: str  # of its memory; searches of one name share that, and their kinds
    blank: Callable[[Turn], Any]  # the memory before its first turn
    claim: Callable[[Turn, Any, Standing], Claim]
    begin: Callable[[Turn, Any, Standing, Population], Any]  # also given a fresh, evaluated point
    kinds: tuple[Kind, ...]
    is_over: Callable[[Turn, Any], Array]
    account: Account | None = None
    next_kind: Callable[[Turn, Any], ArrayLike] = lambda turn, own: 0
    # The points for `Result.population` after a batch, and how many of them count.
    members: Callable[[Any, Told], tuple[Population, Array]] | None = None
    # Whether a run may give it a turn, from the tuning, the budget and the dimension.
    suits: Callable[[Tuning, Any, float], ArrayLike] = lambda tuning, budget, dim: True
