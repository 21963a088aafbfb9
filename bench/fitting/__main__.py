"""Runs what bench/results/fits.csv lacks, and prints the runs solved."""

import argparse
import itertools

import numpy as np

from bench.fitting import ours, peers
from bench.fitting.problems import NIST, RUGGED, nist, rugged
from bench.results_file import ResultsFile

BUDGET = 3000
SEEDS = dict.fromkeys(NIST, range(100, 120)) | dict.fromkeys(RUGGED, range(100, 140))
SOLVERS = "arq2+", "least_squares"


def problem(name, seed=0):
    return nist(name) if name in NIST else rugged(name, seed)


def is_solved(fit, x):
    if fit.name == "Lanczos1":  # Its three terms may come in any order.
        terms = x.reshape(3, 2)
        return np.allclose(terms[terms[:, 1].argsort()].ravel(), fit.answer, rtol=1e-6, atol=0)
    return ((fit.model(np, x, fit.x) - fit.y) ** 2).sum() <= fit.target


def race(results, solvers):
    for solver, (name, seeds) in itertools.product(SOLVERS, SEEDS.items()):
        for seed in seeds:
            if (key := (solver, name, BUDGET, seed)) in results:
                continue
            fit = problem(name, seed)
            if solver == "arq2+":
                x, _, nfev = solvers[name](fit, seed, fit.target)
                results.add(key, nfev if is_solved(fit, x) else None)
            else:
                results.add(key, peers.solved_at(fit, BUDGET, seed))


def report(results):
    for solver, names, within in itertools.product(SOLVERS, (NIST, RUGGED), (1000, BUDGET)):
        runs = {name: results.solved(within, solver=solver, problem=name) for name in names}
        missed = [f"{name} {sum(own)}" for name, own in runs.items() if not all(own)]
        total = f"{sum(map(sum, runs.values()))} of {sum(map(len, runs.values()))}"
        print(f"{solver}, {len(names)} problems, {within} evaluations: {total}", missed)


def report_errors(solvers):
    """Print the standard errors of each set's first run that solves it, with no target."""
    for fit in map(nist, NIST):
        runs = (solvers[fit.name](fit, seed, -np.inf) for seed in SEEDS[fit.name])
        x, stderr, _ = next(run for run in runs if is_solved(fit, run[0]))
        # Equal terms of a model may come in any order.
        error = np.abs(stderr[x.argsort()] / fit.stderr[fit.answer.argsort()] - 1).max()
        print(f"{fit.name}: the standard errors are off by {error:.1e}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", action="store_true", help="compare the standard errors too")
    parser.add_argument("--alone", action="store_true", help="compile each problem on its own")
    arguments = parser.parse_args()
    groups = [[name] for name in SEEDS] if arguments.alone else [NIST, RUGGED]
    solving = {tuple(names): ours.solver(list(map(problem, names)), BUDGET) for names in groups}
    solvers = {name: solve for names, solve in solving.items() for name in names}
    results = ResultsFile("fits", "solver", "problem", "budget", "seed")
    race(results, solvers)
    report(results)
    if arguments.errors:
        report_errors(solvers)
