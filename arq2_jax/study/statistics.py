"""Summaries of runs, ranks and significance tests. Lower is better, and NaN counts as +inf."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "Record",
    "Summary",
    "bonferroni",
    "friedman",
    "holm",
    "mann_whitney",
    "ranks",
    "stars",
    "summarize",
    "wilcoxon",
    "wins_ties_losses",
]

# scipy.stats is imported where it is used: it takes longer to load than a short run takes.


class Summary(NamedTuple):
    """The final values of several runs. `sd` divides by n − 1; `success_rate` is a percentage."""

    best: float
    mean: float
    median: float
    sd: float
    worst: float
    success_rate: float


class Record(NamedTuple):
    """On how many problems one method is better than, level with and worse than another."""

    wins: int
    ties: int
    losses: int


def summarize(values: ArrayLike, *, tolerance: float = 1e-8) -> Summary:
    """Summarize the final values of runs.

    As in the paper, a run is a success if it ends within `tolerance` of the best of these runs,
    so the rate measures repeatability and not quality. `sd` is NaN for one run.

    >>> summarize([1.0, 1.0, 4.0, 6.0])[:3]
    (1.0, 3.0, 2.5)
    """
    finals = _nan_last(values)
    if finals.ndim != 1 or not finals.size:
        raise ValueError(f"values must hold one number for each run, not shape {finals.shape}")
    best, worst = finals.min(), finals.max()
    with np.errstate(invalid="ignore", over="ignore"):
        successes = (finals <= best + tolerance) & (finals < np.inf)
        # Summing equal values rounds, which would give identical runs a spread.
        mean = best if best == worst else finals.mean()
        sd = np.sqrt(np.sum((finals - mean) ** 2) / (finals.size - 1))
        median = np.median(finals)
    return Summary(*map(float, (best, mean, median, sd, worst, 100 * successes.mean())))


def ranks(values: ArrayLike) -> np.ndarray:
    """Rank along the last axis from 1. Ties share the lowest rank, as in Tables 6 and 7.

    >>> ranks([0.5, 0.1, 0.1, 2.0]).tolist()
    [3, 1, 1, 4]
    """
    scores = _nan_last(values)
    return 1 + np.sum(scores[..., None, :] < scores[..., :, None], axis=-1)


def wins_ties_losses(first: ArrayLike, second: ArrayLike) -> Record:
    """Count the problems on which `first` is below, equal to and above `second`."""
    ours, theirs = _paired(first, second)
    return Record(*(int(np.sum(each)) for each in (ours < theirs, ours == theirs, ours > theirs)))


def wilcoxon(first: ArrayLike, second: ArrayLike) -> float:
    """The p-value of the signed-rank test in the form of Table 9, which applies it to ranks.

    It is two-sided, drops ties, and uses the normal approximation with continuity correction.
    """
    from scipy import stats

    ours, theirs = _paired(first, second)
    differs = ours != theirs
    if not differs.any():
        return 1.0
    differences = ours[differs] - theirs[differs]
    return float(stats.wilcoxon(differences, method="asymptotic", correction=True).pvalue)


def mann_whitney(first: ArrayLike, second: ArrayLike) -> float:
    """The two-sided p-value of the rank-sum test on two methods' runs of one problem."""
    from scipy import stats

    ours, theirs = _nan_last(first), _nan_last(second)
    if np.unique(np.concatenate([ours, theirs])).size == 1:
        return 1.0
    return float(stats.mannwhitneyu(ours, theirs).pvalue)


def friedman(values: ArrayLike) -> tuple[float, float]:
    """Friedman's χ² and its p-value, for a row per problem and a column per method."""
    from scipy import stats

    scores = _nan_last(values)
    if scores.ndim != 2 or scores.shape[1] < 3 or not scores.shape[0]:
        raise ValueError(
            f"values must be problems × methods, with three methods or more, not {scores.shape}"
        )
    places = ranks(scores)
    if np.all(places == 1):
        return 0.0, 1.0
    test = stats.friedmanchisquare(*places.T)
    return float(test.statistic), float(test.pvalue)


def bonferroni(p_values: ArrayLike) -> np.ndarray:
    """Multiply each p-value by the number of tests, up to 1."""
    raw = np.asarray(p_values, float)
    return np.minimum(1.0, raw * raw.size)


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down adjustment: as safe as Bonferroni's, and never larger."""
    raw = np.asarray(p_values, float)
    order = np.argsort(raw)
    adjusted = np.empty_like(raw)
    adjusted[order] = np.maximum.accumulate(raw[order] * np.arange(raw.size, 0, -1))
    return np.minimum(1.0, adjusted)


def stars(p_value: float) -> str:
    """`***`, `**` or `*` below 0.001, 0.01 or 0.05, and otherwise `ns`."""
    return "*" * sum(bool(p_value < level) for level in (0.05, 0.01, 0.001)) or "ns"


def _nan_last(values: ArrayLike) -> np.ndarray:
    numbers = np.asarray(values, float)
    return np.where(np.isnan(numbers), math.inf, numbers)


def _paired(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    ours, theirs = _nan_last(first), _nan_last(second)
    if ours.ndim != 1 or ours.shape != theirs.shape:
        raise ValueError(
            f"first and second must hold one number for each problem, "
            f"not shapes {ours.shape} and {theirs.shape}"
        )
    return ours, theirs
