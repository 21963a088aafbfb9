"""Entries of the cache: a program's key, which needs no tracing, and its serialized form."""

import functools
import json
import os
import pickle
import platform
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from arq2_jax.compile.cache import code, folder, keys

Specs = Sequence[jax.ShapeDtypeStruct]


class Entry(NamedTuple):
    path: Path
    structure: Any  # of the arguments
    specs: Specs
    device: jax.Device

    def load(self) -> tuple[Any, Callable[..., Any]] | None:
        """The shapes of the outputs, and the program."""
        if (content := folder.read(self.path)) is None:
            return None
        # The folder is ours alone, and holds machine code, so a pickle adds no risk.
        outputs, needs_lapack, program = pickle.loads(content)
        if needs_lapack:  # Its routines are looked up when JAX first lowers a call to one.
            jax.jit(jax.lax.linalg.cholesky).lower(np.ones((2, 2), np.float32))
        inputs = jax.tree.structure((self.structure.unflatten(self.specs), {}))
        return outputs, serialize_executable.deserialize_and_load(
            program, inputs, jax.tree.structure(outputs), self.device.client, [self.device]
        )

    def store(self, program: Any, outputs: Any) -> None:
        """Write the program, unless it calls into this process other than to JAX's own routines."""
        calls = set(re.findall(r'custom_call_target="([^"]*)"', program.as_text()))
        lapack = {name for name in calls if name.startswith(("lapack_", "blas_"))}
        if calls <= lapack | {"TopK"}:
            serialized = serialize_executable.serialize(program)[0]
            folder.write(self.path, pickle.dumps((outputs, bool(lapack), serialized)))


def entry_for(
    function: Callable[..., Any], structure: Any, specs: Specs, device: jax.Device, *static: Any
) -> Entry | None:
    """A program's entry. None if the cache is off, or no key can cover all that it depends on."""
    settings = jax.config.values
    # What JAX loads from its own cache cannot be written out again.
    left_to_jax = settings["jax_compilation_cache_dir"]
    if left_to_jax or not settings["jax_enable_compilation_cache"] or not folder.is_wanted():
        return None
    placed = any(spec.sharding for spec in specs) or not jax.sharding.get_abstract_mesh().empty
    if placed or device.platform != "cpu" or (ours := code.digest()) is None:
        return None
    try:
        program = [code.name_of(function), keys.as_json([structure, *static])]
        key = [ours, _machine(), device.id, repr(settings), *program, _specs_as_json(specs)]
    except KeyError:
        return None
    path = folder.path_for(json.dumps(key))
    return None if path is None else Entry(path, structure, specs, device)


def _specs_as_json(specs: Specs) -> list[Any]:
    if any(getattr(spec.dtype, "kind", "V") not in "biufc" for spec in specs):
        raise KeyError("a random key, or a type that NumPy has no name for")
    return [[spec.shape, spec.dtype.name, spec.weak_type] for spec in specs]


@functools.cache
def _machine() -> list[str]:
    """The versions and the processor: different machines may share a home directory."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**13).partition("\n\n")[0]
    except OSError:
        first = ""
    features = re.findall(r"^(?:flags|Features|model|CPU part)\b.*", first, re.M)
    versions = [jax.__version__, jaxlib.__version__, np.__version__, os.getenv("XLA_FLAGS", "")]
    return [*versions, platform.system(), platform.machine(), *(features or [platform.node()])]
