"""Keep compiled code between commands, in JAX's persistent compilation cache."""

import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax

_CAPACITY_BYTES = 2**30


def directory() -> Path:
    """This program's folder in the user's cache directory."""
    if chosen := os.environ.get("ARQ2_CACHE_DIR"):
        return Path(chosen)
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "arq2-jax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "arq2-jax"


def enable() -> None:
    """Turn the cache on for this process, unless it is unwanted, unwritable or set up already."""
    if os.environ.get("ARQ2_NO_CACHE", "0") not in ("", "0"):
        return
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = directory()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory.
        return
    _prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _prune(folder: Path) -> None:
    """Drop JAX's oldest entries beyond the capacity. Its own limit needs another package."""
    with contextlib.suppress(OSError):  # Another command may be pruning too.
        entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += status.st_size
            if kept > _CAPACITY_BYTES:
                path.unlink()
