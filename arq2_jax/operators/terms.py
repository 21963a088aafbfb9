"""The numbers behind a score: each residual, constraint, equality and objective on its own."""

from typing import Any, NamedTuple

from jax import Array

from arq2_jax.operators.order import Score

GRADIENT_COST = 4  # the evaluations charged for JAX's derivatives at one point


class Terms(NamedTuple):
    """Arrays with the terms along their last axis, or their counts. None where there are none."""

    residuals: Any = None
    constraints: Any = None
    equalities: Any = None
    objectives: Any = None  # of a Pareto front

    def as_inequalities(self, tolerance: Any) -> dict[str, Any]:
        """The constraints and the equalities, as numbers that are at most 0 where feasible."""
        parts = {} if self.constraints is None else {"constraints": self.constraints}
        if self.equalities is not None:
            parts["equalities"] = abs(self.equalities) - tolerance
        return parts


def combined(objectives: Any) -> Any:
    """One value for the objectives along the last axis, and NaN unless all are finite.

    No search follows it. It shows failures and changes, so its weights are unlikely to cancel.
    """
    xp = objectives.__array_namespace__()
    total = sum(objectives[..., at] * 0.41 ** (at + 1) for at in range(objectives.shape[-1]))
    return xp.where(xp.isfinite(total), total, xp.nan)


class Evaluation(NamedTuple):
    """All that is known of an evaluated batch. NaN stands for a number that is unknown.

    Attributes:
        score: The value and the total violation of each row.
        terms: Those of each row, if the step asked for them. The residuals, which may be many,
            are only those of the first rows.
        tolerance: That of the equalities.
        jacobian: From JAX, at the first row, with shape (D, outputs). The outputs are the residuals
            or else the value, then the constraints, then the equalities.
    """

    score: Score
    terms: Terms = Terms()
    tolerance: Array | None = None
    jacobian: Array | None = None
