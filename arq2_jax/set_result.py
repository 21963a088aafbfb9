"""What `pareto` and `minima` return."""

import csv
import dataclasses
import html
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.result import MESSAGES
from arq2_jax.run.job import Status
from arq2_jax.run.steps import Report
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import array_module, is_traced
from arq2_jax.storage import log

_MOST_ROWS, _MOST_VARIABLES = 20, 8  # in a printed table


class _Reading(NamedTuple):
    outline: Layout
    names: tuple[str, ...]
    is_front: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SetResult:
    """A Pareto front or a list of minima. Several runs lie along the leading axis of every field.

    It is an immutable pytree, whose fields are JAX or NumPy arrays as in a `Result`. One run
    outside a trace has `count` rows. Any other has `size`, with `fun` = +inf beyond `count`.

    Attributes:
        x: The points, along a leading axis of every leaf.
        fun: Their values, with a column for each objective of a front.
        count: The number of real rows.
        nfev: Evaluations charged to the budget.
        status: A code of `Status`; `message` has it in words.
        success: The status is no failure, and there is a real row.
    """

    x: Any
    fun: Any
    count: Any
    nfev: Any
    status: Any
    success: Any
    _rows: Any  # `x` as flat rows
    _reading: _Reading

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the columns of `fun`. A dictionary's keys are sorted, as everywhere in JAX."""
        return self._reading.names

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one for each run."""
        words = np.array([MESSAGES[each].format(dtype=self.fun.dtype) for each in Status], object)
        status, empty = np.asarray(self.status), np.asarray(self.count) == 0
        unfinished = empty & np.isin(status, [Status.BUDGET_USED, Status.OUT_OF_TIME])
        return np.where(
            unfinished, words[status] + " before a search converged", words[status]
        ).tolist()

    def summary(self) -> str:
        """A table of the points as text. A long or wide one is shortened."""
        title, table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join([title, *("  " + "  ".join(map(str.rjust, row, widths)) for row in table)])

    def plot(self, ax: Any = None) -> Any:
        """Draw a front as a scatter or in parallel coordinates, and minima by value and place.

        It returns the axes, and needs matplotlib, which the `plot` extra installs.
        """
        from arq2_jax import set_plots

        outline, names, is_front = self._reading
        runs = [(values, rows) for _, values, rows in self._runs()]
        if is_front:
            return set_plots.plot_front(names, [values for values, _ in runs], ax)
        return set_plots.plot_minima(outline, runs, ax)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each point: its run, its variables as in a log, and its values."""
        outline = self._reading.outline
        header, cells = ["run", *log.headings(outline)], log.Cells(outline)
        for name in map(log.as_text, self.names):
            header.append(f"fun.{name}" if name in header else name)
        rows = [
            [run, *cells.of(row), *own.tolist()]
            for run, values, points in self._runs()
            for own, row in zip(values, points, strict=True)
        ]
        encoding = "utf-8" if cells.is_ascii and all(map(str.isascii, header)) else "utf-8-sig"
        with open(os.path.expanduser(path), "w", newline="", encoding=encoding) as file:
            csv.writer(file).writerows([header, *rows])

    def _runs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each run's number, and its real values and points as tables."""
        counts, rows = np.ravel(self.count), np.asarray(self._rows)
        size = len(counts), rows.shape[-2]
        values, rows = (
            np.reshape(self.fun, (*size, len(self.names))),
            rows.reshape(*size, rows.shape[-1]),
        )
        return ((run, values[run, :count], rows[run, :count]) for run, count in enumerate(counts))

    def _table(self) -> tuple[str, list[list[str]]]:
        (outline, names, is_front), counts, runs = (
            self._reading,
            np.ravel(self.count),
            list(self._runs()),
        )
        what = "Pareto front" if is_front else "Minima"
        endings = ", ".join(dict.fromkeys(np.ravel(self.message).tolist()))
        found = (
            f"{counts.min()} to " * bool(counts.min() < counts.max())
            + f"{counts.max()} point{'s' * int(counts.max() != 1)}"
        )
        each = f" in each of {len(runs)} runs, of which the first is shown" * (len(runs) > 1)
        title = f"{what}: {found}{each} ({np.max(self.nfev):,} evaluations; {endings})"
        _, values, rows = runs[0]
        # A long front is shown from end to end, and a long list of minima from the best.
        last = len(rows) - 1 if is_front else min(len(rows), _MOST_ROWS) - 1
        shown = np.linspace(0, last, min(len(rows), _MOST_ROWS)).round().astype(int)
        more = ["..."] * (len(outline.columns) > _MOST_VARIABLES)
        table = [["", *names, *outline.columns[:_MOST_VARIABLES], *more]]
        for at in shown:
            variables = list(outline.by_name(rows[at]).values())[:_MOST_VARIABLES]
            table.append([str(at), *map(_cell, [*values[at].tolist(), *variables]), *more])
        return title, table

    def __repr__(self) -> str:
        if is_traced(self.fun) or not isinstance(self.fun, jax.Array | np.ndarray):
            return f"SetResult(fun={self.fun!r}, ...)"
        return self.summary()

    def _repr_html_(self) -> str:
        title, table = self._table()
        rows = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for row, tag in zip(table, ["th"] + ["td"] * _MOST_ROWS, strict=False)
        )
        return f"<table><caption>{html.escape(title)}</caption>{''.join(rows)}</table>"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return " ".join(str(getattr(value, "__name__", value)).split())[:30]


_FIELDS = [field.name for field in dataclasses.fields(SetResult)][1:-1]


def _flatten(result: SetResult) -> tuple[list[Any], _Reading]:
    """A point's strings and functions are static, so that a result can leave `jit`."""
    leaves = result._reading.outline.dynamic_leaves(result.x)
    return [leaves, *(getattr(result, name) for name in _FIELDS)], result._reading


def _unflatten(reading: _Reading, children: Any) -> SetResult:
    return SetResult(reading.outline.from_dynamic_leaves(children[0]), *children[1:], reading)  # type: ignore[call-arg]


jax.tree_util.register_pytree_node(SetResult, _flatten, _unflatten)


def from_report(
    report: Report, layout: Layout, names: list[str] | None, *, batched: bool, python: bool
) -> SetResult:
    """`names` is None for minima, and empty if the objectives of a front have none."""
    rows, values, xp = report.population, report.population_fun, array_module(report)
    count = (values.reshape(*rows.shape[:2], -1)[..., 0] < np.inf).sum(axis=1, dtype=xp.int32)
    fields = [rows, values, count, report.nfev, report.status, report.success & (count > 0)]
    if not batched:
        fields = [field[0] for field in fields]
        if not is_traced(count):
            fields[:2] = (field[: int(count[0])] for field in fields[:2])
    numbered = ["fun"] if names is None else [f"fun[{at}]" for at in range(values.shape[-1])]
    reading = _Reading(layout.outline(), tuple(names or numbered), names is not None)
    rows, *others = fields
    return SetResult(layout.unflatten(rows, arrays=not python), *others, rows, reading)  # type: ignore[call-arg, arg-type]
