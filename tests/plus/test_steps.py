"""Each branch's arithmetic against a formula or a plain NumPy loop."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from arq2_jax.methods.base import State
from arq2_jax.methods.plus import descent, gaussian, schedule
from arq2_jax.methods.plus.schedule import Branch, Policy
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.quasi_newton import Curvature

BOX = Box.between(jnp.array([-1.0, 2.0, 5.0]), jnp.array([3.0, 2.5, 5.0]))
newton_step, learn = jax.jit(Curvature.newton_step), jax.jit(Curvature.learn)
parabola_minimum = jax.jit(descent.parabola_minimum)
fold, unfold = jax.jit(gaussian.fold), jax.jit(gaussian.unfold)


def state_at(nfev, value, box=BOX):
    best = Population(box.lower, Score(jnp.float64(value)))
    return State(box, jnp.int32(100_000), jnp.int32(nfev), 0, None, None, None, best, None)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_newton_step_is_dense_bfgs_on_the_free_coordinates(seed, count):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, 5))
    hessian, free = root @ root.T + np.eye(5), np.array([True, True, False, True, True])
    steps = rng.normal(size=(count, 5)) * free
    curvature = Curvature(np.zeros((4, 5)), np.zeros((4, 5)))
    for step in steps:
        curvature = learn(curvature, step, hessian @ step)
    curvature = learn(curvature, steps[0], -steps[0])  # Negative curvature is not learned.

    pairs = [(step, hessian @ step * free) for step in steps[-4:]]
    scales = [s @ y / (y @ y) if count >= 4 else 1.5 * (s @ s) / (s @ y) for s, y in pairs]
    inverse = max(scales) * np.eye(5)
    for s, y in pairs:
        left = np.eye(5) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    gradient = rng.normal(size=5)
    assert_allclose(newton_step(curvature, gradient, free), -inverse @ (gradient * free), atol=1e-9)


@given(st.floats(0.7, 1.9))
def test_parabola_minimum(lowest):
    places = np.array([1 / 3, 1, 3])
    assert parabola_minimum(places, 7 * (places - lowest) ** 2 - 2) == pytest.approx(lowest)


@pytest.mark.parametrize("heights", [[1, 1, 1], [np.inf, 0, 1], [1, 0, np.inf], [0, 1, 3]])
def test_parabola_without_a_minimum_keeps_the_middle(heights):
    assert parabola_minimum(np.array([0.0, 1, 3]), np.array(heights, float)) == 1


@jax.jit
def gives_up(start, record):
    """After a line that falls from 9 to 5, in a box whose best point is its lower corner."""
    state = state_at(0, record, Box.between(jnp.zeros(2), jnp.array([1.0, 100.0])))
    path = descent.begin(state, start)
    path = path._replace(
        point=Population(start, Score(jnp.float64(9))), direction=jnp.full(2, -0.001)
    )
    rows, _ = descent.propose_line(state, path, len(descent.LENGTHS))
    values = Score(jnp.array([8.0, 7, 5, 6, 8]))
    return descent.select_line(state, path, rows, values, state.best.score).finished


@pytest.mark.parametrize(
    ("start", "record", "expected"),
    [([0.05, 5.0], 4.0, True), ([0.05, 50.0], 4.0, False), ([0.05, 5.0], 6.0, False)],
    ids=["near and behind", "far in one coordinate", "near but ahead"],
)
def test_a_descent_does_not_find_the_best_minimum_again(start, record, expected):
    assert gives_up(np.array(start), record) == expected


def test_fold_is_a_smooth_mirror_that_unfold_inverts():
    places = np.linspace(-3, 3, 6001)[:, None] * np.ones(3)
    points = np.asarray(fold(BOX, places))
    assert_allclose([points.min(axis=0), points.max(axis=0)], [BOX.lower, BOX.upper])
    slope = np.diff(points[:, 0]) / 0.001 / 4
    assert np.abs(slope).max() == pytest.approx(1) and np.abs(np.diff(slope)).max() < 0.02
    assert_allclose(fold(BOX, unfold(BOX, points)), points, atol=1e-12)


@pytest.mark.parametrize("dim", [4, 24, gaussian.FULL_LIMIT + 1])
def test_one_generation_against_the_textbook(dim):
    rng, samples = np.random.default_rng(dim), 60  # More than one block, and less than two.
    noise = rng.normal(size=(2 * gaussian.BLOCK, dim))
    ranks = np.concatenate([rng.permutation(samples), np.arange(samples, len(noise))])
    full = dim <= gaussian.FULL_LIMIT
    factor = rng.normal(size=(dim, dim)) if full else np.diag(rng.uniform(1, 2, dim))

    @jax.jit
    def adapted(factor, noise, ranks):
        state = state_at(0, 0, Box.between(-jnp.ones(dim), jnp.ones(dim)))
        start = gaussian.begin(state, jnp.zeros(dim), 0.01, samples, 10**6)._replace(factor=factor)
        blocks = noise.reshape(2, -1, dim)
        return gaussian.adapt(start, lambda block: blocks[block], ranks)

    new = adapted(factor if full else np.diag(factor), noise, ranks)

    ranked = noise[np.argsort(ranks)][:samples]
    raw = np.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
    good = raw[raw > 0] / raw[raw > 0].sum()
    mass, speedup = 1 / (good @ good), 1 if full else (dim + 2) / 3
    c_one = speedup * 2 / ((dim + 1.3) ** 2 + mass)
    c_mu = min(1 - c_one, speedup * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
    bad = -min(1 + c_one / c_mu, 0.3 / c_mu) * raw[raw < 0] / raw[raw < 0].sum()
    c_sigma, c_c = (mass + 2) / (dim + mass + 5), (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
    shift = good @ ranked[: len(good)]
    path = np.sqrt(c_c * (2 - c_c) * mass) * shift
    change = c_one * (np.outer(path, path) - np.eye(dim))
    for weight, z in zip([*good, *bad], ranked, strict=True):
        change += (
            c_mu * weight * (np.outer(z, z) * (dim / (z @ z) if weight < 0 else 1) - np.eye(dim))
        )
    expected = factor @ (np.eye(dim) + 0.5 * (change if full else np.diag(np.diag(change))))
    typical = np.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    excess = np.sqrt(c_sigma * (2 - c_sigma) * mass) * np.linalg.norm(shift) / typical
    damping = 1 + c_sigma + 2 * max(0, np.sqrt((mass - 1) / (dim + 1)) - 1)
    expected *= 0.01 * np.exp(c_sigma / damping * (excess - 1))

    c_mean = 1 if mass < dim / 2 else 0.5 if mass > dim else dim / (2 * mass)
    assert_allclose(new.mean, c_mean * 0.01 * factor @ shift, atol=1e-7)
    assert_allclose(new.step * (new.factor if full else np.diag(new.factor)), expected, atol=1e-7)


next_turn = jax.jit(schedule.next_turn, static_argnums=2)


def play(policy, paying, turns=400):
    """Turns of 100 evaluations, in which only one branch sets records. Returns the branches."""
    value, order = 1000.0, []
    plan = schedule.first_turn(state_at(0, value), policy)
    for turn in range(1, turns + 1):
        order.append((int(plan.branch), bool(plan.polishing)))
        value -= order[-1] == (paying, False)
        plan = next_turn(
            state_at(100 * turn, value), plan, policy, descending=False, separable=False
        )
    return order


def test_without_records_the_budget_follows_the_shares():
    branches = [branch for branch, _ in play(Policy(), paying=None)]
    assert branches[:5] == list(Branch)
    assert_allclose(np.bincount(branches) / len(branches), Policy().shares, atol=0.01)


def test_records_earn_a_polish_and_more_turns():
    order = play(Policy(), paying=Branch.LOCAL)
    for turn, following in itertools.pairwise(order):
        assert (following == (Branch.DESCENT, True)) == (turn[0] == Branch.LOCAL)
    counts = np.bincount([branch for branch, _ in order])
    # Five times the share, against a rival that is charged two and a half times its spending.
    assert counts[Branch.LOCAL] / counts[Branch.WIDE] == pytest.approx(0.16 * 12.5 / 0.42, rel=0.1)
