"""Migrations of checkpoints from earlier versions of ARQ2+."""

import numpy as np


def from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Keep the population and the counters behind `info`. The searches begin afresh."""
    branch, began, allowance, spent, turns = (
        arrays[f"memory/schedule/{name}"]
        for name in ("branch", "began", "allowance", "spent", "turns")
    )
    running = (np.arange(len(spent)) == branch) * (allowance > 0) * (arrays["nfev"] - began)
    dropped = tuple(
        f"memory/{part}/"
        for part in ("schedule", "descent", "coordinates", "gaussian", "evolution")
    )
    return {name: array for name, array in arrays.items() if not name.startswith(dropped)} | {
        "memory/schedule/evaluations": (spent + running).astype(np.int32),
        "memory/schedule/total_turns": np.asarray(turns.sum(), np.int32),
    }


def from_version_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The mirrored search has no floor for its step. Its `lead` and `trend` begin afresh."""
    return {name: x for name, x in arrays.items() if name != "memory/searches/mirrored/floor"}


def from_version_3(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Pad DE's populations to their larger size, with unevaluated copies of the last member."""
    members = min(20 * len(arrays["best/points"]) + 24, 288)  # in version 4, whatever today's are
    prefixes = tuple(f"memory/searches/evolution/{part}/" for part in ("newest", "elite"))

    def padded(rows: np.ndarray) -> np.ndarray:
        missing = 0, members - len(rows)
        if rows.ndim == 1:
            return np.pad(rows, missing, constant_values=np.inf)
        return np.pad(rows, (missing, (0, 0)), mode="edge")

    return {name: padded(x) if name.startswith(prefixes) else x for name, x in arrays.items()}


def from_version_4(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The searches end with `lines`, unless a run has noise, terms or discrete variables."""
    arrays, lacking = (
        _with_fewer_phases(arrays),
        ("box/whole", "box/choice", "memory/searches/leader/"),
    )
    if "memory/searches/coordinates/separable" not in arrays or any(
        name.startswith(lacking) for name in arrays
    ):
        return arrays
    counts = ("memory/schedule/spent", "memory/schedule/turns")
    return arrays | {name: np.pad(arrays[name], (0, 1)) for name in counts}


def _with_fewer_phases(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Coordinate search and CMA-ES each have one phase, not two. The former begins afresh."""
    arrays = {name: x for name, x in arrays.items() if "searches/coordinates/" not in name} | {
        name: x for name, x in arrays.items() if name.endswith("coordinates/separable")
    }
    if not (phase := int(arrays.get("memory/phase", 0))) or "memory/schedule/search" not in arrays:
        return arrays | {"memory/phase": np.zeros((), np.int32)}
    # The list of searches ends with these, as far as the run has them.
    last = [
        name
        for name in ("coordinates", "gaussian", "evolution")
        if any(key.startswith(f"memory/searches/{name}/") for key in arrays)
    ]
    last += ["gaussian"] * ("evolution" in last)
    place = int(arrays["memory/schedule/search"]) - len(arrays["memory/schedule/spent"])
    running = last[place] if -place <= len(last) else None
    if running == "gaussian":
        few = 2 * (4 + int(3 * np.log(len(arrays["best/points"]))))
        phase -= int(arrays["memory/searches/gaussian/samples"] > few) + ("coordinates" in last)
    phase = 0 if running == "coordinates" else phase - 2 * (running == "evolution")
    return arrays | {"memory/phase": np.asarray(phase, np.int32)}


CHAIN = from_version_1, from_version_2, from_version_3, from_version_4
