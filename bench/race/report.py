"""Print the tables of docs/arq2-plus.md from the stored results, and draw its figure."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import rankdata

from arq2_jax.study import published
from bench.race.entrants import ABLATED, OURS, PEERS
from bench.race.paper import SHIFT_COLUMNS, SHIFTED, Values, read_values
from bench.race.run import Results, read_results
from bench.race.suites import FUNCTION_COUNTS, TARGETS, Task, score

MULTIPLES = (100, 1000, 5000)  # of D, in the budget
CASES = [(dim, multiple) for multiple in MULTIPLES for dim in (10, 20)]
GROUPS = {
    "separable": slice(0, 5),
    "unimodal": slice(5, 14),
    "multimodal": slice(14, 19),
    "weak structure": slice(19, 24),
}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def errors(results: Results, methods: Iterable[str], suite: str, dim: int, multiple: int):
    """Per method that ran, an array (function, instance) over the instances that all finished."""
    functions, budget = range(1, FUNCTION_COUNTS[suite] + 1), multiple * dim

    def column(method: str, instance: int) -> list[float | None]:
        return [results.get((method, Task(suite, dim, f, instance), budget)) for f in functions]

    instances = sorted({task.instance for _, task, _ in results})
    finished = {m: {i for i in instances if None not in column(m, i)} for m in methods}
    finished = {method: done for method, done in finished.items() if done}
    shared = sorted(set.intersection(*finished.values()))
    print(f"<!-- {suite}, D = {dim}, {multiple}·D: instances {shared} -->")
    return {method: np.array([column(method, i) for i in shared]).T for method in finished}


def scores(results: Results, methods: Iterable[str], dim: int, multiple: int):
    found = errors(results, methods, "bbob", dim, multiple)
    return {method: np.vectorize(score)(values) for method, values in found.items()}


def with_error(values: np.ndarray) -> str:
    """The mean over (function, instance), and its standard error over the instances."""
    means = values.mean(axis=0)
    return f"{means.mean():+.3f} ± {means.std(ddof=1) / np.sqrt(len(means)):.3f}"


def best_peers(case: dict[str, np.ndarray]) -> np.ndarray:
    """For each function, the scores of the peer that does best on it."""
    peers = np.array([case[peer] for peer in PEERS])
    return peers[peers.mean(axis=2).argmax(axis=0), np.arange(peers.shape[1])]


def report_bbob(results: Results, figure: Path) -> None:
    cases = [scores(results, [*OURS, *PEERS], *case) for case in CASES]
    rows = [[method, *(f"{case[method].mean():.3f}" for case in cases)] for method in cases[0]]
    rows.append(["best peer per function", *(f"{best_peers(case).mean():.3f}" for case in cases)])
    for label, first in (("lead over the best peer", 0), ("the same, without f1 to f5", 5)):
        rivals = [max((case[peer][first:] for peer in PEERS), key=np.mean) for case in cases]
        leads = [case["arq2+"][first:] - rival for case, rival in zip(cases, rivals, strict=True)]
        rows.append([label, *map(with_error, leads)])
    leads = [case["arq2+"] - best_peers(case) for case in cases]
    rows.append(["lead over the best per function", *map(with_error, leads)])
    table(["", *(f"D = {dim}, {multiple:,}·D" for dim, multiple in CASES)], rows)

    losses = []
    for (dim, multiple), case in zip(CASES, cases, strict=True):
        for function, ours in enumerate(case["arq2+"].mean(axis=1)):
            theirs, peer = max((case[peer][function].mean(), peer) for peer in PEERS)
            if theirs - ours > 0.1:
                losses.append([multiple, dim, function + 1, f"{ours:.2f}", f"{theirs:.2f}", peer])
    table(["budget/D", "D", "function", "arq2+", "best peer", ""], losses)
    draw(cases[-2:], figure)


def draw(cases: Sequence[dict[str, np.ndarray]], path: Path) -> None:
    figure, panels = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
    functions = np.arange(1, 25)
    for panel, case, (dim, multiple) in zip(panels, cases, CASES[-2:], strict=True):
        panel.bar(functions, case["arq2+"].mean(axis=1), color="#9ecae1", label="arq2+")
        for shift, (peer, marker) in enumerate(zip(PEERS, "os^vDx", strict=True)):
            places = functions + 0.12 * (shift - 2.5)
            panel.plot(places, case[peer].mean(axis=1), marker, markersize=3.5, label=peer)
        panel.set(title=f"D = {dim}, {multiple * dim:,} evaluations", ylabel="targets reached")
    panels[-1].set(xticks=functions, xlabel="BBOB function")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=110)


def report_ablation(results: Results) -> None:
    cases = [scores(results, ["arq2+", *ABLATED], 10, multiple) for multiple in MULTIPLES]
    changes = [{method: case[method] - case["arq2+"] for method in ABLATED} for case in cases]
    rows = [
        [
            method,
            *(with_error(change[method]) for change in changes),
            *(f"{changes[-1][method][group].mean():+.2f}" for group in GROUPS.values()),
        ]
        for method in ABLATED
    ]
    table(["", *(f"{multiple:,}·D" for multiple in MULTIPLES), *GROUPS], rows)


def report_cec(results: Results) -> None:
    found = errors(results, ["arq2+", *PEERS], "cec2022", 20, 5000)
    means = np.array([np.maximum(values, TARGETS[-1]).mean(axis=1) for values in found.values()])
    # Methods that end in the same local minimum tie, whatever their last digits.
    ranks = rankdata([[float(f"{mean:.4g}") for mean in row] for row in means], axis=0)
    rows = [
        [f"F{function + 1}", *("0" if mean < 1.01e-8 else f"{mean:.4g}" for mean in column)]
        for function, column in enumerate(means.T)
    ]
    table(["", *found], [*rows, ["mean rank", *(f"{rank:.2f}" for rank in ranks.mean(axis=1))]])


def report_paper(values: Values) -> None:
    rows = []
    for name in published.problems():
        best, method = min((published.entries()[m, name].mean, m) for m in published.METHODS)
        mean = values[name, "arq2+", "plain"].mean()
        gap = published.as_printed(mean) - best
        verdict = "equal" if abs(gap) <= 1e-8 * abs(best) else "better" if gap < 0 else "worse"
        rows.append([name, f"{mean:.10g}", f"{best:.10g}", method, verdict])
    table(["problem", "arq2+", "best published mean", "by", ""], rows)
    print(f"Equal or better on {sum(row[-1] != 'worse' for row in rows)} of {len(rows)}.\n")
    rows = [
        [name, *(f"{values[name, *column].mean():.5g}" for column in SHIFT_COLUMNS)]
        for name in SHIFTED
    ]
    table(["problem", *map(", ".join, SHIFT_COLUMNS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("docs", type=Path, help="the folder that holds results/ and figures/")
    docs = parser.parse_args().docs
    bbob = read_results(docs / "results" / "race-bbob.csv")
    report_bbob(bbob, docs / "figures" / "plus-bbob.png")
    report_cec(read_results(docs / "results" / "race-cec2022.csv"))
    report_paper(read_values(docs / "results" / "race-paper.csv"))
    report_ablation(bbob)


if __name__ == "__main__":
    main()
