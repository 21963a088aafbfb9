"""Small searches whose answers must be the same on an accelerator and on a CPU."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax as aj

CENTRE = np.float32([0.3, -1.2, 2.1])
BOX = np.full(3, -3, np.float32), np.full(3, 3, np.float32)
SEEDS, BUDGET = range(4), 6000


def bowl(x: Any, centre: Any = CENTRE) -> Any:
    return 1 + (np.float32([1, 3, 9]) * (x - centre) ** 2).sum()


def space(**options: Any) -> aj.Result:
    def cost(x: dict[str, Any]) -> Any:
        return jnp.log10(x["rate"] / 0.01) ** 2 + (x["depth"] - 4) ** 2 + (x["gain"] - 0.5) ** 2

    variables = {
        "rate": aj.Real(1e-4, 1, log=True),
        "depth": aj.Integer(1, 9),
        "gain": aj.Choice([2.0, 0.5, 1.0]),
    }
    return aj.minimize(cost, variables, **options)


def constraints(**options: Any) -> aj.Result:
    return aj.minimize(bowl, *BOX, constraints=lambda x: x[2] - 2, **options)


def equalities(**options: Any) -> aj.Result:
    return aj.minimize(bowl, *BOX, equalities=lambda x: x[2] - 2, equality_tol=0.01, **options)


def fit(**options: Any) -> aj.Result:
    t = np.linspace(0, 4, 40, dtype=np.float32)
    y = 2 * np.exp(-0.7 * t) + 0.02 * np.cos(37 * t)
    return aj.least_squares(lambda x: x[0] * jnp.exp(-x[1] * t) - y, [0, 0], [5, 3], **options)


def noise(**options: Any) -> aj.Result:
    def measured(x: Any, key: Any) -> Any:
        return bowl(x) + 1e-4 * jax.random.normal(key)

    return aj.minimize(measured, *BOX, noisy=True, **options)


def polish(**options: Any) -> aj.Result:
    return aj.minimize(bowl, *BOX, polish=True, **options)


def batch(**options: Any) -> aj.Result:
    return aj.minimize(bowl, *BOX, batch=32, **options)


def float64(**options: Any) -> aj.Result:
    return aj.minimize(bowl, *BOX, dtype=np.float64, **options)


def checkpoint(**options: Any) -> aj.Result:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        options["checkpoint"] = Path(folder, "runs")
        stopped = aj.minimize(bowl, *BOX, max_time=0, **options)
        assert 0 < stopped.nfev.max() < BUDGET
        warnings.simplefilter("ignore", aj.ResumeNotice)
        return aj.minimize(bowl, *BOX, **options)


def jit(**options: Any) -> aj.Result:
    return jax.jit(lambda centre: aj.minimize(bowl, *BOX, args=(centre,), **options))(CENTRE)


def vmap(**options: Any) -> aj.Result:
    solve = jax.vmap(lambda centre: aj.minimize(bowl, *BOX, args=(centre,), **options))
    return solve(np.stack([CENTRE, -CENTRE]))


def host(*, parallel: str, **options: Any) -> aj.Result:
    return aj.minimize(aj.host(bowl), *BOX, **options | {"seed": range(2)})


def plain(**options: Any) -> aj.Result:
    slow = options["method"] not in ("arq2", "arq2+")
    return aj.minimize(bowl, *BOX, **options | {"budget": BUDGET * (5 if slow else 1)})


_FEATURES = (
    space,
    constraints,
    equalities,
    fit,
    noise,
    polish,
    batch,
    float64,
    checkpoint,
    jit,
    vmap,
    host,
)
CHECKS: dict[str, Callable[..., aj.Result]] = {each.__name__: each for each in _FEATURES}
CHECKS |= dict.fromkeys(aj.METHODS, plain)


def answer(name: str, method: str, parallel: str) -> dict[str, list[float]]:
    """The fields of a check's result. A check of a feature takes `method`."""
    method = name if name in aj.METHODS else method
    result = CHECKS[name](method=method, parallel=parallel, seed=SEEDS, budget=BUDGET)
    fields = {key: getattr(result, key) for key in ("x", "fun", "nfev", "success", "x_stderr")}
    return {
        key: np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float).tolist()
        for key, field in fields.items()
        if (leaves := jax.tree.leaves(field))
    }
