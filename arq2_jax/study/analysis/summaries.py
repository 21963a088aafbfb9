"""The tables of any study: final values, ranks and significance."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from arq2_jax.study import statistics
from arq2_jax.study.analysis.table import Number, Table, Value
from arq2_jax.study.results import Cell, Study

MEASURES = ("best", "mean")
TIES = (
    "Values that agree to ten digits tie, and share the lowest rank. "
    "The catalogue's problems are also rounded to the paper's decimals."
)
SECONDS = (
    "Processor time without compilation; on an accelerator or for a function called from Python, "
    "the wall time of all the runs over their number."
)
SUCCESS = "Success is the share of runs within 1e-8 of the best run of the same method."
MARKS = "*, ** and *** mark an adjusted p below 0.05, 0.01 and 0.001."


@dataclass(frozen=True)
class Grid:
    """The "best" and "mean" `values` of problems (rows) × methods (columns)."""

    methods: Sequence[str]
    problems: Sequence[str]
    values: dict[str, np.ndarray]

    def ranks(self, measure: str) -> np.ndarray:
        return statistics.ranks(self.values[measure])

    def rank_sums(self) -> np.ndarray:
        """A row for each method: its sum on best values, on means, and their total."""
        best, mean = (self.ranks(measure).sum(axis=0) for measure in MEASURES)
        return np.stack([best, mean, best + mean], axis=1)

    def tests(self, measure: str) -> list[tuple[statistics.Record, float, float, float]]:
        """The first method against each other: wins-ties-losses, p, Bonferroni's p and Holm's p."""
        first, *others = self.ranks(measure).T
        records = [statistics.wins_ties_losses(first, other) for other in others]
        raw = [statistics.wilcoxon(first, other) for other in others]
        return list(
            zip(records, raw, statistics.bonferroni(raw), statistics.holm(raw), strict=True)
        )


def as_printed(value: float) -> float:
    """Round as the paper's tables do, so that values which would print the same tie."""
    if abs(value) < 1e-4:
        return float(f"{round(value, 12):.6g}")
    return round(value, 9) if abs(value) < 1 else float(f"{value:.10g}")


def comparable(value: float, cell: Cell) -> float:
    """Round a value for ranking, so that the last bits of a sum decide nothing."""
    if cell.setup["problem"]["catalogue"]:
        return as_printed(float(value))
    return float(f"{value:.10g}")


def grid_of(study: Study) -> Grid:
    """The methods with any result, on the problems that all of them have finished."""
    finished = {method for method, _ in study.cells}
    methods = [method for method in study.methods if method in finished]
    problems = [each for each in study.problems if len(study.cells_of(each)) == len(methods) > 0]
    values = {
        measure: np.array(
            [
                [comparable(getattr(cell.summary, measure), cell) for cell in study.cells_of(each)]
                for each in problems
            ]
        )
        for measure in MEASURES
    }
    return Grid(methods, problems, values)


def summary(study: Study) -> Table:
    """A row for each cell."""
    rows = [
        [problem, cell.setup["problem"]["dim"], cell.method, *_statistics(cell)]
        for problem in study.problems
        for cell in study.cells_of(problem)
    ]
    columns = ["problem", "D", "method", "best", "mean", "median", "sd", "success %"]
    return Table(f"Final values, {study.protocol}", columns, rows, SUCCESS)


def ranking(study: Study, problem: str | None = None) -> Table:
    """The methods on one problem in order of mean, each tested against the leader.

    `problem` may be left out if the study has only one.
    """
    if problem is None and len(study.problems) == 1:
        (problem,) = study.problems
    if problem is None or not study.cells_of(problem):
        finished = ", ".join(filter(study.cells_of, study.problems)) or "none"
        raise ValueError(f"name a problem that has results ({finished}), not {problem!r}")
    cells = sorted(study.cells_of(problem), key=lambda cell: comparable(cell.summary.mean, cell))
    places = statistics.ranks([comparable(cell.summary.mean, cell) for cell in cells])
    leader, *others = ([comparable(value, cell) for value in cell.values] for cell in cells)
    adjusted = statistics.holm([statistics.mann_whitney(leader, other) for other in others])
    tests: list[list[Value]] = [[Number(p, 2), statistics.stars(p)] for p in adjusted]
    tests.insert(0, [None, ""])
    return Table(
        f"{problem}, D = {cells[0].setup['problem']['dim']}, {study.protocol}",
        ["rank", "method", "best", "mean", "median", "sd", "success %", "p", "mark"],
        [
            [int(place), cell.method, *_statistics(cell), *test]
            for place, cell, test in zip(places, cells, tests, strict=True)
        ],
        f"p: Mann-Whitney test against {cells[0].method}, with Holm's adjustment. {MARKS}",
    )


