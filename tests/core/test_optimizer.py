"""Ask and tell."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.support import LOWER, UPPER, assert_same_bits, inside, output_of, start_python


def steps(optimizer, count):
    for _ in range(count):
        optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
    return optimizer


@pytest.mark.parametrize("budget", [1, 5, 503])
def test_it_asks_for_exactly_the_budget(budget):
    optimizer, asked = aj.Optimizer(LOWER, UPPER, budget=budget), []
    while not optimizer.done:
        asked.extend(optimizer.ask())
        steps(optimizer, 1)
    assert len(asked) == optimizer.result.nfev == budget and inside(np.array(asked), LOWER, UPPER)
    assert optimizer.result.fun == (np.array(asked) ** 2).sum(axis=1).min()
    assert optimizer.ask().shape == (0, 3) and optimizer.result.violation is None
    with pytest.raises(ValueError, match="done"):
        optimizer.tell([])


def test_asking_twice_and_telling_wrongly_change_nothing():
    optimizer = steps(aj.Optimizer(LOWER, UPPER), 2)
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
    assert_same_bits(steps(optimizer, 2).result, steps(aj.Optimizer(LOWER, UPPER), 4).result)


def test_constraints_and_failed_experiments():
    optimizer = aj.Optimizer(LOWER, UPPER, budget=12_000)
    while not optimizer.done:
        x = optimizer.ask()
        values = np.where(x[:, 1] < 0, np.nan, (x**2).sum(axis=1))
        optimizer.tell(values, constraints=np.stack([1 - x[:, 2], x[:, 0]], axis=1))
    assert optimizer.result.violation == 0
    assert optimizer.result.fun == pytest.approx(1, abs=1e-2)


def test_five_steps_then_five_in_a_new_process_equal_ten(tmp_path):
    path = tmp_path / "run"
    steps(aj.Optimizer(LOWER, UPPER, seed=3), 5).save(path)
    program = """
        import sys, arq2_jax as aj
        optimizer = aj.Optimizer.load(sys.argv[1])
        for _ in range(5):
            optimizer.tell((optimizer.ask() ** 2).sum(axis=1))
        optimizer.save(sys.argv[1])
    """
    output_of(start_python(program, path))
    whole = steps(aj.Optimizer(LOWER, UPPER, seed=3), 10)
    assert_same_bits(aj.Optimizer.load(path).result, whole.result)


def test_a_saved_run_keeps_its_pytree_its_options_and_its_open_batch(tmp_path):
    Gains = collections.namedtuple("Gains", "p i")
    options = {"integer": True, "target": 0.5, "tol": 1e-9, "history": 4}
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
