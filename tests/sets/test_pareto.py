"""`pareto`, against fronts that are known, and against all the points that it evaluated."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.methods.sets import archive

CONVEX, CONCAVE, PIECES, AGREEING = range(4)


def zdt(x, shape, units, undefined_from):
    height, first = 1 + 9 * jnp.abs(x[1:] - 0.3).mean(), x[0]
    ratio = first / height
    bends = ratio**0.5, ratio**2, ratio**0.5 + ratio * jnp.sin(10 * np.pi * first), -first
    values = units * jnp.array([first, height * (1 - jnp.array(bends)[shape])])
    return jnp.where(first > undefined_from, jnp.nan, values)


def solve(shape, units=(1.0, 1.0), undefined_from=2.0, **options):
    args = np.array(shape), np.array(units), undefined_from
    return aj.pareto(zdt, np.zeros(5), 1, args=args, budget=10_000, **options)


def true_front(shape, most=1.0):
    rows = np.full((5000, 5), 0.3)
    rows[:, 0] = np.linspace(0, most, len(rows))
    return moocore.filter_dominated(jax.vmap(lambda x: zdt(x, shape, 1.0, 2.0))(rows))


@pytest.mark.parametrize("shape", [CONVEX, CONCAVE, PIECES])
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-3, 1e3)])
def test_it_finds_a_front_of_any_shape_in_any_units(shape, units):
    front, truth = solve(shape, units), true_front(shape)
    found, best = (moocore.hypervolume(x, ref=1.1) for x in (front.fun / np.array(units), truth))
    assert front.fun.shape == (front.count, 2) and front.count >= 90 and found > 0.985 * best
    assert front.nfev == 10_000 and front.success and (np.diff(front.fun[:, 0]) > 0).all()


def test_the_points_are_spread_evenly():
    gaps = np.linalg.norm(np.diff(solve(CONCAVE).fun, axis=0), axis=1)
    assert gaps.max() < 3.5 * np.median(gaps)


def test_nan_ends_the_front():
    front = solve(CONVEX, undefined_from=0.5)
    assert np.isfinite(front.fun).all() and 0.49 < front.x[:, 0].max() <= 0.5


def test_with_no_value_there_is_no_front():
    front = solve(CONVEX, undefined_from=-1.0)
    assert front.count == len(front.fun) == 0 and not front.success
    assert front.message == "no finite value" and "0 points" in str(front)


def test_objectives_that_do_not_conflict_give_one_point():
    assert_allclose(solve(AGREEING).fun, [[0, 1]], atol=1e-3)


def corners(x, centres, limit):
    return ((x - centres) ** 2).sum(axis=1)


def below(x, centres, limit):
    return x.sum() - limit


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**31 - 1), st.floats(-1, 2))
def test_listed_points_are_feasible_as_stated_and_beaten_by_no_evaluation(seed, limit):
    args, seen = (np.random.default_rng(seed).uniform(-1, 1, (3, 4)), limit), []

    def fun(rows, *args):
        seen.append(np.array([[*corners(x, *args), below(x, *args)] for x in rows]))
        return seen[-1][:, :3]

    options = {"args": args, "constraints": below, "budget": 404, "size": 30, "seed": seed}
    front = aj.pareto(aj.host(fun, vectorized=True), np.full(4, -2.0), 2, **options)
    every = np.vstack(seen)
    assert len(every) == front.nfev == 404 and 10 <= front.count <= 30
    assert_array_equal(front.fun, [corners(x, *args) for x in front.x])
    assert (
        all(below(x, *args) <= 1e-12 for x in front.x) and moocore.is_nondominated(front.fun).all()
    )
    rivals = every[every[:, 3] <= 0, None, :3]
    assert not ((rivals <= front.fun).all(axis=2) & (rivals < front.fun).any(axis=2)).any()


@jax.jit
def front_of(batches):
    def offer(kept, values):
        return archive.offered(kept, values, values.T, jnp.zeros(len(values)))[0], None

    return archive.answer(jax.lax.scan(offer, archive.empty(batches[0], 2, 20), batches)[0], 20)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**31 - 1), st.sampled_from([8, 64, 4096]), st.sampled_from([0, 0.01, 1]))
def test_the_archive_answers_with_points_of_the_true_front(seed, levels, noise):
    rng = np.random.default_rng(seed)
    first = rng.random((40, 32))
    batches = np.stack([first, 1 - first + noise * rng.random(first.shape)], axis=2)
    batches = (np.round(batches * levels) / levels).astype(np.float32)  # with ties and repeats
    points, values = map(np.asarray, front_of(batches))
    real = values[:, 0] < np.inf
    truth = set(map(tuple, moocore.filter_dominated(batches.reshape(-1, 2))))
    listed = set(map(tuple, values[real].astype(float)))
    assert_array_equal(points[real], values[real])
    assert listed <= truth and real.sum() == len(listed) >= 0.5 * min(len(truth), 20)


@pytest.mark.thorough
@pytest.mark.parametrize(("count", "batch"), [(5, None), (3, 200)])
def test_more_objectives_and_wide_steps_cover_a_simplex(count, batch):
    centres = np.eye(count)
    options = {"args": (centres, 0.0), "budget": 20_000, "batch": batch}
    front = aj.pareto(corners, np.full(count, -2.0), 2, **options)
    assert front.count > 80 and (front.fun.min(axis=0) < 0.02).all()
    assert np.median(abs(front.x.sum(axis=1) - 1)) < 0.04 * count


@pytest.mark.thorough
@pytest.mark.parametrize("parallel", ["auto", "vmap"])
def test_it_runs_under_jit_and_vmap_with_padding(parallel):
    def solve(gap):
        options = {"size": 5, "budget": 3000, "parallel": parallel}
        return aj.pareto(lambda x: (x**2, (x - gap) ** 2), -5, 5, **options)

    fronts = jax.jit(jax.vmap(solve))(jnp.array([0.0, 2.0]))
    assert fronts.count.tolist() == [1, 5] and (fronts.fun[0, 1:] == np.inf).all()
    assert_allclose(fronts.x[1, ::2], [0, 1, 2], atol=0.05)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.make_jaxpr(jax.grad(lambda gap: solve(gap).fun[0, 1]))(2.0)


@pytest.mark.thorough
def test_a_call_in_float64_follows_one_in_float32_under_jit():
    def solve(seed, dtype=None):
        options = {"size": 5, "budget": 3000, "seed": seed, "dtype": dtype}
        return aj.pareto(lambda x: (x**2, (x - 2) ** 2), -5, 5, **options).x

    for x, dtype in [(jax.jit(solve)(0), np.float32), (solve(0, np.float64), np.float64)]:
        assert x.dtype == dtype
        assert_allclose(x[::2], [0, 1, 2], atol=0.05)


@pytest.mark.slow
def test_an_objective_that_float32_would_lose_is_searched_in_float64():
    front = aj.pareto(lambda x: (x**2, 1e10 + (x - 2) ** 2), -5, 5, size=5, budget=3000)
    assert_allclose(front.x[::2], [0, 1, 2], atol=0.05)
