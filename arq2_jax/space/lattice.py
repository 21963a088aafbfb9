"""The points of a discrete space, and the search for a nearby one that has not been tried."""

import math
import random
from collections.abc import Container

import numpy as np

from arq2_jax.space.region import Region

Site = tuple[int, ...]  # a point: for each variable, the index of its value
_WALKS = 48  # random moves from a taken point, before any free point is accepted


class Lattice:
    """A discrete space. Its variables are the integer coordinates, then the choices."""

    def __init__(self, region: Region) -> None:
        self._lower, upper = np.asarray(region.lower), np.asarray(region.upper)
        self._whole = np.flatnonzero([] if region.integer is None else np.asarray(region.integer))
        self._choices = region.choices
        self._least = self._lower[self._whole].astype(np.int64)
        spans = upper[self._whole].astype(np.int64) - self._least + 1
        self._sizes = [*spans.tolist(), *(end - first for first, end in self._choices)]
        self._movable = [at for at, size in enumerate(self._sizes) if size > 1]

    @property
    def variables(self) -> int:
        return len(self._sizes)

    @property
    def count(self) -> int:
        return math.prod(self._sizes)

    def sites(self, rows: np.ndarray) -> list[Site]:
        chosen = [rows[:, first:end].argmax(axis=1) for first, end in self._choices]
        places = np.column_stack([rows[:, self._whole].astype(np.int64) - self._least, *chosen])
        return list(map(tuple, places.tolist()))

    def row(self, site: Site) -> np.ndarray:
        row, count = self._lower.copy(), len(self._whole)
        row[self._whole] = self._least + site[:count]
        for (first, _), place in zip(self._choices, site[count:], strict=True):
            row[first + place] = 1
        return row

    def near(self, site: Site, taken: Container[Site], rng: random.Random) -> Site:
        """A site that is not taken, and is close to this one if it can be."""
        for attempt in range(_WALKS):
            moved, reach = list(site), 1 + attempt // 6
            for at in rng.choices(self._movable, k=rng.randint(1, reach)):
                size = self._sizes[at]
                if at < len(self._whole):
                    step = rng.choice((-1, 1)) * rng.randint(1, 2 ** (reach - 1))
                    moved[at] = min(max(moved[at] + step, 0), size - 1)
                else:
                    moved[at] = rng.randrange(size)
            if tuple(moved) not in taken:
                return tuple(moved)
        # Steps that share no factor with the count visit every site.
        count = self.count
        number, stride = rng.randrange(count), rng.randrange(count)
        while math.gcd(stride, count) != 1:
            stride += 1
        everywhere = (self._numbered((number + turn * stride) % count) for turn in range(count))
        return next((each for each in everywhere if each not in taken), site)

    def _numbered(self, number: int) -> Site:
        places = []
        for size in self._sizes:
            number, place = divmod(number, size)
            places.append(place)
        return tuple(places)
