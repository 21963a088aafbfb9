"""Runs a rival on a small problem, and keeps every iteration as NumPy arrays for checking."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.terms import Evaluation

LOWER, UPPER = np.array([-4.0, -1.0, 0.0, -3.0]), np.array([4.0, 3.0, 9.0, 2.0])


def terraces(rows):
    """A rugged bowl in steps of 1/8, so that ties and stagnation are common."""
    return np.floor(8 * ((rows - 1) ** 2 + 2 * np.sin(3 * rows) ** 2).sum(axis=-1)) / 8


class Step(NamedTuple):
    before: Any
    rows: np.ndarray  # the real ones
    values: np.ndarray
    plan: Any
    after: Any

    @property
    def x(self):
        return self.before.population.points

    @property
    def f(self):
        return self.before.population.score.value

    @property
    def progress(self):
        return self.before.nfev / self.before.budget

    def donors(self, recipe, members=None):
        """The recipe's mutants, with the archive numbered after the first `members`."""
        archive = getattr(self.before.memory, "archive", None)
        pool = self.x if archive is None else np.vstack([self.x[:members], archive.points])
        r = jax.tree.map(lambda column: column[: len(self.rows)], recipe)
        pulled = r.pull[:, None] * (pool[r.towards] - pool[r.away])
        return pool[r.base] + pulled + r.scale[:, None] * (pool[r.plus] - pool[r.minus])

    def check_crossover(self, targets, mutants):
        """Each coordinate is the target's or the clipped mutant's, and one at least the latter."""
        crossed = np.isclose(self.rows, np.clip(mutants, LOWER, UPPER), rtol=0, atol=1e-12)
        assert (crossed | (self.rows == self.x[targets[: len(self.rows)]])).all()
        assert crossed.any(axis=1).all()

    def greedy(self):
        """Who wins or ties against its own member, and the points and values after that."""
        won = self.values <= self.f[: len(self.rows)]
        x, f = self.x.copy(), self.f.copy()
        x[: len(won)][won], f[: len(won)][won] = self.rows[won], self.values[won]
        return won, x, f

    def check_population(self, x, f):
        np.testing.assert_array_equal(self.after.population.points[: len(x)], x)
        np.testing.assert_array_equal(self.after.population.score.value[: len(f)], f)

    def check_shrunk(self, x, f, first, last):
        size = int(first - (first - last) * self.after.nfev / self.after.budget + 0.5)
        assert (len(self.rows), self.after.memory.size) == (self.before.memory.size, size)
        kept = np.arange(size)
        if size < len(self.rows):
            kept = np.argsort(f[: len(self.rows)], kind="stable")[:size]
        self.check_population(x[kept], f[kept])

    def check_archive(self, displaced, capacity):
        old, new = self.before.memory.archive, self.after.memory.archive
        assert new.size == max(old.size, min(old.size + len(displaced), capacity))
        offered = np.vstack([old.points[: old.size], displaced])
        if len(offered) <= capacity:
            np.testing.assert_array_equal(new.points[: new.size], offered)
        kept = set(map(tuple, new.points[: new.size]))
        assert kept <= set(map(tuple, offered))
        assert not len(displaced) or kept & set(map(tuple, displaced))

    def check_history(self, scale, crossover, weights, rate):
        (scales, crossovers), position = jax.tree.map(np.copy, self.before.memory.history)
        if weights.sum() > 0:
            lehmer = weights @ scale**2 / (weights @ scale)
            scales[position] += rate * (lehmer - scales[position])
            crossovers[position] += rate * (
                weights @ crossover / weights.sum() - crossovers[position]
            )
            position = (position + 1) % len(scales)
        np.testing.assert_allclose(
            self.after.memory.history.means, [scales, crossovers], atol=1e-12
        )
        assert self.after.memory.history.position == position


@pytest.fixture(scope="session")
def record():
    def steps(method, budget, objective=terraces):
        """Every iteration but the last, which the budget may cut."""

        @jax.jit
        def start(key):
            return method.initial_state(key, Box.between(LOWER, UPPER), budget, constrained=False)

        first = jax.jit(
            lambda state, score: method.first_step(
                state, method.first_batch(state), Evaluation(score)
            )
        )
        propose, select = jax.jit(method.next_batch), jax.jit(method.next_step)
        state = jax.device_get(start(jax.random.key(5)))
        state = jax.device_get(first(state, Score(objective(state.population.points))))
        taken = []
        while state.nfev < budget:
            batch = jax.device_get(propose(state))
            assert batch.count > 0 and ((batch.rows >= LOWER) & (batch.rows <= UPPER)).all()
            values = objective(batch.rows)
            after = jax.device_get(select(state, batch, Evaluation(Score(values))))
            real = slice(batch.count)
            taken.append(Step(state, batch.rows[real], values[real], batch.plan, after))
            state = after
        assert state.nfev == budget
        return taken[:-1]

    return steps
