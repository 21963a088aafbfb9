"""Ask and tell."""

import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.simulators.common import GRID, SMALL
from tests.support import LOWER, UPPER, assert_same_bits, inside, output_of, start_python


def steps(optimizer, count):
    for _ in range(count):
        optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    return optimizer


@pytest.mark.parametrize("budget", [1, 5, 503])
def test_it_asks_for_exactly_the_budget(budget):
    optimizer, asked = aj.Optimizer(LOWER, UPPER, method="arq2", budget=budget), []
    while not optimizer.done:
        asked.extend(optimizer.ask())
        steps(optimizer, 1)
    assert len(asked) == optimizer.result.nfev == budget and inside(np.array(asked), LOWER, UPPER)
    assert optimizer.result.fun == (np.array(asked) ** 2).sum(axis=1).min()
    assert optimizer.ask().shape == (0, 3) and optimizer.result.violation is None
    with pytest.raises(ValueError, match="done"):
        optimizer.tell([])


def test_asking_twice_and_telling_wrongly_change_nothing():
    optimizer = steps(aj.Optimizer(LOWER, UPPER, method="arq2"), 2)
    with pytest.raises(ValueError, match=r"ask\(\) first"):
        optimizer.tell(np.zeros(60))
    rows = optimizer.ask()
    count, first = len(rows), rows.copy()
    rows[:] = 0
    assert_array_equal(optimizer.ask(), first)
    wrong = [np.zeros(count - 1), np.zeros(count + 1), 0.0, np.zeros((count, 2)), [None] * count]
    for values in wrong:
        with pytest.raises((ValueError, TypeError), match="tell"):
            optimizer.tell(values)
    with pytest.raises(ValueError, match="every batch, or with none"):
        optimizer.tell(np.zeros(count), np.zeros(count))
    assert_same_bits(
        steps(optimizer, 2).result, steps(aj.Optimizer(LOWER, UPPER, method="arq2"), 4).result
    )


def test_constraints_and_failed_experiments():
    optimizer = aj.Optimizer(LOWER, UPPER, method="arq2", budget=12_000)
    while not optimizer.done:
        x = optimizer.ask()
        values = np.where(x[:, 1] < 0, np.nan, (x**2).sum(axis=1))
        optimizer.tell(values, constraints=np.stack([1 - x[:, 2], x[:, 0]], axis=1))
    assert optimizer.result.violation == 0
    assert optimizer.result.fun == pytest.approx(1, abs=1e-2)


def test_five_steps_then_five_in_a_new_process_equal_ten(tmp_path):
    path = tmp_path / "run"
    steps(aj.Optimizer(LOWER, UPPER, method="arq2", seed=3), 5).save(path)
    program = """
        import sys, arq2_jax as aj
        optimizer = aj.Optimizer.load(sys.argv[1])
        for _ in range(5):
            optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
        optimizer.save(sys.argv[1])
    """
    output_of(start_python(program, path))
    whole = steps(aj.Optimizer(LOWER, UPPER, method="arq2", seed=3), 10)
    assert_same_bits(aj.Optimizer.load(path).result, whole.result)


def test_a_saved_run_keeps_its_pytree_its_options_and_its_open_batch(tmp_path):
    Gains = collections.namedtuple("Gains", "p i")
    options = {"method": "arq2", "integer": True, "target": 0.5, "tol": 1e-9, "history": 4}
    for lower, like in [({"a": [0, 0], "b": None}, False), (Gains(0, 0), True)]:
        optimizer = aj.Optimizer(lower, 9, **options)
        points = optimizer.ask()
        optimizer.save(tmp_path / "run")
        if like:
            with pytest.raises(ValueError, match=r"Gains.*like="):
                aj.Optimizer.load(tmp_path / "run")
        loaded = aj.Optimizer.load(tmp_path / "run", like=lower if like else None)
        loaded.tell(np.arange(100.0))
        assert loaded.result.message == "target reached" and loaded.result.history.shape == (4,)
        assert_same_bits(loaded.result.population, points)


def test_the_default_method_is_arq2_plus_and_a_saved_run_keeps_its_own(tmp_path):
    default, plus = (aj.Optimizer(LOWER, UPPER, method=name) for name in (None, "arq2+"))
    assert_array_equal(default.ask(), plus.ask())
    (classic := aj.Optimizer(LOWER, UPPER, method="arq2")).save(tmp_path / "run")
    assert_array_equal(aj.Optimizer.load(tmp_path / "run").ask(), classic.ask())
    assert len(classic.pending) != len(default.pending)


