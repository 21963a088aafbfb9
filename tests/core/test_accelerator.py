"""The code that only an accelerator takes: run on a CPU, and compiled for a GPU."""

import contextlib
import importlib.util
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.compile import jax_internals
from arq2_jax.drivers import traced
from arq2_jax.drivers.packing import pack
from tests.support import LOWER, UPPER, assert_same_bits, output_of, sphere, start_python


@contextlib.contextmanager
def as_on_an_accelerator():
    taken = []

    def choose(*args, default, **_):
        taken.append(default)
        return default(*args)

    with pytest.MonkeyPatch.context() as patch, jax_internals.tracing_afresh():
        patch.setattr(lax, "platform_dependent", choose)
        yield
    assert len(taken) > 5


def terraces(x):
    """Whole numbers, so that there are ties, and rounding changes no comparison."""
    return jnp.where(x[0] > 0.9, jnp.nan, jnp.floor(8 * jnp.abs(x - 0.3)).sum())


@pytest.mark.x64
@pytest.mark.parametrize("constraints", [None, lambda x: jnp.ceil(4 * (1 - x[1:]))])
@pytest.mark.slow
def test_an_accelerators_forms_take_the_same_steps_as_a_cpus(constraints):
    def solve():
        method = aj.ARQ2(population_size=40, stagnation_limit=3)
        options = {"method": method, "budget": 1500, "history": 5, "constraints": constraints}
        return jax.jit(
            lambda seeds: aj.minimize(
                terraces, LOWER, UPPER, seed=seeds, parallel="vmap", **options
            )
        )(np.arange(3))

    expected = solve()
    with as_on_an_accelerator():
        found = solve()
    assert expected.info["restarts"][:, -1].all()
    assert_array_equal(found.nit, expected.nit)
    assert_array_equal(found.history, expected.history)
    assert_allclose(found.population, expected.population, atol=1e-9)


@pytest.mark.x64
@pytest.mark.parametrize(
    "options", [{"batch": 8, "budget": 900}, {"budget": 400}], ids=["wide", "swept"]
)
@pytest.mark.slow
def test_strides_and_sweeps_take_the_same_steps_of_arq2_plus(options):
    def solve():
        given = {"parallel": "vmap", "history": 5, **options}
        return jax.jit(lambda seeds: aj.minimize(terraces, LOWER, UPPER, seed=seeds, **given))(
            np.arange(3)
        )

    expected = solve()
    with as_on_an_accelerator():
        found = solve()
    assert (found.nfev == options["budget"]).all()
    assert_array_equal(found.history, expected.history)


def test_a_call_under_jit_is_that_of_the_platform_that_it_is_lowered_for(monkeypatch):
    taken = []
    for name in ("_one_by_one", "_in_lockstep"):
        runs = getattr(traced, name)
        monkeypatch.setattr(traced, name, lambda *a, n=name, f=runs: taken.append(n) or f(*a))

    def solver(parallel):
        options = {"method": aj.METHODS["jde"](population_size=7), "parallel": parallel}

        def solve(shift):
            return aj.minimize(sphere, LOWER, UPPER, args=shift, budget=70, dtype="f4", **options).x

        return jax.jit(jax.vmap(solve))

    def loops(function, platform):
        exported = jax.export.export(function, platforms=[platform])(np.float32([0.1, 0.2]))
        return exported.mlir_module().count("stablehlo.while")

    auto = solver("auto")
    on_cpu = loops(auto, "cpu")
    assert taken == ["_one_by_one"]
    for_cuda = loops(auto, "cuda")
    assert taken == ["_one_by_one", "_in_lockstep"]
    assert on_cpu == loops(solver("map"), "cpu")
    assert for_cuda == loops(solver("vmap"), "cuda") != loops(solver("map"), "cuda")


@pytest.mark.x64
def test_packing_keeps_every_bit():
    stack = {
        "flag": np.array([True, False]),
        "count": np.array([[-1, 2], [2**31 - 1, 0]], np.int32),
        "narrow": np.array([np.nan, -0.0], np.float32),
        "wide": np.array([np.inf, 1e-300]),
        "none": np.zeros((2, 0)),
        "large": np.ones((2, 600)),
    }
    assert len(jax.tree.leaves(pack(stack))) == 2
    assert_same_bits(jax.device_get(jax.jit(lambda packed: packed.unpacked())(pack(stack))), stack)
    assert_same_bits(jax.device_get(jax.jit(pack)(stack)).unpacked(), stack)


@pytest.mark.skipif(
    not os.environ.get("ARQ2_TEST_CUDA") and not importlib.util.find_spec("jax_cuda12_plugin"),
    reason="needs the gpu-compiler extra",
)
def test_every_method_compiles_for_a_gpu():
    program = """
        import json
        from bench.accelerator.launches import loops, ours
        import arq2_jax as aj
        print(json.dumps({name: loops(ours(name)) for name in aj.METHODS}))
    """
    loops = json.loads(output_of(start_python(program)).splitlines()[-1])
    assert loops.keys() == aj.METHODS.keys()
    assert all(found[0]["fusion"] > 2 for found in loops.values())
