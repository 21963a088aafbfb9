"""Print the tables of docs/arq2-plus.md from the stored results."""

import argparse
import collections
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import rankdata

from arq2_jax.study import published
from arq2_jax.study.analysis.summaries import as_printed
from bench.race.entrants import ABLATED, PEERS
from bench.race.gtop import CASSINI_SOLVED
from bench.race.records import Records
from bench.race.run import read_results
from bench.race.suites import FUNCTION_COUNTS, TARGETS, score

OURS = "arq2+"

Runs = dict[int, np.ndarray]  # per instance, the error on every function
Cases = dict[tuple[int, int], dict[str, Runs]]  # per D and multiple, and then per method


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def read_cases(folder: Path, suite: str) -> Cases:
    """The instances that a method has finished on every function."""
    errors = collections.defaultdict(dict)
    for (method, task, budget), error in read_results(folder / f"{suite}.csv").items():
        errors[task.dim, budget // task.dim, method, task.instance][task.function] = error
    cases: Cases = collections.defaultdict(lambda: collections.defaultdict(dict))
    for (dim, multiple, method, instance), found in sorted(errors.items()):
        if len(found) == FUNCTION_COUNTS[suite]:
            cases[dim, multiple][method][instance] = np.array([found[f] for f in sorted(found)])
    return cases


def scores(runs: Runs, among: Iterable[int] | None = None) -> np.ndarray:
    """Of shape (instance, function)."""
    return np.vectorize(score)([runs[instance] for instance in among or runs])


def leads(first: Runs, second: Runs) -> np.ndarray:
    shared = sorted(first.keys() & second.keys())
    return scores(first, shared) - scores(second, shared)


def with_error(values: np.ndarray) -> str:
    """The mean over (instance, function), and its standard error with the functions fixed."""
    if len(values) < 2:
        return f"{values.mean():+.3f}"
    error = np.sqrt(values.var(axis=0, ddof=1).mean() / values.size)
    return f"{values.mean():+.3f} ± {error:.3f}"


def report_bbob(cases: Cases) -> None:
    rows, losses = [], []
    for (dim, multiple), case in cases.items():
        peers = [peer for peer in PEERS if peer in case]
        if OURS not in case or not peers:
            continue
        best = min(peers, key=lambda peer: leads(case[OURS], case[peer]).mean())
        lead = leads(case[OURS], case[best])
        ours = scores(case[OURS]).mean(axis=0)
        theirs = f"{best} {scores(case[best]).mean():.3f}"
        rows.append(
            [dim, f"{multiple:,}·D", f"{ours.mean():.3f}", theirs, with_error(lead), len(lead)]
        )
        print(
            f"<!-- D = {dim}, {multiple}·D:",
            *(f"{m} {len(runs)};" for m, runs in case.items()),
            "-->",
        )
        tops = np.max([scores(case[peer]).mean(axis=0) for peer in peers], axis=0)
        behind = np.flatnonzero(tops - ours > 0.2)
        losses += [
            f"D = {dim}, {multiple}·D, f{f + 1}: {ours[f]:.2f} to {tops[f]:.2f}" for f in behind
        ]
    table(["D", "budget", OURS, "best peer", "lead", "instances"], rows)
    print(*losses, "", sep="\n")


def report_ablation(cases: Cases) -> None:
    rows = [
        [method, dim, f"{multiple:,}·D", with_error(leads(case[method], case[OURS]))]
        for method in ABLATED
        for (dim, multiple), case in cases.items()
        if method in case
    ]
    table(["", "D", "budget", "change in the BBOB score"], rows)


def mean_errors(runs: Runs) -> list[float]:
    """To four digits, so that methods that end in the same local minimum tie."""
    means = np.maximum(list(runs.values()), TARGETS[-1]).mean(axis=0)
    return [float(f"{mean:.4g}") for mean in means]


def report_cec(suite: str, cases: Cases) -> None:
    for (dim, multiple), case in cases.items():
        methods = [method for method in (OURS, *PEERS) if method in case]
        means = np.array([mean_errors(case[method]) for method in methods])
        ranks = [f"{rank:.2f}" for rank in rankdata(means, axis=0).mean(axis=1)]
        rows = [[f"F{f + 1}", *(f"{mean:g}" for mean in row)] for f, row in enumerate(means.T)]
        rows += [["runs", *(len(case[method]) for method in methods)], ["mean rank", *ranks]]
        table([f"{suite}, D = {dim}, {multiple:,}·D", *methods], rows)
        for method in sorted(ABLATED.keys() & case.keys()):
            shared = sorted(case[method].keys() & case[OURS].keys())
            both = [[mean_errors({0: case[m][run]}) for run in shared] for m in (OURS, method)]
            print(f"{method}: runs won less runs lost, {with_error(np.sign(np.subtract(*both)))}\n")


def report_paper(values: Records) -> None:
    rows = []
    for name in published.problems():
        if (name, OURS, "plain") not in values:
            continue
        best, method = min((published.entries()[m, name].mean, m) for m in published.METHODS)
        runs = values[name, OURS, "plain"]
        gap = as_printed(runs.mean()) - best
        verdict = "equal" if abs(gap) <= 1e-8 * abs(best) else "better" if gap < 0 else "worse"
        rows.append([name, len(runs), f"{runs.mean():.10g}", f"{best:.10g}", method, verdict])
    table(["problem", "runs", OURS, "best published mean", "by", ""], rows)
    print(f"Equal or better on {sum(row[-1] != 'worse' for row in rows)} of {len(rows)}.\n")


def report_means(values: Records) -> None:
    def cell(runs: np.ndarray | None) -> str:
        if runs is None:
            return ""
        return f"{runs.mean():.4g} ± {runs.std(ddof=1) / np.sqrt(len(runs)):.2g}"

    methods = list(dict.fromkeys(method for _, method, _ in values))
    cases = dict.fromkeys((name, budget) for name, _, budget in values)
    rows = [[n, b, *(cell(values.get((n, method, b))) for method in methods)] for n, b in cases]
    table(["", "budget", *methods], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the folder of CSV files")
    folder = parser.parse_args().results
    report_bbob(bbob := read_cases(folder, "bbob"))
    report_ablation(bbob)
    for suite in ("cec2014", "cec2022"):
        report_cec(suite, read_cases(folder, suite))
    report_paper(Records(folder / "paper.csv"))
    for name in ("many", "mixed", "gtop"):
        report_means(Records(folder / f"{name}.csv"))
    for (name, method, _), runs in Records(folder / "gtop.csv").items():
        if name == "cassini1":
            print(f"{method} solves Cassini 1 in {(runs <= CASSINI_SOLVED).sum()} of {len(runs)}.")


if __name__ == "__main__":
    main()
