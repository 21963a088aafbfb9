"""SciPy's `least_squares`, restarted from random points until the budget is spent."""

import contextlib
import warnings

import numpy as np
from scipy import optimize

from bench.results_file import Solved, Spent


def solved_at(fit, budget, seed):
    """Its differences are counted as evaluations. They are made in one call, which is faster."""
    random, count, last = np.random.default_rng(seed), 0, None

    def residuals(b):
        nonlocal count, last
        last, count = fit.model(np, b, fit.x) - fit.y, count + 1
        if count > budget:
            raise Spent
        if last @ last <= fit.target:
            raise Solved
        return last

    def jacobian(b):
        nonlocal count
        step = 1.5e-8 * np.maximum(np.abs(b), 1e-4 * (fit.upper - fit.lower))
        step, count = np.where(b + step > fit.upper, -step, step), count + len(b)
        probes = (b + np.diag(step)).T[:, :, None]
        return (fit.model(np, probes, fit.x) - fit.y - last).T / step

    tolerances = dict.fromkeys(("xtol", "gtol"), 1e-14)
    with warnings.catch_warnings(action="ignore"):
        try:
            while True:
                with contextlib.suppress(ValueError):  # A start that is not finite.
                    optimize.least_squares(
                        residuals,
                        random.uniform(fit.lower, fit.upper),
                        jacobian,
                        (fit.lower, fit.upper),
                        x_scale=fit.upper - fit.lower,
                        **tolerances,
                    )
        except Solved:
            return count
        except Spent:
            return None
