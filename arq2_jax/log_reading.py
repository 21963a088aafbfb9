"""Reading a log of evaluations: as a start for another search, or as a plot."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from arq2_jax import plotting
from arq2_jax.space.bounds import make_space
from arq2_jax.storage import log
from arq2_jax.storage.result_tables import (
    PARAMETER,
    VALUE_NAMES,
    Sheet,
    read_results,
    unwrapped,
    values_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24


def read_log(path: str | os.PathLike[str], lower: Any, upper: Any = None) -> tuple[Any, np.ndarray]:
    """The points and the values in a CSV file, to pass on as `x0` and `f0`.

    Args:
        path: A `log` of ours, Optuna's `trials_dataframe().to_csv()`, or any table with a column
            for each variable and one named "value".
        lower, upper: The bounds, or a space.
    """
    space = make_space(lower, upper, None, None, np.dtype(float))
    rows, values = read_results(Path(path), space)
    return space.layout.unflatten(rows), values


def plot_log(path: str | os.PathLike[str], variables: Sequence[str] | None = None) -> Figure:
    """Draw the values in a log against each variable. It needs matplotlib.

    Args:
        path: A `log`, which may still be growing.
        variables: The columns to draw. By default all, or the first 24.
    """
    sheet = Sheet(Path(path), [VALUE_NAMES])
    columns = {
        unwrapped(name): place
        for place, name in enumerate(sheet.header.cells)
        if name.strip() and place != sheet.places[0]
    }
    every = [name for name in columns if name not in log.BEFORE + log.AFTER]
    if "state" in columns:  # Optuna's table has times and attributes too.
        every = [name for name in every if name.startswith(PARAMETER)] or every
    names = [variables] if isinstance(variables, str) else list(variables or every[:_MOST_PANELS])
    if not (names and sheet.rows):
        raise ValueError(f"{path} has no evaluations to draw")
    if unknown := [name for name in names if name not in columns]:
        raise ValueError(f"{path} has no column {unknown[0]!r}; there are {', '.join(every[:20])}")
    values = values_of(sheet, sheet.places[0], sheet.places)
    feasible = np.ones(len(values), bool)
    if "violation" in columns:
        feasible = np.array([not each for each in _numbers(sheet, columns["violation"])])
    figure, axes = plotting.panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        dots = _draw(ax, _positions(ax, sheet, columns[name]), values, feasible)
        ax.set_xlabel(plotting.literal(name))
    figure.supylabel("value", fontsize=10)
    figure.colorbar(dots, ax=axes, label="evaluation", aspect=40)
    if axes[0].get_legend_handles_labels()[0]:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    if not variables and len(every) > len(names):
        figure.suptitle(f"The first {len(names)} of {len(every)} variables", fontsize=10)
    return figure


def _numbers(sheet: Sheet, place: int) -> list[float | None]:
    sheet.require(place)
    number = sheet.number_reader(place, [place, *sheet.places])
    return [None if row.cells[place].startswith("'") else number(row) for row in sheet.rows]


def _positions(ax: Axes, sheet: Sheet, place: int) -> np.ndarray:
    """Numbers stand where they are, and the options of a choice side by side."""
    from matplotlib.ticker import MaxNLocator

    if None in (numbers := _numbers(sheet, place)):
        cells = [unwrapped(row.cells[place]) for row in sheet.rows]
        options, places = np.unique(cells, return_inverse=True)
        ax.set_xticks(range(len(options)), [plotting.literal(each[:20]) for each in options])
        return places + 0.5 * (np.arange(len(places)) * 0.618 % 1 - 0.5)
    positions = np.array(numbers, float)
    low, high = positions.min(), positions.max()
    early = np.median(positions[:20])  # The first points are spread evenly on the search's scale.
    if 0 < 100 * low < high and early < (math.sqrt(low * high) + high / 2) / 3:
        ax.set_xscale("log")
    elif not (positions % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return positions


def _draw(ax: Axes, positions: np.ndarray, values: np.ndarray, feasible: np.ndarray) -> Any:
    finite, order = np.isfinite(values), np.arange(1, len(values) + 1)
    good = finite & feasible
    dots = ax.scatter(positions[good], values[good], 12, order[good], vmin=1, vmax=len(order) + 1)
    if (outside := finite & ~feasible).any():
        ax.plot(
            positions[outside], values[outside], ".", color="0.75", label="infeasible", zorder=0
        )
    if not finite.all():
        top = np.full((~finite).sum(), 0.98)
        ax.plot(
            positions[~finite],
            top,
            "x",
            color="C3",
            label="failed",
            transform=ax.get_xaxis_transform(),
        )
    plotting.scale_values(ax, values)
    return dots
