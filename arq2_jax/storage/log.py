"""The log: a CSV file with a row for each evaluation of a host objective."""

import collections
import csv
import io
import itertools
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arq2_jax.compile.outputs import MOST_OBJECTIVES
from arq2_jax.host.batches import FINISHED, SubBatch
from arq2_jax.host.caller import CallResult
from arq2_jax.notices import warn
from arq2_jax.run.job import Job
from arq2_jax.space.kinds import Options
from arq2_jax.space.layout import Layout
from arq2_jax.storage.text import decoded

BEFORE, AFTER = ("run", "number"), ("value", "violation", "seconds", "outcome")
# A front's log has these in place of "value": the header is written before their number is known.
OBJECTIVES = tuple(f"value {number + 1}" for number in range(MOST_OBJECTIVES))

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would run, or turn into a number, a date or a truth value.
_NOT_LEFT_ALONE = re.compile(rf"(?![^\W\d])|(true|false)\s*$|({_MONTHS})[a-z]*[-/. ]*\d", re.I)
_LONGEST_OUTCOME = 1000
_HEADER = re.compile(f"(\ufeff)?{','.join(BEFORE)},[^\r]*?,{','.join(AFTER)}\r?\n".encode())
# The first bytes of a character in UTF-8, at the end of a line.
_CUT_CHARACTER = re.compile(
    rb"(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2})(?=\n|\Z)"
)


def as_text(text: str) -> str:
    """A cell that stays text in a spreadsheet. A leading apostrophe is always an added one."""
    text = text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
    return f"'{text}" if _NOT_LEFT_ALONE.match(text) else text


def headings(layout: Layout, *, several: bool = False) -> list[str]:
    """The variables' columns. One that is named like a column of the log's own gets "x." first."""
    names = list(layout.columns)
    for place, name in enumerate(names):
        if name in BEFORE + AFTER + OBJECTIVES * several:
            while name in names:
                name = f"x.{name}"
            names[place] = name
    return list(map(as_text, names))


def option_cells(options: Sequence[Any]) -> list[str]:
    """A different cell for each option of a choice, the same in every process."""

    def cell(option: Any) -> str:
        if isinstance(option, int | float | np.number):
            return str(option)
        text = option if isinstance(option, str) else getattr(option, "__name__", option)
        return as_text(re.sub(r" at 0x[0-9a-fA-F]+>", ">", str(text)))

    cells = list(map(cell, options))
    counts = collections.Counter(cells)
    return [c if counts[c] == 1 else f"{c} #{at + 1}" for at, c in enumerate(cells)]


def choices_by_column(layout: Layout) -> dict[str, Options]:
    labelled = zip(layout.labels, layout.parts, strict=True)
    return {label: part.kind for label, part in labelled if isinstance(part.kind, Options)}


def is_log(data: bytes) -> bool:
    return _HEADER.match(data) is not None


def whole_rows(path: Path, data: bytes) -> str:
    """The text of a log, with an empty line for each row that a full disk or a crash cut short."""
    lines = list(io.StringIO(decoded(path, _CUT_CHARACTER.sub(b"", data)), newline=""))
    width, at, torn = len(next(csv.reader(lines))), 0, []
    while at < len(lines):
        # A new reader for each row, since an open quotation mark swallows the rows after it.
        reader = csv.reader(map(lines.__getitem__, range(at, len(lines))), strict=True)
        try:
            is_whole = len(next(reader)) >= width
        except csv.Error:
            is_whole = False
        if not is_whole and re.match(r"\s*[^\s#]", lines[at]):
            lines[at] = "\r\n"
            torn.append(at + 1)
        at += reader.line_num if is_whole else 1
    if torn:
        more = f" So are {len(torn) - 1} more." * (len(torn) > 1)
        warn(
            f"{path}, line {torn[0]}: the row was cut short, as by a full disk, and is "
            f"skipped.{more}",
        )
    return "".join(lines)


