"""Checks that Python code, which may have been edited, still gives a value stored for it."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.compile.tracing import Scorer, Traced
from arq2_jax.host.caller import Caller, CallResult
from arq2_jax.host.stored_terms import Found
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.storage import code_fingerprint

_MOST_CALLS = 12
_DEVIATIONS = 6  # The best of many noisy values lies several below the mean.
_ROUNDING = 1e-9


class Sample(NamedTuple):
    """A stored evaluation. Its value is to be minimized."""

    point: Any
    value: float
    violation: float
    terms: Found


class Recheck:
    """The functions of a call that run Python code, which no formula shows, by their roles."""

    def __init__(self, fun: Any, options: CallOptions, scorer: Scorer) -> None:
        every = {
            "function": (fun, scorer.value),
            "constraints": (options.constraints, scorer.violation),
            "equalities": (options.equalities, scorer.equalities),
        }
        self._functions = {
            role: (function, part)
            for role, (function, part) in every.items()
            if isinstance(part, Caller) or (part is not None and part.formula.callbacks)
        }
        self._first = {role: code_fingerprint.of(own[0]) for role, own in self._functions.items()}

    @property
    def roles(self) -> list[str]:
        return list(self._functions)

    def fingerprints(self, *, used: bool = False) -> dict[str, list[list[str]]]:
        """Those at the start, and if `used` those of now: a function may count its calls, say."""
        found = {role: [list(first)] for role, first in self._first.items() if first}
        for role, (first,) in found.items() if used else ():
            if now := code_fingerprint.of(self._functions[role][0]):
                found[role].append([now.objects, first[1]])
        return found

    def in_doubt(self, stored: Mapping[str, Any]) -> list[str]:
        """The roles whose fingerprint is not among those stored."""
        return [
            role
            for role, first in self._first.items()
            if first is None or list(first) not in stored.get(role, ())
        ]

    def difference(self, roles: list[str], job: Job, sample: Sample) -> str | None:
        """Call those functions at the sample's point, and describe the first that differs."""
        for role in roles:
            part = self._functions[role][1]
            with contextlib.closing(part) if isinstance(part, Caller) else contextlib.nullcontext():
                if found := _difference(role, part, job, sample):
                    return found
        return None


def _difference(role: str, part: Caller | Traced, job: Job, sample: Sample) -> str | None:
    by_terms = isinstance(part, Caller) and role in sample.terms
    noisy = job.noisy and role == "function"
    if role == "function":
        stored = np.array([-sample.value if job.maximized else sample.value])
    elif by_terms:
        stored = sample.terms[role]
    elif sample.violation == 0:
        stored = np.zeros(1)
    else:
        return None  # Only the sum of all violations is known.

    def measure(number: int) -> np.ndarray:
        if isinstance(part, Traced):
            found = np.ravel(part(sample.point, jax.random.key(number) if noisy else None))
            if role == "equalities":
                return np.maximum(abs(found) - job.equality_tol, 0).sum(keepdims=True)
            return -found if role == "function" and job.maximized else found
        results: list[CallResult] = []
        part.evaluate(sample.point[None], results.append)
        (result,) = results
        return np.array(result.terms[0][role] if by_terms and result.terms else result.numbers)

    eps = float(np.finfo(job.lower.dtype).eps)
    rounding = eps**0.5 if isinstance(part, Traced) else max(8 * eps, _ROUNDING)
    if (now := _disagreeing(stored, measure, rounding, noisy=noisy)) is None:
        return None
    there, here = (each.tolist() if len(each) != 1 else each.item() for each in (stored, now))
    return f"the value of the {role} at the best point (there {there}, here {here})"


def _disagreeing(
    stored: np.ndarray, measure: Callable[[int], np.ndarray], rounding: float, *, noisy: bool
) -> np.ndarray | None:
    """A new value that differs from the stored one by more than rounding and noise, or None."""
    usable: list[np.ndarray] = []
    before = None
    for number in range(_MOST_CALLS):
        now = measure(number)
        if now.shape == stored.shape:
            agrees = np.isclose(now, stored, rtol=rounding, atol=0, equal_nan=True)
            usable += [now] * bool((agrees | np.isfinite(now)).all())
            if len(usable) > 1:
                with np.errstate(all="ignore"):
                    scatter = np.std(usable, axis=0, ddof=1)
                    agrees |= abs(np.mean(usable, axis=0) - stored) <= _DEVIATIONS * scatter
            if agrees.all():
                return None
        if before is not None and not noisy and np.array_equal(now, before, equal_nan=True):
            break
        before = now
    return now
