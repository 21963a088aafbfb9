"""SciPy's constrained methods, each restarted until the budget is spent."""

import functools
import warnings

import numpy as np
from scipy import optimize

from bench.constrained.problems import EQUALITY_TOL
from bench.results_file import Solved, Spent


class Counter:
    """Counts evaluations. The objective and all constraints at one point are one."""

    def __init__(self, problem, scales, budget):
        self.problem, self.scales, self.budget, self.count = problem, scales, budget, 0
        self.lower, self.upper = problem.lower * scales.variables, problem.upper * scales.variables
        self._last = None, None
        self._slopes = None, None

    def rows(self, rows):
        if (key := rows.tobytes()) != self._last[0]:
            found = self.problem.evaluate(rows, self.scales)
            solved = self.problem.solves(rows, self.scales, found)
            if solved.any():
                raise Solved(self.count + 1 + int(solved.argmax()))
            self.count, self._last = self.count + len(rows), (key, found)
            if self.count >= self.budget:
                raise Spent
        return self._last[1]

    def at(self, part, sign=1):
        return lambda x: sign * self.rows(np.clip(x, self.lower, self.upper)[None])[part][0]

    def slopes(self, part, sign=1):
        """Forward differences for all parts at once, with steps that follow the box's widths."""

        def jacobian(x):
            if x.tobytes() != self._slopes[0]:
                inside = np.clip(x, self.lower, self.upper)
                here, step = self.rows(inside[None]), 1.5e-9 * (self.upper - self.lower)
                step = np.where(inside + step > self.upper, -step, step)
                pairs = zip(self.rows(inside + np.diag(step)), here, strict=True)
                self._slopes = x.tobytes(), [(there - own).T / step for there, own in pairs]
            return np.ascontiguousarray(sign * self._slopes[1][part])

        return jacobian


def slsqp(counter, random):
    kinds = [("ineq", 1, -1), ("eq", 2, 1)]
    optimize.minimize(
        counter.at(0),
        random.uniform(counter.lower, counter.upper),
        jac=counter.slopes(0),
        method="SLSQP",
        bounds=optimize.Bounds(counter.lower, counter.upper),
        constraints=[
            {"type": kind, "fun": counter.at(part, sign), "jac": counter.slopes(part, sign)}
            for kind, part, sign in kinds
            if counter.problem.sizes[part]
        ],
        options={"maxiter": 200, "ftol": 1e-9},
    )


def cobyqa(counter, random):
    """In the unit box: its own `scale` calls the constraints at wrong points. Repeats are free."""

    @functools.cache
    def evaluated(shares):
        x = counter.lower + np.array(shares) * (counter.upper - counter.lower)
        return counter.rows(np.clip(x, counter.lower, counter.upper)[None])

    def at(part):
        return lambda shares: evaluated(tuple(shares))[part][0]

    optimize.minimize(
        at(0),
        random.random(len(counter.lower)),
        method="COBYQA",
        bounds=[(0, 1)] * len(counter.lower),
        constraints=[
            optimize.NonlinearConstraint(at(part), low, 0)
            for part, low in ((1, -np.inf), (2, 0))
            if counter.problem.sizes[part]
        ],
        options={"initial_tr_radius": 0.2, "final_tr_radius": 1e-8},
    )


def evolution(counter, random):
    """SciPy asks for the constraints of a generation, and then for the feasible points' values."""

    def limits(columns):
        _, g, h = counter.rows(columns.T.reshape(-1, len(counter.lower)))
        return np.hstack([g, np.abs(h) - EQUALITY_TOL * counter.scales.equalities]).T

    optimize.differential_evolution(
        lambda columns: counter.problem.evaluate(columns.T, counter.scales)[0],
        optimize.Bounds(counter.lower, counter.upper),
        constraints=optimize.NonlinearConstraint(limits, -np.inf, 0),
        maxiter=10**6,
        tol=1e-7,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=random,
    )


PEERS = {"SLSQP": slsqp, "differential_evolution": evolution, "COBYQA": cobyqa}


def solved_at(peer, problem, scales, budget, seed):
    counter, random = Counter(problem, scales, budget), np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        try:
            while True:
                PEERS[peer](counter, random)
        except Solved as solved:
            return solved.args[0] if solved.args[0] <= budget else None
        except Spent:
            return None
