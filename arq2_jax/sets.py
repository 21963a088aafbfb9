"""`pareto` and `minima`: searches whose answer is a set of points."""

from collections.abc import Callable
from typing import Any

from arq2_jax.compile.outputs import Objectives
from arq2_jax.methods.sets.base import LARGEST_SET
from arq2_jax.methods.sets.minima import Minima
from arq2_jax.methods.sets.pareto import Pareto
from arq2_jax.precision import solve
from arq2_jax.run import checks
from arq2_jax.run.options import CallOptions
from arq2_jax.set_result import SetResult

_TAKEN = (
    *("budget", "batch", "seed", "args", "x0", "dtype", "max_time", "parallel", "constraints"),
    *("integer", "progress", "callback", "checkpoint", "log"),
)
_REFUSED = {
    "method": "it has a method of its own",
    "f0": "it evaluates every point itself; pass those points as x0 alone",
    "scale": "it searches the whole box",
    "target": "no one value says that a set is complete; use a callback",
    "tol": "no spread of values says that a set is complete; use a callback",
    "history": "a set has no one best value; use a callback",
    "equalities": "its searches cannot follow one; solve it for a variable",
    "equality_tol": "it takes no equalities",
    "noisy": "lucky values would fill the set; average the noise in fun, with a fixed key",
    "polish": "it uses no gradients",
    "has_aux": "it keeps no side data; call fun at the points that it returns",
}


def options_for(name: str, size: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The checked options of "pareto" or "minima", as those of a call."""
    for option, value in given.items():
        if option not in _TAKEN and option not in _REFUSED:
            raise TypeError(f"{name}() got an unexpected keyword argument {option!r}")
        if option in _REFUSED and value is not getattr(CallOptions, option):
            raise TypeError(f"{name} cannot take {option}: {_REFUSED[option]}")
    most = checks.count("size", size, least=1, most=LARGEST_SET)
    if name == "minima":
        return given | {"method": Minima(most=most)}
    return given | {"method": Pareto(most=most), "objectives": Objectives()}


def _solve(
    name: str, fun: Any, lower: Any, upper: Any, size: Any, given: dict[str, Any]
) -> SetResult:
    result: SetResult = solve(fun, lower, upper, CallOptions(**options_for(name, size, given)))
    return result


def pareto(
    fun: Callable[..., Any],
    lower: Any = None,
    upper: Any = None,
    *,
    size: int = 100,
    **options: Any,
) -> SetResult:
    """Find the Pareto front of two to five objectives: the points that no other beats in all.

    The objectives may be in any units. The result lists up to `size` feasible points, spread along
    the front and sorted by the first objective.

    Args:
        fun: `fun(x, *args)` returns the values to minimize: an array, a tuple or a dictionary.
        lower, upper: Finite bounds, or a space, as for `minimize`.
        size: The most points in the answer, up to 1,000.
        **options: These of `minimize`: `budget`, `batch`, `seed`, `args`, `x0`, `dtype`,
            `parallel`, `constraints`, `integer`, `max_time`, `progress`, `callback`, `checkpoint`
            and `log`.

    >>> front = pareto(lambda x: (x**2, (x - 2) ** 2), -5, 5, size=3, budget=2000)
    >>> front.x.round(1).tolist()
    [0.0, 1.0, 2.0]
    """
    return _solve("pareto", fun, lower, upper, size, options)


def minima(
    fun: Callable[..., Any], lower: Any = None, upper: Any = None, *, size: int = 10, **options: Any
) -> SetResult:
    """Find distinct local minima, the best first. Each is converged, and listed once.

    Two points count as distinct if a hill lies between them, so there is no radius to choose. The
    arguments are those of `pareto`, but `fun` returns one number.

    >>> wells = minima(lambda x: (x**2 - 1) ** 2 + 0.1 * x, -2, 2, budget=2000)
    >>> wells.x.round().tolist()
    [-1.0, 1.0]
    """
    return _solve("minima", fun, lower, upper, size, options)