class Cells:
    """The variables of a point, as a CSV file holds them."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._options = {
            name: dict(zip(map(id, kind.held), option_cells(kind.held), strict=True))
            for name, kind in choices_by_column(layout).items()
        }
        self.is_ascii = all(
            cell.isascii() for own in self._options.values() for cell in own.values()
        )

    def of(self, point: np.ndarray) -> list[Any]:
        return [
            self._options[name][id(entry)] if name in self._options else entry
            for name, entry in self._layout.by_name(point).items()
        ]


class Log:
    """The file, which is only appended to. One with other columns is refused."""

    def __init__(self, path: Path, layout: Layout, *, several: bool = False) -> None:
        self._values = OBJECTIVES if several else AFTER[:1]
        self._cells = Cells(layout)
        header = _encoded(
            [[*BEFORE, *headings(layout, several=several), *self._values, *AFTER[1:]]]
        )
        # Without a byte-order mark, Excel takes UTF-8 for something else.
        mark = b"" if header.isascii() and self._cells.is_ascii else "\ufeff".encode()
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a+b", buffering=0)
        self._file.seek(0)
        start, self._torn = self._file.read(len(header) + 4), False
        if (mark + header).startswith(start):  # It is new, or ends within its header.
            self.write((mark + header)[len(start) :])
            return
        start = start.removeprefix("\ufeff".encode())
        if not start.replace(b"\r\n", b"\n").startswith(header.replace(b"\r\n", b"\n")):
            self.close()
            raise ValueError(
                f"log {path} exists, and does not begin with this search's columns "
                f"({header.decode().strip()[:200]}). It is unchanged; choose another path."
            )
        self._file.seek(-1, os.SEEK_END)
        self._torn = self._file.read(1) != b"\n"

    def row(
        self,
        run: int,
        number: int,
        point: np.ndarray,
        values: Sequence[float],
        violation: float | None,
        seconds: float,
        outcome: str,
    ) -> bytes:
        variables = self._cells.of(point)
        if outcome == "ok" and any(map(math.isnan, values)):
            outcome = "not a number"
        outcome = as_text(" ".join(outcome.split()))
        if len(outcome) > _LONGEST_OUTCOME:  # Its start names the failure, and its end the cause.
            outcome = f"{outcome[: _LONGEST_OUTCOME // 2]} ... {outcome[-_LONGEST_OUTCOME // 2 :]}"
        cells = [*values, *[None] * MOST_OBJECTIVES][: len(self._values)]
        return _encoded([[run, number, *variables, *cells, violation, f"{seconds:.6f}", outcome]])

    def write(self, rows: bytes) -> None:
        """Append rows. After a write that was cut short, they begin on a new line."""
        rows, self._torn = b"\n" * self._torn + rows, True
        while rows:
            rows = rows[self._file.write(rows) :]
        self._torn = False

    def close(self) -> None:
        self._file.close()


class LogWriter:
    """Writes a row to a log whenever an evaluation of the host driver ends."""

    def __init__(self, path: Path, layout: Layout, job: Job) -> None:
        self._log, self._job = Log(path, layout, several=job.sizes.objectives is not None), job
        self._halfway: dict[tuple[int, int], tuple[float, str]] = {}  # after the constraints

    def note(self, index: int, sub_batch: SubBatch, outcome: CallResult, *, kept: bool) -> None:
        error, rows = outcome.error, []
        for entry, point, terms in itertools.zip_longest(
            sub_batch.entries, sub_batch.points, outcome.terms
        ):
            number = int(entry["number"])
            seconds, text = self._halfway.pop((index, number), (0, "ok"))
            seconds += outcome.seconds / len(sub_batch.places)
            text = text if error is None else f"{type(error).__name__}: {error}"
            if kept and entry["stage"] != FINISHED:
                self._halfway[index, number] = seconds, text
                continue
            value = 0 - entry["value"] if self._job.maximized else entry["value"]
            violation = float(entry["violation"]) if kept and self._job.constrained else None
            values = [float(value) if kept else math.nan]
            values = terms["objectives"].tolist() if terms and "objectives" in terms else values
            rows.append(self._log.row(index, number, point, values, violation, seconds, text))
        self._log.write(b"".join(rows))

    def close(self) -> None:
        self._log.close()


def _encoded(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()
