"""Converts a snapshot to the contents of a file, and back, for every save and resume."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from arq2_jax.compile.programs import compiled
from arq2_jax.methods.base import Method, State
from arq2_jax.operators.terms import Terms
from arq2_jax.run.job import Job, Status
from arq2_jax.run.steps import Run, Snapshot
from arq2_jax.storage import host_state, migrations
from arq2_jax.storage.files import Contents, damaged, damaged_if

_PREFIX = "run/"
_FROM_THE_CALL = "state/box/"


def _named(tree: Any, prefix: str = "") -> dict[str, Any]:
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def contents(header: dict[str, Any], job: Job, snapshot: Snapshot) -> Contents:
    version = {"state_version": migrations.state_version(job.method)}
    sizes = {name: size for name, size in job.sizes._asdict().items() if size is not None}
    host = Contents({}, {}) if snapshot.host is None else host_state.contents(snapshot.host)
    header = header | host.header | version | ({"sizes": sizes} if sizes else {})
    return Contents(header, _named(snapshot.runs, _PREFIX) | host.arrays)


def sizes(path: Path, stored: Contents) -> dict[str, int]:
    """The numbers of terms for which the stored runs have room."""
    found = stored.header.get("sizes", {})
    if not isinstance(found, dict) or not all(
        name in Terms._fields and type(size) is int and size >= 0 for name, size in found.items()
    ):
        raise damaged(path, f"its sizes are {found!r}")
    return found


def is_outdated(stored: Contents, method: Method) -> bool:
    """Whether an earlier design of the method wrote it."""
    return int(stored.header.get("state_version", 1)) < migrations.state_version(method)


def restored(path: Path, stored: Contents, job: Job, blank: Snapshot) -> Snapshot:
    """The stored snapshot in today's form. `blank` is that of the same runs at their start."""
    runs = _runs(path, stored, job, blank.runs)
    return Snapshot(
        runs, blank.host and host_state.restored(path, stored, blank.host, runs.state.nfev)
    )


def _runs(path: Path, stored: Contents, job: Job, like: Run) -> Run:
    found = {n.removeprefix(_PREFIX): x for n, x in stored.arrays.items() if n.startswith(_PREFIX)}
    versions = stored.header["version"], stored.header.get("state_version", 1)
    if versions[1] > migrations.state_version(job.method):
        raise ValueError(
            f"checkpoint {path} has the newer version {versions[1]} of the state of "
            f"{job.method.name}; upgrade arq2-jax. The file is unchanged."
        )

    def one_run(at: Any) -> Run:
        with damaged_if(path, KeyError, IndexError, ValueError):
            own = {name: array[at] for name, array in found.items()}
            arrays = migrations.migrated(own, versions[0], job.method, versions[1])
        start = jax.tree.map(lambda leaf: np.asarray(leaf)[at], like)
        if is_outdated(stored, job.method):
            arrays = _completed(path, arrays, job.method, start)
        none_yet = {name: x for name, x in _named(start).items() if name.endswith("failures")}
        # Release 0.2 kept the worst value only under `tol`. Its values are taken to have varied.
        none_yet["worst"] = np.full_like(start.worst, np.inf)
        run = _filled(path, none_yet | arrays, start)
        return run if job.region.vast is None else _in_its_own_box(run, arrays)

    if np.ndim(like.status):
        runs = jax.tree.map(lambda *x: np.stack(x), *map(one_run, range(len(like.status))))
    else:
        runs = one_run(...)
    # A stop from outside belongs to the call that made it.
    paused = np.isin(runs.status, [Status.STOPPED_BY_USER, Status.OUT_OF_TIME])
    return runs._replace(status=np.where(paused, np.int32(Status.RUNNING), runs.status))


def _filled(path: Path, arrays: dict[str, Any], like: Run) -> Run:
    leaves = []
    for name, wanted in _named(like).items():
        found = wanted if name.startswith(_FROM_THE_CALL) else arrays.get(name)
        if found is None or (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
            raise damaged(path, f"the array {_PREFIX}{name} is missing or has the wrong shape")
        leaves.append(found)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _in_its_own_box(run: Run, arrays: dict[str, Any]) -> Run:
    """Between vast bounds, a run may have moved its box."""
    if _FROM_THE_CALL + "centre" not in arrays:
        return run
    moved = {name: arrays[_FROM_THE_CALL + name] for name in ("centre", "width", "inverse_width")}
    return run._replace(state=run.state._replace(box=run.state.box._replace(**moved)))


def _remember(method: Method, state: State) -> Any:
    return method.remember(state)


def _completed(path: Path, arrays: dict[str, Any], method: Method, start: Run) -> dict[str, Any]:
    """The arrays, with a fresh memory and blank diagnostics wherever a migration left them out."""
    blank = {
        n: x for n, x in _named(start).items() if n.startswith(("state/memory/", "history/info/"))
    }
    state = _filled(path, {"worst": start.worst} | arrays | blank, start).state
    memory = compiled(_remember, method, state)(method, state)
    return blank | _named(jax.device_get(memory), "state/memory/") | arrays
