"""The fingerprint of a traced function, by which a file tells whether another is the same.

Under one version of JAX the formula decides. Another version may trace the same function
differently, so then its values at a few fixed points decide, as for a formula's hidden parts.
"""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from arq2_jax.compile.formula import array_content, digest_of
from arq2_jax.compile.programs import PAIRWISE_SUMS, compiled
from arq2_jax.compile.tracing import Scorer, Traced
from arq2_jax.run.job import Job

Fingerprint = dict[str, Any]

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_PROBES = 8


def collect(job: Job, scorer: Scorer) -> dict[str, Fingerprint | None]:
    dim = len(job.lower)
    shares = np.outer(np.arange(1, _PROBES + 1), _GOLDEN_RATIO * np.arange(1, dim + 1) ** 1.5) % 1
    given = job, shares.astype(job.lower.dtype)
    points = np.asarray(compiled(_points, *given)(*given))
    found = {"function": _of(scorer.value, points, keyed=job.noisy)}
    if scorer.violation is not None:
        found["constraints"] = _of(scorer.violation, points, keyed=False)
    if scorer.equalities is not None:
        found["equalities"] = _of(scorer.equalities, points, keyed=False)
    return found


def differences(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"the formula of the {role}, or data that it reads"
        for role in now
        if _is_another(stored.get(role), now[role])
    ]


def doubts(stored: dict[str, Any], now: dict[str, Any]) -> list[str]:
    return [
        f"it was not checked that the {role} did not change, as {cause}"
        for role in now
        if (cause := _doubt(stored.get(role), now[role]))
    ]


def _points(job: Job, shares: Array) -> Array:
    box = job.search_box()
    return job.snap(box.clip(box.corner + shares * box.width))


def _values(function: Traced, points: Array, *, keyed: bool) -> Array:
    key = jax.random.key(0, impl="threefry2x32") if keyed else None
    return jax.vmap(lambda point: function(point, key).sum())(points)


def _of(function: Any, points: np.ndarray, *, keyed: bool) -> Fingerprint | None:
    """None for a function on the host, whose every call may be costly and may be counted."""
    if not isinstance(function, Traced):
        return None
    values = None
    if not function.formula.callbacks:
        program = compiled(_values, function, points, keep=(PAIRWISE_SUMS,), keyed=keyed)
        try:
            values = list(map(repr, np.asarray(program(function, points)).tolist()))
        except Exception:  # A check inside it refuses one of the points.
            values = None
    content = itertools.chain([function.formula.digest], *map(array_content, function.data))
    return {
        "formula": digest_of(content),
        "traced_by": f"jax {jax.__version__}, x64 {jax.config.read('jax_enable_x64')}",
        "values": values,  # as text, since JSON has no NaN
        "tolerance": float(np.finfo(points.dtype).eps) ** 0.5,
        "calls_python": bool(function.formula.callbacks),
        "hidden_parts": function.formula.has_hidden_parts,
    }


def _is_another(stored: Fingerprint | None, now: Fingerprint | None) -> bool:
    if stored is None or now is None:
        return False
    if stored["formula"] == now["formula"]:
        if not now.get("hidden_parts"):
            return False
    elif stored["traced_by"] == now["traced_by"]:
        return True
    if stored["values"] is None or now["values"] is None:
        return False
    old, new = (np.array(each["values"], float) for each in (stored, now))
    rounding = now["tolerance"] * np.median(np.abs(np.nan_to_num(old, posinf=0, neginf=0)))
    return not np.allclose(old, new, rtol=now["tolerance"], atol=rounding, equal_nan=True)


def _doubt(stored: Fingerprint | None, now: Fingerprint | None) -> str | None:
    """Why two functions that `_is_another` lets pass might still differ."""
    if now is None or now["calls_python"]:  # See `storage/recheck.py`.
        return None
    if stored is None:
        return "the file holds no formula"
    if stored["formula"] != now["formula"]:
        return "JAX has changed, so only a few of its values were compared"
    return None
