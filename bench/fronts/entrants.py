"""The optimizers, with their libraries' defaults and a population of 100. Each gives its front."""

from typing import Any

import numpy as np

from bench.fronts.problems import SIZE, Problem


def ours(problem: Problem, budget: int, seed: int) -> np.ndarray:
    import arq2_jax as aj

    host = aj.host(problem.fun, vectorized=True)
    return aj.pareto(host, problem.lower, problem.upper, budget=budget, seed=seed, size=SIZE).fun


def _pymoo(algorithm: Any, problem: Problem, budget: int, seed: int) -> np.ndarray:
    import pymoo.core.problem
    from pymoo.optimize import minimize

    class Wrapped(pymoo.core.problem.Problem):
        def _evaluate(self, x: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = problem.fun(x)

    wrapped = Wrapped(len(problem.lower), len(problem.ideal), xl=problem.lower, xu=problem.upper)
    return minimize(wrapped, algorithm, ("n_eval", budget), seed=seed).F


def nsga2(problem: Problem, budget: int, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return _pymoo(NSGA2(), problem, budget, seed)


def sms_emoa(problem: Problem, budget: int, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.sms import SMSEMOA

    return _pymoo(SMSEMOA(), problem, budget, seed)


def moead(problem: Problem, budget: int, seed: int) -> np.ndarray:
    """Its default grid of weights has no 100 members for more than two objectives."""
    import pygmo

    class Wrapped:
        def fitness(self, x: Any) -> Any:
            return problem.fun(x[None])[0]

        def get_bounds(self) -> Any:
            return problem.lower, problem.upper

        def get_nobj(self) -> int:
            return len(problem.ideal)

    weights = "grid" if len(problem.ideal) == 2 else "low discrepancy"
    algorithm = pygmo.algorithm(pygmo.moead(budget // SIZE - 1, weights, seed=seed))
    return algorithm.evolve(pygmo.population(Wrapped(), SIZE, seed=seed)).get_f()


def optuna_default(problem: Problem, budget: int, seed: int) -> np.ndarray:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions = ["minimize"] * len(problem.ideal)
    default = type(optuna.create_study(directions=directions).sampler)
    study = optuna.create_study(directions=directions, sampler=default(seed=seed))
    bounds = list(enumerate(zip(problem.lower, problem.upper, strict=True)))

    def objective(trial: Any) -> list[float]:
        point = [trial.suggest_float(f"x{axis}", *ends) for axis, ends in bounds]
        return problem.fun(np.array([point]))[0].tolist()

    study.optimize(objective, budget)
    return np.array([trial.values for trial in study.best_trials])


ENTRANTS = {
    "aj.pareto": ours,
    "NSGA-II": nsga2,
    "SMS-EMOA": sms_emoa,
    "MOEA/D": moead,
    "Optuna": optuna_default,
}
