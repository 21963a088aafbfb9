"""The methods, and their names."""

from collections.abc import Mapping
from types import MappingProxyType

from arq2_jax.methods.arq2 import ARQ2
from arq2_jax.methods.base import Method
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.methods.rivals import RIVALS

_KINDS: tuple[type[Method], ...] = (ARQ2, ARQ2Plus, *RIVALS)
METHODS: Mapping[str, type[Method]] = MappingProxyType({kind.name: kind for kind in _KINDS})


def resolve(method: str | Method) -> Method:
    """The method itself, or the one of that name with its default settings."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or an object such as aj.ARQ2(), got {method!r}")
    if method.lower() not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    return METHODS[method.lower()]()
