"""Several devices, several processes, too little memory, and a TPU."""

import json
import socket
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax import driver_table, precision
from arq2_jax.call import Call
from arq2_jax.compile import programs
from arq2_jax.drivers import memory
from arq2_jax.run import steps
from arq2_jax.run.options import CallOptions
from tests.support import LOWER, UPPER, holed, holed_sphere, output_of, sphere, start_python

pytestmark = pytest.mark.x64

SOLVE = """
        import json, numpy as np, arq2_jax as aj
        from jax.sharding import Mesh
        from tests.support import LOWER, UPPER, holed, holed_sphere

        def solve(seeds, **options):
            return aj.minimize(holed_sphere, LOWER, UPPER, args=holed(), budget=3000, seed=seeds,
                               method="arq2", dtype=np.float64, **options).population
"""


def solve(seeds, **options):
    options |= {"method": "arq2", "args": holed(), "budget": 3000}
    return aj.minimize(holed_sphere, LOWER, UPPER, seed=seeds, **options).population


def on_one_device(count, width):
    """Each seed's final population, from stacks of that width."""
    stacks = [solve(range(n, n + width), parallel="vmap") for n in range(0, count, width)]
    return [run for stack in stacks for run in stack][:count]


@pytest.mark.slow
def test_four_devices_and_six_seeds():
    program = f"""
        import jax
        jax.config.update("jax_num_cpu_devices", 4)
        jax.config.update("jax_enable_x64", True)
        {SOLVE}
        mesh = jax.make_mesh((2, 2), ("rows", "columns"))
        traced = jax.jit(lambda seeds: solve(seeds, parallel=mesh))(np.arange(6))
        results = solve(range(6), parallel=mesh), traced, solve(5)
        print(json.dumps([runs.tolist() for runs in results]))
    """
    sharded, traced, single = json.loads(output_of(start_python(program)))
    assert_array_equal(sharded, on_one_device(6, width=2))
    assert_array_equal(single, solve(5))
    assert_allclose(traced, sharded, atol=1e-4)  # Other compiler options round otherwise.


@pytest.mark.slow
def test_two_processes_each_get_every_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    program = f"""
        import functools, sys, jax
        from jax._src.lib import _jax
        # Left alone, the collectives would listen on the address of the machine's name.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            "{address}", 2, int(sys.argv[1]), cluster_detection_method="deactivate",
            coordinator_bind_address="{address}",
        )
        {SOLVE}
        runs = solve(range(3), parallel=Mesh(jax.devices(), "runs"), checkpoint=sys.argv[2])
        print(json.dumps(runs.tolist()))
    """
    processes = [start_python(program, index, tmp_path / "runs") for index in range(2)]
    try:
        outputs = [output_of(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert_array_equal(json.loads(output.splitlines()[-1]), on_one_device(3, width=2))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs.0", "runs.1"]


class SmallAccelerator:
    platform = "gpu"

    def __init__(self, limit):
        self.memory_stats = lambda: {"bytes_limit": limit}


def test_runs_that_do_not_fit_together_take_turns(monkeypatch):
    expected = on_one_device(5, width=2)
    measure = memory.runs_at_once

    def with_memory(limit):
        def measured(job, objective, runs, device):
            return measure(job, objective, runs, SmallAccelerator(limit))

        monkeypatch.setattr(memory, "runs_at_once", measured)

    with_memory(240_000)
    widths = set()
    original = jax.device_get
    monkeypatch.setattr(
        jax, "device_get", lambda runs: widths.add(len(runs.status)) or original(runs)
    )
    assert_array_equal(solve(range(5), parallel="vmap"), expected)
    assert widths == {2}
    with_memory(10_000)
    with pytest.raises(ValueError, match=r"one run \(population 100 × 3 variables\) needs"):
        solve(range(5), parallel="vmap")


@pytest.mark.parametrize("fit", [False, True])
def test_the_states_of_the_runs_at_work_fit_on_the_device(fit):
    fun = (lambda x: np.ones((2000, 3)) @ x) if fit else sphere
    call = Call(fun, LOWER, UPPER, CallOptions.among({"least_squares": fit}))
    run = programs.compiled(steps.begin, call.job, np.zeros(2, np.uint32))
    state = sum(x.nbytes for x in jax.tree.leaves(run(call.job, np.zeros(2, np.uint32))))
    at_once = memory.runs_at_once(call.job, None, 1000, SmallAccelerator(100 * state))
    assert 10 <= at_once <= 100 / 3  # A program holds its input, its output and a loop's copy.


def test_data_on_another_device_comes_along():
    program = """
        import jax
        jax.config.update("jax_num_cpu_devices", 2)
        import numpy as np, arq2_jax as aj
        from jax.sharding import Mesh, NamedSharding, PartitionSpec
        from tests.support import sphere

        first, second = jax.devices()
        spread = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
        method = aj.METHODS["jde"](population_size=20)
        for default, place in [(first, second), (first, spread), (second, first)]:
            centre = jax.device_put(np.float32([0.25, 0.5]), place)
            with jax.default_device(default):
                run = aj.minimize(sphere, -1, [1, 1], args=(centre,), method=method, budget=2000)
            assert run.x.devices() == {default}
            print(*run.x.tolist())
    """
    found = np.array(output_of(start_python(program)).split(), float)
    assert_allclose(found, [0.25, 0.5] * 3, atol=1e-3)


def test_a_tpu_refuses_float64_unless_the_search_runs_on_the_host(monkeypatch):
    monkeypatch.setattr(
        driver_table, "default_device", lambda: types.SimpleNamespace(platform="tpu")
    )
    for solve in (aj.minimize, lambda *given: jax.jit(lambda: aj.minimize(*given))()):
        with pytest.raises(ValueError, match="float64, which a TPU does not have"):
            solve(sphere, LOWER, UPPER)
    for fun, dtype in [(sphere, "f4"), (aj.host(sphere), "f8")]:
        assert driver_table.situation_of(fun, CallOptions.among({}), np.dtype(dtype)).dtype == dtype


def test_a_tpu_does_not_widen_data_that_float32_ruins(monkeypatch):
    monkeypatch.setattr(precision, "default_device", lambda: types.SimpleNamespace(platform="tpu"))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"float32 rounds.*a CPU or a GPU"):
        aj.minimize(sphere, LOWER, UPPER, args=(1.7e9 + np.arange(3.0),))
