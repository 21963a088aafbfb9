"""The file of an `Optimizer`: a snapshot, and all that is needed to make its job again."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from arq2_jax.methods import METHODS, Method
from arq2_jax.notices import warn
from arq2_jax.operators.order import Score
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.run.steps import Snapshot
from arq2_jax.space.bounds import Space
from arq2_jax.space.layout import Layout
from arq2_jax.storage import files, layouts, snapshots
from arq2_jax.storage.checkpoint import ResumeNotice

_REGION = ("lower", "upper", "integer", "log", "start", "scale", "vast")


def write(
    path: Path,
    job: Job,
    snapshot: Snapshot,
    *,
    method: Method,
    layout: Layout,
    tolerance: np.ndarray,
    constrained: bool | None,
    pending: list[int],
    unasked: np.ndarray,
) -> None:
    described = {
        "method": method.name,
        "settings": method.settings(),
        **layouts.as_json(layout),
        "built_in": type(method) is METHODS.get(method.name),
        "given": int(job.given),
        "budget": int(job.budget),
        "batch": job.batch,
        "history": len(job.marks),
        "noisy": "shared" if job.shared else job.noisy,
        "constrained": constrained,
        "equality_tol": tolerance.tolist(),
        "exhaustive": job.exhaustive,
        "pending": pending,
    }
    given = {name: getattr(job.region, name) for name in _REGION}
    given |= {"target": job.target, "tol": job.tol, "f0": job.f0 and np.array(job.f0)}
    given["unasked"] = unasked if len(unasked) else None
    # Unasked points may have lowered the budget, from which the marks would otherwise follow.
    given["marks"] = job.marks if job.exhaustive and len(job.marks) else None
    arrays = {name: array for name, array in given.items() if array is not None}
    header, run = snapshots.contents({"optimizer": described}, job, snapshot)
    files.write(path, files.Contents(header, arrays | run))


class SavedOptimizer:
    """The contents of such a file. `like` and `method` are as in `Optimizer.load`."""

    def __init__(self, path: Path, like: Any, method: Any) -> None:
        self.path, self._contents = path, files.read(path)
        saved, arrays = self._contents.header.get("optimizer"), self._contents.arrays
        if saved is None:
            raise ValueError(f"{path} was written by minimize; repeat that call to resume it")
        with files.damaged_if(path, KeyError, TypeError):
            method = _method_class(path, saved, method)(**_settings(path, saved, method))
            layout = layouts.from_json(saved, like)
            bounds = arrays["lower"], arrays["upper"], arrays.get("integer")
            start = arrays["start"][None] if "start" in arrays else None
            rest = {name: arrays.get(name) for name in ("log", "scale", "vast")}
            self.space = Space(layout, *bounds, start, np.True_, **rest)
            given = {name: saved[name] for name in ("history", "noisy")}
            given["budget"] = max(saved["budget"], 1)
            given["equality_tol"] = saved.get("equality_tol", CallOptions.equality_tol)
            self.constrained = saved["constrained"]
        self.options = CallOptions(
            method=method, target=arrays.get("target"), tol=arrays.get("tol"), **given
        ).but(batch=saved.get("batch") or 0)
        self.pending, self.unasked = saved.get("pending", ()), arrays.get("unasked")
        # Version 1 does not say how many constraints there are.
        assumed = {"constraints": 1} if self.constrained else {}
        self.sizes = snapshots.sizes(path, self._contents) or assumed
        self._saved = saved

    def job(self, fresh: Job) -> Job:
        """The saved job. `fresh` is the one that `space` and `options` give."""
        saved, arrays = self._saved, self._contents.arrays
        changes: dict[str, Any] = {
            "given": np.int32(saved.get("given", 2**30)),
            "budget": np.int32(saved["budget"]),
            "f0": Score(*arrays["f0"]) if "f0" in arrays else None,
            "exhaustive": saved.get("exhaustive", False),
            "marks": arrays.get("marks", fresh.marks),
        }
        job: Job = jax.device_put(dataclasses.replace(fresh, **changes))
        return job

    def restored(self, job: Job, blank: Snapshot) -> Snapshot:
        return snapshots.restored(self.path, self._contents, job, blank)

    def must_ask_again(self, method: Method) -> bool:
        """Whether `ask` must make the pending points again, since version 1 does not hold them."""
        if not self._saved.get("awaiting_values"):
            return False
        if outdated := snapshots.is_outdated(self._contents, method):
            warn(
                f"{self.path} was saved between ask and tell by an earlier {method.name}, "
                "whose points this one cannot make again. Do not tell their values without "
                "x=points, since ask() gives other points. The rest of the run is kept.",
                ResumeNotice,
            )
        return not outdated


def _settings(file: Path, saved: dict[str, Any], given: Any) -> dict[str, Any]:
    """A file names no code to run, so an optax optimizer comes from the given method."""
    settings: dict[str, Any] = saved["settings"]
    if (name := settings.get("optimizer")) is None:
        return settings
    if repr(optimizer := getattr(given, "optimizer", None)) != name:
        raise ValueError(
            f"{file} was saved with an optax optimizer; pass the same one, as in "
            "Optimizer.load(path, method=aj.ARQ2Plus(optimizer=...))"
        )
    return settings | {"optimizer": optimizer}


def _method_class(file: Path, saved: dict[str, Any], given: Any) -> type[Method]:
    name = saved["method"]
    if given is None and name in METHODS and saved.get("built_in", True):
        return METHODS[name]
    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, Method) or kind.name != name:
        raise ValueError(
            f"{file} was saved with the method {name!r}; pass its class, as in "
            "Optimizer.load(path, method=MyMethod)"
        )
    return kind