def rank_tables(grid: Grid) -> dict[str, Table]:
    """Rank sums and tests, or nothing where there is nothing to compare."""
    if len(grid.methods) < 2 or len(grid.problems) < 2:
        return {}
    tables = {"rank-sums": _rank_sums(grid), "wilcoxon": _wilcoxon(grid), **friedman(grid)}
    for measure in MEASURES:
        title = f"Ranks of the {measure} values"
        tables[f"ranks-{measure}"] = by_problem(title, grid, grid.ranks(measure).tolist(), TIES)
    return tables


def friedman(grid: Grid) -> dict[str, Table]:
    if len(grid.methods) < 3 or len(grid.problems) < 2:
        return {}
    tests = {measure: statistics.friedman(grid.values[measure]) for measure in MEASURES}
    rows: list[list[Value]] = [
        [measure, Number(statistic, 4), Number(p, 2)] for measure, (statistic, p) in tests.items()
    ]
    note = "A small p says that the methods do not all rank alike."
    return {"friedman": Table("Friedman test", ["values", "chi-square", "p"], rows, note)}


def by_problem(title: str, grid: Grid, body: Sequence[Sequence[Value]], note: str = "") -> Table:
    rows = [[problem, *row] for problem, row in zip(grid.problems, body, strict=True)]
    return Table(title, ["problem", *grid.methods], rows, note)


def run_times(study: Study) -> Table:
    body = [
        [seconds_per_run(study.cells.get((method, problem))) for method in study.methods]
        for problem in study.problems
    ]
    return by_problem("Seconds per run", Grid(study.methods, study.problems, {}), body, SECONDS)


def seconds_per_run(cell: Cell | None) -> Number | None:
    return None if cell is None else Number(cell.seconds_per_run, 3)


def unfinished(study: Study) -> dict[str, Table]:
    causes = study.failures | dict.fromkeys(study.pending, "not run yet")
    rows = [[problem, method, cause] for (method, problem), cause in causes.items()]
    note = "The command that started the study runs these again. Ranks leave their problems out."
    table = Table("Cells without a result", ["problem", "method", "cause"], rows, note)
    return {"unfinished": table} if rows else {}


def provenance(study: Study) -> Table:
    """The seeds, settings and library versions behind the results."""
    facts = {("seeds", study.protocol.describe("seeds")): None}
    for cell in study.cells.values():
        settings = cell.setup["method"]["settings"].items()
        facts[cell.method, ", ".join(f"{name}={value}" for name, value in settings)] = None
    makers: dict[str, list[str]] = defaultdict(list)
    for (method, problem), cell in study.cells.items():
        makers[", ".join(map(" ".join, cell.versions.items()))].append(f"{method} on {problem}")
    for versions, cells in makers.items():
        facts["run with", versions + (f": {'; '.join(cells)}" if len(makers) > 1 else "")] = None
    return Table("Settings and versions", ["item", "value"], list(facts))


def _statistics(cell: Cell) -> list[Value]:
    best, mean, median, sd, _, success_rate = cell.summary
    return [best, mean, median, Number(sd, 3), Number(success_rate, 3)]


def _rank_sums(grid: Grid) -> Table:
    sums = grid.rank_sums()
    places = statistics.ranks(sums[:, 2])
    return Table(
        f"Rank sums over {len(grid.problems)} problems",
        ["place", "method", "best", "mean", "total"],
        [
            [int(places[index]), grid.methods[index], *sums[index].tolist()]
            for index in np.argsort(places, kind="stable")
        ],
        f"Lower is better. {TIES}",
    )


def _wilcoxon(grid: Grid) -> Table:
    rows: list[list[Value]] = [
        [measure, rival, *record, *(Number(p, 2) for p in p_values), statistics.stars(p_values[-1])]
        for measure in MEASURES
        for rival, (record, *p_values) in zip(grid.methods[1:], grid.tests(measure), strict=True)
    ]
    return Table(
        f"{grid.methods[0]} against each other method",
        ["values", "against", "wins", "ties", "losses", "p", "Bonferroni", "Holm", "mark"],
        rows,
        f"Wilcoxon signed-rank test on the ranks, with few problems only a rough guide. {MARKS} "
        "The marks follow Holm.",
    )
