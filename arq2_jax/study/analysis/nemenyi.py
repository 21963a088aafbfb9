"""Nemenyi's test of all pairs of methods, on a row of values for each problem."""

import math
from typing import NamedTuple

import numpy as np

from arq2_jax.study import statistics


class Comparison(NamedTuple):
    mean_ranks: np.ndarray
    critical_difference: float
    groups: list[tuple[float, float]]  # spans of mean ranks within which no two methods differ
    friedman_p: float | None  # None for two methods


def compare(values: np.ndarray, alpha: float) -> Comparison:
    """Run the test. It gives ties the mean of their ranks, unlike the paper's tables."""
    from scipy import stats

    problems, methods = values.shape
    mean_ranks = stats.rankdata(statistics.ranks(values), axis=1).mean(axis=0)
    spread = stats.studentized_range.ppf(1 - alpha, methods, math.inf)
    difference = float(spread * math.sqrt(methods * (methods + 1) / (12 * problems)))
    p = statistics.friedman(values)[1] if methods > 2 else None
    # Pairs are told apart only once Friedman's test has found that the methods differ at all.
    reach = difference if p is None or p < alpha else math.inf
    return Comparison(mean_ranks, difference, _groups(np.sort(mean_ranks), reach), p)


def _groups(ranks: np.ndarray, reach: float) -> list[tuple[float, float]]:
    """The longest stretches of sorted ranks that span less than `reach`."""
    groups, covered = [], 0
    for first, end in enumerate(np.searchsorted(ranks, ranks + reach)):
        if end > max(covered, first + 1):
            groups.append((float(ranks[first]), float(ranks[end - 1])))
            covered = end
    return groups
