"""A study's folder. Every file is written whole or not at all.

study.json          the format version, seeds, budget and length of the histories
plans/*.json        the methods and problems that each call asked for, which fixes their order
cells/*.npz         one method on one problem: its arrays, and JSON that says how it was run
failures/*.json     why a cell failed; it is tried again on the next call
unfinished/*        checkpoints of cells that call Python, until they are done
locks/*             empty files, each locked by the process that is running that cell
"""

import contextlib
import hashlib
import io
import itertools
import json
import os
import re
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from arq2_jax.storage import files
from arq2_jax.study.results import Cell, Protocol, Study

FORMAT = 1
HEADER = "study.json"
_ARRAYS = ("values", "x", "nfev", "history", "history_nfev")
_RECORD = ("method", "problem", "setup", "versions", "seconds", "cpu_seconds")
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def load(folder: str | os.PathLike[str]) -> Study:
    """Read the study in a folder, finished or not."""
    root = Path(folder)
    study = Study(_read_protocol(root))
    plans = [_read_json(path, "time", "methods", "problems") for path in _files(root, "plans")]
    for plan in sorted(plans, key=lambda plan: plan["time"]):
        study.plan(plan["methods"], plan["problems"])
    for path in _files(root, "failures"):
        failure = _read_json(path, "method", "problem", "error")
        study.failures[failure["method"], failure["problem"]] = failure["error"]
    for path in _files(root, "cells", "npz"):
        study.add(_read_cell(path, study.protocol))
    return study


def create_or_load(root: Path, protocol: Protocol) -> Study:
    """Start a study in `root`, or read the one there if it has the same protocol."""
    if root.exists() and not root.is_dir():
        raise ValueError(f"{root} is a file; a study needs a folder")
    if not (root / HEADER).exists():
        _write_json(root / HEADER, {"format": FORMAT, **protocol._asdict()}, keep_existing=True)
    _check_protocol(root, _read_protocol(root), protocol)
    return load(root)


def save_plan(root: Path, methods: Sequence[str], problems: Sequence[str]) -> None:
    plan = {"time": time.time(), "methods": methods, "problems": problems}
    _write_json(root / "plans" / f"{_digest([methods, problems])}.json", plan, keep_existing=True)


def save_cell(root: Path, cell: Cell, protocol: Protocol) -> None:
    record = {name: getattr(cell, name) for name in _RECORD}
    record |= {"format": FORMAT, "protocol": protocol._asdict()}
    arrays = {name: getattr(cell, name) for name in _ARRAYS}
    arrays |= {f"info.{name}": values for name, values in cell.info.items()}
    stream = io.BytesIO()
    np.savez_compressed(stream, record=np.array(json.dumps(record)), **arrays)
    stem = _stem(cell.method, cell.problem)
    _write(_cell_path(root, cell.method, cell.problem), stream.getvalue())
    files.discard(root / "failures" / f"{stem}.json")
    for path in (root / "unfinished").glob(f"{stem}.*"):
        files.discard(path)


def checkpoints(root: Path, method: str, problem: str) -> Iterator[Path]:
    """The paths for a running cell's checkpoint: a changed problem moves on to the next."""
    return (root / "unfinished" / f"{_stem(method, problem)}.{n}.ckpt" for n in itertools.count())


def has_cell(root: Path, method: str, problem: str) -> bool:
    """Whether the cell is there by now: another process may be filling the same folder."""
    return _cell_path(root, method, problem).exists()


def read_cell(root: Path, method: str, problem: str, protocol: Protocol) -> Cell:
    return _read_cell(_cell_path(root, method, problem), protocol)


def claim(root: Path, method: str, problem: str) -> contextlib.AbstractContextManager[bool]:
    """Lock a cell. The context gives False if another process is running it."""
    return files.claim(root / "locks" / _stem(method, problem))


def save_failure(root: Path, method: str, problem: str, error: str) -> None:
    failure = {"method": method, "problem": problem, "error": error}
    _write_json(root / "failures" / f"{_stem(method, problem)}.json", failure)


def file_name(text: str) -> str:
    """A part of a file's name that resembles `text` and is safe on any file system."""
    return re.sub(r"[^A-Za-z0-9+]+", "-", text).strip("-")[:40]


def _cell_path(root: Path, method: str, problem: str) -> Path:
    return root / "cells" / f"{_stem(method, problem)}.npz"


def _stem(method: str, problem: str) -> str:
    return f"{file_name(problem)}_{file_name(method)}_{_digest([method, problem])}"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


def _files(root: Path, kind: str, suffix: str = "json") -> list[Path]:
    """The files in a subfolder, but no hidden ones: macOS may put a `._` file beside each."""
    return sorted((root / kind).glob(f"[!.]*.{suffix}"))


def _read_protocol(root: Path) -> Protocol:
    path = root / HEADER
    if not path.is_file():
        raise ValueError(f"{root} is not a study: it has no {HEADER}")
    version = _read_json(path, "format")["format"]
    if version != FORMAT:
        raise ValueError(
            f"{root} is in study format {version}, and this version of arq2-jax reads format "
            f"{FORMAT}; upgrade arq2-jax"
        )
    return _protocol(_read_json(path, *Protocol._fields))


def _protocol(record: dict[str, Any]) -> Protocol:
    return Protocol(tuple(record["seeds"]), record["budget"], record["history"])


def _check_protocol(path: Path, stored: Protocol, wanted: Protocol) -> None:
    for name in Protocol._fields:
        if getattr(stored, name) != getattr(wanted, name):
            raise ValueError(
                f"{path} was run with {stored.describe(name)}, not {wanted.describe(name)}; "
                "use the same settings or another folder"
            )


def _read_cell(path: Path, protocol: Protocol) -> Cell:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            record = json.loads(str(file["record"]))
            info = {key[len("info.") :]: file[key] for key in file if key.startswith("info.")}
            fields = {key: record[key] for key in _RECORD} | {key: file[key] for key in _ARRAYS}
            stored = _protocol(record["protocol"])
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged; delete it to have that cell run again") from error
    _check_protocol(path, stored, protocol)
    return Cell(info=info, **fields)


def _read_json(path: Path, *keys: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        return {key: content[key] for key in keys}
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error})") from error


def _write_json(path: Path, content: Any, *, keep_existing: bool = False) -> None:
    _write(path, (json.dumps(content) + "\n").encode(), keep_existing=keep_existing)


def _write(path: Path, content: bytes, *, keep_existing: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if not keep_existing:
            files.replace(partial, path)
            return
        try:
            os.link(partial, path)  # Unlike a rename, a link loses to a process that came first.
        except OSError:
            if not path.exists():  # This file system has no links.
                files.replace(partial, path)
    finally:
        files.discard(partial)
