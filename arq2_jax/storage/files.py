"""A checkpoint's file: a ZIP of `.npy` arrays and one JSON header. See docs/formats.md."""

import contextlib
import json
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from arq2_jax.storage.migrations import VERSION

FORMAT = "arq2-jax checkpoint"
_HEADER = "header.json"
_PAUSES = [0.01 * 2**attempt for attempt in range(10)]  # ten seconds in all


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write(path: Path, contents: Contents) -> None:
    """Replace the file in one step: a crash leaves the old one or the new one."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    header = {"format": FORMAT, "version": VERSION, **contents.header}
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, indent=1))
                for name, array in contents.arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        replace(partial, path)
    finally:
        discard(partial)


def replace(source: Path, target: Path) -> None:
    """Windows refuses while another program, such as a virus scanner, has either file open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


def discard(path: Path) -> None:
    """Remove a file that does no harm if it has to stay."""
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def claim(lock: Path) -> Iterator[bool]:
    """Try to take a lock file, and yield whether it was free. It ends with its process."""
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(lock, blocking=False))
            held.callback(discard, lock)
            free = True
        except OSError as error:  # A folder that is read-only, or has no locks, is still of use.
            free = not isinstance(error, filelock.Timeout)
        yield free


def read(path: Path, *, arrays: bool = True) -> Contents:
    # Damaged bytes can fail in any layer.
    with path.open("rb") as file, damaged_if(path, Exception), zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT or header["version"] < 1:
            raise KeyError(FORMAT)
        if header["version"] <= VERSION:
            return Contents(header, _read_arrays(archive) if arrays else {})
    raise ValueError(
        f"checkpoint {path} has the newer format version {header['version']}, and this release "
        f"reads up to {VERSION}; upgrade arq2-jax. The file is unchanged."
    )


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in set(archive.namelist()) - {_HEADER}:
        with archive.open(name) as entry:
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(entry, allow_pickle=False)
            entry.read()  # The checksum is tested at the end of an entry.
    return arrays


@contextlib.contextmanager
def damaged_if(path: Path, *errors: type[Exception]) -> Iterator[None]:
    """Report these errors as damage to the file."""
    try:
        yield
    except errors as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"checkpoint {path} is damaged, truncated or not a checkpoint ({cause}). "
        "The file is unchanged; move it away to start again."
    )
