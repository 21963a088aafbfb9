"""Files that earlier code wrote still resume. Each method's own are in test_contract.py."""

import itertools
import shutil

import numpy as np
import optax
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from arq2_jax.storage import files
from tests.fixtures import default_calls
from tests.fixtures import make_checkpoints as made
from tests.support import LOWER, UPPER

RECHECK = 1  # These files have no fingerprints, so their best point is evaluated again.


def each_version(name):
    return pytest.mark.parametrize("path", made.stored(name), ids=lambda path: path.parent.name)


@pytest.fixture
def folder(path, tmp_path):
    return shutil.copytree(path.parent, tmp_path / "copy")


@pytest.mark.x64
@each_version("minimize-options.ckpt")
def test_a_call_with_every_option(path, folder):
    stored = files.read(path).arrays
    with pytest.warns(aj.ResumeNotice, match=f"{stored['run/state/nfev'].sum():,} of 8,000"):
        runs = made.solve_with_every_option(folder / path.name)
    assert_array_equal(runs.history[:, 0], stored["run/history/values"][:, 0])
    assert runs.fun == pytest.approx([0.125] * 2, abs=1e-3) and (runs.violation == 0).all()


@each_version("host.ckpt")
def test_a_host_call_that_was_stopped_midway(path, folder):
    seen = []

    def counted(x):
        seen.append(x)
        return ((x - 0.25) ** 2).sum()

    options = {"method": made.SMALL, "budget": 400, "seed": [0, 1], "history": 4}
    with pytest.warns(aj.ResumeNotice, match="160 of 800"):
        runs = aj.minimize(aj.host(counted), LOWER, UPPER, checkpoint=folder / path.name, **options)
    assert len(seen) == 640 + RECHECK and runs.nfev.tolist() == [400, 400] and runs.fun.max() < 0.01


@each_version("aux.ckpt")
def test_a_journal_with_aux(path, folder):
    seen = []
    with pytest.warns(aj.ResumeNotice, match=f"with {made.KILLED_AFTER} of 120"):
        run = made.solve_with_aux(folder, seen.append)
    assert len(seen) == 120 - made.KILLED_AFTER + RECHECK and run.nfev == 120
    assert_array_equal(run.aux["x"], run.x)


@each_version("grid.ckpt")
def test_a_journal_and_a_log_of_a_discrete_space(path, folder):
    x0, f0 = aj.read_log(folder / "grid.csv", made.GRID)
    assert_array_equal(f0, x0["a"] + x0["b"])
    seen = [(0, 0), *zip(x0["a"], x0["b"], strict=True)]
    assert len(f0) == made.KILLED_AFTER
    with pytest.warns(aj.ResumeNotice):
        runs = made.solve_on_grid(folder, seen.append)
    assert len(seen) == 36 + RECHECK
    assert sorted(set(seen)) == list(itertools.product(range(6), repeat=2))
    assert runs.fun.tolist() == [10, 10]


@each_version("many-state-*.ckpt")
def test_arq2_plus_with_many_variables(path, folder):
    seen = []
    with pytest.warns(aj.ResumeNotice, match=f"with {made.KILLED_AFTER} of 900"):
        run = made.solve_with_many_variables(folder, seen.append, path.name)
    assert len(seen) == 900 - made.KILLED_AFTER + RECHECK and run.nfev == 900
    assert run.fun == pytest.approx(((run.x - 1) ** 2).sum(), rel=1e-5) and run.fun < 20


@each_version("evolving-state-*.ckpt")
def test_arq2_plus_in_the_middle_of_an_evolution(path, tmp_path):
    optimizer = aj.Optimizer.load(path)
    optimizer.save(tmp_path / "again")
    stored, again = (files.read(each).arrays for each in (path, tmp_path / "again"))
    own = [name for name in stored if "/evolution/" in name]
    assert own
    for name in own:
        assert_array_equal(again[name][tuple(map(slice, stored[name].shape))], stored[name])
    before = optimizer.result.info["evolution_evaluations"]
    told = sum(len(made.step(optimizer)) for _ in range(5))
    assert optimizer.result.info["evolution_evaluations"] == before + told


