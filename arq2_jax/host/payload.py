"""The payload for a worker: a function, its `args`, and the random generators among them.

Every call gets a copy, and a copied generator would give every call the same numbers. So each
copy is seeded for its call, from one draw of the original.
"""

import hashlib
import io
import random
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

_GENERATORS = (
    random.Random,
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
)


class _Finder(cloudpickle.Pickler):
    """A pickler that lists the generators that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.copied: list[Any] = []
        self.imported: dict[str, Any] = {}
        self._modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _GENERATORS):
            self.copied.append(value)
        elif isinstance(value, types.FunctionType | type):
            self._search_module(value.__module__)
        elif isinstance(value, types.ModuleType):
            self._search_module(value.__name__)
        return super().reducer_override(value)

    def _search_module(self, module: str) -> None:
        """List a module's generators: each worker imports it anew, and gets the same ones."""
        if module in self._modules or str(module).split(".")[0] in ("numpy", "random"):
            return
        self._modules.add(module)
        for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if issubclass(type(value), _GENERATORS):
                self.imported[f"{module}:{name}"] = value


class Payload:
    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.fun, self.args = fun, args
        self.generators: list[Any] = []  # or the names of those in modules
        self._entropy: list[bytes] = []

    def find_generators(self) -> None:
        finder = _Finder(io.BytesIO())
        finder.dump((self.fun, self.args))
        # A generator and its parts may all be listed. The whole is seeded last, so it wins.
        copied = finder.copied[::-1]
        self.generators = [*copied, *finder.imported]
        self._entropy = [_draw(each) for each in (*copied, *finder.imported.values())]

    def packed(self) -> bytes:
        """One pickle, in which the listed generators are still those that the function uses."""
        packed: bytes = cloudpickle.dumps((self.generators, self.fun, self.args))
        return packed

    def seeds(self, label: tuple[int, ...]) -> list[int]:
        """A seed for each generator, in the call that `label` identifies."""
        return [
            int.from_bytes(hashlib.sha256(entropy + repr((place, label)).encode()).digest()[:16])
            for place, entropy in enumerate(self._entropy)
        ]


def _draw(generator: Any) -> bytes:
    if isinstance(generator, random.Random):
        return generator.randbytes(16)
    return (
        np.random.Generator(generator).bytes(16)
        if isinstance(generator, np.random.BitGenerator)
        else generator.bytes(16)
    )
