"""What ARQ2 keeps beside its population, and what passes between the halves of an iteration."""

from typing import NamedTuple

from jax import Array

from arq2_jax.operators.adaptation import Controls
from arq2_jax.operators.archive import Archive, Intake
from arq2_jax.operators.order import Score
from arq2_jax.operators.variation import Recipe


class Credit(NamedTuple):
    """The roulette. Pairs are ordered (ARQ, IDE)."""

    current: Array  # n
    banked: Array  # c: what resets have taken away
    resets: Array
    bootstrap: Array  # b: ARQ iterations still owed


class Stagnation(NamedTuple):
    length: Array  # s
    record: Score  # f_prev: the best score at the last ARQ iteration


class Phase(NamedTuple):
    threshold: Array  # π_t
    streak: Array  # λ_c


class Tally(NamedTuple):
    """Diagnostics only."""

    arq_iterations: Array
    quarantined: Array
    restarts: Array


class Learning(NamedTuple):
    """The part of the memory that only the branches change."""

    pairs: Controls  # each member's own (F_i, CR_i)
    means: Controls  # μF, μCR
    stagnation: Stagnation
    phase: Phase
    tally: Tally


class Memory(NamedTuple):
    archive: Archive
    credit: Credit
    learning: Learning


class Rescue(NamedTuple):
    """The quarantine and restart trials, which follow an ARQ batch's own in that order."""

    members: Array  # whom each row would replace
    quarantined: Array  # how many rows are quarantine's
    restarted: Array  # how many are the micro-restart's


class Plan(NamedTuple):
    use_arq: Array
    credit: Credit  # after the draw
    recipe: Recipe
    rescue: Rescue


class Verdict(NamedTuple):
    """The outcome of a branch's selection."""

    replaced: Array  # per slot, whether a row takes it
    winner: Array  # per slot, that row
    intake: Intake
    successes: Array
    learning: Learning
