"""What a stored cell says about how it was run, so that a later call can tell if it differs."""

import functools
import platform
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arq2_jax.fingerprint import digest
from arq2_jax.space import Space, make_space
from arq2_jax.study.objectives import Objective
from arq2_jax.study.results import Setup
from arq2_jax.study.variants import changed_settings

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def of_method(method: Any) -> Setup:
    return {"name": method.name, "settings": method.settings(), "changed": changed_settings(method)}


def of_objective(objective: Objective) -> Setup:
    """The box, the data and a few values of the function. Everything in it is plain JSON."""
    space = make_space(objective.lower, objective.upper, None, objective.integer, np.dtype(float))
    catalogue = objective.in_catalogue
    return {
        "dim": space.layout.dim,
        "lower": space.lower.tolist(),
        "upper": space.upper.tolist(),
        "args": [digest(objective.args)],
        "integer": [] if space.integer is None else np.flatnonzero(space.integer).tolist(),
        "noisy": bool(objective.noisy),
        "constrained": objective.constraints is not None,
        "catalogue": catalogue,
        "probe": None if catalogue or objective.on_host else _probe(objective, space),
        "best_known": None if objective.best_known is None else float(objective.best_known),
    }


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("arq2-jax", "jax", "jaxlib", "numpy")}
    device = f"{jax.devices()[0].device_kind} ({platform.machine()})"
    return {**libraries, "python": platform.python_version(), "device": device}


def _probe(objective: Objective, space: Space) -> list[str] | None:
    """The values at two fixed points, as text, since JSON has no NaN. They show most edits."""
    try:
        with jax.enable_x64(True):
            first, again, second = (_values_at(objective, space, place) for place in (1, 1, 2))
    except Exception:  # The cell will meet the same error, and report it.
        return None
    return first + second if first == again else None  # Random values would show nothing.


def _values_at(objective: Objective, space: Space, place: int) -> list[str]:
    fractions = place * _GOLDEN_RATIO * np.arange(1, space.layout.dim + 1) % 1
    point = np.clip(
        (1 - fractions) * space.lower + fractions * space.upper, space.lower, space.upper
    )
    if space.integer is not None:
        point = np.where(space.integer, np.round(point), point)
    key = [jax.random.key(0)] if objective.noisy else []

    def evaluate(flat: Any) -> list[str]:
        x = space.layout.unflatten(flat)
        values = [objective.fun(x, *key, *objective.args)]
        if objective.constraints is not None:
            values.append(objective.constraints(x, *objective.args))
        return [repr(float(value)) for part in values for value in np.ravel(part)]

    try:
        return evaluate(jnp.asarray(point))
    except TypeError:  # A function written for NumPy may assign to its argument.
        return evaluate(point)
