"""Avoids calling a host objective twice at one point of a discrete space."""

import random
from collections.abc import Collection, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.compile.programs import compiled
from arq2_jax.host.batches import SubBatch
from arq2_jax.host.caller import CallResult
from arq2_jax.host.stepper import Asked, real_points
from arq2_jax.run.job import Job
from arq2_jax.space.lattice import Lattice, Site


def _moved(job: Job, rows: Array, points: Array, changed: Array) -> Array:
    return jnp.where(changed[:, None], job.region.coordinates(points), rows)


class TriedPoints:
    """The points of a discrete space that one run has evaluated.

    Where a method proposes one of them again, it is given an untried neighbour instead. So every
    evaluation is of a new point, with no change to the budget, the history or the method.
    """

    def __init__(self, job: Job) -> None:
        self.lattice = Lattice(job.region)
        self._sites: dict[Site, None] = {}

    def __len__(self) -> int:
        return len(self._sites)

    def _taken(self, others: list[np.ndarray]) -> "_Union":
        return _Union(self._sites, {site for some in others for site in self.lattice.sites(some)})

    def untaken(
        self, job: Job, row: np.ndarray, point: np.ndarray, others: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """One row and its point, or a neighbour's if that is tried or among the `others`."""
        (site,), taken = self.lattice.sites(point[None]), self._taken(others)
        if site not in taken:
            return row, point
        point = self.lattice.row(self.lattice.near(site, taken, random.Random(row.tobytes())))
        given = job, row[None], point[None], np.ones(1, bool)
        return np.asarray(compiled(_moved, *given)(*given))[0], point

    def fresh(self, job: Job, asked: Asked, others: list[np.ndarray]) -> Asked:
        """The batch without repeats, and without `others`, which are pending points."""
        sites = self.lattice.sites(real_points(asked))
        taken, points = self._taken(others), np.array(asked.points)
        changed = np.zeros(len(points), bool)
        stream = jax.tree.leaves(asked.run.state.stream)
        rng = random.Random(b"".join(np.asarray(part).tobytes() for part in stream))
        # New rows are marked first, so that none of them is chosen as a neighbour.
        for row, site in enumerate(sites):
            changed[row] = site in taken
            taken.batch.add(site)
        if not changed.any():
            return asked
        for row in np.flatnonzero(changed).tolist():
            taken.batch.add(site := self.lattice.near(sites[row], taken, rng))
            points[row] = self.lattice.row(site)
        given = job, asked.batch.rows, points, changed
        batch = asked.batch._replace(rows=compiled(_moved, *given)(*given))
        return asked._replace(batch=batch, points=points)

    def add(self, points: np.ndarray) -> None:
        self._sites |= dict.fromkeys(self.lattice.sites(points))

    def as_array(self) -> np.ndarray:
        return _as_array(self._sites, self.lattice)

    def restore(self, sites: np.ndarray) -> None:
        self._sites = dict.fromkeys(map(tuple, sites.tolist()))


class _Union:
    """The union of two sets of sites, without a copy of the large one."""

    def __init__(self, before: dict[Site, None], batch: set[Site]) -> None:
        self.before, self.batch = before, batch

    def __contains__(self, site: object) -> bool:
        return site in self.before or site in self.batch


class SharedValues:
    """The outcomes of a host objective in a discrete space, which the runs of a call share."""

    def __init__(self, job: Job) -> None:
        self._lattice = Lattice(job.region)
        self._outcomes: dict[Site, tuple[float, bool]] = {}
        self._asked: set[Site] = set()
        self._waiting: list[tuple[Site, int, SubBatch]] = []

    def without_known(self, index: int, sub_batch: SubBatch) -> SubBatch:
        """The points that need a call. The others wait for `answered`."""
        new = []
        for place, site in zip(
            sub_batch.places, self._lattice.sites(sub_batch.points), strict=True
        ):
            if site in self._outcomes or site in self._asked:
                self._waiting.append((site, index, SubBatch(sub_batch.open_batch, [place])))
            else:
                self._asked.add(site)
                new.append(place)
        return SubBatch(sub_batch.open_batch, new)

    def learn(self, points: np.ndarray, outcome: CallResult) -> None:
        for site, value in zip(self._lattice.sites(points), outcome.numbers, strict=True):
            self._outcomes[site] = value, outcome.error is not None

    def answered(self) -> Iterator[tuple[int, SubBatch, CallResult]]:
        waiting, self._waiting = self._waiting, []
        for site, index, sub_batch in waiting:
            if site in self._outcomes:
                value, failed = self._outcomes[site]
                yield index, sub_batch, CallResult([value], RuntimeError() if failed else None, 0)
            else:
                self._waiting.append((site, index, sub_batch))

    def as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        outcomes = np.array(list(self._outcomes.values()), float)
        return _as_array(self._outcomes, self._lattice), outcomes.reshape(-1, 2)

    def restore(self, sites: np.ndarray, outcomes: np.ndarray) -> None:
        pairs = zip(sites.tolist(), outcomes.tolist(), strict=True)
        self._outcomes = {tuple(site): (value, bool(lost)) for site, (value, lost) in pairs}


def _as_array(sites: Collection[Site], lattice: Lattice) -> np.ndarray:
    return np.array(list(sites), np.int64).reshape(len(sites), lattice.variables)
