"""The optimizers in the race. Each runs on a referee until the referee stops it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bench.race.suites import Referee, Task

Entrant = Callable[[Referee, Task], None]


def run_minion(algorithm: str, referee: Referee, task: Task) -> None:
    import minionpy

    # The tolerance would end a differential evolution short of the last target; RCMAES keeps
    # it, as it restarts.
    options = {} if algorithm == "RCMAES" else {"x_tol": -1.0}
    minionpy.Minimizer(
        referee,
        [(-task.half_width, task.half_width)] * task.dim,
        algo=algorithm,
        maxevals=referee.budget,
        seed=task.seed,
        options=options,
    ).optimize()


def run_bipop(referee: Referee, task: Task) -> None:
    """pycma as it is usually run on BBOB: starts in the inner 80% of the box, step 20% of it."""
    import cma

    rng = np.random.default_rng(task.seed)
    edge = task.half_width
    # This is what the `bounds` option does, a batch at a time: row by row it doubles the cost.
    into_box = cma.transformations.BoxConstraintsLinQuadTransformation([[-edge, edge]])
    cma.fmin2(
        None,
        lambda: rng.uniform(-0.8 * edge, 0.8 * edge, task.dim),
        0.4 * edge,
        {"maxstd": 2 * edge / 3, "seed": task.seed, "verbose": -9},
        parallel_objective=lambda rows: referee(into_box(np.ravel(rows)).reshape(-1, task.dim)),
        restarts=20,
        bipop=True,
    )


def run_ours(name: str, referee: Referee, task: Task) -> None:
    from bench.race.ours import run

    run(name, referee, task)


PEERS: dict[str, Entrant] = {
    "BIPOP-CMA-ES": run_bipop,
    "RCMAES": partial(run_minion, "RCMAES"),
    "jSO": partial(run_minion, "jSO"),
    "ARRDE": partial(run_minion, "ARRDE"),
    "RDEx": partial(run_minion, "RDEX"),
    "L-SRTDE": partial(run_minion, "LSRTDE"),
}
OURS: dict[str, Entrant] = {name: partial(run_ours, name) for name in ("arq2+", "arq2")}
ABLATED: dict[str, Entrant] = {
    f"no-{part}": partial(run_ours, f"no-{part}")
    for part in ("descent", "coordinates", "wide", "local", "evolution", "credit")
}
ENTRANTS = OURS | PEERS | ABLATED
# These never look at the budget, so one long run gives the result of every shorter one.
BUDGET_BLIND = {"BIPOP-CMA-ES"}
