"""A start with no bounds, modules as starts, and bounds that stand in for none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from tests.support import sphere

JDE = aj.METHODS["jde"](population_size=10)


@pytest.mark.parametrize("minimum", [5000.0, 0.001])
def test_a_minimum_at_any_distance_is_found_to_six_digits(minimum):
    runs = aj.minimize(sphere, x0=[0, 0], args=minimum, budget=2000, seed=range(8))
    assert runs.x.dtype == jnp.float32
    assert_allclose(runs.x, minimum, rtol=1e-6)


def test_vast_bounds_give_way_to_x0_unless_the_minimum_is_far():
    def rosenbrock(x, far):
        valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return jnp.where(far, sphere(x / 1e9, 3), valley)

    for far, minimum in [(False, 1), (True, 3e9)]:
        options = {"x0": [0, 0], "args": np.array(far), "budget": 10_000, "seed": range(4)}
        runs = aj.minimize(rosenbrock, -1e10, 1e10, **options)
        assert_allclose(runs.x, minimum, rtol=2e-3)
        assert far or runs.x.dtype == np.float32


def misfit(model):
    return (model(jnp.ones(2))[0] - 3) ** 2


def test_an_equinox_module_comes_out_as_it_went_in(tmp_path):
    import equinox as eqx

    model = eqx.nn.MLP(2, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    options = {"x0": model, "scale": 0.5, "method": JDE, "budget": 300}
    optimizer = aj.Optimizer(**options)
    while not optimizer.done:
        optimizer.tell(eqx.filter_vmap(misfit)(optimizer.ask()))
    optimizer.save(tmp_path / "run")
    told = aj.Optimizer.load(tmp_path / "run", like=model).result
    for run in (aj.minimize(misfit, seed=[0, 1], **options).best(), told):
        assert type(run.x) is eqx.nn.MLP and run.x.activation is jnp.tanh
        assert run.x.layers[0].weight.dtype == np.float32
        assert run.fun < 0.01 * misfit(model)
        assert_allclose(run.fun, misfit(run.x), atol=1e-5)
        assert "layers[0].weight = [" in str(run)


def test_an_nnx_module_has_its_parameters_searched_and_keeps_its_state():
    from flax import nnx

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.linear = nnx.Linear(2, 1, rngs=rngs)
            self.norm = nnx.BatchNorm(1, use_running_average=True, rngs=rngs)
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

        def __call__(self, x):
            return self.dropout(self.norm(self.linear(x)))

    model = Net(nnx.Rngs(0))
    before = misfit(model)
    run = aj.minimize(aj.host(misfit), x0=model, method=JDE, budget=200)
    assert type(run.x) is Net and run.x.linear.kernel[...].dtype == np.float32
    assert misfit(run.x) == run.fun < 0.01 * before and misfit(model) == before
    assert_array_equal([run.x.norm.mean[...], run.x.norm.var[...]], [[0], [1]])
    assert run.x.dropout.rate == 0.5 and run.x.norm.scale[...] != 1
