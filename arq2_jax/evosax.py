"""ARQ2 and ARQ2+ as evosax algorithms. It needs the `evosax` extra."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arq2_jax.methods import arq2
from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.random import Stream
from arq2_jax.operators.terms import Evaluation
from arq2_jax.own_loop import AskTell, AskTellState, ask_tell
from arq2_jax.run.checks import count
from arq2_jax.space.bounds import make_space

try:
    from evosax.algorithms.base import metrics_fn as default_metrics
    from evosax.algorithms.distribution_based import base as distribution
    from evosax.algorithms.population_based import base
    from flax import struct
except ImportError as error:
    raise ImportError("arq2_jax.evosax needs evosax: pip install evosax") from error

__all__ = ["ARQ2", "ARQ2Plus"]

_TRACED = arq2.ARQ2.setting_names(static=False)


@struct.dataclass
class _State(base.State):
    run: State
    asked: Batch


@struct.dataclass
class _Params(base.Params):
    """The settings of `arq2_jax.ARQ2` that may be traced."""

    initial_scale: float
    initial_crossover: float
    min_scale: float
    max_scale: float
    smoothing: float
    quarantine_fence: float
    quarantine_spread: float
    restart_spread: float
    stagnation_limit: int
    base_credit: float
    reset_threshold: float
    bootstrap: int
    phase_threshold: float
    patience: int | None


class ARQ2(base.PopulationBasedAlgorithm):
    """ARQ2 for evosax's `init`, `ask` and `tell` loop.

    `ask` always gives `population_size` solutions. If ARQ2 needs fewer, the rest are members of
    the population, which are not charged to the budget. Fitness is used raw, never shaped.

    Args:
        population_size: N, at least 5.
        solution: A pytree with the shape and type of a solution.
        lower, upper: Scalars, or pytrees like `solution`. All that `ask` gives is between them.
        budget: The evaluations that ARQ2's schedule is planned for. The loop may go on past it.
        metrics_fn: As for any evosax algorithm.
        **settings: Those of `arq2_jax.ARQ2`. The traced ones are the fields of `default_params`.
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        *,
        lower: Any,
        upper: Any,
        budget: int = 150_000,
        metrics_fn: Callable[..., Any] = default_metrics,
        **settings: Any,
    ) -> None:
        self._method = arq2.ARQ2(population_size=population_size, **settings)
        if self._method.batch_rows > population_size:
            raise ValueError(
                f"these settings ask for up to {self._method.batch_rows} solutions at once, more "
                f"than population_size ({population_size}); lower update_fraction"
            )
        super().__init__(population_size, solution, metrics_fn=metrics_fn)
        self.budget = count("budget", budget, 1)
        dtype = np.dtype(jnp.result_type(self.solution_flat, float))
        if np.isscalar(lower) or getattr(lower, "shape", None) == ():
            lower = jax.tree.map(lambda leaf, low=lower: np.full(np.shape(leaf), low), solution)
        space = make_space(lower, upper, None, None, dtype)
        if space.layout.dim != self.num_dims:
            raise ValueError(
                f"the bounds have {space.layout.dim} variables, and solution has {self.num_dims}"
            )
        self._lower, self._upper = space.lower, space.upper

    @property
    def _default_params(self) -> Any:
        return _Params(**{name: getattr(self._method, name) for name in _TRACED})

    def _method_with(self, params: Any) -> arq2.ARQ2:
        traced = {name: getattr(params, name) for name in _TRACED}
        return dataclasses.replace(self._method, **traced).with_dtype(self._lower.dtype)

    @partial(jax.jit, static_argnames=("self",))
    def init(self, key: Array, population: Any, fitness: Array, params: Any) -> Any:
        """Start from an evaluated population. A member outside the bounds counts as failed."""
        method, box = self._method_with(params), Box.between(jnp.asarray(self._lower), self._upper)
        given = jax.vmap(self._ravel_solution)(population).astype(box.lower.dtype)
        if len(given) != self.population_size or fitness.shape != (self.population_size,):
            raise ValueError(
                f"init needs {self.population_size} solutions and as many fitness values, "
                f"got {len(given)} and shape {fitness.shape}"
            )
        points = box.clip(given)
        run = method.initial_state(key, box, self.budget, constrained=False, x0=points)
        score = Score.of(fitness.astype(run.dtype)).worst_unless((points == given).all(axis=1))
        run = method.first_step(run, Batch(points, jnp.int32(len(points)), None), Evaluation(score))
        return _State(generation_counter=0, asked=method.blank_batch(run), **_fields_of(run))

    def _ask(self, key: Array, state: Any, params: Any) -> tuple[Array, Any]:
        run = state.run._replace(stream=Stream.from_key(key).at(state.run.nfev))
        batch = self._method_with(params).propose(run)
        rows = jnp.where(batch.real[:, None], batch.rows, run.population.points)
        return rows, state.replace(
            run=run, asked=batch._replace(count=batch.count.astype(jnp.int32))
        )

    def _tell(self, key: Array, population: Array, fitness: Array, state: Any, params: Any) -> Any:
        # The user may have changed the solutions before evaluating them.
        batch = state.asked._replace(rows=population.astype(state.run.dtype))
        score = Score.of(fitness.astype(state.run.dtype))
        return state.replace(
            **_fields_of(self._method_with(params).next_step(state.run, batch, Evaluation(score)))
        )


