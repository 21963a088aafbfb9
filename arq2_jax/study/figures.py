"""A study's figures. Each function returns a matplotlib `Figure`, to show or to `savefig`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from arq2_jax import plotting
from arq2_jax.plotting import literal
from arq2_jax.study.analysis import nemenyi, summaries
from arq2_jax.study.analysis.targets import PRECISIONS, shares
from arq2_jax.study.paper import published, replication
from arq2_jax.study.results import Cell, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "branches",
    "convergence",
    "critical_difference",
    "ranks",
    "scaling",
    "sensitivity",
    "spread",
    "targets",
]


def convergence(study: Study, *, problems: Sequence[str] | None = None) -> Figure:
    """The median run's distance to the lowest value known, in a band from best to worst run."""
    chosen = _with_results(study, problems)
    figure, axes = plotting.panels(len(chosen))
    styles = _styles(study)
    for ax, problem in zip(axes, chosen, strict=True):
        cells = study.cells_of(problem)
        lowest, resolution = _lowest_known(cells)
        for cell in reversed(cells):  # The first method is drawn on top.
            gaps = np.maximum(cell.history - lowest, resolution)
            shade = 0.25 / len(cells) ** 0.7
            plotting.draw_convergence(
                ax, cell.history_nfev, gaps, shade=shade, linewidth=1.3, **styles[cell.method]
            )
        if any(np.isfinite(cell.history).any() for cell in cells):
            ax.set_yscale("log")
        sign = "−" if lowest > 0 else "+"
        ax.set_ylabel(f"best value {sign} {abs(lowest):.10g}" if lowest else "best value")
        _title(ax, cells[0])
    plotting.add_legend(figure, styles)
    return figure


def spread(study: Study, *, problems: Sequence[str] | None = None) -> Figure:
    """The final value of every run, over a box plot for each method.

    A red line marks the published mean of a cell that repeats one of the paper's.
    """
    chosen = _with_results(study, problems)
    figure, axes = plotting.panels(len(chosen))
    styles = _styles(study)
    repeated = {cell: key for key, cell in replication.paper_cells(study).items()}
    for ax, problem in zip(axes, chosen, strict=True):
        cells = study.cells_of(problem)
        colors = [styles[cell.method]["color"] for cell in cells]
        plotting.draw_spread(ax, [_rounded_values(cell) for cell in cells], colors)
        for position, cell in enumerate(cells):
            if cell in repeated:
                mean = published.entries()[repeated[cell]].mean
                ax.plot([position - 0.4, position + 0.4], [mean, mean], color="red", linewidth=1)
        names = [literal(cell.method) for cell in cells]
        ax.set_xticks(range(len(cells)), names, rotation=40, ha="right", rotation_mode="anchor")
        ax.set_ylabel("final value")
        _title(ax, cells[0])
    if any(cell.problem in chosen for cell in repeated):
        plotting.add_legend(figure, {"the paper's mean": {"color": "red", "linewidth": 1}})
    return figure


def targets(
    study: Study, *, problems: Sequence[str] | None = None, precisions: ArrayLike | None = None
) -> Figure:
    """The share of targets reached against evaluations, over all runs and problems.

    Args:
        study: The results.
        problems: By default, all that every method has finished.
        precisions: How far the targets lie above a problem's lowest value known. By default there
            are 51, from 100 down to 1e-8 in equal ratios.
    """
    finished = _finished_by_all(study).problems
    chosen = list(finished if problems is None else problems)
    if not chosen or not set(chosen) <= set(finished):
        raise ValueError(
            f"problems must be among those that all have finished: {finished}, not {chosen}"
        )
    gaps = PRECISIONS if precisions is None else np.ravel(np.asarray(precisions, float))
    if not gaps.size or not np.all(np.isfinite(gaps) & (gaps >= 0)):
        raise ValueError(f"precisions must be finite numbers of at least 0, not {precisions!r}")
    figure, (ax,) = plotting.panels(1)
    styles = _styles(study)
    evaluations = study.cells_of(chosen[0])[0].history_nfev
    marker = "o" if len(evaluations) == 1 else None
    for method, share in reversed(shares(study, chosen, gaps).items()):
        ax.step(evaluations, share, where="post", marker=marker, clip_on=False, **styles[method])
    ax.set(xscale="log", xlabel="evaluations", ylabel="share of targets reached", ylim=(0, 1))
    ax.grid(alpha=0.25)
    counts = {"problem": len(chosen), "run": len(study.protocol.seeds), "target": gaps.size}
    title = " × ".join(f"{count} {noun}{'s' * (count > 1)}" for noun, count in counts.items())
    ax.set_title(title, fontsize=10)
    plotting.add_legend(figure, styles)
    return figure


