"""The identity of a call, which a checkpoint stores so that it can refuse another call."""

import dataclasses
import functools
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from arq2_jax.compile.formula import digest_of
from arq2_jax.compile.tracing import Scorer
from arq2_jax.host.function import Host
from arq2_jax.methods import Method
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.space.layout import Layout
from arq2_jax.storage import formula_fingerprint
from arq2_jax.storage.recheck import Recheck

_DEEPEST = 8  # levels of objects within objects that are looked at


class Identity:
    """All that a resume must repeat, as JSON values."""

    def __init__(
        self,
        fun: Any,
        options: CallOptions,
        method: Method,
        job: Job,
        scorer: Scorer,
        layout: Layout,
        keys: Any,
    ) -> None:
        constraints, equalities = options.constraints, options.equalities
        bound = tuple(_bound_data(function) for function in (fun, constraints))
        call = {
            "function": _name(fun),
            "constraints": None if constraints is None else _name(constraints),
            "equalities": equalities and [_name(equalities), digest(_bound_data(equalities))],
            "method": method.name,
            **{f"setting {name}": value for name, value in method.settings().items()},
            "dtype": layout.dtype.name,
            "shapes": dict(zip(layout.leaf_names(), layout.shapes, strict=True)),
            "variables": digest((layout.kinds, job.region.log)) if layout.kinds else None,
            "has_aux": options.has_aux or None,
            "bounds": digest((job.lower, job.upper)),
            "seeds": digest(keys),
            "args": digest((options.args, bound)),
            **CallOptions.recorded(job),
            "on_error": "nan" if job.counts_failures else "raise",
        }
        self.call = json.loads(json.dumps(call, default=digest))
        self.formulas = formula_fingerprint.collect(job, scorer)
        self.recheck = Recheck(fun, options, scorer)
        self._objectives = options.objectives
        self._first_defaults = {
            f"setting {name}": value
            for name, value in method.first_defaults.items()
            if self.call[f"setting {name}"] == getattr(type(method), name)
        }

    def header(self, *, last: bool) -> dict[str, Any]:
        fingerprints = self.recheck.fingerprints(used=last)
        names = {"objectives": self._objectives.names} if self._objectives else {}
        return {"call": self.call, "formulas": self.formulas, "fingerprints": fingerprints, **names}

    def differences(self, header: dict[str, Any]) -> list[str]:
        stored, formulas = header["call"], header.get("formulas", {})
        if header["version"] == 1:
            left = (name for name, old in self._first_defaults.items() if stored.get(name) == old)
            stored = stored | {name: self.call[name] for name in left}
        if stored.get("budget", math.inf) < self.call["budget"]:
            stored = stored | {"budget": self.call["budget"]}
        return [
            f"{name} (there {_brief(stored.get(name))}, here {_brief(value)})"
            for name, value in self.call.items()
            # A search that a failure has ended may go on, and count its failures from now.
            if stored.get(name) != value and (name, value) != ("on_error", "nan")
        ] or formula_fingerprint.differences(formulas, self.formulas)

    def caveat(self, header: dict[str, Any]) -> str:
        doubts = formula_fingerprint.doubts(header.get("formulas", {}), self.formulas)
        return "".join(f"; {doubt}" for doubt in doubts)


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _name(function: Any) -> str:
    if isinstance(function, Host):
        return _name(function.fun)
    if isinstance(function, functools.partial):
        return _name(function.func)
    return str(getattr(function, "__name__", type(function).__name__))


def _bound_data(function: Any) -> Any:
    """The arguments in a `partial`, or the arrays in a callable pytree, which act as `args` do."""
    if isinstance(function, Host):
        return _bound_data(function.fun)
    if isinstance(function, functools.partial):
        return function.args, function.keywords, _bound_data(function.func)
    return [leaf for leaf in jax.tree.leaves(function) if leaf is not function]


def digest(value: Any, depth: int = _DEEPEST) -> str:
    return digest_of(_pieces(value, depth))


def _pieces(value: Any, depth: int) -> Iterator[str | bytes]:
    """The content of a value, in a form that is the same in every process."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield f"{array.dtype.name}{array.shape}"
        yield from _pieces(array.tolist(), depth) if array.dtype == object else [array.tobytes()]
    elif isinstance(value, set | frozenset):
        yield from sorted(digest(item, depth) for item in value)
    elif isinstance(value, Mapping):
        yield from sorted(digest(item, depth) for item in value.items())
    elif isinstance(value, list | tuple):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from _pieces(item, depth)
    elif callable(value) and hasattr(value, "__name__"):
        yield value.__name__
    elif depth and (fields := _fields(value)):
        yield type(value).__name__
        yield from _pieces(fields, depth - 1)
    else:
        yield re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(getattr(value, "__dict__", {}))
