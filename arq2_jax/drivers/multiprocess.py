"""A mesh over several processes: which runs are whose, and gathering them at the end."""

import jax
import numpy as np
from jax.sharding import Mesh

from arq2_jax.run.steps import Report


def _owners(mesh: Mesh, count: int) -> np.ndarray:
    """The process of each run, with the count rounded up to a multiple of the devices."""
    owners = np.array([device.process_index for device in mesh.devices.flat])
    if len(set(owners)) < jax.process_count():
        raise ValueError("parallel: a Mesh over several processes must have a device of each")
    return np.repeat(owners, -(-count // mesh.size))


def own_share(keys: np.ndarray, mesh: Mesh) -> np.ndarray:
    mine = np.flatnonzero(_owners(mesh, len(keys)) == jax.process_index())
    return keys[np.minimum(mine, len(keys) - 1)]


def all_shares(report: Report, mesh: Mesh, count: int) -> Report:
    """Every process's runs, in the order of the seeds. This is their only communication."""
    from jax.experimental import multihost_utils

    owners = _owners(mesh, count)
    longest = np.bincount(owners).max()
    padded = jax.tree.map(lambda x: x[np.minimum(np.arange(longest), len(x) - 1)], report)
    place = np.zeros(len(owners), int)
    for process in set(owners):
        place[owners == process] = np.arange(np.sum(owners == process))
    gathered = multihost_utils.process_allgather(padded)
    return jax.tree.map(lambda x: np.asarray(x)[owners, place][:count], gathered)
