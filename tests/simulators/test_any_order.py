"""Ask and tell, for any number of points in any order."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import arq2_jax as aj
from tests.simulators.common import SMALL
from tests.support import LOWER, UPPER, assert_same_bits, sphere

pytestmark = pytest.mark.filterwarnings("ignore::arq2_jax.ResumeNotice")


def test_small_helpings_of_a_batch_in_any_order_are_that_batch():
    whole, pieces = (aj.Optimizer(LOWER, UPPER, method=SMALL, budget=50) for _ in range(2))
    while not whole.done:
        whole.tell((whole.ask() ** 2).sum(axis=1))
        for x in np.concatenate([pieces.ask(3), pieces.ask(7)])[::-1]:
            pieces.tell(sphere(x), x=x)
    assert_same_bits(pieces.result, whole.result)


@given(st.randoms(use_true_random=False), st.integers(1, 90), st.sampled_from([None, 0.5]))
def test_any_number_of_points_in_any_order_and_a_file_changes_nothing(
    tmp_path_factory, chance, budget, target
):
    path = tmp_path_factory.getbasetemp() / "optimizer"
    options = {"method": SMALL, "budget": budget, "target": target}
    kept, loaded = (aj.Optimizer(LOWER, UPPER, **options) for _ in range(2))
    out, told, save_at = [], [], chance.randint(0, 6)
    for turn in itertools.count():
        count = chance.randint(1, 25)
        assert_array_equal(new := kept.ask(count), loaded.ask(count))
        assert len(new) == (0 if kept.done else min(count, budget - len(out) - len(told)))
        if not (out := [*out, *new]):
            break
        chance.shuffle(out)
        x, out = np.array(out[: (some := chance.randint(1, len(out)))]), out[some:]
        told.extend(values := (x**2).sum(axis=1))
        for optimizer in (kept, loaded):
            optimizer.tell(values, x=x)
        if turn == save_at:
            loaded.save(path)
            loaded = aj.Optimizer.load(path)
        result = kept.result
        assert (result.nfev, result.fun, len(loaded.pending)) == (len(told), min(told), len(out))
    assert kept.done
    assert_same_bits(kept.result, loaded.result)


def test_a_point_of_a_space_is_pending_until_it_is_told_with_every_digit():
    space = {"rate": aj.Real(1e-3, 1, log=True), "kind": aj.Choice(["a", "b"]), "fixed": "x"}
    optimizer = aj.Optimizer(space, method=SMALL, budget=40)
    points = optimizer.ask(13)
    last = {"rate": points["rate"][-1], "kind": points["kind"][-1]}
    with pytest.warns(UserWarning, match="stays pending"):
        optimizer.tell(2.0, x=last | {"rate": round(last["rate"], 3)})
    optimizer.tell(1.0, x=last)
    assert optimizer.result.x == last | {"fixed": "x"} and len(optimizer.pending["rate"]) == 12
