"""Reads earlier results from a CSV file: our own log, or a table that somebody typed."""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from arq2_jax.space.bounds import Space
from arq2_jax.space.kinds import Grid, Options
from arq2_jax.storage import log
from arq2_jax.storage.text import decoded, folded, read_bytes, readings

MOST_BYTES = 50 * 10**6
_MOST_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
VALUE_NAMES = (
    "value",
    "fun",
    "f",
    "f0",
    "f(x)",
    "y",
    "objective",
    "cost",
    "loss",
    "score",
    "result",
)
_TOTALS = ("total", "sum", "mean", "average", "median", "min", "max", "best")
_FAILED = ("nan", "-nan", "na", "n/a", "#n/a", "#num!", "#div/0!", "failed")
_TRIAL_STATES = {"complete", "pruned", "fail", "running", "waiting"}  # Optuna's
PARAMETER = "params_"  # how Optuna begins the name of a variable's column


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet:
    """The rows under the first line that has every name in `wanted`."""

    def __init__(
        self, path: Path, wanted: Sequence[Sequence[str]], variables: Sequence[str] = ()
    ) -> None:
        """Each entry of `wanted` lists the names that one column may have, the best first.

        The last is the value. `variables` has the user's own names for the others.
        """
        self.path, self._variables, data = path, variables, read_bytes(path, MOST_BYTES)
        text = (log.whole_rows if log.is_log(data) else decoded)(path, data)
        self.delimiter, self.header, self.places = self._find_header(text, wanted)
        names = list(map(folded, self.header.cells))
        self.rows = [
            row
            for row in self._split(text, self.delimiter)
            if row.line > self.header.line and self._has_data(row, names)
        ]
        self._keep_completed_trials(names)
        if self.rows and self._holds_units(self.rows[0]):
            del self.rows[0]
        for row in self.rows:
            if any(cell.strip() for cell in row.cells[len(names) :]):
                hint = "; with decimal commas, separate the cells by semicolons"
                raise self.error(
                    row,
                    f"there are {len(row.cells)} cells under a header of {len(names)}"
                    + hint * (self.delimiter == ","),
                )
        self.require(max(self.places))

    def _keep_completed_trials(self, names: list[str]) -> None:
        """Drop Optuna's other trials: a pruned one's value is partial, and compares with none."""
        for place in {at for at, name in enumerate(names) if name == "state"} - set(self.places):
            cells = (_bare("".join(row.cells[place : place + 1])) for row in self.rows)
            states = [cell.removeprefix("trialstate.") for cell in cells]
            if states and _TRIAL_STATES.issuperset(states):
                self.rows = list(itertools.compress(self.rows, map("complete".__eq__, states)))
                if not self.rows:
                    raise self.error(self.header, "none of the trials has the state COMPLETE")

    def require(self, place: int) -> None:
        """Every row must reach that column."""
        for row in self.rows:
            if len(row.cells) <= place:
                counts = f"{len(row.cells)} of {len(self.header.cells)}"
                raise self.error(row, f"there are only {counts} cells")

    def error(self, row: Row, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {row.line}: {cause}")

    def _split(self, text: str, delimiter: str) -> Iterator[Row]:
        lines = itertools.chain(io.StringIO(text, newline=""), ["\n"])
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        row, line = Row(1, []), 1
        try:
            for cells in reader:
                yield (row := Row(line, cells))
                line = reader.line_num + 1
        except csv.Error as error:
            raise self.error(Row(line, []), f"{error}; is a quotation mark missing?") from None
        if row.cells:  # It has swallowed the empty line that we added, and all before it.
            raise self.error(row, "a quotation mark is never closed")

    def _find_header(
        self, text: str, wanted: Sequence[Sequence[str]]
    ) -> tuple[str, Row, list[int]]:
        nearest: tuple[Row, list[int | None]] | None = None
        for delimiter in _DELIMITERS:
            start = text[: 200_000 + 100 * len(wanted)]
            for row in itertools.islice(
                _until_error(self._split(start, delimiter)), _MOST_TITLE_LINES
            ):
                if delimiter == " " and row.cells[:1] == ["#"]:  # as NumPy begins a header
                    del row.cells[0]
                places = self._places(row, wanted)
                if None not in places:
                    return delimiter, row, places  # type: ignore[return-value]
                if nearest is None or places.count(None) < nearest[1].count(None):
                    nearest = row, places
        names = ", ".join(names[0] for names in wanted[:20])
        if nearest is None or nearest[1].count(None) == len(wanted):
            raise ValueError(f"{self.path} has no header; a line must name the columns {names}")
        row, places = nearest
        found = ", ".join(repr(cell.strip()) for cell in row.cells[:20])
        raise self.error(
            row, f"no column is named {wanted[places.index(None)][0]!r}; there are {found}"
        )

    def _places(self, row: Row, wanted: Sequence[Sequence[str]]) -> list[int | None]:
        """The column of each wanted name. Exact names match first, so T and t stay apart."""
        places = self._optunas_places(row)
        taken = {place for place in places if place is not None}
        doubts = []
        for form in (str.strip, _bare, _without_unit):
            index: dict[str, list[int]] = {}
            for place, cell in enumerate(row.cells):
                index.setdefault(form(cell), []).append(place)
            for column, names in enumerate(wanted):
                if places[column] is not None:
                    continue
                for some in (names[:1], names[1:] if form is _without_unit else ()):
                    keys = {name.strip() if form is str.strip else _bare(name) for name in some}
                    found = sorted({at for key in keys for at in index.get(key, ())} - taken)
                    if found:
                        places[column] = found[0]
                        taken.add(found[0])
                        doubts += [(names[0], found)] * (len(found) > 1)
                        break
        if doubts and None not in places:
            name, found = doubts[0]
            twins = " and ".join(f"{at + 1} ({row.cells[at].strip()!r})" for at in found)
            raise self.error(row, f"columns {twins} could each be {name!r}; rename or remove one")
        return places

    def _optunas_places(self, row: Row) -> list[int | None]:
        """Optuna's columns match first: a variable may be named like its own "duration"."""
        index = {cell.strip(): place for place, cell in enumerate(row.cells)}
        for name in self._variables:
            if name.startswith(PARAMETER) and PARAMETER + name not in index:
                index.pop(name, None)
        # A study with a name for its metric has "value_loss".
        metrics = [place for name, place in index.items() if re.fullmatch("value(_.+)?", name)]
        has_metric = len(metrics) == 1 and any(name.startswith(PARAMETER) for name in index)
        places = [index.get(PARAMETER + name) for name in self._variables]
        return [*places, metrics[0] if has_metric and "state" in index else None]

    def _has_data(self, row: Row, header: list[str]) -> bool:
        """False for an empty row, a note, a rule, a row of totals, or the header again."""
        filled = [cell.strip() for cell in row.cells if cell.strip()]
        if not filled or re.match(r"\s*(#(\s|$)|```)", row.cells[0]):
            return False
        if len(filled) == 1 and re.fullmatch(r"[^\W\d][^;,|\t]*", filled[0]):
            return False
        if all(re.fullmatch(r":?[-=_]{2,}:?", cell) for cell in filled):
            return False
        gaps = any(not "".join(row.cells[place : place + 1]).strip() for place in self.places)
        if gaps and folded(filled[0]).rstrip(":") in _TOTALS:
            return False
        return folded(row.cells[0]) != header[0] or list(map(folded, row.cells)) != header

    def _holds_units(self, row: Row) -> bool:
        cells = [row.cells[place] for place in self.places if place < len(row.cells)]
        return not any(_readings(cell) or cell.strip().lower() in _FAILED for cell in cells)

    def decimal_marks(self, places: Sequence[int]) -> set[str]:
        """The decimal marks that these columns show unambiguously."""
        found = (_readings(row.cells[place]) for row in self.rows for place in places)
        return {mark for each in found if len(each) == 1 for mark in each}

    def number_reader(
        self, place: int, numeric: Sequence[int], *, whole: bool = False
    ) -> Callable[[Row], float | None]:
        """A reader of a `numeric` column. For 1.234, its column or the others give the mark."""
        marks: set[str] = set()

        def read(row: Row) -> float | None:
            found = _readings(cell := row.cells[place])
            if len(set(found.values())) < 2:
                return next(iter(found.values()), None)
            small, large = sorted(found.values(), key=abs)
            written = "," if "," in cell else "."
            if written == "." and self.delimiter == ",":
                return found["."]
            if whole and small % 1:
                return large
            if not marks:
                marks.update(self.decimal_marks([place]) or self.decimal_marks(numeric) or "?")
            if marks in ({"."}, {","}):
                return found[next(iter(marks))]
            # Semicolons come with decimal commas, and all else with points.
            if marks == {"?"} and (written == ",") == (self.delimiter == ";"):
                return found[written]
            raise self.error(
                row,
                f"{self.header.cells[place].strip()} is {cell.strip()!r}, which could be "
                f"{small:g} or {large:.0f}; write {cell.strip()}0 or {large:.0f}",
            )

        return read


def _until_error(rows: Iterator[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except ValueError:
        return


def unwrapped(cell: str) -> str:
    """A cell without the apostrophe or the ="..." that keeps it text in a spreadsheet."""
    cell = cell.strip()
    if match := re.fullmatch(r"""=?"(.*)"|'(.*)'""", cell, re.DOTALL):
        return match[1] or match[2] or ""
    return cell.removeprefix("'")


def _readings(cell: str) -> dict[str, float]:
    return readings(unwrapped(cell))


def _bare(name: str) -> str:
    return folded(unwrapped(name))


def _without_unit(name: str) -> str:
    """ "# Rate (m/s)" as "rate"."""
    return _bare(re.sub(r"^\s*#|\s+\(.*\)\s*$|\s*\[[^\d\]][^\]]*\]\s*$", "", name))


def read_results(path: Path, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the space that a file holds, and their values."""
    layout = space.layout
    sheet = Sheet(path, [*([name] for name in log.headings(layout)), VALUE_NAMES], layout.columns)
    if not sheet.rows:
        raise sheet.error(sheet.header, "there are no results under the header")
    choices, singles = log.choices_by_column(layout), layout.columns
    numeric = [
        at for name, at in zip([*singles, None], sheet.places, strict=True) if name not in choices
    ]
    points = np.zeros((len(sheet.rows), layout.dim))
    coordinate, grids = 0, layout.grids()
    for name, place in zip(singles, sheet.places, strict=False):
        whole = space.integer is not None and bool(space.integer[coordinate])
        whole = grids[coordinate].whole if coordinate in grids else whole
        number = sheet.number_reader(place, numeric, whole=whole and name not in choices)
        if name in choices:
            chosen = _options(sheet, name, place, choices[name], number)
            points[np.arange(len(points)), coordinate + np.array(chosen)] = 1
            coordinate += len(choices[name].held)
        else:
            grid = grids.get(coordinate)
            points[:, coordinate] = [
                _variable(sheet, row, name, row.cells[place], number(row), space, coordinate, grid)
                for row in sheet.rows
            ]
            coordinate += 1
    return points, values_of(sheet, sheet.places[-1], numeric)


def values_of(sheet: Sheet, place: int, numeric: Sequence[int]) -> np.ndarray:
    number, values = sheet.number_reader(place, numeric), []
    for row in sheet.rows:
        value, cell = number(row), unwrapped(row.cells[place])
        if value is None and cell.lower() not in _FAILED:
            cause = f"is {cell!r}, which is not a number" if cell else "is empty"
            raise sheet.error(row, f"the value {cause}; write nan for a failure, or remove the row")
        values.append(math.nan if value is None else value)
    return np.array(values)


def _variable(
    sheet: Sheet,
    row: Row,
    name: str,
    cell: str,
    number: float | None,
    space: Space,
    at: int,
    grid: Grid | None,
) -> float:
    low, high = float(space.lower[at]), float(space.upper[at])
    if not cell.strip():
        raise sheet.error(row, f"{name} is empty")
    if number is None or not math.isfinite(number):
        cause = "is not a plain number"
    elif grid is not None:
        if not math.isnan(place := grid.places(np.array([number])).item()):
            return float(place)
        cause = f"is not on its grid, {grid}"
    elif space.integer is not None and space.integer[at] and number % 1:
        cause = "is not a whole number"
    elif not low <= number <= high:
        cause = f"is outside its bounds, {low:.15g} to {high:.15g}"
    else:
        return number
    raise sheet.error(row, f"{name} is {cell.strip()!r}, which {cause}")


def _options(
    sheet: Sheet, name: str, place: int, kind: Options, number: Callable[[Row], float | None]
) -> list[int]:
    cells = log.option_cells(kind.held)

    def find(row: Row) -> int:
        cell = row.cells[place]
        tests: list[Callable[[Any, str], bool]] = [
            lambda option, own: own == cell,
            lambda option, own: own.removeprefix("'") == unwrapped(cell),
            lambda option, own: _bare(own) == _bare(cell),
            lambda option, own: isinstance(option, int | float) and option == number(row),
            lambda option, own: option is _SPELLINGS.get(_bare(cell), cells),
        ]
        for test in tests:
            found = [
                at for at, pair in enumerate(zip(kind.held, cells, strict=True)) if test(*pair)
            ]
            if len(found) == 1:
                return found[0]
        listed = ", ".join(each.removeprefix("'") for each in cells[:20])
        raise sheet.error(row, f"{name} is {cell.strip()!r}, which is not one of {listed}")

    known: dict[str, int] = {}
    for row in sheet.rows:
        if row.cells[place] not in known:
            known[row.cells[place]] = find(row)
    return [known[row.cells[place]] for row in sheet.rows]


_SPELLINGS = {"yes": True, "y": True, "no": False, "n": False, "": None}  # pandas writes no None
