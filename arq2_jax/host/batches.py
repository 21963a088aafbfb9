"""Batches of points that are being evaluated, and the entries that hold their results."""

from typing import Any, NamedTuple

import numpy as np

from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.run.job import Job

FINISHED = 255  # the last `stage` of an entry; a lower one counts the host functions it passed


def entry_type(job: Job) -> np.dtype:
    """The type of an entry: one evaluation that its run has not counted. Files hold these bytes.

    Numbers count from 1 in each run, a value is to be minimized, and a row is in the search box.
    """
    fields = {"stage": "u1", "failed": "?", "number": "<i8", "value": "<f8", "violation": "<f8"}
    return np.dtype([*fields.items(), ("row", job.lower.dtype.newbyteorder("<"), job.lower.shape)])


def finished(entries: np.ndarray) -> np.ndarray:
    return entries[entries["stage"] == FINISHED]


def as_population(job: Job, entries: np.ndarray, size: int = 0) -> Population:
    """The entries in the run's type, padded to `size` with rows whose score is infinite."""
    filler = max(size - len(entries), 0)

    def column(name: str) -> Any:
        with np.errstate(over="ignore"):
            numbers = np.append(entries[name], [np.inf] * filler).astype(job.lower.dtype)
        return np.where(np.isnan(numbers), np.inf, numbers)

    rows: Any = np.pad(entries["row"], ((0, filler), (0, 0)))
    return Population(
        rows, Score(column("value"), column("violation") if job.constrained else None)
    )


class OpenBatch:
    """A batch, or one point outside it. `points` are as the objective sees them, maybe padded."""

    def __init__(self, entries: np.ndarray, points: Any) -> None:
        self.entries, self.points = entries, np.asarray(points)
        self.draws = entries["number"] - 1  # the number of each point's key, under noise
        self.begun = False  # whether the traced functions have been evaluated


class SubBatch(NamedTuple):
    """Some points of an open batch, by their places in it."""

    open_batch: OpenBatch
    places: list[int]

    @property
    def points(self) -> np.ndarray:
        return self.open_batch.points.take(self.places, axis=0)

    @property
    def entries(self) -> np.ndarray:
        """A copy: write to those of `open_batch`."""
        return self.open_batch.entries.take(self.places)
