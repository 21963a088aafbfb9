"""Runs what bench/results/cec2006.csv lacks, and prints the runs solved."""

import argparse
import itertools
from functools import partial

from bench.constrained import ours, peers
from bench.constrained.problems import NAMES, Problem
from bench.results_file import ResultsFile

BUDGETS = 5000, 100_000
FIRST_SEED = 100  # Those below it were used in tuning.
COBYQA_LIMIT = 10  # variables; it takes several milliseconds for each evaluation


def race(results, solver, seeds, *, alone):
    own = ours.solvers(alone=alone) if solver == "arq2+" else {}
    for problem in map(Problem, own or NAMES):
        if solver == "COBYQA" and problem.sizes[0] > COBYQA_LIMIT:
            continue
        # A restarted peer's run at the smaller budget is the start of that at the larger.
        budgets = {"arq2+": BUDGETS, "COBYQA": BUDGETS[:1]}.get(solver, BUDGETS[1:])
        solved_at = own.get(problem.name, partial(peers.solved_at, solver))
        for budget, rescaled, seed in itertools.product(budgets, (False, True), seeds):
            if (key := (solver, problem.name, rescaled, budget, seed)) not in results:
                results.add(key, solved_at(problem, problem.scales(seed, rescaled), budget, seed))


def report(results):
    for solver, rescaled, budget in itertools.product(
        ["arq2+", *peers.PEERS], (False, True), BUDGETS
    ):
        wanted = {"solver": solver, "rescaled": rescaled}
        wanted |= {"budget": budget} if solver in ("arq2+", "COBYQA") else {}
        runs = {name: results.solved(budget, problem=name, **wanted) for name in NAMES}
        if every := sum(runs.values(), []):  # noqa: RUF017
            missed = [f"{name} {sum(own)}" for name, own in runs.items() if not all(own)]
            print(f"{solver}, {budget=}, {rescaled=}: {sum(every)} of {len(every)}", missed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", help=f"of arq2+, {', '.join(peers.PEERS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="compile each problem on its own")
    arguments = parser.parse_args()
    results = ResultsFile("cec2006", "solver", "problem", "rescaled", "budget", "seed")
    for solver in arguments.solvers:
        race(
            results, solver, range(FIRST_SEED, FIRST_SEED + arguments.seeds), alone=arguments.alone
        )
    report(results)