def critical_difference(study: Study, *, alpha: float = 0.05) -> Figure:
    """The methods on an axis of mean rank. A bar joins those that Nemenyi's test cannot tell apart.

    The ranks are of the mean values, on the problems that every method has finished.
    """
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha}")
    grid = _finished_by_all(study)
    count = len(grid.methods)
    if count < 2 or len(grid.problems) < 2:
        raise ValueError("mean ranks need two methods that have finished two problems; add more")
    test = nemenyi.compare(grid.values["mean"], alpha)
    figure, (ax,) = plotting.panels(1)

    # One unit of height is a line of text, downwards from the axis at 0.
    for row, span in enumerate(test.groups, 1):
        ax.plot(span, [0.45 * row] * 2, "o-", color="C1", linewidth=4, markersize=3, zorder=3)
    top, half, overhang = 0.45 * len(test.groups) + 0.9, -(-count // 2), 0.04 * (count - 1)
    for place, index in enumerate(np.argsort(test.mean_ranks, kind="stable")):
        rank, left = test.mean_ranks[index], place < half
        edge, depth = (
            (1 - overhang, top + place) if left else (count + overhang, top + count - 1 - place)
        )
        ax.plot([rank, rank, edge], [0, depth, depth], color="black", linewidth=0.8, clip_on=False)
        label = f" {literal(grid.methods[index])} ({rank:.2f}) "
        ax.text(edge, depth, label, ha="right" if left else "left", va="center", fontsize=9)
    ruler = [1, 1 + min(test.critical_difference, count - 1)]
    ends = "|" if test.critical_difference <= count - 1 else ""
    ax.plot(ruler, [-1.5, -1.5], color="black", linewidth=1, marker=ends, clip_on=False)
    beyond = "" if ends else ", longer than the axis"
    ax.text(1, -1.85, f"critical difference {test.critical_difference:.2f}{beyond}", fontsize=9)

    ax.set(xlim=(1 - overhang, count + overhang), ylim=(top + half - 0.5, -2.6), yticks=[])
    ax.set_xticks(range(1, count + 1, -(-count // 20)))
    ax.xaxis.tick_top()
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.spines["top"].set(visible=True, position=("data", 0), bounds=(1, count))
    friedman = "" if test.friedman_p is None else f"; Friedman's p = {test.friedman_p:.2g}"
    title = f"Mean rank on {len(grid.problems)} problems (α = {alpha:g}{friedman})"
    figure.suptitle(title, fontsize=10)
    longest = max(map(len, grid.methods))
    figure.set_size_inches(max(7.0, 5 + 0.16 * longest), 1.1 + 0.24 * (top + half))
    return figure


def ranks(study: Study) -> Figure:
    """Each method's rank sums, over the problems that all have finished."""
    grid = _finished_by_all(study)
    return rank_sums(grid.methods, {f"{len(grid.problems)} problems": grid.rank_sums()})


def rank_sums(methods: Sequence[str], sums: dict[str, np.ndarray]) -> Figure:
    """A panel for each title, of rows (best, mean, total), with the lowest total on top."""
    figure, axes = plotting.panels(len(sums), height=3.4)
    longest = max(table[:, 2].max() for table in sums.values())
    for ax, (title, table) in zip(axes, sums.items(), strict=True):
        order = np.argsort(-table[:, 2], kind="stable")
        best, mean, total = table[order].T
        positions = range(len(order))
        ax.barh(positions, best, label="of best values")
        ax.bar_label(ax.barh(positions, mean, left=best, label="of means"), total, padding=3)
        ax.set_yticks(positions, [literal(methods[index]) for index in order])
        ax.set(title=title, xlabel="sum of ranks (lower is better)", xlim=(0, 1.15 * longest))
    axes[0].legend(frameon=False, fontsize=9, loc="upper right")
    return figure


def scaling(study: Study) -> Figure:
    """Run time against dimension, for the problems that were run in several."""
    series = scaling_series(study)
    if not series:
        raise ValueError('no problem was run in two dimensions; add one such as "levy@50"')
    figure, axes = plotting.panels(len(series))
    styles = _styles(study)
    for ax, (name, by_method) in zip(axes, series.items(), strict=True):
        for method, points in by_method.items():
            ax.plot(*np.array(sorted(points)).T, marker="o", **styles[method])
        ax.set(title=literal(name), xlabel="dimension", ylabel="seconds per run")
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    plotting.add_legend(figure, styles)
    return figure


def sensitivity(study: Study) -> Figure:
    """Final values against each setting that was varied alone; the default is in orange."""
    sweeps = sensitivity_sweeps(study)
    if not sweeps:
        raise ValueError('no setting was varied; add a method such as "arq2:bootstrap=5"')
    settings = {setting for _, setting in sweeps}
    figure, axes = plotting.panels(len(sweeps), columns=len(settings) if len(settings) == 2 else 3)
    for ax, ((_, setting), by_value) in zip(axes, sweeps.items(), strict=True):
        values = sorted(by_value)
        cells = [by_value[value] for value in values]
        colors = ["C0" if cell.setup["method"]["changed"] else "C1" for cell in cells]
        plotting.draw_spread(ax, [_rounded_values(cell) for cell in cells], colors)
        ax.set_xticks(range(len(values)), [f"{value:g}" for value in values])
        ax.set(xlabel=literal(setting), ylabel="final value")
        _title(ax, cells[0])
    return figure


def branches(
    study: Study, *, method: str | None = None, problems: Sequence[str] | None = None
) -> Figure:
    """The ARQ branch's share of the iterations, and the roulette's resets, as means over runs."""
    chosen = _with_results(study, problems)
    cells = [cell for cell in roulette_cells(study, method) if cell.problem in chosen]
    if not cells:
        raise ValueError("the study has no such results of a method with ARQ2's roulette")
    figure, axes = plotting.panels(len(cells))
    for ax, cell in zip(axes, cells, strict=True):
        arq, ide = (
            np.diff(cell.info[name].sum(axis=0), prepend=0)
            for name in ("arq_iterations", "ide_iterations")
        )
        share = np.where(arq + ide > 0, 100 * arq / np.maximum(arq + ide, 1), np.nan)
        plotting.draw_convergence(ax, cell.history_nfev, share[None], color="C0")
        ax.set(ylabel="ARQ iterations (%)", ylim=(0, 100))
        resets = cell.info["resets"].mean(axis=0)
        twin = ax.twinx()
        twin.plot(cell.history_nfev, resets, color="C1")
        twin.set(ylabel="resets", ylim=(0, 1.05 * max(1, resets.max())))
        twin.spines["top"].set_visible(False)
        twin.tick_params(labelsize=8)
        _title(ax, cell)
    name = cells[0].method
    lines = {f"{name}: ARQ's share (the rest is IDE)": "C0", f"{name}: resets so far": "C1"}
    plotting.add_legend(figure, {label: {"color": color} for label, color in lines.items()})
    return figure


def scaling_series(study: Study) -> dict[str, dict[str, list[tuple[int, float]]]]:
    """Points (dimension, seconds per run) by problem and method."""
    series: dict[str, dict[str, list[tuple[int, float]]]] = defaultdict(lambda: defaultdict(list))
    for cell in _in_order(study):
        dim = cell.setup["problem"]["dim"]
        point = (dim, cell.seconds_per_run)
        series[cell.problem.removesuffix(f"@{dim}")][cell.method].append(point)
    return {name: each for name, each in series.items() if max(map(len, each.values())) > 1}


def sensitivity_sweeps(study: Study) -> dict[tuple[str, str], dict[float, Cell]]:
    """Cells by (problem, setting) and by the setting's value, the default's included."""
    sweeps: dict[tuple[str, str], dict[float, Cell]] = defaultdict(dict)
    defaults = {
        (cell.problem, cell.setup["method"]["name"]): cell
        for cell in study.cells.values()
        if not cell.setup["method"]["changed"]
    }
    for cell in _in_order(study):
        method = cell.setup["method"]
        if len(method["changed"]) != 1:
            continue
        ((setting, (value, default)),) = method["changed"].items()
        if isinstance(value, int | float):
            sweep = sweeps[cell.problem, f"{method['name']}: {setting}"]
            sweep[value] = cell
            if isinstance(default, int | float) and (cell.problem, method["name"]) in defaults:
                sweep[default] = defaults[cell.problem, method["name"]]
    return {key: sweep for key, sweep in sweeps.items() if len(sweep) > 1}


def roulette_cells(study: Study, method: str | None = None) -> list[Cell]:
    """The cells of `method`, or of the first method that counts its branches."""
    counts = {"arq_iterations", "ide_iterations", "resets"}
    cells = [cell for cell in _in_order(study) if counts <= cell.info.keys()]
    return [cell for cell in cells if cell.method == (method or cells[0].method)]


def _in_order(study: Study) -> Iterator[Cell]:
    for problem in study.problems:
        yield from study.cells_of(problem)


def _finished_by_all(study: Study) -> summaries.Grid:
    grid = summaries.grid_of(study)
    if not grid.problems:
        raise ValueError("no problem of this study has been finished by every method")
    return grid


def _with_results(study: Study, problems: Sequence[str] | None) -> list[str]:
    finished = [problem for problem in study.problems if study.cells_of(problem)]
    chosen = finished if problems is None else list(problems)
    if not chosen or not set(chosen) <= set(finished):
        raise ValueError(f"problems must be among those with results: {finished}, not {chosen}")
    return chosen


def _styles(study: Study) -> dict[str, dict[str, Any]]:
    finished = {method for method, _ in study.cells}
    methods = [method for method in study.methods if method in finished]
    return {method: plotting.style(index) for index, method in enumerate(methods)}


def _title(ax: Axes, cell: Cell) -> None:
    dim = cell.setup["problem"]["dim"]
    ax.set_title(literal(f"{cell.problem.removesuffix(f'@{dim}')}, D = {dim}"), fontsize=10)


def _rounded_values(cell: Cell) -> np.ndarray:
    """Final values to ten digits, or an axis would zoom in on the last bits of equal values."""
    return np.array([float(f"{value:.10g}") for value in cell.values])


def _lowest_known(cells: list[Cell]) -> tuple[float, float]:
    """The origin of a logarithmic axis, and the gap at which to draw runs that reach it."""
    seen = np.concatenate([cell.history.ravel() for cell in cells])
    seen = seen[np.isfinite(seen)]
    if not seen.size:
        return 0.0, 1.0
    lowest, known = float(seen.min()), cells[0].setup["problem"]["best_known"]
    if known is not None:
        lowest = min(lowest, known)
    elif 0 < lowest < 1e-3 * seen.max():
        lowest = 0.0
    else:
        # The best run always dives to its own final value, which must not flatten the medians.
        medians = np.concatenate([np.median(cell.history, axis=0) for cell in cells])
        seen = lowest + (medians[np.isfinite(medians)] - lowest) / 10
    gaps = seen[seen > lowest] - lowest
    return lowest, max(1e-12 * abs(lowest), float(gaps.min()) if gaps.size else 1e-12)
