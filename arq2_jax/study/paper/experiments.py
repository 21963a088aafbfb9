"""The paper's experiments, as ready studies."""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import arq2_jax as aj
from arq2_jax.study.paper import published
from arq2_jax.study.results import Study
from arq2_jax.study.running.cells import run
from arq2_jax.study.running.protocol import checked_seeds
from arq2_jax.study.running.variants import as_list, labelled_methods

EXPERIMENTS = {
    "tables": "Tables 3 to 10: the methods on the benchmark",
    "convergence": "Figure 6: convergence",
    "scaling": "Figure 7: run time against dimension",
    "sensitivity": "Figures 8 to 10: sensitivity to b, δ and τ",
}

_SCALABLE = ("ellipsoidal", "exponential", "ofdmpower")
_DIMENSIONS = (50, 100, 150, 200, 250)
_SENSITIVE = ("test2n", "tersoffc", "weierstrass")
_SWEEPS = {
    "bootstrap": (1, 2, 3, 5, 8),
    "reset_threshold": (0.05, 0.1, 0.15, 0.2, 0.25),
    "stagnation_limit": (12, 18, 24, 30, 36),
}

# The quick form keeps the full budget, so that its means can stand beside the published ones.
_QUICK_SEEDS = 6
_QUICK_DIMENSIONS = (50, 150, 250)
_QUICK_PROBLEMS = {
    "tables": (
        "eld2", "eld4", "ofdmpower", "polyphase", "bucherastrigin", "lunacekbirastrigin",
        "rotatedrosenbrock", "schwefel",
    ),
    "convergence": _SCALABLE,
    "scaling": ("ellipsoidal",),
    "sensitivity": ("test2n",),
}  # fmt: skip


def reproduce(
    folder: str | os.PathLike[str],
    *,
    experiments: Sequence[str] | None = None,
    methods: Any = None,
    problems: Sequence[str] | None = None,
    quick: bool = False,
    seeds: int | Iterable[int] | None = None,
    budget: int = published.BUDGET,
    time_limit: float | None = None,
    progress: bool = False,
) -> dict[str, Study]:
    """Run the paper's experiments, each as a study in a subfolder; `report(folder)` shows them.

    Args:
        folder: Where the studies are stored. A second call resumes or extends them.
        experiments: Some of "tables", "convergence", "scaling" and "sensitivity"; all by default.
        methods: The methods of the tables, by default the paper's ten. The figures are ARQ2's.
        problems: Of each experiment's problems, run only these.
        quick: ARQ2 alone, with six seeds on a few problems.
        seeds, budget, time_limit, progress: As for `run`. The paper has 30 seeds.

    Returns:
        The study of each experiment that has any of the chosen problems.
    """
    names = list(EXPERIMENTS) if experiments is None else as_list(experiments)
    for name in names:
        if name not in EXPERIMENTS:
            raise ValueError(f"unknown experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")
    chosen = _choose_problems(names, problems, quick)
    if methods is None:
        methods = ["arq2"] if quick else [name for name in published.METHODS if name in aj.METHODS]
    variants = [f"arq2:{name}={value}" for name, values in _SWEEPS.items() for value in values]
    solvers = {"tables": labelled_methods(methods), "sensitivity": ["arq2", *variants]}
    if seeds is None:
        seeds = _QUICK_SEEDS if quick else published.RUNS
    seeds = checked_seeds(seeds)  # An iterator would be spent by the first experiment.

    started, studies = time.monotonic(), {}
    for name, listed in chosen.items():
        if progress:
            print(EXPERIMENTS[name], file=sys.stderr)
        studies[name] = run(
            solvers.get(name, "arq2"),
            listed,
            folder=Path(folder) / name,
            seeds=seeds,
            budget=budget,
            time_limit=time_limit,
            progress=progress,
        )
        if time_limit is not None:
            now = time.monotonic()
            time_limit, started = max(0.0, time_limit - (now - started)), now
    return studies


def _choose_problems(
    experiments: list[str], wanted: Sequence[str] | None, quick: bool
) -> dict[str, list[str]]:
    full = {"tables": published.problems(), "sensitivity": list(_SENSITIVE)}
    chosen = {name: full.get(name, list(_SCALABLE)) for name in experiments}
    if wanted is not None:
        wanted = as_list(wanted)
        for problem in wanted:
            if not any(problem in listed for listed in chosen.values()):
                raise ValueError(
                    f"{problem!r} is not a problem of the paper's {' or '.join(experiments)}"
                )
        chosen = {name: [each for each in chosen[name] if each in wanted] for name in chosen}
    elif quick:
        chosen = {name: list(_QUICK_PROBLEMS[name]) for name in chosen}
    if "scaling" in chosen:
        dimensions = _QUICK_DIMENSIONS if quick else _DIMENSIONS
        chosen["scaling"] = [f"{name}@{dim}" for name in chosen["scaling"] for dim in dimensions]
    return {name: listed for name, listed in chosen.items() if listed}
