"""The protocol of a Newton descent's model. gauss_newton.py and lagrangian.py each have one."""

from typing import Any, NamedTuple, Protocol

from jax import Array


class Site(NamedTuple):
    """The linearized problem at a descent's point. Steps are in transformed coordinates."""

    terms: Array  # the residuals or else the value, then the constraints, then the equalities
    gradients: Array  # of the terms, as columns
    low: Array  # the longest steps that the box allows, backwards
    high: Array  # and forwards
    size: Array  # of the point's own coordinates, which sets how they are rounded
    tolerance: Array | None  # of the equalities


class Plan(NamedTuple):
    """A step, and what the model expects of it."""

    step: Array
    promise: Array  # the predicted decrease of the merit
    length: Array  # as the radius measures it
    restoring: Array  # The linearized constraints cannot be met, so the merit is the violation.


class Model(Protocol):
    """Pure functions of a memory, which may be any pytree."""

    def blank(self, dim: int, dtype: Any) -> Any: ...

    def refit(self, memory: Any, site: Site, step: Array) -> Any:
        """Update the model at a new site. `step` led there, and is zero at the first."""

    def plan(
        self, memory: Any, site: Site, radius: Array, error: Array, correcting: Array
    ) -> tuple[Any, Plan]:
        """The next step. A correction keeps the merit, and allows for the last trial's `error`."""

    def accept(self, memory: Any, site: Site) -> Any:
        """Update the memory when a step from this site is accepted."""

    def merit(self, memory: Any, site: Site, terms: Array) -> Array:
        """What a step should lower. Unless it is restoring, it is the value where feasible."""

    def is_feasible(self, site: Site, terms: Array) -> Array: ...

    def needs_correction(self, site: Site, plan: Plan, terms: Array, kept: Array) -> Array:
        """Whether to correct a trial. `kept` is its actual over its predicted decrease."""
