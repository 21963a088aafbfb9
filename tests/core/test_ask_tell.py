"""`ask_tell`, the pure steps for a loop of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.support import assert_same_bits

START = {"w": np.zeros((2, 2), np.float32), "b": np.float32(0), "layers": np.array(3, np.int32)}


def loss(x, centre=0.3):
    return ((x["w"] - centre) ** 2).sum() + (x["b"] + centre) ** 2


def looped(search, state, steps, tell):
    def step(state, key):
        state, points = search.ask(state)
        return tell(state, points, key), points

    return jax.lax.scan(step, state, jax.random.split(jax.random.key(1), steps))


def test_it_takes_the_steps_of_minimize_and_then_stands_still():
    options = {"x0": START, "scale": 0.3, "batch": 16, "budget": 150, "history": 3}
    search = aj.ask_tell(**options)
    state = search.init(jax.random.key(4))
    for _ in range(10):
        assert not state.done
        state, points = search.ask(state)
        assert jax.tree.map(jnp.shape, points) == {"w": (16, 2, 2), "b": (16,), "layers": (16,)}
        state = search.tell(state, jax.vmap(loss)(points))
    found, expected = search.result(state), aj.minimize(loss, seed=4, **options)
    assert state.done and (found.nfev, found.method, found.x["layers"]) == (150, "arq2+", 3)
    assert_allclose(found.x["w"], expected.x["w"], rtol=1e-4)
    assert_allclose(found.history, expected.history, rtol=1e-3)
    assert found.fun < 0.05 * loss(START)
    assert_same_bits(search.result(search.tell(search.ask(state)[0], np.zeros(16))), found)


@pytest.mark.thorough
def test_runs_from_traced_starts_under_vmap_with_constraints():
    search = aj.ask_tell(-1.0, 1.0, scale=0.2, batch=32, budget=512)

    def solve(key, start):
        def tell(state, x, key):
            return search.tell(state, (x**2).sum(axis=1), constraints=0.5 - x[:, 0])

        return looped(search, search.init(key, x0=start), 16, tell)

    starts = jnp.array([[0.9, 0.3], [0.2, -0.4]])
    states, points = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0)), starts)
    assert_array_equal(points[:, 0, 0], starts)
    runs = search.result(states)
    assert_allclose(runs.fun, [0.25] * 2, atol=0.01)
    assert runs.violation.tolist() == [0, 0] and abs(points).max() <= 1


@pytest.mark.thorough
def test_a_noisy_run_ends_in_its_planned_steps_with_an_estimate():
    search = aj.ask_tell([-2, -2], [2, 2], batch=32, budget=3210, noisy=True)

    def tell(state, x, key):
        return search.tell(state, ((x - 1) ** 2).sum(axis=1) + 0.1 * jax.random.normal(key, (32,)))

    run = search.result(looped(search, search.init(0), 101, tell)[0])
    assert (run.nfev, run.message) == (3210, "budget used")
    truth = ((run.x - 1) ** 2).sum()
    assert truth < 0.01 and abs(run.fun - truth) < 3 * run.stderr < 0.06


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="lower must not exceed upper"):
        aj.ask_tell([1.0], [0.0], batch=8, budget=80)
    with pytest.raises(ValueError, match="needs x64"):
        aj.ask_tell([0.0], [1.0], batch=8, budget=80, dtype=np.float64)
    search = aj.ask_tell([0.0], [1.0], batch=8, budget=80, method="jde")
    with pytest.raises(ValueError, match="one key"):
        search.init(jax.random.split(jax.random.key(0)))
    state, _ = search.ask(search.init(0))
    with pytest.raises(ValueError, match=r"gave 8 points, but values has shape \(7,\)"):
        search.tell(state, np.zeros(7))
    with pytest.raises(ValueError, match=r"constraints has shape \(2, 8\)"):
        search.tell(state, np.zeros(8), np.zeros((2, 8)))
