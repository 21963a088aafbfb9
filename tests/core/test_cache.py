"""Compiled programs on disk."""

import inspect
import json
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj
from arq2_jax.compile import jax_internals, programs
from arq2_jax.compile.cache import code, folder
from arq2_jax.compile.cache.entries import Entry
from arq2_jax.methods.arq2 import upkeep
from tests.support import output_of, start_python

SOLVE = """
    import json, sys, jax, jax.numpy as jnp, numpy as np, arq2_jax as aj

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    centre, settings = np.full(2, float(sys.argv[1])), dict(jax.config.values)

    def fun(x):  # It calls LAPACK, which a process must set up before it runs a stored program.
        return jnp.linalg.cholesky(jnp.diag((x - centre) ** 2 + float(sys.argv[2]))).sum()

    method = aj.METHODS["jde"](population_size=20)
    run = aj.minimize(fun, [-1, -1], [1, 1], method=method, budget=1500)
    assert settings == jax.config.values
    compiled = sum("backend_compile" in name for name in events)
    print(json.dumps([run.x.tolist(), float(run.fun), compiled]))
"""


def test_a_new_process_compiles_nothing_and_sees_new_data_and_formulas(tmp_path):
    def solve(centre, floor):
        process = start_python(SOLVE, centre, floor, ARQ2_CACHE_DIR=str(tmp_path))
        return json.loads(output_of(process))

    *first, compiled = solve(0.25, 1)
    assert compiled >= 5
    assert solve(0.25, 1) == [*first, 0]
    x, _, compiled = solve(-0.5, 1)
    assert x == pytest.approx([-0.5, -0.5], abs=0.01) and compiled == 0
    smallest = min(tmp_path.glob("programs/*"), key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-9])
    _, fun, compiled = solve(0.25, 4)
    assert fun == pytest.approx(4) and compiled == 2  # The objective, and the damaged entry.


@pytest.fixture
def entries(monkeypatch, tmp_path):
    """The entry, if any, that a program of ours would have for a method."""
    monkeypatch.setenv("ARQ2_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("ARQ2_NO_CACHE", raising=False)

    def entry(method=None):
        structure = jax.tree.structure(method or aj.ARQ2())
        return programs.entry_for(upkeep.no_rescue, structure, [], programs.default_device())

    return entry


def test_a_static_setting_is_in_the_key(entries):
    assert entries().path == entries(aj.ARQ2(smoothing=0.5)).path
    assert entries().path != entries(aj.ARQ2(population_size=99)).path


def test_code_that_is_not_as_we_wrote_it_is_not_kept(entries):
    class Mine(aj.ARQ2):
        pass

    assert entries(Mine()) is None
    for owner, name in [
        (upkeep, "plan_rescue"),
        (aj.ARQ2, "live_size"),
        (programs, "CPU_OPTIONS"),
    ]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, lambda *_: 1)
            assert entries() is None
    assert entries() is not None


def test_an_edit_of_the_source_changes_the_digest(tmp_path):
    (tmp_path / "a.py").write_text("x = 1")
    before = code.source_digest([tmp_path])
    (tmp_path / "a.py").write_text("x = 2")
    assert code.source_digest([tmp_path]) != before


def test_it_is_off_when_unwanted_unwritable_or_open_to_others(entries, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setenv("ARQ2_NO_CACHE", "1")
        assert entries() is None
    (tmp_path / "programs").write_text("a file")
    assert entries() is None
    (tmp_path / "programs").unlink()
    assert entries() is not None
    (tmp_path / "programs").chmod(0o777)
    assert entries() is None


def test_every_private_name_of_jax_that_we_use_is_still_there():
    """Without one of them the package goes on more slowly, so only this test would tell."""
    names = re.findall(r'_find\("([\w.]+)", "(\w+)"\)', inspect.getsource(jax_internals))
    optional = ("config", "embedded_constants_max_bytes")  # The oldest JAX has no need of it.
    assert len(names) >= 4 and all(jax_internals._find(*each) for each in names if each != optional)
    assert jax_internals.can_bind() and jax_internals._can_copy_arrays()


def test_only_old_entries_beyond_the_capacity_are_dropped(monkeypatch, tmp_path):
    monkeypatch.setattr(folder, "_CAPACITY_BYTES", 2 * folder._LEAST_BYTES)
    for age, name in enumerate(["a.program", "b.program", "c.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    folder.prune(tmp_path, "*.program")
    assert sorted(os.listdir(tmp_path)) == ["a.program", "b.program", "notes.txt"]


def test_a_program_with_a_table_of_constants_can_be_stored(tmp_path):
    """CMA-ES's rates are one."""
    table, index = np.sqrt(np.arange(3000, dtype=np.float32)), np.int32(49)
    program = programs.compiled(lambda index: jnp.asarray(table)[index], index)
    kinds = [jax.ShapeDtypeStruct((), np.int32)]
    entry = Entry(
        tmp_path / "a.program", jax.tree.structure((0,)), kinds, programs.default_device()
    )
    entry.store(program.wait(), program.outputs)
    assert program(index) == entry.load()[1](index) == 7
