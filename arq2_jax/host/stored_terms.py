"""The residuals and constraints that Python has given for one run's points."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from arq2_jax.operators.terms import Terms
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Run

Found = dict[str, np.ndarray]  # some fields of `Terms`, for one point


class StoredTerms:
    """Terms by row, kept until their batch is told, and for points that the run may end on."""

    def __init__(self, sizes: dict[str, int]) -> None:
        """`sizes` gets the length of each kind's first finite output. Runs may share it."""
        self.sizes = sizes
        self.by_row: dict[bytes, Found] = {}

    def add(self, rows: np.ndarray, found: Sequence[Found]) -> None:
        for row, own in zip(rows, found, strict=bool(found)):
            self.by_row[row.tobytes()] = {**self.of(row), **own}
            for name, terms in own.items():
                if name not in self.sizes and np.isfinite(terms).any():
                    self.sizes[name] = len(terms)

    def check(self, found: Sequence[Found]) -> None:
        """Refuse a changed number of terms, except of constraints: their violation still counts."""
        sizes = dict(self.sizes)
        for name, terms in (item for own in found for item in own.items()):
            counts = name != "constraints" and np.isfinite(terms).any()
            if counts and sizes.setdefault(name, len(terms)) != len(terms):
                raise ValueError(
                    f"there were {sizes[name]} {name} at one point and {len(terms)} at another; "
                    "give as many at every point, or NaN where they cannot be had"
                )

    def of(self, row: Any) -> Found:
        return self.by_row.get(np.asarray(row).tobytes(), {})

    def terms(self, job: Job, rows: Iterable[Any], counts: Terms) -> Terms:
        """The terms of these rows, padded to `counts` rows, with NaN for all that is unknown."""
        found = list(map(self.of, rows))

        def table(name: str, size: int, count: int) -> np.ndarray:
            table = np.full((count, size), np.nan, job.lower.dtype)
            for place, own in enumerate(found[:count]):
                if name in own and len(own[name]) == size:
                    table[place] = own[name]
            return table

        with np.errstate(over="ignore"):
            fields = zip(Terms._fields, job.sizes, counts, strict=True)
            return Terms(*(None if field[1] is None else table(*field) for field in fields))

    def at_best(self, job: Job, run: Run) -> Terms:
        """The terms of the best point, as one row."""
        return self.terms(job, [run.state.best.points], Terms(1, 1, 1, 1))


def by_point(tables: Terms) -> list[Found]:
    """Each point's terms. The list is empty if there are none."""
    named = {name: table for name, table in tables._asdict().items() if table is not None}
    rows = zip(*(table.astype(float) for table in named.values()), strict=True)
    return [dict(zip(named, own, strict=True)) for own in rows]
