"""Problems with several objectives, and the hypervolume by which their fronts are judged."""

import functools
import heapq
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import moocore
import numpy as np

SIZE = 100  # of every front
# Of desdeo's others, re61 has six objectives, re22 has 77 binary variables for one discrete value,
# and re23 has a front of one point.
RE = ("re21", "re24", "re31", "re32", "re33", "re34", "re37", "re41", "re42")


class Problem(NamedTuple):
    name: str
    fun: Callable[[Any], Any]  # from rows to a row of objectives for each
    lower: np.ndarray
    upper: np.ndarray
    ideal: np.ndarray
    reference: np.ndarray  # of the hypervolume


def biobj(dim: int, run: int) -> Iterator[Problem]:
    """That instance of COCO's 55 functions in [−5, 5], with the nadir as the reference point."""
    import cocoex
    import ioh

    for each in cocoex.Suite("bbob-biobj", f"instances:{run}", f"dimensions:{dim}"):
        parts = [
            ioh.get_problem(int(f), int(i), dim) for f, i in re.findall(r"f(\d+)_i(\d+)", each.name)
        ]
        ideal, edge = np.array([part.optimum.y for part in parts]), np.full(dim, 5.0)
        yield Problem(
            f"f{each.id_function}",
            lambda rows, parts=parts: np.transpose([part(rows.tolist()) for part in parts]),
            -edge,
            edge,
            ideal,
            each.largest_fvalues_of_interest.copy(),
        )


def classic(run: int) -> Iterator[Problem]:
    """ZDT and DTLZ, from pymoo."""
    from pymoo.problems import get_problem

    for name in (
        "zdt1",
        "zdt2",
        "zdt3",
        "zdt4",
        "zdt6",
        "dtlz1",
        "dtlz2",
        "dtlz4",
        "dtlz5",
        "dtlz7",
    ):
        each = get_problem(name, n_var=7 if name == "dtlz1" else 10)
        ideal, nadir = _ends(name, each.evaluate, each.xl, each.xu)
        yield Problem(name, each.evaluate, each.xl, each.xu, ideal, nadir + 0.1 * (nadir - ideal))


def engineering(run: int) -> Iterator[Problem]:
    """The RE problems of Tanabe and Ishibuchi, from desdeo."""
    return map(_from_desdeo, RE)


@functools.cache
def _from_desdeo(name: str) -> Problem:
    from desdeo.problem import SympyEvaluator
    from desdeo.problem.testproblems import re_problem

    each = getattr(re_problem, name)()
    formulas, variables = SympyEvaluator(each).lambda_exprs, each.variables
    whole = [variable.variable_type.value != "real" for variable in variables]

    def fun(rows: Any) -> Any:
        columns = np.where(whole, np.round(rows), rows).T
        named = dict(zip((variable.symbol for variable in variables), columns, strict=True))
        with np.errstate(all="ignore"):
            values = [formulas[f"{own.symbol}_min"](**named) for own in each.objectives]
        return np.nan_to_num(np.transpose(values), nan=1e30, posinf=1e30)

    lower, upper = np.transpose([(each.lowerbound, each.upperbound) for each in variables])
    ideal, nadir = _ends(name, fun, lower, upper)
    return Problem(name, fun, lower, upper, ideal, nadir + 0.1 * (nadir - ideal))


_known_ends: dict[str, Any] = {}


def _ends(name: str, fun: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ideal and the nadir of one long run of NSGA-II."""
    from bench.fronts.entrants import nsga2

    if name not in _known_ends:
        last = nsga2(Problem(name, fun, lower, upper, fun(upper[None])[0], upper), 50_000, 0)
        _known_ends[name] = last.min(axis=0), last.max(axis=0)
    return _known_ends[name]


SUITES = {
    "biobj 5": functools.partial(biobj, 5),
    "biobj 10": functools.partial(biobj, 10),
    "RE": engineering,
    "classic": classic,
}


def hypervolume(problem: Problem, values: np.ndarray) -> float:
    """Of the best `SIZE` points. If none beats the reference, minus the least distance to it."""
    places = (values - problem.ideal) / (problem.reference - problem.ideal)
    if not len(inside := places[(places < 1).all(axis=1)]):
        return -float(np.linalg.norm(np.maximum(places - 1, 0), axis=1).min())
    return float(moocore.hypervolume(_cut(moocore.filter_dominated(inside)), ref=1))


def _cut(front: np.ndarray) -> np.ndarray:
    """A greedy choice by hypervolume, which is estimated along rays from the reference point."""
    if len(front) <= SIZE:
        return front
    count = front.shape[1]
    rays = np.abs(np.random.default_rng(0).normal(size=(count, 1, 4000))).astype(np.float32)
    rays /= np.linalg.norm(rays, axis=0)
    gaps = (1 - front.T[..., None]).astype(np.float32)
    volumes = functools.reduce(np.minimum, map(np.divide, gaps, rays)) ** count
    covered, kept = np.zeros_like(volumes[0]), []
    heapq.heapify(
        queue := list(zip((-volumes.sum(axis=1)).tolist(), range(len(front)), strict=True))
    )
    while len(kept) < SIZE:
        _, at = heapq.heappop(queue)
        if (loss := -float(np.maximum(volumes[at] - covered, 0).sum())) > queue[0][0]:
            heapq.heappush(queue, (loss, at))
        else:
            covered = np.maximum(covered, volumes[at])
            kept.append(at)
    return front[kept]
