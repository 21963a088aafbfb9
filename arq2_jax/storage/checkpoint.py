"""The checkpoint of a call: resuming from it, and saving to it as the runs go."""

import contextlib
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from arq2_jax.host.batches import as_population, finished
from arq2_jax.host.stepper import call_compiled
from arq2_jax.methods import METHODS, Method
from arq2_jax.notices import warn
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.run.steps import Snapshot
from arq2_jax.storage import files, larger_budget, snapshots
from arq2_jax.storage.identity import Identity
from arq2_jax.storage.journal import Journal
from arq2_jax.storage.recheck import Sample

_INTERVAL = 0.5  # seconds between saves, at least
_WORK_PER_SAVE = 50  # and at least this many times as long as a save takes
_INTERVAL_IF_HELD = 60  # after another program has kept the file open


def path_of(options: CallOptions) -> Path | None:
    """On a mesh over several processes, each has a file of its own."""
    path: Path | None = options.checkpoint
    if path is None or not getattr(options.parallel, "is_multi_process", False):
        return path
    return path.with_name(f"{path.name}.{jax.process_index()}")


def _header(path: Path | None) -> dict[str, Any]:
    return files.read(path, arrays=False).header if path is not None and path.exists() else {}


def stored_call(path: Path | None) -> dict[str, Any]:
    """What the file records of its call. It is empty if there is no file."""
    call = _header(path).get("call")
    return call if isinstance(call, dict) else {}


def stored_method(path: Path | None) -> Method | None:
    """The file's method with its settings, if it is one of ours and needs no code of the user's."""
    call = stored_call(path)
    if (kind := METHODS.get(call.get("method", ""))) is None or call.get("setting optimizer"):
        return None
    settings = {
        name.removeprefix("setting "): x for name, x in call.items() if name.startswith("setting ")
    }
    if _header(path)["version"] == 1:
        settings = {name: x for name, x in settings.items() if kind.first_defaults.get(name) != x}
    return kind(**settings) if settings.keys() <= kind().settings().keys() else None


def stored_names(path: Path | None) -> list[str]:
    """Those of the objectives of a Pareto front, if they have any."""
    return list(map(str, _header(path).get("objectives", ())))


def stored_violations(path: Path | None) -> dict[str, Any]:
    """The violations that host functions gave at the points of `f0`. Their key is "paid"."""
    return dict(_header(path).get("paid", {}))


@contextlib.contextmanager
def opened(path: Path, identity: Identity, violations: dict[str, Any]) -> Iterator["Checkpoint"]:
    """Open the checkpoint, and lock it against other calls."""
    real = path.resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    with files.claim(real.with_name(f"{real.name}.lock")) as free:
        if not free:
            raise ValueError(
                f"checkpoint {path} is in use by another call that is still running; wait for "
                "its end, or choose another path"
            )
        with contextlib.closing(Checkpoint(path, identity, violations)) as checkpoint:
            yield checkpoint


