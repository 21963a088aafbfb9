"""The files of the cache. A missing, damaged or unwritable one only costs a compilation."""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

import platformdirs

_CAPACITY_BYTES = 2**29
_LEAST_BYTES = 2**17  # that an entry counts for, so that the folder stays quick to list
_SUFFIX = ".program"


def is_wanted() -> bool:
    return os.environ.get("ARQ2_NO_CACHE", "0") in ("", "0")


def base() -> Path:
    """This package's folder in the user's cache directory."""
    chosen = os.environ.get("ARQ2_CACHE_DIR")
    return (
        Path(chosen) if chosen else platformdirs.user_cache_path("arq2-jax", False, opinion=False)
    )


def private(name: str) -> Path | None:
    """A folder of the cache, unless anyone else can write to it: it holds code that will be run."""
    try:
        folder = base() / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory.
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


def path_for(key: str) -> Path | None:
    folder = private("programs")
    return folder and folder / f"{hashlib.sha256(key.encode()).hexdigest()}{_SUFFIX}"


def read(path: Path) -> bytes | None:
    try:
        content = zlib.decompress(path.read_bytes())  # It has a checksum.
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return content


def write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        with open(handle, "wb") as file:
            file.write(zlib.compress(content, 1))
        os.replace(draft, path)
    prune(path.parent, f"*{_SUFFIX}")


def prune(folder: Path, pattern: str) -> None:
    """Drop the entries that were used longest ago, beyond the capacity."""
    with contextlib.suppress(OSError):  # Another process may be pruning too.
        entries = [(path.stat(), path) for path in folder.glob(pattern)]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += max(status.st_size, _LEAST_BYTES)
            if kept > _CAPACITY_BYTES:
                path.unlink()
