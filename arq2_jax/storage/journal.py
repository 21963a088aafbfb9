"""The journal: evaluations that finished since a checkpoint was saved. See docs/formats.md."""

import base64
import contextlib
import json
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from arq2_jax.host.auxiliary import ValueWithAux
from arq2_jax.host.batches import SubBatch
from arq2_jax.host.caller import CallResult
from arq2_jax.host.stored_terms import Found
from arq2_jax.storage import files, plain

FORMAT, VERSION = "arq2-jax journal", 1
_WORK_PER_SYNC = 20  # A write that is not yet synced survives a crash, but not a power cut.


class Journal:
    """A line for each call. It belongs to the one save of the checkpoint that has its `token`."""

    def __init__(self, checkpoint: Path) -> None:
        checkpoint = checkpoint.resolve()
        self.path = checkpoint.with_name(f"{checkpoint.name}.journal")
        self.has_news = False
        self._file: Any = None
        self._next_sync = 0.0

    def read(self, token: str, kind: np.dtype) -> Iterator[tuple[int, np.ndarray, Any, Any]]:
        """Each call's run, entries, aux and terms. A line that a crash has torn is left out."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            header = _decoded(file.readline()) or {}
            if header.get("format") == FORMAT and header["version"] > VERSION:
                raise ValueError(
                    f"{self.path} has the newer format version {header['version']}; upgrade "
                    "arq2-jax. The file is unchanged."
                )
            if header.get("token") != token:
                return
            for record in filter(None, map(_decoded, file)):
                entries = np.frombuffer(base64.b64decode(record["entries"]), kind)
                terms = list(map(terms_from_json, record.get("terms", ())))
                yield record["run"], entries, plain.from_json(record.get("aux")), terms

    def restart(self, token: str) -> None:
        """Empty the journal, after a save with this token has stored all that it held."""
        if self._file is None:
            self._file = self.path.open("ab")
        self._file.truncate(0)
        self._append({"format": FORMAT, "version": VERSION, "token": token})
        self.has_news = False

    def note(self, index: int, sub_batch: SubBatch, outcome: CallResult) -> None:
        record = {"run": index, "entries": _as_text(sub_batch.entries)}
        if outcome.terms:
            record["terms"] = list(map(terms_as_json, outcome.terms))
        if isinstance(outcome.numbers[0], ValueWithAux):
            with contextlib.suppress(plain.NotPlainError):
                record["aux"] = plain.as_json([each.aux for each in outcome.numbers])  # type: ignore[attr-defined]
        self.has_news = True
        self._append(record)

    def sync(self) -> None:
        if (started := time.monotonic()) >= self._next_sync:
            os.fsync(self._file.fileno())
            self._next_sync = started + _WORK_PER_SYNC * (time.monotonic() - started)

    def _append(self, record: dict[str, Any]) -> None:
        text = json.dumps(record).encode()
        self._file.write(b"%08x %s\n" % (zlib.crc32(text), text))
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # A write that failed has been reported.
                self._file.close()
            if not self.has_news:
                files.discard(self.path)


def _as_text(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def terms_as_json(found: Found) -> dict[str, str]:
    return {name: _as_text(terms.astype("<f8")) for name, terms in found.items()}


def terms_from_json(saved: dict[str, str]) -> Found:
    return {name: np.frombuffer(base64.b64decode(text), "<f8") for name, text in saved.items()}


def _decoded(line: bytes) -> Any:
    checksum, _, text = line.rstrip(b"\r\n").partition(b" ")
    return json.loads(text) if text and checksum == b"%08x" % zlib.crc32(text) else None
