"""The job's own limits, on a mock of the files that Linux shows."""

import os
import sys

import proclimits
import pytest

from arq2_jax import machine

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
GIB = 2**30

# Slurm limits the job, and runs the process two levels below it.
SLURM_V2 = {
    "job_7/memory.max": 2 * GIB,
    "job_7/memory.current": 0,
    "job_7/memory.stat": "inactive_file 0",
    "job_7/cpu.max": "250000 100000",
    "job_7/step_0/task_0/memory.max": "max",
    "job_7/step_0/task_0/memory.current": 0,
    "job_7/step_0/task_0/memory.stat": "inactive_file 0",
    "job_7/step_0/task_0/cpu.max": "max 100000",
}
SLURM_V1 = {
    "job_7/memory.limit_in_bytes": 2 * GIB,
    "job_7/memory.usage_in_bytes": 0,
    "job_7/memory.stat": "total_inactive_file 0",
    "job_7/cpu.cfs_quota_us": 250_000,
    "job_7/cpu.cfs_period_us": 100_000,
    "job_7/step_0/task_0/memory.limit_in_bytes": 2**63 - 4096,
    "job_7/step_0/task_0/memory.usage_in_bytes": 0,
    "job_7/step_0/task_0/memory.stat": "total_inactive_file 0",
    "job_7/step_0/task_0/cpu.cfs_quota_us": -1,
    "job_7/step_0/task_0/cpu.cfs_period_us": 100_000,
}


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """Mounts cgroups on a node with 64 cores and 512 GiB."""

    def mounted(files, group, kind):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        for constant, content in {
            "_PROC_SELF_CGROUP": f"{group}:/job_7/step_0/task_0",
            "_PROC_SELF_MOUNTINFO": f"30 20 0:26 / {tmp_path} rw - {kind}",
            "_PROC_MEMINFO": f"MemTotal: {512 * 2**20} kB",
            "_SYS_CPU_ONLINE": "0-63",
        }.items():
            (tmp_path / constant).write_text(f"{content}\n")
            monkeypatch.setattr(f"proclimits._cgroup.{constant}", tmp_path / constant)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
        proclimits.clear_cache()

    yield mounted
    proclimits.clear_cache()


@pytest.mark.parametrize(
    ("files", "group", "kind", "cores", "gib"),
    [
        (SLURM_V2, "0:", "cgroup2 cgroup2 rw", 3, 2),
        (SLURM_V1, "4:cpu,memory", "cgroup cgroup rw,cpu,memory", 3, 2),
        ({}, "0:", "cgroup2 cgroup2 rw", 8, 512),
    ],
    ids=["v2", "v1", "affinity alone"],
)
def test_the_tightest_limit_above_the_process_counts(mount, files, group, kind, cores, gib):
    mount(files, group, kind)
    assert (machine.usable_cores(), machine.usable_bytes()) == (cores, gib * GIB)
