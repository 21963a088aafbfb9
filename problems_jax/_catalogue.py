"""The catalogue: every problem's builder and allowed dimensions, and `get`."""

import difflib
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from problems_jax import (
    _allocation,
    _antennas,
    _classic,
    _design,
    _dispatch,
    _gallagher,
    _missions,
    _molecular,
    _power,
)
from problems_jax._problem import Problem, with_recipe


class _Entry(NamedTuple):
    """A builder with its default dimension. It scales if it has a `smallest` one."""

    build: Callable[[int], Problem]
    default: int
    smallest: int | None = None
    step: int = 1

    def allows(self, dim: int) -> bool:
        if self.smallest is None:
            return dim == self.default
        return dim >= self.smallest and dim % self.step == 0

    def rule(self) -> str:
        if self.smallest is None:
            return f"only dim={self.default}"
        multiple = f" that is a multiple of {self.step}" if self.step > 1 else ""
        return f"any dim >= {self.smallest}{multiple} (default {self.default})"


_PAPER_ENTRIES = {
    "antennaarray": _Entry(_antennas.antennaarray, 12),
    "antennaula": _Entry(_antennas.antennaula, 10, 2),
    "bifunctionalcatalyst": _Entry(_design.bifunctionalcatalyst, 1),
    "ded1": _Entry(partial(_dispatch.dynamic_dispatch, "ded1"), 120, 5, 5),
    "ded2": _Entry(partial(_dispatch.dynamic_dispatch, "ded2"), 216, 9, 9),
    "eld1": _Entry(partial(_dispatch.static_dispatch, "eld1"), 6, 1),
    "eld2": _Entry(partial(_dispatch.static_dispatch, "eld2"), 13),
    "eld3": _Entry(partial(_dispatch.static_dispatch, "eld3"), 15),
    "eld4": _Entry(partial(_dispatch.static_dispatch, "eld4"), 40),
    "eld5": _Entry(partial(_dispatch.static_dispatch, "eld5"), 140),
    "gascycle": _Entry(_design.gascycle, 4),
    "hydrothermal": _Entry(_power.hydrothermal, 120),
    "ik6dof": _Entry(_design.ik6dof, 6),
    "messenger": _Entry(_missions.messenger, 14),
    "ofdmpower": _Entry(_allocation.ofdmpower, 24, 2),
    "polyphase": _Entry(_antennas.polyphase, 20, 2),
    "potential": _Entry(_molecular.potential, 114, 6, 3),
    "portfoliomv": _Entry(_allocation.portfoliomv, 10, 2),
    "tandem": _Entry(_missions.tandem, 18),
    "tersoffb": _Entry(partial(_molecular.tersoff, "tersoffb"), 24, 3, 3),
    "tersoffc": _Entry(partial(_molecular.tersoff, "tersoffc"), 24, 3, 3),
    "transmissionpricing": _Entry(_power.transmissionpricing, 126, 3, 3),
    "vibratingplatform": _Entry(_design.vibratingplatform, 5),
    "wirelesscoverage": _Entry(_antennas.wirelesscoverage, 6, 6, 3),
    "bucherastrigin": _Entry(_classic.bucherastrigin, 50, 2),
    "gallagher101": _Entry(partial(_gallagher.gallagher, 101), 10, 2),
    "gallagher21": _Entry(partial(_gallagher.gallagher, 21), 10, 2),
    "levy": _Entry(_classic.levy, 24, 1),
    "lunacekbirastrigin": _Entry(_classic.lunacekbirastrigin, 40, 2),
    "rotatedrosenbrock": _Entry(_classic.rotatedrosenbrock, 50, 2),
    "schaffer": _Entry(_classic.schaffer, 2),
    "schwefel": _Entry(_classic.schwefel, 16, 1),
    "sinusoidal100": _Entry(partial(_classic.sinusoidal, "sinusoidal100"), 100, 1),
    "sinusoidal150": _Entry(partial(_classic.sinusoidal, "sinusoidal150"), 150, 1),
    "test2n": _Entry(_classic.test2n, 200, 1),
    "weierstrass": _Entry(_classic.weierstrass, 50, 1),
}
_ENTRIES = _PAPER_ENTRIES | {
    "ellipsoidal": _Entry(_classic.ellipsoidal, 50, 2),
    "exponential": _Entry(_classic.exponential, 50, 1),
}

PAPER: tuple[str, ...] = tuple(_PAPER_ENTRIES)
"""The 36 problems of the ARQ2 paper's tables, in their order."""

NAMES: tuple[str, ...] = tuple(_ENTRIES)
"""Every name that `get` knows: `PAPER`, then the two functions of the paper's figures."""

_built: dict[tuple[str, int], Problem] = {}


def get(name: str, dim: int | None = None) -> Problem:
    """Return the problem called `name`, at the paper's dimension unless `dim` is given.

    Equal arguments give the same object, so code compiled for it is reused.

    >>> problem = get("levy", dim=3)
    >>> float(problem([1.0, 1.0, 1.0])), problem.best_known
    (0.0, 0.0)
    """
    entry = _find(name)
    size = entry.default if dim is None else whole_number("dim", dim)
    if not entry.allows(size):
        raise ValueError(f"{name} does not exist at dim={size}: it takes {entry.rule()}")
    if (name, size) not in _built:
        # If threads race here, setdefault hands all of them the first one's object.
        _built.setdefault((name, size), with_recipe(entry.build(size), get, name, size))
    return _built[name, size]


def whole_number(argument: str, value: int) -> int:
    """`value` as a Python integer, or a TypeError that names the argument."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{argument} must be an integer, got {value!r}")
    return operator.index(value)


def _find(name: str) -> _Entry:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string from problems_jax.NAMES, got {name!r}")
    if name in _ENTRIES:
        return _ENTRIES[name]
    typed = name.lower()
    close = [known for known in NAMES if len(typed) > 2 and typed in known]
    close = close or difflib.get_close_matches(typed, NAMES)
    hint = f"Did you mean {' or '.join(close)}?" if close else f"Choose from {', '.join(NAMES)}."
    raise ValueError(f"unknown problem {name!r}. {hint}")
