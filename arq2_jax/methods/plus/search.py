"""The protocol of a search. To add one, define a `Search` and list it in method.py."""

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
    rows: int
    box: Box  # An open box is centred on the best point for each turn.
    source: Stream  # the same throughout the run
    stream: Stream
    population: Population
    best: Population
    record: Score  # the best score before this turn
    typical: Score  # the median of the initial population
    budget: Array
    remaining: Array
    allowance: Array
    left: Array
    rough: Array | bool = False  # the last L-BFGS descent met ripples or noise
    settled: Array | bool = False  # that descent converged to a smooth minimum
    smooth: Array | bool = False  # it did, or an earlier one
    spent: Any = (0,) * len(Account)  # evaluations per `Account`, before this turn
    wide: bool = False  # every batch has `rows` points, whether the search needs them or not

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
    score: Score
    real: Array
    evaluation: Any = None  # the whole `Evaluation`, for searches that use its terms

    @property
    def rows(self) -> Population:
        return Population(self.points, self.score)


class Standing(NamedTuple):
    """What the scheduler tells a search between two turns.

    Attributes:
        turns: How many turns this search has had.
        went_last: Whether the last turn was its own.
        new_record: Whether the last turn clearly improved the best point so far.
    """

    turns: Array
    opening: Array  # no search has had a turn yet
    went_last: Array
    new_record: Array  # false after a turn that only refined the best point
    holds_record: Array  # this search found the best basin so far
    refined: Array | bool = False  # the last turn only refined the best point


class Claim(NamedTuple):
    """A search's claim to the next turn, which goes to the one furthest behind its share.

    Attributes:
        share: Its weight in the budget, where the built-in ones add up to about 1. Zero declines.
        allowance: The evaluations that it wants for the turn.
    """

    share: ArrayLike
    allowance: ArrayLike
    urgent: ArrayLike = False  # takes the turn regardless of the shares
    refines: ArrayLike = False  # the turn would only refine another search's best point


class Kind(NamedTuple):
    """One kind of batch. Each is a phase of the method, and is compiled on its own.

    Attributes:
        propose: `(turn, memory)` gives a fixed number of rows in the box, at most `turn.rows`,
            and how many of them to evaluate, at least one.
        learn: `(turn, memory, told)` gives the next memory.
    """

    propose: Callable[[Turn, Any], tuple[Array, Array | int]]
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
        next_kind: `(turn, memory)` gives the index of the next batch's kind; by default 0.
    """

    name: str  # Searches with the same name share their memory and their kinds.
    blank: Callable[[Turn], Any]
    claim: Callable[[Turn, Any, Standing], Claim]
    begin: Callable[[Turn, Any, Standing, Population], Any]
    kinds: tuple[Kind, ...]
    is_over: Callable[[Turn, Any], Array]
    account: Account | None = None
    next_kind: Callable[[Turn, Any], ArrayLike] = lambda turn, own: 0
    # The points for `Result.population` after a batch, and how many of them count.
    members: Callable[[Any, Told], tuple[Population, Array]] | None = None
    # `(tuning, budget, dim)` says whether it may run at all.
    suits: Callable[[Tuning, Any, float], ArrayLike] = lambda tuning, budget, dim: True


def kinds_of(searches: list[Search]) -> list[tuple[Search, Kind]]:
    """Each kind of batch with its search."""
    distinct = {search.name: search for search in searches}.values()
    return [(search, kind) for search in distinct for kind in search.kinds]
