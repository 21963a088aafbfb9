"""Each search's arithmetic against a formula or a plain NumPy loop."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from arq2_jax.methods.base import State
from arq2_jax.methods.plus import (
    descent,
    folding,
    gaussian,
    mirrored,
    quadratic,
    schedule,
    surrogate,
)
from arq2_jax.methods.plus.search import Account, Claim, Search, Told, Turn
from arq2_jax.methods.plus.tuning import Tuning
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score
from arq2_jax.operators.population import Population
from arq2_jax.operators.quasi_newton import Curvature
from arq2_jax.operators.random import Stream

pytestmark = pytest.mark.x64

BOX = Box.between(jnp.array([-1.0, 2.0, 5.0]), jnp.array([3.0, 2.5, 5.0]))
newton_step, learn = jax.jit(Curvature.newton_step), jax.jit(Curvature.learn)
parabola_minimum = jax.jit(descent.parabola_minimum)
fold, unfold = jax.jit(folding.fold), jax.jit(folding.unfold)


def turn_at(value, box=BOX):
    best, many = Population(box.lower, Score(jnp.float64(value))), jnp.int32(10**6)
    return Turn(Tuning(), 96, box, None, None, None, best, best.score, best.score, *[many] * 4)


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
    turn = turn_at(record, Box.between(jnp.zeros(2), jnp.array([1.0, 100.0])))
    path = descent.at_rest(turn, start)
    path = path._replace(
        point=Population(start, Score(jnp.float64(9))), direction=jnp.full(2, -0.001)
    )
    rows, _ = descent._propose_line(turn, path)
    values = Score(jnp.array([8.0, 7, 5, 6, 8]))
    return descent._learn_line(turn, path, Told(rows, values, None)).finished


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


@pytest.mark.parametrize(
    ("dim", "samples"), [(4, 60), (4, 5), (24, 60), (24, 96), (gaussian.FULL_LIMIT + 1, 17)]
)
def test_one_generation_against_the_textbook(dim, samples, monkeypatch):
    # How a product in single precision rounds depends on the processor and on the version of XLA.
    monkeypatch.setattr(gaussian, "_rough_product", jnp.matmul)
    rng = np.random.default_rng(dim)
    noise = rng.normal(size=(96, dim))
    ranks = np.concatenate([rng.permutation(samples), np.arange(samples, len(noise))])
    full = dim <= gaussian.FULL_LIMIT
    factor = rng.normal(size=(dim, dim)) if full else np.diag(rng.uniform(1, 2, dim))

    @jax.jit
    def adapted(factor, noise, ranks):
        turn = turn_at(0, Box.between(-jnp.ones(dim), jnp.ones(dim)))
        start = gaussian.around(turn, jnp.zeros(dim), 0.01, samples)._replace(factor=factor)
        return gaussian.adapt(start, noise, ranks)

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
    for weight, z in zip([*good, *bad], ranked[raw != 0], strict=True):
        change += (
            c_mu * weight * (np.outer(z, z) * (dim / (z @ z) if weight < 0 else 1) - np.eye(dim))
        )
    expected = factor @ (np.eye(dim) + 0.5 * (change if full else np.diag(np.diag(change))))
    typical = np.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    excess = np.sqrt(c_sigma * (2 - c_sigma) * mass) * np.linalg.norm(shift) / typical
    damping = 1 + c_sigma + 2 * max(0, np.sqrt((mass - 1) / (dim + 1)) - 1)
    expected *= 0.01 * np.exp(c_sigma / damping * (excess - 1))

    c_mean = 1 if mass < dim / 2 else 0.5 if mass > dim else dim / (2 * mass)
    assert_allclose(new.mean, c_mean * 0.01 * factor @ shift, atol=1e-12)
    assert_allclose(new.step * (new.factor if full else np.diag(new.factor)), expected, atol=1e-12)


def test_the_rough_product_only_rounds():
    left, right = np.random.default_rng(0).normal(size=(2, 24, 24))
    error = np.abs(jax.jit(gaussian._rough_product)(left, right) - left @ right)
    assert (error < 1e-4 * np.abs(left) @ np.abs(right)).all()


@jax.jit
def mirrored_mean(spent, lead, record):
    """After a generation around 0.5 with values from 10 to 11. The best point is at −1."""
    turn = turn_at(record, Box.between(-jnp.ones(3), jnp.ones(3)))
    turn = turn._replace(
        stream=Stream.from_key(jax.random.key(0)), remaining=turn.budget - spent.astype(jnp.int32)
    )
    strategy = mirrored._around(turn, jnp.full(3, 0.5))._replace(lead=lead, step=jnp.float64(0.01))
    rows, _ = mirrored._propose(turn, strategy)
    told = Told(rows, Score(jnp.linspace(11, 10, len(rows))), None)
    return folding.fold(turn.box, mirrored._learn(turn, strategy, told).mean)


@pytest.mark.parametrize(
    ("spent", "lead", "record", "expected"),
    [(9000, 0.2, 0, -1), (1000, 0.2, 0, 0.5), (9000, 0.9, 0, 0.5), (9000, 0.2, 9, 0.5)],
    ids=["far behind", "still roaming", "smooth", "not far behind"],
)
def test_the_mirrored_search_goes_back_to_a_far_better_point(spent, lead, record, expected):
    assert mirrored_mean(spent, lead, record) == pytest.approx(np.full(3, expected), abs=0.1)


def test_the_fit_recovers_a_quadratic_and_ignores_unusable_points():
    rng = np.random.default_rng(0)
    root, gradient, places = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(16, 3))
    usable = np.arange(16) < 14
    heights = places @ gradient + 0.5 * ((places @ root) ** 2).sum(axis=1) + 99 * ~usable
    variances = np.array([1, 1, 1, 1, 1e-12, 1e-12])
    found = jax.jit(quadratic.fit)(places, heights, usable, variances, np.ones((1, 3)), 1.0)
    assert_allclose(found.gradient, gradient, atol=1e-3)
    assert_allclose(found.hessian, root @ root.T, atol=1e-3)


@pytest.mark.parametrize("curvatures", [[4.0, 9.0], [0.1, 3.0], [-1.0, 2.0]])
def test_some_step_is_nearly_the_best_in_the_ball(curvatures):
    def model(steps):
        return steps @ gradient + 0.5 * steps**2 @ curvatures

    gradient, grid = np.array([0.6, -1.1]), np.mgrid[-1:1:401j, -1:1:401j].reshape(2, -1).T
    steps = np.asarray(jax.jit(quadratic.steps_within_ball)(gradient[None], np.diag(curvatures))[0])
    steps = steps[np.isfinite(steps).all(axis=1)]
    assert np.linalg.norm(steps, axis=1).max() <= 1 + 1e-12
    assert model(steps).min() < 0.98 * model(grid[np.linalg.norm(grid, axis=1) <= 1]).min()


def test_points_that_the_objective_cannot_tell_apart_are_one_to_the_surrogate():
    box = Box.between(jnp.array([0, 0.5, 0, 0]), jnp.array([1, 3.5, 1, 1]))
    box = box._replace(whole=jnp.arange(4) == 1, choice=jnp.array([-1, -1, 2, 2]))
    points = np.array([[0.3, 0.5, 0.2, 0.6], [0.3, 1.4, 0.8, 0.9], [0.4, 3.5, 0.7, 0.1]])
    expected = [[0.3, 1, 0, 1], [0.3, 1, 0, 1], [0.4, 3, 1, 0]]
    assert_array_equal(jax.jit(surrogate.canonical)(box, points), expected)


def pretended(name, share, *, follows_up=False):
    def claim(turn, own, standing):
        urgent = follows_up & standing.new_record & ~standing.went_last
        return Claim(share, 100, urgent=urgent, refines=urgent)

    return Search(name, None, claim, lambda turn, own, *_: own + 1, (), None, Account.WIDE)


PRETENDED = [pretended("a", 0.2, follows_up=True), pretended("b", 0.5), pretended("c", 0.3)]


@jax.jit
def hand_over(plan, memories, nfev, value, place):
    turn = turn_at(value)
    turn = turn._replace(best=turn.best._replace(points=place))
    return schedule.hand_over(turn, plan, PRETENDED, memories, None, nfev)


def play(paying, turns=200, stride=0.0):
    """Turns of 100 evaluations, in which only one search sets records. Returns their order."""
    value, order, begun = 1000.0, [], dict.fromkeys("abc", jnp.int32(0))
    start = State(BOX, 0, jnp.int32(0), 0, None, None, None, turn_at(value).best, None)
    plan = schedule.before_any_turn(start, len(PRETENDED))
    for turn in range(turns):
        place = np.asarray(BOX.lower) + stride * (value % 2)
        plan, begun = hand_over(plan, begun, np.int32(100 * turn), value, place)
        order.append(int(plan.search))
        value -= order[-1] == paying
    assert_array_equal(list(begun.values()), np.bincount(order))
    return order


def test_without_records_the_budget_follows_the_shares():
    order = play(paying=None)
    assert order[:3] == [0, 1, 2]
    assert_allclose(np.bincount(order) / len(order), [0.2, 0.5, 0.3], atol=0.01)


def test_an_urgent_claim_comes_before_the_shares():
    for turn, following in itertools.pairwise(play(paying=2)):
        assert turn != 2 or following == 0


@pytest.mark.parametrize(("stride", "favour"), [(0.4, Tuning().holder_favour), (1e-4, 1)])
def test_only_a_record_in_a_new_place_earns_a_larger_share(stride, favour):
    counts = np.bincount(play(paying=2, stride=stride))
    assert counts[2] / counts[1] == pytest.approx(favour * 0.3 / 0.5, rel=0.1)
