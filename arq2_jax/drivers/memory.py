"""How many runs fit in memory at once."""

import math
from typing import Any

import jax
import numpy as np

from arq2_jax import machine
from arq2_jax.compile.programs import compiled
from arq2_jax.compile.tracing import Scorer
from arq2_jax.run import steps
from arq2_jax.run.job import Job

# Of a state at work: the one that is given, the one that is returned, and two in the loop. The
# first cannot be donated, since an interrupt or a checkpoint may read it meanwhile.
_COPIES = 4
# In populations, the temporaries of an iteration with the tournament's pools. It is generous, as
# it must hold for every method and backend.
_WORK = 16
_HISTORY = 15  # numbers for each mark in a report: the value and the diagnostics


def runs_at_once(job: Job, objective: Scorer | None, runs: int, device: Any) -> int:
    """How many of the runs can be at work on `device`. Refuses a call that cannot fit at all."""
    dim, item = len(job.lower), job.lower.dtype.itemsize
    size, host = job.method.size(dim), machine.usable_bytes()
    population, history = size * dim * item, _HISTORY * len(job.marks) * item
    shape = f"population {size:,} × {dim:,} variables"
    capacity = host if device.platform == "cpu" else _free_bytes(device)

    def refuse_above_capacity(needed: float) -> None:
        if needed > capacity:
            raise ValueError(
                f"one run ({shape}) needs about {_in_gib(needed)}, more than the memory of "
                f"{device}; use a smaller population_size, fewer variables or float32"
            )

    refuse_above_capacity(_WORK * population)  # Before anything so large is traced.
    state = _state_bytes(job)
    if (held := runs * (state + population + history)) > host:
        raise ValueError(
            f"{runs:,} runs ({shape}) need about {_in_gib(held)} for their states and results, "
            f"and this machine has {_in_gib(host)}; pass fewer seeds a call"
            + ", or a shorter history"
            * (history > population)
        )
    refuse_above_capacity(2 * state)
    formulas = [] if objective is None else objective.formulas
    widest = max((each.largest_array for each in formulas), default=0)
    work = _COPIES * state + _WORK * population + 2 * size * widest * item
    room = host - held if device.platform == "cpu" else capacity
    return int(max(1, min(runs, 0.8 * room / work)))


def _state_bytes(job: Job) -> int:
    """From the program that begins a run, which most drivers need anyway."""
    run = compiled(steps.begin, job, np.zeros(2, np.uint32)).outputs
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))


def _free_bytes(device: Any) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)


def _in_gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB"
