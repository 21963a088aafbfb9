"""Checkpoints: a ZIP of `.npy` arrays and one JSON header. docs/long-runs.md has the format."""

import contextlib
import json
import os
import tempfile
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.runners.job import Status
from arq2_jax.runners.lanes import Lanes
from arq2_jax.runners.search import Run

FORMAT = "arq2-jax checkpoint"
VERSION = 1
_HEADER = "header.json"
_INTERVAL = 0.5  # seconds between saves, at least
_WORK_PER_SAVE = 50  # and at least this many times as long as a save takes


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def as_path(argument: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a path, got {path!r}")
    if Path(path).is_dir():
        raise ValueError(f"{argument} must name a file, but {str(path)!r} is a folder")
    return Path(path)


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
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: Path) -> Contents:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise KeyError(FORMAT)
                if header["version"] == VERSION:
                    return Contents(header, _read_arrays(archive))
        except Exception as error:  # Damaged bytes can fail in any layer.
            raise damaged(path, f"{type(error).__name__}: {error}") from error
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


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"checkpoint {path} is damaged, truncated or not a checkpoint ({cause}). "
        "The file is unchanged; move it away to start again."
    )


def named_leaves(runs: Run) -> dict[str, Any]:
    return {
        "run/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(runs)
    }


def stored_runs(path: Path, contents: Contents, like: Run) -> Run:
    """The stored runs, which must have the arrays of `like`."""
    leaves = []
    for name, wanted in named_leaves(like).items():
        found = contents.arrays.get(name)
        if found is None or (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            raise damaged(path, f"the array {name} is missing or has the wrong shape")
        leaves.append(found)
    runs: Run = jax.tree.unflatten(jax.tree.structure(like), leaves)
    # A stop from outside belongs to the call that made it.
    paused = np.isin(runs.status, [Status.STOPPED_BY_USER, Status.OUT_OF_TIME])
    return runs._replace(status=np.where(paused, np.int32(Status.RUNNING), runs.status))  # type: ignore[arg-type]


class Checkpoint:
    """The file of one call. `call` holds, as JSON values, all that a resume must repeat."""

    def __init__(self, path: Path, call: dict[str, Any]) -> None:
        self.path, self.call = path, json.loads(json.dumps(call))
        self._stored = read(path) if path.exists() else None
        if self._stored is not None:
            self._refuse_another_call(self._stored.header.get("call"))
        self._saved_nfev: np.ndarray | None = None
        self._pause, self._last_save = _INTERVAL, 0.0

    def _refuse_another_call(self, stored: Any) -> None:
        if not isinstance(stored, dict):
            raise ValueError(f"checkpoint {self.path} was not written by minimize; it is unchanged")
        differences = [
            f"{name} (there {_brief(stored.get(name))}, here {_brief(value)})"
            for name, value in self.call.items()
            if stored.get(name) != value
        ]
        if differences:
            raise ValueError(
                f"checkpoint {self.path} is from another call. It differs in "
                f"{'; '.join(differences[:4])}. The file is unchanged: repeat that call, or "
                "choose another path."
            )

    def attach(self, lanes: Lanes) -> None:
        """Resume the lanes, or find out before any evaluation that the file cannot be written."""
        if self._stored is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path.parent).close()
            return
        runs = stored_runs(self.path, self._stored, lanes.gathered())
        lanes.restore(runs)
        self._stored, self._saved_nfev = None, np.asarray(runs.state.nfev)
        warnings.warn(
            f"resumed {lanes.count} run(s) of {self.call['function']} from {self.path}, with "
            f"{self._saved_nfev.sum(dtype=np.int64):,} of {lanes.count * self.call['budget']:,} "
            "evaluations done; an edit to the function's body since then would go unnoticed",
            ResumeNotice,
            stacklevel=3,
        )

    def save_if_due(self, lanes: Lanes, *, since: float) -> None:
        """`since` is when the runs started or resumed."""
        if time.monotonic() >= max(self._last_save, since) + self._pause:
            self.save(lanes)

    def save(self, lanes: Lanes) -> None:
        started = time.monotonic()
        if np.array_equal(lanes.gathered(lambda run: run.state.nfev), self._saved_nfev):  # type: ignore[arg-type]
            return
        runs = lanes.gathered()
        write(self.path, Contents({"call": self.call}, named_leaves(runs)))
        self._saved_nfev, self._last_save = runs.state.nfev, time.monotonic()
        self._pause = max(_INTERVAL, _WORK_PER_SAVE * (self._last_save - started))


class ResumeNotice(UserWarning):
    """Says what a call took over from its checkpoint."""


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."