def _fields_of(run: State) -> dict[str, Any]:
    return {
        "run": run,
        "population": run.population.points,
        "fitness": run.population.score.value,
        "best_solution": run.best.points,
        "best_fitness": run.best.score.value,
    }


@struct.dataclass
class _PlusState(distribution.State):
    search: AskTellState


@struct.dataclass
class _PlusParams(distribution.Params):
    std_init: float | None  # `scale`; None searches the whole box


class ARQ2Plus(distribution.DistributionBasedAlgorithm):
    """The wide form of ARQ2+, in the place of one of evosax's evolution strategies.

    `init` takes a mean, from which the search starts, and `get_mean` gives the answer so far.
    Fitness is used raw. The keys of `ask` and `tell` are not used.

    Args:
        population_size: The `batch`, at least 8.
        solution: A pytree with the shape and type of a solution.
        budget: The evaluations that the loop will make. After them the state no longer changes.
        lower, upper: Scalars, or pytrees like `solution`. With both, the whole box is searched,
            unless `params.std_init` is set to the size of the first steps. Otherwise that is 1.
        noisy: As for `minimize`.
        metrics_fn: As for any evosax algorithm.
    """

    def __init__(
        self,
        population_size: int,
        solution: Any,
        *,
        budget: int,
        lower: Any = None,
        upper: Any = None,
        noisy: bool | str = False,
        metrics_fn: Callable[..., Any] = distribution.metrics_fn,
    ) -> None:
        super().__init__(population_size, solution, metrics_fn=metrics_fn)
        self._bounds = lower, upper
        self._options: dict[str, Any] = {"batch": population_size, "budget": budget, "noisy": noisy}
        self._search = self._from(solution, None)

    @property
    def _default_params(self) -> Any:
        return _PlusParams(1.0 if any(bound is None for bound in self._bounds) else None)

    def _from(self, mean: Any, scale: Any) -> AskTell:
        """The search on flat solutions, as evosax has them."""
        bounds = (
            bound if bound is None or jnp.isscalar(bound) else self._ravel_solution(bound)
            for bound in self._bounds
        )
        lower, upper = bounds
        start = jnp.clip(self._ravel_solution(mean), lower, upper)
        return ask_tell(lower, upper, x0=start, scale=scale, **self._options)

    @partial(jax.jit, static_argnames=("self",))
    def init(self, key: Array, mean: Any, params: Any) -> Any:
        search, flat = self._from(mean, params.std_init).init(key), self._ravel_solution(mean)
        unknown = jnp.full((), jnp.inf, flat.dtype)
        return _PlusState(flat, unknown, 0, mean=flat, search=search)

    def _ask(self, key: Array, state: Any, params: Any) -> tuple[Array, Any]:
        search, points = self._search.ask(state.search)
        return points, state.replace(search=search)

    def _tell(self, key: Array, population: Array, fitness: Array, state: Any, params: Any) -> Any:
        # The user may have changed the solutions before evaluating them.
        asked = state.search.asked._replace(rows=population.astype(state.search.asked.rows.dtype))
        search = self._search.tell(dataclasses.replace(state.search, asked=asked), fitness)
        return state.replace(search=search, mean=self._search.result(search).x)