@pytest.mark.parametrize("when", ["at first", "between batches", "within a batch", "at the end"])
def test_points_that_were_not_asked_for_count_and_are_not_charged(when, tmp_path):
    optimizer = aj.Optimizer(LOWER, UPPER, method=SMALL, budget=50)
    steps(optimizer, {"at first": 0, "at the end": 5}.get(when, 2))
    asked = optimizer.ask(3 * (when == "within a batch"))
    before, own = optimizer.result.nfev, np.array([[0.5, 0.25, 0], [0, 0.5, 0.5]])
    with pytest.raises(ValueError, match=r"point 1 of x is outside the space: x\[0\] is 99"):
        optimizer.tell([-9, -9], x=[own[0], [99, 0, 0]])
    optimizer.tell([-1, *[7] * len(asked[:1]), -2], x=[own[0], *asked[:1], own[1]])
    optimizer.save(tmp_path / "run")
    for each in (optimizer, aj.Optimizer.load(tmp_path / "run")):
        assert (each.result.fun, each.result.nfev) == (-2, before + len(asked[:1]))
        assert_array_equal(each.pending, asked[1:])
        while not each.done:
            steps(each, 1)
        assert (each.result.nfev, each.result.x.tolist()) == (50, own[1].tolist())
        assert sorted(each.result.population_fun)[:2] == [-2, -1]
        assert_same_bits(each.result, optimizer.result)


def test_the_search_goes_on_from_a_point_that_was_not_asked_for():
    def needle(x):
        return np.minimum(((x - 0.3) ** 2).sum(axis=-1) * 1e4 - 2, 0)

    optimizer = aj.Optimizer(LOWER, UPPER, budget=1500, target=-1.999)
    optimizer.tell(needle(near := np.full(3, 0.305)), x=near)
    while not optimizer.done:
        optimizer.tell(needle(optimizer.ask()))
    assert optimizer.result.message == "target reached"


def test_a_point_that_was_not_asked_for_keeps_its_constraints():
    optimizer = aj.Optimizer(LOWER, UPPER, method=SMALL, budget=30)
    optimizer.tell([-2, -1], [[1.0], [-3.0]], x=[[0, 0, 0], [0.5, 0, 0]])
    while not optimizer.done:
        optimizer.tell(np.ones(count := len(optimizer.ask())), np.zeros((count, 1)))
    assert (optimizer.result.fun, optimizer.result.violations["constraints"]) == (-1, 0)


@pytest.mark.parametrize("known", [20, 36])
def test_a_point_that_was_told_of_a_discrete_space_is_not_asked_for(known):
    every, asked = np.array(list(itertools.product(range(6), repeat=2))), []
    optimizer = aj.Optimizer(GRID, method=SMALL)
    optimizer.tell(every[:known].sum(axis=1), x=dict(zip("ab", every[:known].T, strict=True)))
    while not optimizer.done:
        x = optimizer.ask()
        asked += zip(x["a"], x["b"], strict=True)
        optimizer.tell(x["a"] + x["b"])
    assert sorted(asked) == list(map(tuple, every[known:]))
    assert (optimizer.result.message, optimizer.result.fun) == ("all points tried", 0)


def test_a_pending_point_with_fewer_digits_is_another_point():
    optimizer = aj.Optimizer(LOWER, UPPER, method=SMALL, budget=50)
    point = optimizer.ask(1).round(4)
    with pytest.warns(UserWarning, match="stays pending"):
        optimizer.tell(1.0, x=point)
    assert len(optimizer.pending) == 1 and optimizer.result.x.tolist() == point[0].tolist()


def test_the_state_stays_on_the_cpu_when_the_default_device_is_a_gpu(tmp_path):
    program = """
        import sys, jax, arq2_jax as aj
        from arq2_jax.compile.programs import default_device
        from arq2_jax.scipy import differential_evolution

        cpu, gpu = jax.devices()  # The second stands in for a GPU.
        jax.config.update("jax_default_device", gpu)

        def fun(x):
            assert default_device() == gpu
            assert {device for array in jax.live_arrays() for device in array.devices()} == {cpu}
            return (x**2).sum(axis=-1)

        optimizer = aj.Optimizer([0, 0], 1, method=aj.METHODS["jde"](population_size=5), budget=20)
        optimizer.tell(0.0, x=[0, 0])
        while not optimizer.done:
            optimizer.tell(fun(optimizer.ask(7)))
            optimizer.save(sys.argv[1])
            optimizer = aj.Optimizer.load(sys.argv[1])
        print(optimizer.result.nfev, differential_evolution(fun, [(0, 1)], maxiter=1).nit)
    """
    process = start_python(program, tmp_path / "run", JAX_NUM_CPU_DEVICES="2")
    assert output_of(process).split() == ["20", "1"]
