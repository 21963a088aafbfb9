"""Compile for an NVIDIA A100 without a GPU, and count what an iteration launches.

It needs the `gpu-compiler` extra. Nothing is run, so it gives no time.
"""

import argparse
import collections
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import arq2_jax as aj
from arq2_jax.compile import jax_internals
from arq2_jax.drivers import lockstep_loop
from bench.harness import print_setting, print_table
from bench.workloads import BUDGET, POPULATION, ROSENBROCK, RUNS, evosax_run

jax.config.update("jax_platforms", "cpu")

# What XLA's compiler asks about the device, for an A100 with 80 GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 79_050_250_240,
    "memory_bandwidth": 2_039 * 10**9,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}
LAUNCHES = ("fusion", "copy", "sort", "custom-call", "while", "conditional")


def ours(method: str) -> Callable[[Any], Any]:
    options = {"method": method, "parallel": "vmap", "dtype": np.float32}
    return lambda seeds: ROSENBROCK.solve(seed=seeds, **options).fun


def default_call(seeds: Any) -> Any:
    """With no option at all, so that the platform chooses."""
    return ROSENBROCK._replace(dim=10, dtype=np.float32, method=None).solve(seed=seeds).nit


def steps_and_tests() -> tuple[int, int]:
    """Of `default_call`, by running the accelerator's loops on the CPU and counting their tests."""
    tests, serve = [], lockstep_loop._serve

    def counted(queues: Any, *rest: Any) -> Any:
        def counting(runs: Any) -> Any:
            jax.debug.callback(lambda: tests.append(1))
            return queues(runs)

        return serve(counting, *rest)

    with (
        mock.patch.object(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a)),
        mock.patch.object(lockstep_loop, "_serve", counted),
        jax_internals.tracing_afresh(),
    ):
        steps = int(jax.jit(default_call)(np.arange(RUNS)).max())
        jax.effects_barrier()
    return steps, len(tests)


def evosax(seeds: Any) -> Any:
    run = evosax_run(ROSENBROCK, generations=BUDGET // POPULATION - 1)
    return jax.vmap(lambda seed: run(jax.random.key(seed)))(seeds)


def compiled_text(program: Callable[[Any], Any]) -> str:
    facts = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "A100"'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    on_it = NamedSharding(Mesh(topology.devices[:1], "device"), PartitionSpec())
    seeds = jax.ShapeDtypeStruct((RUNS,), jnp.int32, sharding=on_it)
    return jax.jit(program).lower(seeds).compile().as_text()


def loops(program: Callable[[Any], Any]) -> list[collections.Counter[str]]:
    """The launches in the body of each loop, by kind, from the longest loop down."""
    computations, bodies, name = collections.defaultdict(collections.Counter), [], ""
    for line in compiled_text(program).splitlines():
        if line.endswith("{") and not line.startswith(" "):
            name = line.split()[0]
        elif (found := re.search(r"\S ([a-z-]+)\(", line.partition(" = ")[2])) is not None:
            computations[name][found[1]] += found[1] in LAUNCHES
            bodies += re.findall(r"body=(%[\w.-]+)", line)
    return sorted((+computations[body] for body in bodies), key=lambda each: -each.total())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*aj.METHODS, "evosax"]
    parser.add_argument("--methods", nargs="+", choices=names, default=["arq2", "arq2+", "evosax"])
    rows = []
    for name in parser.parse_args().methods:
        longest, *others = loops(evosax if name == "evosax" else ours(name))
        rows.append([name, longest.total(), *(longest[kind] for kind in LAUNCHES), len(others)])
    print_setting()
    print_table(
        f"The longest loop for {RUNS} runs on {ROSENBROCK.name} in float32",
        ["", "launches", *LAUNCHES, "other loops"],
        rows,
    )
    launches = [each.total() for each in loops(default_call) if not each["while"]]
    print_table(
        "The default call at D = 10",
        ["steps", "tests on the host", "launches in a step of each stage"],
        [[*steps_and_tests(), ", ".join(map(str, launches))]],
    )


if __name__ == "__main__":
    main()
