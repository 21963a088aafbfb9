"""`aj.host` and `aj.command`: the public wrappers for functions that JAX cannot trace."""

import dataclasses
import math
import numbers
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from arq2_jax.host.command import Command
from arq2_jax.host.printed import compiled_pattern
from arq2_jax.machine import usable_cores


@dataclasses.dataclass(frozen=True)
class Host:
    """What `host` and `command` return. Calling it calls the function."""

    fun: Callable[..., Any]
    vectorized: bool
    workers: int | Executor
    on_error: str
    timeout: float | None = None
    asynchronous: bool = False

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            raise TypeError("aj.host must wrap the whole objective; it cannot be called in a trace")
        return self.fun(*args)


def host(
    fun: Callable[..., Any],
    *,
    vectorized: bool = False,
    workers: int | Executor = 1,
    on_error: str = "raise",
    timeout: float | None = None,
    asynchronous: bool = False,
) -> Host:
    """Wrap an objective or constraints that JAX cannot trace: NumPy, a simulator, a subprocess.

    The function gets float64 NumPy arrays of its own, and is called for real points only.

    Args:
        fun: `fun(x, *args)`.
        vectorized: `x` has a leading axis of points, and so has what `fun` returns.
        workers: A number of processes (-1 for one per core that the job may use), or any
            `concurrent.futures.Executor`. The processes are started afresh, not forked, accept
            lambdas, write files in their own copies of the current folder, and end with the call.
        on_error: What follows if a call raises, returns no number, kills its worker or times out.
            "raise" ends the search, with the point in `error.x` and the result so far in
            `error.result`. "nan" counts that call as NaN, and reports it in a warning and in
            `result.info["failures"]`.
        timeout: Seconds after which a call is ended and counts as failed. The function then runs
            in a process of its own, even with one worker.
        asynchronous: Give every free worker a point, and never wait for a slow call. The run then
            depends on timing.
    """
    if not callable(fun):
        raise TypeError(f"host: fun must be callable, got {type(fun).__name__}")
    if on_error not in ("raise", "nan"):
        raise ValueError(f'host: on_error must be "raise" or "nan", got {on_error!r}')
    if not isinstance(asynchronous, bool | np.bool_):
        raise TypeError(f"host: asynchronous must be True or False, got {asynchronous!r}")
    if asynchronous and vectorized:
        raise ValueError("host: asynchronous=True hands out single points, so not vectorized=True")
    workers, timeout = _checked_workers(workers), _checked_timeout(timeout)
    if isinstance(fun, Command):
        fun = dataclasses.replace(fun, timeout=timeout)
        if vectorized:
            raise ValueError("command: a program takes one point at a time, so not vectorized=True")
    elif timeout is not None and isinstance(workers, Executor):
        raise ValueError(
            "host: timeout cannot work with an Executor, which has no way to end a running call; "
            "give workers as a number, or run the simulator with aj.command"
        )
    return Host(fun, bool(vectorized), workers, on_error, timeout, bool(asynchronous))


def command(
    arguments: Sequence[Any], *, pattern: str | re.Pattern[str] | None = None, **options: Any
) -> Host:
    """A host objective that runs a program, with no shell, and reads the value that it prints.

    With several workers, each call runs in its own copy of the current folder, and the files that
    it writes are moved to the current folder when it ends.

    Args:
        arguments: The program and its arguments. `{name}` stands for that variable, `{w[0]}` for
            an element of an array, and `{x[0]}` for one of plain bounds.
        pattern: A regular expression with one group, which holds the value in its last match.
            Left out, the value is the number that ends the last non-empty line, and anything
            else there is a failure. For `pareto` it has a group for each objective, and without
            it the last line holds them all.
        **options: As for `host`. An exit status other than 0 is a failure.
    """
    kinds = (str, os.PathLike, numbers.Real)
    if not isinstance(arguments, list | tuple) or not all(isinstance(a, kinds) for a in arguments):
        raise TypeError(
            'command: arguments must be a list of strings, such as ["./simulate", "{rate}"], '
            f"got {arguments!r}"
        )
    if not arguments:
        raise ValueError("command: arguments must begin with a program")
    words = (os.fsdecode(a) if isinstance(a, os.PathLike) else str(a) for a in arguments)
    pattern = None if pattern is None else compiled_pattern(pattern)
    return host(Command(tuple(words), None, pattern), **options)


def _checked_workers(workers: Any) -> int | Executor:
    if isinstance(workers, Executor):
        return workers
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(
            "host: workers must be a number or a concurrent.futures.Executor (from a Dask "
            f"client, client.get_executor()), got {workers!r}"
        )
    if (count := usable_cores() if workers == -1 else int(workers)) < 1:
        raise ValueError(f"host: workers must be at least 1, or -1 for all, got {workers}")
    return count


def _checked_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"host: timeout must be a number of seconds, got {timeout!r}")
    if not float(timeout) > 0:
        raise ValueError(f"host: timeout must be above 0 seconds, or None, got {timeout}")
    return None if timeout == math.inf else float(timeout)
