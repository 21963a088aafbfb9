"""Setups: a method or a problem as JSON, stored with a cell so that a change is noticed."""

import functools
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import arq2_jax
import problems_jax
from arq2_jax.compile.cache.code import source_digest
from arq2_jax.space.bounds import Space, make_space
from arq2_jax.space.layout import Layout
from arq2_jax.storage import formula_fingerprint
from arq2_jax.storage.identity import digest
from arq2_jax.storage.recheck import Recheck, Sample
from arq2_jax.study.results import Cell, Setup, name_conflict
from arq2_jax.study.running.objectives import Objective
from arq2_jax.study.running.variants import changed_settings

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def of_method(method: Any, batch: int | None = None) -> Setup:
    settings = {"settings": method.settings(), "changed": changed_settings(method)}
    return {"name": method.name, **settings, "batch": batch}


def of_objective(objective: Objective) -> Setup:
    """The box, the data and a few values of the function. Everything in it is plain JSON."""
    given = objective.lower, objective.upper, objective.x0, objective.integer
    space = make_space(*given, np.dtype(float), objective.scale)
    layout, catalogue = space.layout, objective.in_catalogue
    probed = not (catalogue or objective.on_host or layout.kinds or space.is_open)
    return {
        "dim": layout.dim - sum(end - first - 1 for first, end in layout.choices),
        "lower": _bound(space.lower),
        "upper": _bound(space.upper),
        "variables": [digest((layout.labels, layout.kinds, space.log))] if layout.kinds else None,
        "x0": None if space.x0 is None else [digest(space.x0)],
        "scale": None if objective.scale is None else [digest(space.scale)],
        "args": [digest(objective.args)],
        "integer": [] if space.integer is None else np.flatnonzero(space.integer).tolist(),
        "noisy": objective.noisy if objective.noisy == "shared" else bool(objective.noisy),
        "constrained": objective.constraints is not None,
        "catalogue": catalogue,
        "probe": _probe(objective, space) if probed else None,
        **({"formulas": None} if catalogue else _fingerprints(objective)),
        "best_known": None if objective.best_known is None else float(objective.best_known),
    }


def _bound(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


@functools.cache
def versions() -> dict[str, str]:
    packages = [Path(package.__path__[0]) for package in (arq2_jax, problems_jax)]
    ours = {"arq2-jax": arq2_jax.__version__, "source": source_digest(packages)}
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    device = f"{jax.devices()[0].device_kind} ({platform.machine()})"
    return {**ours, **libraries, "python": platform.python_version(), "device": device}


def _fingerprints(objective: Objective) -> Setup:
    try:
        call = objective.call()
        with call.settings():
            formulas = formula_fingerprint.collect(call.job, call.scorer)
    except Exception:  # The cell will meet the same error, and report it.
        return {"formulas": {"function": None}}
    recheck = Recheck(call.fun, call.options, call.scorer)
    return {"formulas": formulas, "fingerprints": recheck.fingerprints() if recheck.roles else None}


def refuse_edited(objective: Objective, setup: Setup, cells: list[Cell]) -> None:
    """Raise if the code was edited and the best stored point now has another value."""
    cells = [cell for cell in cells if np.isfinite(cell.values).any()]
    if not cells or setup.get("fingerprints") is None:
        return
    call = objective.call()
    recheck = Recheck(call.fun, call.options, call.scorer)
    stored = (cell.setup["problem"].get("fingerprints") or {} for cell in cells)
    roles = min(map(recheck.in_doubt, stored), key=len)
    best = min(cells, key=lambda cell: cell.values.min())
    sample = Sample(_row(call.layout, best.x[best.values.argmin()]), best.values.min(), 0, {})
    with call.settings():
        if difference := recheck.difference(roles, call.job, sample):
            raise name_conflict("problem", objective.name, f"it differs in {difference}")


def _row(layout: Layout, numbers: np.ndarray) -> np.ndarray:
    """A cell's `x` as a row of the layout: the index of an option becomes one-hot."""
    row = numbers
    for first, end in layout.choices:
        row = np.concatenate([row[:first], np.arange(end - first) == row[first], row[first + 1 :]])
    return row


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
