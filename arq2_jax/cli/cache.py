"""Turning the cache of compiled code on or off for one command."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import jax

from arq2_jax.compile.cache import folder


@contextlib.contextmanager
def kept(*, wanted: bool) -> Iterator[None]:
    """Use the package's own cache on a CPU and JAX's on an accelerator, or neither."""
    if wanted or not folder.is_wanted():
        if folder.is_wanted() and jax.default_backend() != "cpu":
            _use_jaxs_cache()
        yield
        return
    os.environ["ARQ2_NO_CACHE"] = "1"
    try:
        yield
    finally:
        del os.environ["ARQ2_NO_CACHE"]


def _use_jaxs_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] or (place := folder.private("jax")) is None:
        return
    folder.prune(place, "jit_*-cache")  # JAX's own limit needs another package.
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
