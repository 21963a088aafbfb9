"""Training under noise: shared keys, the training strategy, and optax."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.operators.optax_rule import UpdateRule
from arq2_jax.storage import files

RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(400, 60)).astype(np.float32)
TARGETS = INPUTS @ RNG.normal(size=60).astype(np.float32) / 8 + np.float32(
    RNG.normal(size=400) / 10
)
START = np.zeros(60, np.float32)
LEAST = np.linalg.lstsq(INPUTS, TARGETS)[1].item() / 400
SMALL = aj.METHODS["jde"](population_size=10)


def loss(x, key):
    rows = jax.random.randint(key, (16,), 0, 400)
    return ((jnp.asarray(INPUTS)[rows] @ x - jnp.asarray(TARGETS)[rows]) ** 2).mean()


def excess(x):
    """Of the loss on all the data, as a share of that at the start."""
    return (((x @ INPUTS.T - TARGETS) ** 2).mean(axis=-1) - LEAST) / (TARGETS**2).mean()


@pytest.mark.parametrize("scale", [0.01, 0.1, 1])
def test_it_reaches_the_least_squares_solution_from_any_scale(scale):
    options = {"noisy": "shared", "budget": 10_000, "history": 10, "seed": range(40)}
    runs = aj.minimize(loss, x0=START, scale=scale, **options)
    assert excess(runs.x).max() < 0.02 and (runs.nfev == 10_000).all()
    truth = ((runs.x @ INPUTS.T - TARGETS) ** 2).mean(axis=1)
    assert np.mean(abs(runs.fun - truth) < 1.96 * runs.stderr) >= 0.85
    # The history is no lucky value.
    assert 0.8 < np.median(runs.history[:, -2] / truth) < 3


@pytest.mark.parametrize("parallel", ["map", pytest.param("vmap", marks=pytest.mark.thorough)])
def test_a_batch_has_one_key_and_the_estimate_fresh_ones(parallel):
    batches = []
    options = {"method": SMALL, "noisy": "shared", "budget": 600, "parallel": parallel}

    def note(result):
        batches.append(np.asarray(result.population_fun))

    run = aj.minimize(lambda x, key: jax.random.normal(key), [0.0], 1, callback=note, **options)
    assert len(set(batches[0])) == 1 and all(len(set(values)) <= 2 for values in batches[:8])
    assert len({values.min() for values in batches}) > 5
    assert run.stderr == pytest.approx(32**-0.5, rel=0.4)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_host_objective_gets_the_seed(vectorized):
    seeds = []

    def fun(x, seed, offset):
        seeds.extend(np.ravel(seed).tolist())
        return (x**2).sum(axis=-1) + offset

    options = {"method": SMALL, "noisy": "shared", "budget": 600, "args": (1,)}
    aj.minimize(aj.host(fun, vectorized=vectorized), [-1], [1], **options)
    counts = collections.Counter(seeds)
    assert [seeds[:10], seeds[10:20]] == [[seeds[0]] * 10, [seeds[10]] * 10]
    assert counts[seeds[0]] == 10 and {counts[seed] for seed in seeds[-32:]} == {1}
    assert 0 <= min(seeds) <= max(seeds) < 2**31


def test_a_program_and_a_worker_get_the_seed():
    options = {"method": SMALL, "noisy": "shared", "budget": 28}
    echo = [sys.executable, "-S", "-c", "import sys; print(sys.argv[2])", "{x[0]}"]
    program = aj.minimize(aj.command([*echo, "{seed}"]), [0], [1], **options)
    worker = aj.minimize(aj.host(lambda x, seed: seed, workers=2), [0], [1], **options)
    assert program.fun == worker.fun > 1000
    with pytest.raises(ValueError, match=r"no argument holds \{seed\}"):
        aj.minimize(aj.command(echo), [0], [1], **options)


def test_an_update_rule_takes_the_steps_of_optax():
    def make():
        return optax.chain(
            optax.add_noise(0.1, 0.5, key=0), optax.adamw(optax.linear_schedule(1, 0, 9))
        )

    rule, optimizer, point = UpdateRule("optimizer", make()), make(), jnp.arange(4.0)
    moments, state = rule.begin(point), optimizer.init(point)
    for gradient in RNG.normal(size=(3, 4)).astype(np.float32):
        move, moments = rule.step(moments, point, gradient, 0.0)
        expected, state = optimizer.update(gradient, state, point)
        assert_allclose(move, expected, rtol=1e-6)
    assert rule == UpdateRule("optimizer", make()) != UpdateRule("optimizer", optax.adamw(1.0))


@pytest.mark.thorough
def test_an_optimizer_moves_the_mean_and_its_run_resumes(tmp_path):
    def solve(rate, **options):
        method = aj.ARQ2Plus(optimizer=optax.adam(rate))
        options |= {"x0": START, "scale": 0.1, "noisy": True, "budget": 8000}
        return aj.minimize(loss, method=method, **options)

    whole, path = solve(0.01), tmp_path / "run"
    assert excess(whole.x) < 0.2
    solve(0.01, checkpoint=path, callback=lambda result: result.nit == 50)
    assert not [name for name in files.read(path).arrays if name.endswith(("/mu", "/nu"))]
    with pytest.raises(ValueError, match="setting optimizer"):
        solve(0.02, checkpoint=path)
    with pytest.warns(aj.ResumeNotice):
        assert_array_equal(solve(0.01, checkpoint=path).x, whole.x)
    assert_array_equal(solve(0.0).x, START)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["arq2+", "jde"])
def test_polish_takes_optax_steps_on_fresh_keys_inside_the_box(method):
    polish = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    options = {"noisy": True, "polish": polish, "budget": 9000, "method": method, "x0": START}
    run = aj.minimize(loss, -1.0, np.sign(np.arange(60.0)), **options)
    assert run.x[0] <= 0 and run.nfev == 9000 and run.info["gradients"] > 900
    assert excess(run.x) < 0.01 + excess(np.linalg.lstsq(INPUTS, TARGETS)[0] * (np.arange(60) > 0))


@pytest.mark.thorough
def test_the_answer_is_feasible_and_has_a_value():
    def fun(x, key):
        return jnp.where(x[1] > 0.5, jnp.nan, ((x - 1) ** 2).sum() + jax.random.normal(key))

    options = {"constraints": lambda x: x[0] - 0.3, "noisy": True, "budget": 20_000}
    runs = aj.minimize(fun, x0=START, seed=range(4), **options)
    assert runs.success.all() and (runs.x[:, :2] <= np.float32([0.3, 0.5])).all()
    assert ((runs.x - 1) ** 2).sum(axis=1).max() < 10


def test_an_optimizer_with_its_own_minibatches_is_saved_with_its_optax_state(tmp_path):
    method, rng = aj.ARQ2Plus(optimizer=optax.sgd(0.005, momentum=0.5)), np.random.default_rng(0)
    optimizer = aj.Optimizer(x0=START, scale=0.1, method=method, noisy="shared", budget=8000)
    while not optimizer.done:
        rows = rng.integers(400, size=16)
        optimizer.tell(((optimizer.ask() @ INPUTS[rows].T - TARGETS[rows]) ** 2).mean(axis=1))
        if optimizer.result.nit == 20:
            optimizer.save(tmp_path / "run")
            with pytest.raises(ValueError, match="pass the same one"):
                aj.Optimizer.load(tmp_path / "run")
            loaded = aj.Optimizer.load(tmp_path / "run", method=method)
            assert_array_equal(loaded.ask(), optimizer.ask())
    run = optimizer.result
    # A minibatch of 16 has a relative error of √(2/16), and the estimate has 16 or so of them.
    assert excess(run.x) < 0.1 and run.stderr == pytest.approx(0.09 * run.fun, rel=0.6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"noisy": "same"}, ValueError, 'or "shared"'),
        (lambda: {"polish": "adam"}, TypeError, "or an optax optimizer"),
        (lambda: {"polish": optax.lbfgs()}, ValueError, "gradients and values alone"),
        (lambda: {"method": aj.ARQ2Plus(optimizer=optax.adam)}, TypeError, r"optax.adam\(0.01\)"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        aj.minimize(loss, x0=START, **options())


def test_noise_does_not_drive_many_variables_away_from_a_good_start():
    """One sample at the first step size is 0.01 above the start, a tenth of the noise."""

    def bowl(x, key):
        return (x**2).mean() + 0.1 * jax.random.normal(key)

    options = {"scale": 0.1, "noisy": True, "budget": 20_000, "seed": range(3)}
    runs = aj.minimize(bowl, x0=np.zeros(2000, np.float32), **options)
    assert (runs.x**2).mean() < 0.1
