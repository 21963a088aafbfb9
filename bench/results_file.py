"""Results that are kept in a CSV file as they come, so that a benchmark can be resumed."""

import csv
from pathlib import Path

FOLDER = Path(__file__).parent / "results"


class Solved(Exception):
    """Ends a peer's run at the evaluation that solves the problem."""


class Spent(Exception):
    """Ends a peer's run at its budget."""


class ResultsFile:
    """A row for each run: what names it, and last the evaluations that solved it, or nothing."""

    def __init__(self, name, *columns):
        self.path, self.columns = FOLDER / f"{name}.csv", [*columns, "solved_at"]
        self.rows = {}
        if self.path.exists():
            _, *rows = csv.reader(self.path.read_text().splitlines())
            self.rows = {tuple(row[:-1]): int(row[-1]) if row[-1] else None for row in rows}

    def __contains__(self, key):
        return tuple(map(str, key)) in self.rows

    def add(self, key, solved_at):
        new = not self.path.exists()
        self.rows[tuple(map(str, key))] = solved_at
        FOLDER.mkdir(exist_ok=True)
        with self.path.open("a", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerows([self.columns] * new + [[*key, solved_at]])

    def solved(self, within, **wanted):
        """Whether each of the matching runs was solved within that many evaluations."""
        return [
            at is not None and at <= within
            for key, at in self.rows.items()
            if all(key[self.columns.index(name)] == str(x) for name, x in wanted.items())
        ]
