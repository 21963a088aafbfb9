"""The optimizers in the race. Each runs on a referee until the referee stops it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bench.race.suites import Referee, Task
from bench.race.variants import ABLATIONS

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


def run_cma(referee: Referee, task: Task, *, bipop: bool = True, **options: int) -> None:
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
        {"maxstd": 2 * edge / 3, "seed": task.seed, "verbose": -9} | options,
        parallel_objective=lambda rows: referee(into_box(np.ravel(rows)).reshape(-1, task.dim)),
        restarts=20,
        bipop=bipop,
    )


def run_restarted(method: str, referee: Referee, task: Task) -> None:
    """One of SciPy's local methods, from a new random point whenever it ends."""
    from scipy.optimize import minimize

    rng, edge = np.random.default_rng(task.seed), task.half_width
    options = {
        "SLSQP": {"ftol": 1e-11, "maxiter": 1000},
        "COBYQA": {"initial_tr_radius": 0.2 * edge, "final_tr_radius": 1e-8},
    }
    while True:
        start = rng.uniform(-0.8 * edge, 0.8 * edge, task.dim)
        bounds = [(-edge, edge)] * task.dim
        minimize(
            lambda x: referee([x])[0], start, (), method, bounds=bounds, options=options[method]
        )


def run_surrogate(referee: Referee, task: Task) -> None:
    """pycma's lq-CMA-ES, started as `run_cma` is."""
    import cma

    rng, edge = np.random.default_rng(task.seed), task.half_width
    cma.fmin_lq_surr2(
        lambda x: referee([x])[0],
        lambda: rng.uniform(-0.8 * edge, 0.8 * edge, task.dim),
        0.4 * edge,
        {"bounds": [-edge, edge], "seed": task.seed, "verbose": -9},
        restarts=20,
    )


def run_tpe(referee: Referee, task: Task) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=task.seed))
    edge = task.half_width
    while True:
        trial = study.ask()
        point = [trial.suggest_float(f"x{axis}", -edge, edge) for axis in range(task.dim)]
        study.tell(trial, referee([point])[0])


def run_amm(referee: Referee, task: Task) -> None:
    """With its defaults, so it starts at the centre of the box."""
    import amm_optimizer

    edge = task.half_width
    amm_optimizer.minimize(
        lambda x: referee([x])[0],
        bounds=[(-edge, edge)] * task.dim,
        budget=referee.budget,
        seed=task.seed,
    )


def run_ours(name: str, referee: Referee, task: Task) -> None:
    from bench.race.ours import run

    edge = np.full(task.dim, task.half_width)
    run(name, referee, -edge, edge, task.seed)


PEERS: dict[str, Entrant] = {
    "AMM": run_amm,
    "BIPOP-CMA-ES": run_cma,
    "RCMAES": partial(run_minion, "RCMAES"),
    "jSO": partial(run_minion, "jSO"),
    "ARRDE": partial(run_minion, "ARRDE"),
    "RDEx": partial(run_minion, "RDEX"),
    "L-SRTDE": partial(run_minion, "LSRTDE"),
    "SLSQP": partial(run_restarted, "SLSQP"),
    "COBYQA": partial(run_restarted, "COBYQA"),
    "lq-CMA-ES": run_surrogate,
    "TPE": run_tpe,
}
OURS: dict[str, Entrant] = {name: partial(run_ours, name) for name in ("arq2+", "arq2")}
WIDE: dict[str, Entrant] = {
    "arq2+/50": partial(run_ours, "arq2+/50"),
    "IPOP-CMA-ES-50": partial(run_cma, bipop=False, popsize=50),
}
ABLATED: dict[str, Entrant] = {name: partial(run_ours, name) for name in ABLATIONS}
ENTRANTS = OURS | PEERS | WIDE | ABLATED
# These never look at the budget, so one long run gives the result of every shorter one.
BUDGET_BLIND = {"BIPOP-CMA-ES", "IPOP-CMA-ES-50", "SLSQP", "COBYQA", "lq-CMA-ES", "TPE"}
