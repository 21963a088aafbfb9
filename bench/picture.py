"""Draw the README's picture from the race's stored results on BBOB. Nothing is run."""

import argparse
import collections
import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.race.suites import FUNCTION_COUNTS, score

ROOT = Path(__file__).parents[1]
DIMS = (10, 20)
OURS = {
    "arq2+": {"color": "#c1272d", "linewidth": 2.8, "marker": "o", "zorder": 4},
}
PEERS = ("AMM", "BIPOP-CMA-ES", "RCMAES", "lq-CMA-ES", "L-SRTDE", "jSO", "ARRDE", "SLSQP", "COBYQA")
COLORS = (
    "#e08214",
    "#1f5fa8",
    "#56a0d3",
    "#17becf",
    "#2e8b57",
    "#8fbc4f",
    "#8c6d31",
    "#7b5ea7",
    "#666666",
)


def shares(path: Path, dim: int) -> dict[str, dict[int, float]]:
    """By method and budget over D, on the instances that all who ran that budget have finished."""
    runs = collections.defaultdict(lambda: collections.defaultdict(dict))
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if (row["suite"], int(row["dim"])) == ("bbob", dim) and row["method"] in (
                *OURS,
                *PEERS,
            ):
                own = runs[int(row["budget"]) // dim][row["method"]]
                own.setdefault(row["instance"], {})[row["function"]] = score(float(row["error"]))
    curves = collections.defaultdict(dict)
    for multiple, methods in sorted(runs.items()):
        finished = {
            method: {i for i, scores in own.items() if len(scores) == FUNCTION_COUNTS["bbob"]}
            for method, own in methods.items()
        }
        shared = set.intersection(*filter(None, finished.values()))
        for method in filter(finished.get, methods):
            scores = [list(methods[method][instance].values()) for instance in shared]
            curves[method][multiple] = float(np.mean(scores))
    return curves


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=ROOT / "bench/results/race/bbob.csv")
    parser.add_argument("--output", type=Path, default=ROOT / "docs/figures/comparison.png")
    options = parser.parse_args()

    styles = OURS | {
        peer: {"color": color, "linewidth": 1.1, "marker": marker}
        for peer, color, marker in zip(PEERS, COLORS, "*s^vD<>xP", strict=True)
    }
    figure, lines = Figure(figsize=(9, 3.1), layout="constrained"), {}
    panels = figure.subplots(1, len(DIMS), sharey=True)
    for panel, dim in zip(panels, DIMS, strict=True):
        curves = shares(options.results, dim)
        if "arq2+" not in curves:
            parser.error(f"{options.results} has no finished runs of arq2+ at D = {dim}")
        for method, curve in curves.items():
            (lines[method],) = panel.plot(*zip(*curve.items(), strict=True), ms=4, **styles[method])
        ticks = sorted({multiple for curve in curves.values() for multiple in curve})
        panel.set(xscale="log", xlabel="evaluations per variable", ylim=(0, 1))
        panel.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        panel.minorticks_off()
        panel.set_title(f"24 BBOB functions, {dim} variables", fontsize=10)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("share of targets reached")
    shown = [method for method in styles if method in lines]
    figure.legend([lines[name] for name in shown], shown, loc="outside right center", frameon=False)
    figure.savefig(options.output, dpi=130)


if __name__ == "__main__":
    main()
