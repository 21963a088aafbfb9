"""The cores and the memory that this process may use, as Slurm or a container limits them."""

import math
import os

import proclimits


def usable_cores() -> int:
    """The cores of the process's affinity, or its quota of CPU time where that is less."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, proclimits.get_cpu_limit() or math.inf))


def usable_bytes() -> float:
    """The job's limit of memory, or the machine's memory; infinite where neither can be read."""
    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or math.inf
