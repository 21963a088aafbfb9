"""Model-predictive control inside a `scan`: `minimize(batch=64)` beside the cross-entropy method.

Each step of a loop improves the last plan with 512 evaluations, and applies its first action.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax as aj
from bench.harness import fresh_process, print_setting, print_table, seconds

BATCH, BUDGET, ELITE, SCALE = 64, 512, 8, 0.3


class Plant(NamedTuple):
    """A system whose actions lie in [−1, 1]. `step` gives the next state and the step's cost."""

    step: Callable[[Any, Any], tuple[Any, Any]]
    start: tuple[float, ...]
    plan_shape: tuple[int, ...]
    steps: int

    def cost(self, plan: Any, state: Any) -> Any:
        return jax.lax.scan(self.step, state, plan)[1].sum()


def pendulum(state: Any, action: Any) -> tuple[Any, Any]:
    angle, speed = state
    speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 6 * action), -8, 8)
    angle = angle + 0.05 * speed
    cost = 2 - 2 * jnp.cos(angle) + 0.05 * speed**2 + 0.01 * action**2
    return jnp.stack([angle, speed]), cost


def cart_pole(state: Any, action: Any) -> tuple[Any, Any]:
    place, angle, pace, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (10 * action + 0.05 * spin**2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
    pace, spin = pace + 0.04 * (push - 0.05 * turn * cos / 1.1), spin + 0.04 * turn
    place, angle = place + 0.04 * pace, angle + 0.04 * spin
    cost = 2 - 2 * jnp.cos(angle) + 0.3 * place**2 + 0.01 * (pace**2 + spin**2 + action**2)
    return jnp.stack([place, angle, pace, spin]), cost


def car(state: Any, action: Any) -> tuple[Any, Any]:
    """It drives to (6, 0), and pays for touching either of two posts."""
    x, y, heading, speed = state
    speed, heading = 0.95 * speed + 0.3 * action[0], heading + 0.15 * speed * action[1]
    x, y = x + 0.1 * speed * jnp.cos(heading), y + 0.1 * speed * jnp.sin(heading)
    hit = (jnp.hypot(x - 2, y - 0.1) < 0.7) | (jnp.hypot(x - 4, y + 0.8) < 0.7)
    cost = jnp.hypot(x - 6, y) + 20 * hit + 0.05 * (action**2).sum()
    return jnp.stack([x, y, heading, speed]), cost


def tracker(state: Any, action: Any) -> tuple[Any, Any]:
    """Two masses on a spring. The first is pushed, and the second is to follow a sine."""
    first, second, pace, other, time = state
    pull = 4 * (second - first)
    pace, other = pace + 0.1 * (5 * action + pull), other - 0.1 * pull
    first, second = first + 0.1 * pace, second + 0.1 * other
    cost = (second - jnp.sin(time)) ** 2 + 0.02 * action**2
    return jnp.stack([first, second, pace, other, time + 0.1]), cost


PLANTS = {
    "pendulum": Plant(pendulum, (3.0, 0.0), (25,), 100),
    "cart-pole": Plant(cart_pole, (0.0, 3.0, 0.0, 0.0), (25,), 100),
    "car": Plant(car, (0.0, 0.0, 0.0, 0.0), (12, 2), 50),
    "tracker": Plant(tracker, (1.0, 1.0, 0.0, 0.0, 0.0), (25,), 100),
}


def ours(plant: Plant, key: Any, plan: Any, state: Any) -> Any:
    options = {"x0": plan, "scale": SCALE, "batch": BATCH, "budget": BUDGET, "seed": key}
    return aj.minimize(plant.cost, -1.0, 1.0, args=(state,), **options).x


def cross_entropy(plant: Plant, key: Any, plan: Any, state: Any) -> Any:
    def refit(fit: Any, key: Any) -> tuple[Any, None]:
        mean, std = fit
        plans = jnp.clip(mean + std * jax.random.normal(key, (BATCH, *mean.shape)), -1, 1)
        elite = plans[jnp.argsort(jax.vmap(plant.cost, (0, None))(plans, state))[:ELITE]]
        return (elite.mean(axis=0), elite.std(axis=0)), None

    keys = jax.random.split(key, BUDGET // BATCH)
    return jax.lax.scan(refit, (plan, jnp.full_like(plan, SCALE)), keys)[0][0]


PLANNERS = {"arq2+": ours, "cross-entropy": cross_entropy}


def episode(plant: Plant, planner: Callable[..., Any], key: Any) -> Any:
    def step(carry: Any, key: Any) -> tuple[Any, Any]:
        state, plan = carry
        plan = planner(plant, key, plan, state)
        state, cost = plant.step(state, plan[0])
        return (state, jnp.concatenate([plan[1:], plan[-1:]])), cost

    first = jnp.array(plant.start), jnp.zeros(plant.plan_shape)
    return jax.lax.scan(step, first, jax.random.split(key, plant.steps))[1].sum()


_programs: dict[tuple[str, str], Any] = {}


def compile_seconds(name: str, planner: str) -> float:
    def compile_it() -> None:
        loop = jax.jit(lambda key: episode(PLANTS[name], PLANNERS[planner], key))
        _programs[name, planner] = loop.lower(key).compile()

    key = jax.random.key(0)
    return seconds(compile_it)


def run(name: str, planner: str, seed: int) -> tuple[float, float]:
    """An episode's cost, and the milliseconds for each plan."""
    key, costs = jax.random.key(seed), []
    taken = seconds(lambda: costs.append(float(_programs[name, planner](key))))
    return costs[0], 1000 * taken / PLANTS[name].steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=[*PLANTS])
    parser.add_argument("--seeds", type=int, default=40)
    options, rows = parser.parse_args(), []
    print_setting()
    for name in options.plants:
        with fresh_process() as first, fresh_process() as second:
            processes = dict(zip(PLANNERS, (first, second), strict=True))
            cold = {p: on.submit(compile_seconds, name, p).result() for p, on in processes.items()}
            found = [
                [on.submit(run, name, p, seed).result() for p, on in processes.items()]
                for seed in range(options.seeds)
            ]
        for planner, (costs, times) in zip(PLANNERS, np.transpose(found, (1, 2, 0)), strict=True):
            cost = f"{costs.mean():.2f} ± {costs.std(ddof=1) / len(costs) ** 0.5:.2f}"
            rows.append([name, planner, cost, statistics.median(times), cold[planner]])
    header = ["", "", "cost", "a plan (ms)", "compilation (s)"]
    print_table(f"{options.seeds} episodes", header, rows)


if __name__ == "__main__":
    main()
