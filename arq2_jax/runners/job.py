"""What all runs of a call share, and how a run can end."""

import dataclasses
import enum

import jax
import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.base import Method
from arq2_jax.operators.box import Box


class Status(enum.IntEnum):
    """How a run ended. The last three are failures, and take precedence over the others."""

    RUNNING = 0
    BUDGET_USED = 1
    TARGET_REACHED = 2
    CONVERGED = 3
    OUT_OF_TIME = 4
    STOPPED_BY_USER = 5
    NO_FINITE_VALUE = 6
    NO_FEASIBLE_POINT = 7
    INVALID_INPUT = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """A checked call in flat arrays. An option that is None or false is not compiled at all."""

    method: Method
    lower: Array
    upper: Array
    integer: Array | None
    x0: Array | None  # (points, D)
    budget: Array
    target: Array | None
    tol: Array | None
    marks: Array  # the evaluation counts at which the history is recorded
    valid: Array  # false if traced input was bad
    hurried: Array  # time is up: a noisy run makes its estimate now
    constrained: bool = dataclasses.field(metadata={"static": True})
    noisy: bool = dataclasses.field(metadata={"static": True})
    polish: bool = dataclasses.field(metadata={"static": True})
    counts_failures: bool = dataclasses.field(metadata={"static": True})

    def once_begun(self) -> "Job":
        """Only the start needs x0. Without it, the same loop serves any starting points."""
        return dataclasses.replace(self, x0=None)

    def search_box(self) -> Box:
        """Integer coordinates get half a unit more at each end: all values are equally likely."""
        if self.integer is None:
            return Box.between(self.lower, self.upper)
        margin = jnp.where(self.integer & (self.lower < self.upper), 0.5, 0)
        margin = margin.astype(self.lower.dtype)
        return Box.between(self.lower - margin, self.upper + margin)

    def snap(self, points: Array) -> Array:
        """Points of the search box as the objective sees them."""
        if self.integer is None:
            return points
        whole = jnp.clip(jnp.round(points), self.lower, self.upper)
        return jnp.where(self.integer, jnp.where(whole == 0, 0, whole), points)  # Never -0.0.
