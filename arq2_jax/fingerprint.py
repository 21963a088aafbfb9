"""What a checkpoint records of a call, so that it can refuse another."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from arq2_jax.methods.base import Method
from arq2_jax.runners.host import Host
from arq2_jax.runners.job import Job
from arq2_jax.runners.layout import Layout

_DEEPEST = 8  # levels of objects within objects that are looked at


def describe_call(
    fun: Any, constraints: Any, args: Any, method: Method, job: Job, layout: Layout, keys: Any
) -> dict[str, Any]:
    bound = tuple(_bound_data(function) for function in (fun, constraints))
    return {
        "function": _name(fun),
        "constraints": None if constraints is None else _name(constraints),
        "method": method.name,
        **{f"setting {name}": value for name, value in method.settings().items()},
        "dtype": layout.dtype.name,
        "shapes": dict(zip(layout.leaf_names(), layout.shapes, strict=True)),
        "bounds": digest((job.lower, job.upper)),
        "seeds": digest(keys),
        "budget": int(job.budget),
        "args": digest((args, bound)),
        "x0": None if job.x0 is None else digest(job.x0),
        "integer": None if job.integer is None else digest(job.integer),
        "target": None if job.target is None else str(job.target),
        "tol": None if job.tol is None else str(job.tol),
        "history": len(job.marks),
        "noisy": job.noisy,
        "polish": job.polish,
        "on_error": "nan" if job.counts_failures else "raise",
    }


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
    hashed = hashlib.sha256()
    for piece in _pieces(value, depth):
        data = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        hashed.update(len(data).to_bytes(8) + data)
    return f"sha256:{hashed.hexdigest()[:32]}"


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
