"""Draws docs/figures/constraints.png and fitting.png: an example, and the stored races."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import arq2_jax as aj
from bench.fitting.problems import NIST, rugged
from bench.results_file import ResultsFile

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
COLOURS = {"arq2+": "#0072b2", "SLSQP": "#d55e00", "least_squares": "#d55e00"}


def shares(ax, results, solver, label, style, most, problems=(None,), **wanted):
    counts = np.geomspace(20, most, 80)
    selections = [wanted | ({"problem": name} if name else {}) for name in problems]
    solved = [
        np.mean([results.solved(count, solver=solver, **each) for each in selections])
        for count in counts
    ]
    ax.semilogx(counts, solved, style, color=COLOURS.get(solver, "#555555"), label=label)
    ax.set(xlabel="evaluations", ylabel="share of runs solved", ylim=(0, 1.02))


def constraints(left, right):
    def cost(x):
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2

    def recorded(x):
        points.append(x)
        return cost(x)

    points = []
    run = aj.minimize(
        aj.host(recorded),
        [-2.5, -1.5],
        [2.5, 1.5],
        constraints=lambda x: x[0] - 1,
        equalities=lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1,
        budget=300,
    )
    grid = np.meshgrid(np.linspace(-2.5, 2.5, 100), np.linspace(-1.5, 1.5, 100))
    angle = np.linspace(0, 2 * np.pi, 200)
    left.contour(*grid, cost(grid) ** 0.5, 12, colors="#cccccc", linewidths=0.7)
    left.axvspan(1, 2.5, color="#eeeeee", label="fails the constraint")
    left.plot(2 * np.cos(angle), np.sin(angle), color="#555555", label="the equality")
    left.plot(*np.transpose(points), ".", color=COLOURS["arq2+"], label="evaluations")
    left.plot(*run.x, "*", color="#d55e00", markersize=13, label="result")
    left.set(title="300 evaluations", xlabel="x[0]", ylabel="x[1]")
    results = ResultsFile("cec2006", "solver", "problem", "rescaled", "budget", "seed")
    for solver in ("arq2+", "SLSQP", "differential_evolution"):
        for rescaled, style in ((False, "-"), (True, "--")):
            label = None if rescaled else solver
            shares(right, results, solver, label, style, 1e5, rescaled=rescaled, budget=100_000)
    right.set(title="CEC 2006 (dashed: rescaled)")


def fitting(left, right):
    fit = rugged("peaks", 100)
    found = aj.least_squares(
        aj.host(lambda b: fit.model(np, b, fit.x) - fit.y),
        fit.lower,
        fit.upper,
        budget=3000,
        target=fit.target,
    )
    left.plot(fit.x, fit.y, ".", color="#999999", label="data")
    for peak in found.x.reshape(-1, 3):
        left.plot(fit.x, fit.model(np, peak, fit.x), ":", color=COLOURS["arq2+"])
    left.plot(fit.x, fit.y + found.residuals, color=COLOURS["arq2+"], label="fit")
    left.set(title="Four peaks, from bounds alone", xlabel="x", ylabel="y")
    results = ResultsFile("fits", "solver", "problem", "budget", "seed")
    for solver, label in (("arq2+", "arq2+"), ("least_squares", "SciPy, restarted")):
        shares(right, results, solver, label, "-", 3000, NIST)
    right.set(title="NIST's 27 sets")


if __name__ == "__main__":
    for draw in (constraints, fitting):
        figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
        draw(*axes)
        for ax in axes:
            ax.legend(fontsize="small")
        figure.savefig(FOLDER / f"{draw.__name__}.png", dpi=100)
