"""The violation that the searches of ARQ2+ see: each constraint divided by its typical size.

A population can hardly move in a thin feasible region. There, a turn may also tolerate a violation
up to ε (Takahama and Sakai's ε-constrained order), which a Newton descent then removes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arq2_jax.methods.plus.search import Told
from arq2_jax.operators.order import Score, best_index, better
from arq2_jax.operators.population import Population
from arq2_jax.operators.products import product


class Weighing(NamedTuple):
    logs: Array  # per constraint, the sum of log |value| over random points
    samples: Array  # per constraint, the number of terms in that sum
    roomy: Array  # one of those points was feasible
    slack: Array  # ε
    best: Population  # by the weighted violation
    excess: Array  # that point's violation of each constraint

    @staticmethod
    def blank(best: Population, count: int) -> "Weighing":
        zeros = jnp.zeros(count, best.points.dtype)
        unknown = Population(best.points, best.score.worst_unless(False))
        return Weighing(zeros, zeros, jnp.bool_(False), zeros.sum(), unknown, zeros + jnp.nan)

    def weighed(self, score: Score, excess: Array) -> Score:
        """`score` with the weighted violation. It is unchanged if feasible, or without terms."""
        assert score.violation is not None
        weights = jnp.exp(-self.logs / jnp.maximum(self.samples, 1))
        total = product(excess, weights)
        known = (
            (total > 0) & (total < jnp.inf) & (score.violation > 0) & (score.violation < jnp.inf)
        )
        return score._replace(violation=jnp.where(known, total, score.violation))

    def forgiving(self, score: Score) -> Score:
        assert score.violation is not None
        return score._replace(violation=jnp.maximum(score.violation - self.slack, 0))

    def sampled(self, told: Told) -> "Weighing":
        """Update the typical sizes with a batch of random points."""
        parts = [part[: len(told.real)] for part in told.evaluation.terms[1:] if part is not None]
        logs = jnp.log(jnp.abs(jnp.hstack(parts)))
        usable = told.real[:, None] & jnp.isfinite(logs)
        after = self._replace(
            logs=self.logs + jnp.where(usable, logs, 0).sum(axis=0),
            samples=self.samples + usable.sum(axis=0, dtype=logs.dtype),
            roomy=self.roomy | jnp.any(told.score.violation == 0),
        )
        score = after.weighed(self.best.score, self.excess)
        return after._replace(best=self.best._replace(score=score))

    def seen(self, told: Told) -> tuple["Weighing", Score]:
        """Update `best` with a batch. Also returns the batch's scores as a search sees them."""
        limits = told.evaluation.terms.as_inequalities(told.evaluation.tolerance).values()
        excess = jnp.maximum(jnp.hstack([part[: len(told.real)] for part in limits]), 0)
        score = self.weighed(told.score, excess)
        leader = Population(told.points, score).take(at := best_index(score))
        wins = better(leader.score, self.best.score)
        after = self._replace(
            best=self.best.replaced(wins, leader), excess=jnp.where(wins, excess[at], self.excess)
        )
        return after, self.forgiving(score)

    def best_beside(self, plain: Population) -> Population:
        """The best point as a search sees it. `plain` is the best by unweighted violation."""
        best = plain.replaced(
            jnp.asarray(plain.score.violation != 0) & (self.best.score.violation < jnp.inf),  # type: ignore[operator]
            self.best,
        )
        return best._replace(score=self.forgiving(best.score))
