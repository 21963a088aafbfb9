"""The leaves of a space. They are checked when a search begins, where an error can name them."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Range:
    """What `Real` and `Integer` share."""

    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] = ()
    step: float | None = None


class Real(Range):
    """A real variable, or an array of them. A host objective gets a `float` for a scalar.

    Args:
        lower, upper: The ends, both included: numbers, or arrays that broadcast to `shape`. They
            may be infinite if the search has an `x0`.
        log: Search the logarithm, so that every decade gets the same attention.
        shape: The shape of the array. Left out, it is that of the ends.
        step: Allow only `lower`, `lower + step` and so on, as far as `upper`.
    """


@dataclasses.dataclass(frozen=True, eq=False)
class Integer(Range):
    """A whole number, or an array of them, with both ends included. The arguments are `Real`'s.

    A JAX objective gets an integer array. A host objective gets an `int` for a scalar.
    """

    step: int = dataclasses.field(default=1, kw_only=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """One of a list of options, in no order.

    A host objective gets the option itself, whatever it is. For a JAX objective the options must
    be numbers, or arrays of one shape.
    """

    options: Any


def is_variable(node: Any) -> bool:
    return isinstance(node, Range | Choice)
