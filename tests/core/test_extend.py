"""A method and a search from outside the package, by the public and the released names."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj
from arq2_jax.extend import Batch, Claim, Kind, Method, Population, Search, better, setting


def bowl(x):
    return ((x - 1) ** 2).sum()


def solve(method, **options):
    return aj.minimize(bowl, [-5, -5], [5, 5], method=method, **{"budget": 2005, **options})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Climbers(Method):
    name = "climbers"
    members: int = setting(10, 1, static=True)
    step: float = setting(0.1, 0)

    def size(self, dim):
        return self.members

    def remember(self, state):
        return jnp.int32(0)

    def propose(self, state):
        x = state.population.points
        steps = self.step * state.stream.fork("steps").normal(x.shape, x.dtype)
        return Batch(state.box.reflect(x + steps), jnp.int32(len(x)), None)

    def select(self, state, batch, score):
        wins = better(score, state.population.score)
        population = state.population.replaced(wins, Population(batch.rows, score))
        return population, state.memory + batch.real.sum(dtype=jnp.int32)

    def info(self, state):
        return {"judged": state.memory}


def test_a_method_of_ones_own_runs():
    run = solve(Climbers())
    assert run.fun < 1e-3 and run.nfev == 2005 and run.info["judged"] == 1995


def test_it_is_saved_and_loaded(tmp_path):
    optimizer = aj.Optimizer([-5, -5], [5, 5], method=Climbers(step=0.5), budget=100)
    optimizer.tell([bowl(x) for x in optimizer.ask()])
    optimizer.save(tmp_path / "run")
    loaded = aj.Optimizer.load(tmp_path / "run", method=Climbers)
    np.testing.assert_array_equal(loaded.ask(), optimizer.ask())


def test_an_override_reaches_the_result():
    class Counted(aj.ARQ2):
        def info(self, state):
            return {"resets": super().info(state)["resets"], "spent": state.nfev}

    assert set(jax.eval_shape(lambda: solve(Counted())).info) == {"resets", "spent"}


def test_a_missing_hook_is_named():
    class Idle(Method):
        size, remember, propose = Climbers.size, Climbers.remember, Climbers.propose

    with pytest.raises(TypeError, match="select"):
        Idle()


NEEDLE = np.array([0.25, -3.5], np.float32)
GUESS = Search(
    name="guess",
    blank=lambda turn: jnp.bool_(False),
    claim=lambda turn, tried, standing: Claim(share=jnp.where(tried, 0, 1), allowance=1),
    begin=lambda turn, tried, standing, fresh: tried,
    kinds=(Kind(lambda turn, tried: (jnp.asarray(NEEDLE)[None], 1), lambda *_: jnp.bool_(True)),),
    is_over=lambda turn, tried: tried,
)


def with_searches(*searches):
    return type("Mine", (aj.ARQ2Plus,), {"extra_searches": lambda self, dim: searches})()


def test_a_search_gets_the_turns_that_it_claims():
    hits = []

    def haystack(x):
        hits.append((x == NEEDLE).all())
        return -1 if hits[-1] else bowl(x)

    options = {"method": with_searches(GUESS), "budget": 300, "dtype": np.float32}
    run = aj.minimize(aj.host(haystack), [-5, -5], [5, 5], target=-1, **options)
    assert run.fun == -1 and sum(hits) == 1


def test_a_search_is_never_left_out_or_confused_with_another():
    with pytest.raises(ValueError, match="named 'descent'"):
        solve(with_searches(GUESS._replace(name="descent")))
    with pytest.raises(ValueError, match="leave out your searches"):
        aj.minimize(lambda x, key: bowl(x), [0], [1], method=with_searches(GUESS), noisy=True)