class Checkpoint:
    """The file of one call."""

    def __init__(self, path: Path, identity: Identity, violations: dict[str, Any]) -> None:
        self.path, self.identity, self._violations = path, identity, violations
        self._stored = files.read(path) if path.exists() else None
        if self._stored is not None:
            self._refuse_another_call(self._stored.header)
        self._saved_nfev: np.ndarray | None = None
        self._pause, self._last_save = _INTERVAL, 0.0
        self._journal = Journal(path)
        self._recorder: Any = None  # that of the driver, once it writes to the journal
        self._ended = True  # whether the last save was the final one of a call

    def _refuse_another_call(self, header: dict[str, Any]) -> None:
        if not isinstance(header.get("call"), dict):
            raise ValueError(f"checkpoint {self.path} was not written by minimize; it is unchanged")
        if differences := self.identity.differences(header):
            raise self._another_call(differences)

    def _another_call(self, differences: list[str]) -> "AnotherCallError":
        error = AnotherCallError(
            f"checkpoint {self.path} is from another call. It differs in "
            f"{'; '.join(differences[:4])}. The file is unchanged: repeat that call, or "
            "choose another path."
        )
        error.path = self.path
        return error

    def attach(self, driver: Any, known: np.ndarray | None) -> None:
        """Resume a driver's runs from the file. Without one, check that it can be written.

        `known` are the points whose values are in `f0`.
        """
        self._driver, rechecked = driver, False
        if self._stored is None:
            tempfile.TemporaryFile(dir=self.path.parent).close()
        else:
            rechecked = self._resume(self._stored, known)
        if driver.recorder is not None and driver.running:
            driver.recorder.journal, self._recorder = self._journal, driver.recorder
            self._write()
        elif rechecked:
            with contextlib.suppress(OSError):  # It only spares the next call that evaluation.
                self._write(last=True)

    def _resume(self, stored: files.Contents, known: np.ndarray | None) -> bool:
        """Restore the runs, and return whether that took an evaluation to recheck a function."""
        driver, call = self._driver, self.identity.call
        driver.resize(snapshots.sizes(self.path, stored))
        blank = driver.snapshot()
        snapshot = snapshots.restored(self.path, stored, driver.job, blank)
        if (budget := stored.header["call"]["budget"]) < call["budget"]:
            runs = larger_budget.extended(driver.job, snapshot.runs, blank.runs, budget)
            snapshot = snapshot._replace(runs=runs)
        driver.restore(snapshot)
        recheck, caveat = self.identity.recheck, self.identity.caveat(stored.header)
        roles = recheck.in_doubt(stored.header.get("fingerprints", {}))
        if sample := _best_sample(driver.job, snapshot, known) if roles else None:
            if difference := recheck.difference(roles, driver.job, sample):
                raise self._another_call([difference])
            caveat += f"; the {' and '.join(roles)} may have changed, but not at the best point"
        self._stored, self._saved_nfev = None, np.asarray(snapshot.runs.state.nfev)
        warn(
            f"resumed {driver.count} run(s) of {call['function']} from {self.path}, with "
            f"{self._saved_nfev.sum(dtype=np.int64) + driver.uncounted():,} of "
            f"{driver.count * call['budget']:,} evaluations done{caveat}",
            ResumeNotice,
        )
        return sample is not None

    def save_if_due(self, *, since: float) -> None:
        """`since` is when the runs started or resumed."""
        if time.monotonic() >= max(self._last_save, since) + self._pause and self._is_behind():
            try:
                self._write()
            except PermissionError as error:  # On Windows, another program has the file open.
                self._last_save, self._pause = time.monotonic(), max(self._pause, _INTERVAL_IF_HELD)
                message = f"a save of {self.path} failed, and will be tried again: {error}"
                warn(message, RuntimeWarning)

    def save(self) -> None:
        """The final save of a call."""
        if self._journal.has_news or self._is_behind() or not self._ended:
            self._write(last=True)

    def _is_behind(self) -> bool:
        nfev = self._driver.gathered(lambda run: run.state.nfev)
        return self._saved_nfev is None or not np.array_equal(nfev, self._saved_nfev)

    def _write(self, *, last: bool = False) -> None:
        started, header = time.monotonic(), self.identity.header(last=last)
        if self._violations:
            header["paid"] = self._violations
        with contextlib.nullcontext() if self._recorder is None else self._recorder.lock:
            if self._recorder is not None:
                header["token"] = uuid.uuid4().hex
            snapshot = self._driver.snapshot()
            files.write(self.path, snapshots.contents(header, self._driver.job, snapshot))
            if self._recorder is not None:
                self._journal.restart(header["token"])
        self._saved_nfev, self._last_save = snapshot.runs.state.nfev, time.monotonic()
        self._pause = max(_INTERVAL, _WORK_PER_SAVE * (self._last_save - started))
        self._ended = last

    def close(self) -> None:
        """A file with no evaluation in it is removed: it would only refuse the corrected call."""
        self._journal.close()
        if self._recorder is None or (self._saved_nfev is not None and self._saved_nfev.any()):
            return
        runs, host = self._driver.snapshot()
        halfway = any(backlog.entries["stage"].any() for backlog in host.backlogs)
        if not (halfway or runs.state.nfev.any()):
            files.discard(self.path.resolve())


def _best_sample(job: Job, snapshot: Snapshot, known: np.ndarray | None) -> Sample | None:
    """The best stored evaluation, but for those of `f0`, which may have been made elsewhere."""
    found, (runs, host) = [], snapshot
    for index in range(len(runs.status)):
        groups = [
            jax.tree.map(lambda x, at=index: x[at : at + 1], runs.state.best),
            jax.tree.map(lambda x, at=index: x[at], runs.state.population),
        ]
        if host is not None:
            groups.append(as_population(job, finished(host.backlogs[index].entries)))
        rows, (values, violations) = jax.tree.map(lambda *x: np.concatenate(x), *groups)
        violations = np.zeros(len(rows)) if violations is None else violations
        for at in np.lexsort((values, violations)):
            point = np.asarray(call_compiled(Job.snap, job, rows[at]))
            is_known = known is not None and np.isclose(known, point, atol=0).all(axis=1).any()
            if np.isfinite(values[at]) and not is_known:
                terms = {} if host is None else host.terms[index].of(rows[at])
                found.append(Sample(point, float(values[at]), float(violations[at]), terms))
                break
    return min(found, key=lambda sample: (sample.violation, sample.value), default=None)


class AnotherCallError(ValueError):
    """The file was written by a call that differs from this one."""

    path: Path


class ResumeNotice(UserWarning):
    """Says what a call took over from its checkpoint."""
