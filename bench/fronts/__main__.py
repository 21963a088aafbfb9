"""Mean ranks by hypervolume. Each finished run is added to a CSV file, so the command resumes.

Two fronts of a run are judged: that of all its evaluations, and the one that it returns.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

from bench.fronts.entrants import ENTRANTS
from bench.fronts.problems import SUITES, Problem, hypervolume
from bench.harness import print_table
from bench.race.records import Records

OPTUNA_UP_TO = 1000  # evaluations


def hypervolumes(method: str, problem: Problem, budget: int, seed: int) -> list[float]:
    seen = []

    def counted(rows: Any) -> Any:
        seen.append(problem.fun(np.clip(rows, problem.lower, problem.upper)))
        return seen[-1].copy()

    returned = ENTRANTS[method](problem._replace(fun=counted), budget, seed)
    return [hypervolume(problem, each) for each in (np.vstack(seen)[:budget], returned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the CSV file")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=[*SUITES][:3])
    parser.add_argument("--methods", nargs="+", choices=ENTRANTS, default=[*ENTRANTS])
    parser.add_argument("--budgets", nargs="+", type=int, default=[300, 10_000])
    parser.add_argument("--runs", nargs="+", type=int, default=[4], help="instances, and seeds")
    options, rows = parser.parse_args(), []
    records = Records(options.results)
    for suite, budget in itertools.product(options.suites, options.budgets):
        methods, found = [m for m in options.methods if m != "Optuna" or budget <= OPTUNA_UP_TO], []
        for run in options.runs:
            for problem in SUITES[suite](run):
                cases = [(f"{suite} {problem.name} {run}", each, str(budget)) for each in methods]
                for case in (case for case in cases if case not in records):
                    records.add(case, hypervolumes(case[1], problem, budget, run))
                found.append([records[case] for case in cases])
        ranks = dict(zip(methods, rankdata(-np.array(found), axis=1).mean(axis=0), strict=True))
        cells = ("; ".join(f"{x:.2f}" for x in ranks.get(each, ())) for each in options.methods)
        rows.append([suite, f"{budget:,}", len(found), *cells])
    header = ["", "evaluations", "runs", *options.methods]
    print_table("Mean rank: of all evaluations; as returned", header, rows)


if __name__ == "__main__":
    main()
