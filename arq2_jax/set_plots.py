"""Drawing a Pareto front, or minima. Each run has its own colour."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arq2_jax import plotting
from arq2_jax.space.kinds import Options
from arq2_jax.space.layout import Layout

_MOST_AXES = 12


def _axes(ax: Any) -> Any:
    plotting.require()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def plot_front(names: Sequence[str], runs: list[np.ndarray], ax: Any) -> Any:
    """Two objectives as a scatter. One run of three has the third as its colour."""
    ax, labels = _axes(ax), list(map(plotting.literal, names))
    if len(names) == 2:
        for values in runs:
            ax.scatter(*values.T, s=14)
    elif len(names) == 3 and len(runs) == 1:
        dots = ax.scatter(*runs[0].T[:2], c=runs[0][:, 2], s=20)
        ax.figure.colorbar(dots, ax=ax, label=labels[2])
    else:
        return _parallel(ax, labels, runs)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def plot_minima(layout: Layout, runs: list[tuple[np.ndarray, np.ndarray]], ax: Any) -> Any:
    """The value against one variable, as the colour over two, and else in parallel coordinates."""
    ax, labels = _axes(ax), list(map(plotting.literal, layout.columns[:_MOST_AXES]))
    tables = [np.hstack([values, _places(layout, rows)[:, :_MOST_AXES]]) for values, rows in runs]
    if len(labels) > 2:
        return _parallel(ax, ["value", *labels], tables)
    value, *place = np.vstack(tables).T
    if len(labels) == 1:
        ax.scatter(*place, value)
    else:
        ax.figure.colorbar(ax.scatter(*place, c=value, s=60), ax=ax, label="value")
    ax.set(xlabel=labels[0], ylabel=[*labels, "value"][1])
    return ax


def _places(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """A column for each variable, with a choice as the place of its option."""
    blocks = ((part, rows[:, part.place]) for part in layout.variables)
    return np.hstack(
        [
            block.argmax(axis=1, keepdims=True)
            if isinstance(part.kind, Options)
            else np.reshape(
                part.kind.value(block.reshape(len(rows), *part.shape), False), block.shape
            )
            for part, block in blocks
        ]
    )


def _parallel(ax: Any, labels: list[str], runs: list[np.ndarray]) -> Any:
    """A line for each point, across an axis for each column. One run is coloured by the first."""
    from matplotlib import colormaps

    every = np.vstack(runs)
    ax.set_xticks(range(len(labels)), labels)
    ax.tick_params(axis="x", pad=4, length=0)
    ax.set(yticks=[], ylim=(-0.08, 1.08), frame_on=False)
    if not len(every):
        return ax
    low, high = every.min(axis=0), every.max(axis=0)
    for number, table in enumerate(runs):
        for heights in np.where(
            high > low, (table - low) / np.where(high > low, high - low, 1), 0.5
        ):
            colour = colormaps["viridis"](0.8 * heights[0]) if len(runs) == 1 else f"C{number}"
            ax.plot(heights, color=colour, alpha=0.7, linewidth=1)
    for at, ends in enumerate(zip(low, high, strict=True)):
        ax.plot([at, at], [0, 1], color="0.3", linewidth=0.8)
        for end, height in zip(ends, (-0.04, 1.04), strict=True):
            ax.text(at, height, f"{end:.4g}", ha="center", va="center", fontsize=8)
    return ax
