"""What the tests of slow, costly objectives share."""

import csv
import itertools

import numpy as np

import arq2_jax as aj
from tests.support import LOWER, UPPER, Recorder, sphere

SMALL = aj.METHODS["jde"](population_size=10)  # It compiles quickly.
GRID = {"a": aj.Integer(0, 5), "b": aj.Integer(0, 5)}


def solve(fun, budget=120, **options):
    return aj.minimize(fun, LOWER, UPPER, method=SMALL, budget=budget, **options)


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def distinct(points):
    return len(np.unique(points, axis=0))


class Breaking(Recorder):
    """Fails once, on that call."""

    def __init__(self, call, failure=OSError, fun=sphere):
        super().__init__(fun)
        self.calls, self.call, self.failure = itertools.count(1), call, failure

    def __call__(self, x):
        if next(self.calls) == self.call:
            raise self.failure
        return super().__call__(x)