@each_version("gaussian-state-*.ckpt")
def test_arq2_plus_in_the_middle_of_a_large_generation_of_cma_es(path):
    optimizer = aj.Optimizer.load(path)
    before = optimizer.result.info
    for _ in range(3):
        optimizer.tell(abs(optimizer.ask()).sum(axis=1))
    changed = {name for name, count in optimizer.result.info.items() if count != before[name]}
    assert changed == {"wide_evaluations"}


@each_version("wide-state-*.ckpt")
def test_the_wide_form(path):
    optimizer = aj.Optimizer.load(path)
    stored = optimizer.result
    made.step(optimizer)  # Where JAX rounds otherwise, the stored batch comes with a new one.
    assert [len(made.step(optimizer)) for _ in range(3)] == [8] * 3
    assert stored.nfev == 1600 and optimizer.result.nfev in (1632, 1640)
    assert optimizer.result.fun <= stored.fun


@each_version("training-state-*.ckpt")
def test_the_training_strategy_with_optax(path):
    optimizer = aj.Optimizer.load(path, method=aj.ARQ2Plus(optimizer=optax.adam(0.1)))
    assert_array_equal(optimizer.ask()[0], files.read(path).arrays["run/state/memory/mean"])
    while not optimizer.done:
        made.step(optimizer)
    assert optimizer.result.x == pytest.approx([0, 0, 1], abs=0.2)


@each_version("pending.ckpt")
def test_an_optimizer_with_points_pending(path):
    optimizer = aj.Optimizer.load(path)
    assert (optimizer.result.nfev, len(optimizer.pending["rate"])) == (4, 9)
    told = [optimizer.result.fun]
    while not optimizer.done:
        told.extend(rates := optimizer.ask()["rate"])
        optimizer.tell(rates)
    result = optimizer.result
    assert (len(told), result.nfev, result.x["fixed"]) == (37, 40, "x")
    assert result.fun == np.min(told) == result.x["rate"]


@each_version("awaiting-jde.ckpt")
def test_an_optimizer_of_version_1_that_awaits_its_values(path):
    optimizer = aj.Optimizer.load(path)
    with np.load(path.with_name("next-points.npz")) as released:
        points = released["jde"]
    optimizer.tell(-np.arange(len(points)), constraints=np.zeros(len(points)))
    assert optimizer.result.x == pytest.approx(points[-1], abs=1e-5)


@each_version("awaiting-arq2-plus.ckpt")
def test_values_are_refused_for_points_that_cannot_be_made_again(path):
    with pytest.warns(aj.ResumeNotice, match="Do not tell their values"):
        optimizer = aj.Optimizer.load(path)
    with pytest.raises(ValueError, match="ask"):
        optimizer.tell([0.0], constraints=[0.0])


@pytest.fixture
def defaults(tmp_path):
    return shutil.copytree(made.FOLDER / "defaults_0.2.0", tmp_path / "copy")


def test_a_traced_call_that_named_no_method(defaults):
    with pytest.warns(aj.ResumeNotice, match=r"with 3\d\d of 2,000"):
        run = default_calls.traced(defaults)
    assert run.nfev == 2000 and run.fun < 1e-4 and "arq_iterations" in run.info


def test_a_killed_host_call_that_named_no_method_and_its_log(defaults):
    seen = []

    def simulator(x):
        seen.append(x)
        return default_calls.bowl(x)

    with pytest.warns(aj.ResumeNotice, match="with 20 of 200"):
        run = default_calls.hosted(defaults, simulator, budget=200)
    x0, f0 = aj.read_log(defaults / "host.csv", *default_calls.BOX)
    assert len(seen) == 180 + RECHECK and len(f0) == 200 and run.fun == f0.min()
    assert f0 == pytest.approx(list(map(default_calls.bowl, x0)))


def test_a_study_with_an_unfinished_cell(defaults):
    seen = []

    def simulator(x):
        seen.append(x)
        return default_calls.bowl(x) + shift

    shift = 1
    with pytest.raises(ValueError, match="another problem named 'host'"):
        default_calls.studied(defaults, simulator)
    shift, seen = 0, []
    with pytest.warns(aj.ResumeNotice, match="with 25 of 40"):
        results = default_calls.studied(defaults, simulator)
    assert len(results.cells) == 4 and len(seen) == 15 + 2 * RECHECK
