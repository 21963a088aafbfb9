"""What all runs of a call share, and how a run can end."""

import dataclasses
import enum

import jax
from jax import Array

from arq2_jax.methods.base import Method
from arq2_jax.operators.box import Box
from arq2_jax.operators.optax_rule import UpdateRule
from arq2_jax.operators.order import Score
from arq2_jax.operators.terms import Terms
from arq2_jax.space.region import Region

_TINY = 200_000  # numbers in all the evaluations of a run


class Status(enum.IntEnum):
    """How a run ended. 6 to 8, 10 and 11 are failures, and take precedence over the others."""

    RUNNING = 0
    BUDGET_USED = 1
    TARGET_REACHED = 2
    CONVERGED = 3
    OUT_OF_TIME = 4
    STOPPED_BY_USER = 5
    NO_FINITE_VALUE = 6
    NO_FEASIBLE_POINT = 7
    INVALID_INPUT = 8
    ALL_POINTS_TRIED = 9
    ALL_VALUES_EQUAL = 10
    OUT_OF_PRECISION = 11


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """A checked call in flat arrays. An option that is None or false is not compiled at all."""

    method: Method
    region: Region
    x0: Array | None  # (points, D), as rows of values
    given: Array  # the number of those points
    f0: Score | None  # theirs if it is known, padded to the population's size
    salt: Array | None  # with `f0`, mixed into the key so that a log's seed draws new points
    budget: Array
    target: Array | None
    tol: Array | None
    equality_tol: Array | None
    marks: Array  # the evaluation counts at which the history is recorded
    valid: Array  # false if traced input was bad
    hurried: Array  # time is up: go straight to the noisy estimate or the standard errors
    constrained: bool = dataclasses.field(metadata={"static": True})
    # The numbers of terms. A host function's count as 1 until its first result.
    sizes: Terms = dataclasses.field(metadata={"static": True})
    batch: int | None = dataclasses.field(metadata={"static": True})  # The method has it too.
    noisy: bool = dataclasses.field(metadata={"static": True})
    shared: bool = dataclasses.field(metadata={"static": True})  # a batch's points share their data
    # The user draws the data, and not from our keys, so a shared batch is one draw of the noise.
    own_data: bool = dataclasses.field(metadata={"static": True})
    polisher: UpdateRule | None = dataclasses.field(metadata={"static": True})  # None is L-BFGS
    polish: bool = dataclasses.field(metadata={"static": True})
    counts_failures: bool = dataclasses.field(metadata={"static": True})
    # Inside a run, values are always minimized: these are the negated values of the user.
    maximized: bool = dataclasses.field(metadata={"static": True})
    # A host run on a discrete space repeats no point. If `exhaustive`, the budget covers them all.
    without_repeats: bool = dataclasses.field(metadata={"static": True})
    exhaustive: bool = dataclasses.field(metadata={"static": True})

    @property
    def lower(self) -> Array:
        return self.region.lower

    @property
    def upper(self) -> Array:
        return self.region.upper

    @property
    def integer(self) -> Array | None:
        return self.region.integer

    @property
    def closes(self) -> bool:
        """Whether a run has measurements to make once its search has ended."""
        return self.noisy or self.sizes.residuals is not None

    @property
    def is_tiny(self) -> bool:
        """Whether the method's own work is too little to repay a compiler's optimizations."""
        numbers = len(self.lower) + sum(size or 0 for size in self.sizes)
        return max(int(self.budget), len(self.marks)) * numbers <= _TINY

    @property
    def phases(self) -> list[int]:
        discrete = self.integer is not None or bool(self.region.choices)
        return self.method.phase_numbers(len(self.lower), discrete=discrete)

    def trimmed(self) -> "Job":
        """The job without the phases that its budget rules out, for drivers that compile all."""
        if isinstance(self.budget, jax.core.Tracer):
            return self
        method = self.method.for_budget(int(self.budget), len(self.lower))
        return dataclasses.replace(self, method=method)

    def with_sizes(self, sizes: Terms) -> "Job":
        method = self.method.with_terms(sizes, exact=self.polish).with_dtype(self.lower.dtype)
        return dataclasses.replace(self, method=method, sizes=sizes)

    def once_begun(self) -> "Job":
        """The job without x0, so that one compiled loop serves any number of starting points."""
        return dataclasses.replace(self, x0=None)

    def search_box(self) -> Box:
        return self.region.box()

    def snap(self, points: Array) -> Array:
        """Points of the search box as the objective sees them."""
        return self.region.snap(points)
