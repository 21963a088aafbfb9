"""Migrations of a checkpoint's arrays, from each released version to the next.

These cover what a run holds beside its method's state. That has a version and a chain of its own,
in `Method.state_migrations`. All see one run at a time.
"""

import re

import numpy as np

from arq2_jax.methods.base import Method

Arrays = dict[str, np.ndarray]


def _to_version_2(old: Arrays) -> Arrays:
    """`descent` is `polish`, optax's ring of pairs is a `Curvature`, and `worst` is new."""
    arrays = {re.sub("^descent/", "polish/", name): array for name, array in old.items()}
    optax = "polish/path/curvature/"
    if optax + "count" in arrays:
        oldest = max(int(arrays[optax + "count"]) - 1, 0)
        for new, ring in (("steps", "diff_params_memory"), ("changes", "diff_updates_memory")):
            arrays[optax + new] = np.roll(arrays[optax + ring], -oldest, axis=0)
    values = arrays["state/population/score/value"]
    arrays["worst"] = values.max(where=values < np.inf, initial=-np.inf)
    return arrays


_CHAIN = (_to_version_2,)
VERSION = 1 + len(_CHAIN)


def state_version(method: Method) -> int:
    return 1 + len(method.state_migrations)


def migrated(arrays: Arrays, version: int, method: Method, version_of_state: int) -> Arrays:
    for migrate in _CHAIN[version - 1 :]:
        arrays = migrate(arrays)
    state = {
        name.removeprefix("state/"): x for name, x in arrays.items() if name.startswith("state/")
    }
    for migrate_state in method.state_migrations[version_of_state - 1 :]:
        state = migrate_state(state)
    rest = {name: array for name, array in arrays.items() if not name.startswith("state/")}
    return rest | {f"state/{name}": np.asarray(array) for name, array in state.items()}
