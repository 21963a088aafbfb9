"""Variables with a step, and spaces of great size."""

import dataclasses
import tracemalloc
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arq2_jax as aj
from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms import typed
from tests.simulators.common import SMALL

F32, F64 = np.dtype(np.float32), np.dtype(np.float64)
SPACE = {"gap": aj.Real(-0.3, 0.3, step=0.1), "teeth": aj.Integer(11, 30, step=4)}


def cost(p):
    return (p["gap"] - 0.21) ** 2 + (p["teeth"] - 20) ** 2


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "ends", ["0.1 0.3 0.1", "0.25 10 0.5", "0.07 7 0.07", "1e-9 2e-7 3e-9", "1000.1 1003 0.3"]
)
def test_the_values_are_the_decimal_ones_in_numpy_and_in_jax(ends, log):
    lower, upper, step = map(Decimal, ends.split())
    exact = [float(lower + k * step) for k in range(int((upper - lower) / step) + 1)]
    variable = aj.Real(float(lower), float(upper), step=float(step), log=log)
    space = make_space(variable, None, exact, None, F64)
    places = np.arange(space.lower[0], space.upper[0] + 1)[:, None]
    assert space.layout.unflatten(places).tolist() == exact
    assert_array_equal(space.x0, places)
    single = make_space(variable, None, np.float32(exact), None, F32)
    assert_array_equal(jax.jit(single.layout.unflatten)(single.x0), np.float32(exact))


def test_an_array_with_ends_of_its_own():
    variable = aj.Real([[0, 0.25]], [[1, 2]], step=0.5)
    space = make_space(variable, None, [[0.5, 1.75]], None, F64)
    assert space.count_points() == 3 * 4
    named = space.layout.by_name(space.x0[0])
    assert named == {"x[0,0]": 0.5, "x[0,1]": 1.75}


def test_every_seed_solves_a_bowl_on_a_grid():
    centre = np.array([3.5, -7.0, 12.5, 0.5, -15.5])
    space = aj.Real(-20, 20, step=0.5, shape=5)
    bowl = aj.host(lambda x: ((x - centre) ** 2).sum())
    runs = aj.minimize(bowl, space, budget=600, target=0, seed=range(5))
    assert_array_equal(runs.x, [centre] * 5)


def test_a_traced_objective_with_known_values_under_jit():
    def search(gap):
        x0 = {"gap": gap, "teeth": 27}
        return aj.minimize(cost, SPACE, x0=x0, f0=70.0, method=SMALL, budget=200)

    search = jax.jit(search)
    run = search(-0.1)
    assert (run.x["gap"], run.x["teeth"]) == (np.float32(0.2), 19)
    assert run.x["teeth"].dtype == jnp.int32
    assert search(-0.15).status == aj.Status.INVALID_INPUT


def test_a_host_objective_sees_each_point_once_and_its_log_reads_back(tmp_path):
    seen = []
    fun = aj.host(lambda p: seen.append((p["gap"], p["teeth"])) or cost(p))
    run = aj.minimize(fun, SPACE, method=SMALL, log=tmp_path / "log.csv")
    assert run.x == {"gap": 0.2, "teeth": 19} and type(run.x["teeth"]) is int
    assert sorted(seen) == [(k / 10, n) for k in range(-3, 4) for n in (11, 15, 19, 23, 27)]
    x0, f0 = aj.read_log(tmp_path / "log.csv", SPACE)
    assert list(zip(x0["gap"], x0["teeth"], strict=True)) == seen
    assert aj.Optimizer(SPACE, method=SMALL, x0=x0, f0=f0).done
    with pytest.raises(ValueError, match=r"line \d+: gap .* not on its grid, steps of 0.2 from"):
        aj.read_log(tmp_path / "log.csv", SPACE | {"gap": aj.Real(-0.3, 0.3, step=0.2)})


def test_a_saved_optimizer_keeps_its_grid_and_scale_is_in_values(tmp_path):
    space = aj.Real(0, np.inf, step=0.001)
    optimizer = aj.Optimizer(space, x0=50.0, scale=2.0, method=SMALL)
    optimizer.save(tmp_path / "run")
    assert_array_equal(points := aj.Optimizer.load(tmp_path / "run").ask(), optimizer.ask())
    assert 0.5 < points.std() < 4 and (points.round(3) == points).all()


def test_a_checkpoint_is_refused_for_another_grid_of_as_many_points(tmp_path):
    options = {"method": SMALL, "budget": 20, "checkpoint": tmp_path / "run"}
    aj.minimize(aj.host(cost), SPACE, **options)
    with pytest.raises(ValueError, match="variables"):
        aj.minimize(aj.host(cost), SPACE | {"gap": aj.Real(0, 0.6, step=0.1)}, **options)


@pytest.mark.parametrize(
    ("variable", "x0", "cause"),
    [
        (aj.Real(0, 1, step=0), None, "step must be one positive number"),
        (aj.Real(0, 1, step=np.nan), None, "step must be one positive number"),
        (aj.Integer(0, 9, step=0.5), None, "step must be one positive whole number"),
        (aj.Real(None, 1, step=0.5), 0, "finite lower"),
        (aj.Real(2, 1, step=0.5), None, "lower 2.0, upper 1.0.*swap"),
        (aj.Real(0, 1, step=0.5, log=True), None, "positive bounds"),
        (aj.Real(1e9, 1e9 + 9, step=0.5), None, "float32 cannot resolve"),
        (aj.Real(0, 1, step=0.5), 0.3, "0.3, which is not on its grid, steps of 0.5 from 0 to 1"),
        (aj.Real(0, 1, step=0.5), 1.5, "not on its grid"),
    ],
)
def test_a_bad_grid_is_refused_by_name(variable, x0, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        make_space({"a": variable}, None, None if x0 is None else {"a": x0}, None, F32)
    assert "['a']" in str(caught.value)


@pytest.mark.parametrize(
    "variable",
    [
        aj.Real(0, 1, shape=(2 * 10**8,)),
        aj.Integer(0, 1, shape=(10**10, 10**10)),
        aj.Choice(range(10**9)),
    ],
)
def test_a_space_beyond_the_memory_is_refused_before_it_is_made(variable, monkeypatch):
    monkeypatch.setattr(typed, "usable_bytes", lambda: 32 * 2**30)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"in x\['w'\].*more than the memory"):
            aj.minimize(jnp.sum, {"w": variable})
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@dataclasses.dataclass
class Settings:
    width: int


@pytest.mark.parametrize(
    "make", [str, float, lambda n: [n, n], lambda n: {"n": [n]}, lambda n: np.full(2, n), Settings]
)
def test_options_are_not_compared_each_with_each(make, monkeypatch):
    pairs, same = [], typed.is_same_option
    monkeypatch.setattr(typed, "is_same_option", lambda *pair: pairs.append(pair) or same(*pair))
    assert len(typed.options_of("x", [make(n % 500) for n in range(1000)])) == 500
    assert len(pairs) < 1000
