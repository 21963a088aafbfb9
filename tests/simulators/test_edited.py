"""Stored results serve only the simulator that gave them."""

import functools
import itertools
import sys
import threading

import jax
import numpy as np
import pytest

import arq2_jax as aj
from arq2_jax import study
from arq2_jax.storage import code_fingerprint
from tests.simulators.common import SMALL, solve
from tests.support import LOWER, UPPER, assert_same_bits, output_of, sphere, start_python

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")
EDITED = "the value of the function at the best point"


class Simulator:
    def __init__(self, shift=0.0, noise=0.0, seed=0):
        self.shift, self.noise, self.rng, self.calls = shift, noise, np.random.default_rng(seed), 0

    def __call__(self, x):
        self.calls += 1
        return sphere(x) + self.shift + self.noise * self.rng.normal()


def after_a_batch(result):
    return True


@pytest.mark.parametrize("callback", [None, after_a_batch])
def test_an_edit_is_refused_and_an_unedited_function_is_not_called_again(callback, tmp_path):
    path = tmp_path / "run"
    first = solve(aj.host(Simulator()), checkpoint=path, callback=callback)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=EDITED) as caught:
        solve(aj.host(Simulator(1e-6)), checkpoint=path)
    assert path.read_bytes() == before and caught.value.result.fun == first.fun
    solve(aj.host(same := Simulator()), checkpoint=path)
    assert same.calls == 120 - first.nfev


def test_a_harmless_edit_costs_one_call_once(tmp_path):
    first = solve(aj.host(Simulator()), checkpoint=tmp_path / "run")
    for calls in (1, 0):
        again = solve(aj.host(edited := Simulator(seed=1)), checkpoint=tmp_path / "run")
        assert_same_bits(again, first)
        assert edited.calls == calls


def test_a_crash_in_the_first_batch_resumes_once_mended_but_not_once_changed(tmp_path):
    def run(fun):
        return solve(aj.host(fun), checkpoint=tmp_path / "run")

    calls = itertools.count()
    with pytest.raises(ZeroDivisionError):
        run(lambda x: sphere(x) + 0 / (5 - next(calls)))
    with pytest.raises(ValueError, match=EDITED):
        run(lambda x: 2 * sphere(x))
    assert_same_bits(run(lambda x: sphere(x)), solve(aj.host(sphere)))


@pytest.mark.parametrize(("noise", "noisy"), [(1e-7, False), (0.1, False), (0.1, True)])
def test_scatter_is_told_from_an_edit(noise, noisy, tmp_path):
    options = {"checkpoint": tmp_path / "run", "noisy": noisy, "budget": 400}
    first = solve(aj.host(Simulator(0, noise)), **options)
    with pytest.raises(ValueError, match=EDITED):
        solve(aj.host(Simulator(30 * noise, noise)), **options)
    for seed in range(1, 20):
        assert solve(aj.host(Simulator(0, noise, seed)), **options).fun == first.fun


@pytest.mark.parametrize("role", ["constraints", "equalities"])
def test_an_edited_constraint_is_refused(role, tmp_path):
    def run(limit):
        solve(aj.host(sphere), **{role: aj.host(lambda x: x[0] - limit)}, checkpoint=tmp_path / "a")

    run(0.5)
    with pytest.raises(ValueError, match=f"the value of the {role}"):
        run(0.6)


@pytest.mark.x64
def test_python_inside_a_traced_function(tmp_path):
    def run(shift, unused):
        def inner(x):
            return (x**2).sum(axis=-1) + shift + 0 * unused

        def fun(x):
            return jax.pure_callback(inner, x[0], x, vmap_method="expand_dims")

        return aj.maximize(fun, LOWER, UPPER, method=SMALL, budget=50, checkpoint=tmp_path / "a")

    assert run(0, 0).fun == run(0, 1).fun
    with pytest.raises(ValueError, match=EDITED):
        run(1, 0)


@pytest.mark.parametrize("edited", ["simulate.py", "model.py", "input.txt"])
def test_a_program_and_the_files_that_it_reads(edited, tmp_path, monkeypatch):
    texts = {
        "simulate.py": "import model, sys\nprint(model.value(float(sys.argv[1])) + 7)",
        "model.py": "def value(x): return x * x + float(open('input.txt').read()) + 7",
        "input.txt": "7",
    }
    monkeypatch.chdir(tmp_path)
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    program = aj.command([sys.executable, "-BS", "simulate.py", "{x[0]}"])
    run = functools.partial(aj.minimize, program, [-1], [1], method=SMALL, budget=20)
    run(checkpoint="run")
    (tmp_path / edited).write_text(texts[edited].replace("7", "8"))
    with pytest.raises(ValueError, match=EDITED):
        run(checkpoint="run")


def test_a_fingerprint_is_the_same_in_every_process_and_sees_what_is_reached():
    program = """
        import dataclasses, enum, functools, sys, jax, numpy as np, scipy.special
        from arq2_jax.storage import code_fingerprint

        class Mode(enum.Enum):
            FAST = 1

        @dataclasses.dataclass
        class Model:
            names: set
            mode: Mode = Mode.FAST

            @property
            def weight(self):
                return helper(2)

            def loss(self, x):
                return self.weight * scipy.special.erf(compiled(x))

        helper = functools.cache(lambda n: TABLE[n])
        compiled = jax.jit(lambda x: x * SCALE)
        TABLE, SCALE = np.arange(3.0), jax.numpy.ones(2)
        loss = Model(set("abcdefgh")).loss
        for edit in ("", "TABLE[0] = 9", "SCALE += 1", "Model.weight = property(abs)"):
            exec(edit)
            print(code_fingerprint.of(loss).objects)
    """
    first, second = (output_of(start_python(program, PYTHONHASHSEED=seed)) for seed in "12")
    assert first == second and len(set(first.split())) == 4
    assert code_fingerprint.of(functools.partial(sphere, threading.Lock())) is None


def test_a_study_refuses_an_edited_simulator(tmp_path):
    space = {"kind": aj.Choice(["a", "c"]), "n": aj.Integer(1, 4), "w": aj.Real(0.1, 1, log=True)}
    calls = tmp_path / "calls"

    def run(shift, unused=0):
        def fun(p):
            with open(f"{calls}.txt", "a") as file:
                file.write(".")
            return p["n"] + p["w"] + (p["kind"] != "c") + shift + 0 * unused

        problem = study.Objective("mine", aj.host(fun), space)
        study.run({"m": SMALL}, problem, folder=tmp_path / "study", seeds=2, budget=30)
        return calls.with_suffix(".txt").stat().st_size

    assert [run(0), run(0), run(0, 1)] == [60, 60, 61]
    with pytest.raises(ValueError, match=f"another problem named 'mine'.*{EDITED}"):
        run(1)
