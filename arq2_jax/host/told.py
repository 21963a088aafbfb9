"""Checks of the points and numbers that a user gives to `Optimizer.tell`."""

import numpy as np
from numpy.typing import ArrayLike

from arq2_jax.run.job import Job
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import require


def as_rows(name: str, given: ArrayLike, count: int, origin: str) -> np.ndarray:
    """One row of numbers for each point."""
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"tell: {name} must be real numbers (NaN for a failure), got {array.dtype}")
    if np.atleast_1d(array).shape[0] != count and (count, array.ndim) != (1, 1):
        raise ValueError(
            f"tell: {origin} {count} points, but {name} has shape {array.shape}; pass one entry "
            "for each point, with NaN for a failure, or say which they are with x="
        )
    return array.reshape(count, -1)


def inside(job: Job, layout: Layout, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chosen rows in the run's type. It raises if one is outside the space."""
    lower, upper = np.asarray(job.lower), np.asarray(job.upper)
    rows = points.astype(layout.dtype).astype(lower.dtype)
    # The bounds were rounded inward.
    low, high = (end.astype(layout.dtype) for end in (lower, upper))
    fits = (rows >= np.nextafter(low, low - np.inf)) & (rows <= np.nextafter(high, high + np.inf))
    whole = np.zeros(layout.dim, bool) if job.integer is None else np.asarray(job.integer)
    fits &= ~whole | (points % 1 == 0)
    require(
        (fits & np.isfinite(rows)) | ~chosen[:, None],
        lambda row, at: (
            f"tell: point {row} of x is outside the space: {layout.name(at)} is "
            f"{points[row, at]}, not a {'whole ' * int(whole[at])}"
            f"number from {lower[at]} to {upper[at]}"
        ),
    )
    clipped: np.ndarray = np.clip(rows[chosen], lower, upper)
    return clipped
