"""The fast operators against the obvious versions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from arq2_jax.operators import trigonometry
from arq2_jax.operators.adaptation import Controls, learn_means
from arq2_jax.operators.box import Box
from arq2_jax.operators.control import after, materialized, overwritten, together
from arq2_jax.operators.neighbours import nearest
from arq2_jax.operators.order import Score, best_index, better, gain, total_violation
from arq2_jax.operators.outliers import find_outliers
from arq2_jax.operators.population import copy_rows, settle_claims
from arq2_jax.operators.ranking import count_before, rank, true_places
from arq2_jax.operators.reductions import largest, total

pytestmark = pytest.mark.x64

generators = st.integers(0, 2**32).map(np.random.default_rng)
SIZES = [5, 100, 256, 300]  # Counting, at its limit, and sorting.
rank, count_before, nearest, best_index = map(jax.jit, (rank, count_before, nearest, best_index))
copy_rows_of_runs, nearest_of_runs = jax.jit(jax.vmap(copy_rows)), jax.jit(jax.vmap(nearest))
true_places = jax.jit(true_places, static_argnums=1)
settle_claims = jax.jit(settle_claims, static_argnums=3)


def awkward_score(rng, size, constrained):
    values = rng.choice([-np.inf, np.inf, 0.0, -0.0, 1.0, *rng.normal(size=size)], size)
    return Score(values, rng.choice([0, 0, 0, 1, 2, np.inf], size) if constrained else None)


def sort_key(score):
    return lambda i: (0 if score.violation is None else score.violation[i], score.value[i])


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("size", SIZES)
@given(rng=generators)
def test_ranking_is_a_stable_sort(size, constrained, rng):
    score = awkward_score(rng, size, constrained)
    order = sorted(range(size), key=sort_key(score))
    assert_array_equal(rank(score).order, order)
    assert_array_equal(rank(score).rank, np.argsort(order))
    assert best_index(score) == order[0]


@pytest.mark.parametrize("size", SIZES)
@given(rng=generators, share=st.sampled_from([0.0, 0.3, 1.0]))
def test_counts_and_places_of_a_mask(size, rng, share):
    mask = rng.random(size) < share
    assert_array_equal(count_before(mask), np.cumsum(mask) - mask)
    places = np.flatnonzero(mask)
    assert_array_equal(true_places(mask, size + 1), np.pad(places, (0, size + 1 - len(places))))


@pytest.mark.parametrize("dim", [3, 40, 150])
@given(rng=generators, share=st.sampled_from([0.0, 0.5, 1.0]))
def test_nearest_alone_and_under_vmap(dim, rng, share):
    trials, points, scale = rng.random((9, dim)), rng.random((10, dim)), rng.random(dim)
    pools, wanted = rng.integers(10, size=(7, 4), dtype=np.int32), rng.random(7) < share
    distances = np.linalg.norm((points[pools] - trials[:7, None]) * scale, axis=-1)
    expected = pools[np.arange(7), distances.argmin(axis=1)]
    given = trials, points, pools, scale, wanted
    for found in (nearest(*given), nearest_of_runs(*(each[None] for each in given))[0]):
        assert_array_equal(np.asarray(found)[wanted], expected[wanted])
        assert (np.asarray(found)[:, None] == pools).any(axis=1).all()


@pytest.mark.parametrize("dim", [3, 1300])
@given(rng=generators)
def test_copy_rows_alone_and_under_vmap(dim, rng):
    old, new = rng.random((2, 6, dim)), rng.random((2, 4, dim))
    source = rng.integers(-1, 4, (2, 6), dtype=np.int32)
    expected = old.copy()
    for run, row in np.argwhere(source >= 0):
        expected[run, row] = new[run, source[run, row]]
    assert_array_equal(jax.jit(copy_rows)(old[0], source[0], new[0]), expected[0])
    assert_array_equal(copy_rows_of_runs(old, source, new), expected)


@given(rng=generators)
def test_the_best_claim_wins_a_slot(rng):
    slots, claims = rng.integers(5, size=12, dtype=np.int32), rng.random(12) < 0.6
    score = awkward_score(rng, 12, constrained=True)
    claimed, winner = jax.device_get(settle_claims(slots, claims, score, 5))
    for slot in range(5):
        rows = np.flatnonzero(claims & (slots == slot))
        assert claimed[slot] == bool(len(rows))
        assert not len(rows) or winner[slot] == min(rows, key=sort_key(score))


@jax.jit
def reflect(lower, upper, points):
    return Box.between(lower, upper).reflect(points)


@given(rng=generators, scale=st.sampled_from([1e-9, 1.0, 1e200]))
def test_reflection_mirrors_until_inside(rng, scale):
    lower = rng.normal(size=4) * scale
    upper = lower + rng.uniform(0.1, 1, 4) * scale
    expected = points = rng.normal(size=(20, 4)) * 3 * scale
    while ((expected < lower) | (expected > upper)).any():
        expected = np.where(expected < lower, 2 * lower - expected, expected)
        expected = np.where(expected > upper, 2 * upper - expected, expected)
    mirrored = np.asarray(reflect(lower, upper, points))
    assert_allclose(mirrored, expected, rtol=0, atol=1e-12 * scale)
    assert_array_equal(mirrored[expected == points], points[expected == points])


def test_reflection_repairs_anything():
    lower, upper = np.array([-1.7e308, 0, 1, -1]), np.array([1.7e308, 1e-300, 1, 1])
    points = np.resize([np.nan, np.inf, -np.inf, 1e308, -1e308], (20, 4))
    mirrored = reflect(lower, upper, points)
    assert ((mirrored >= lower) & (mirrored <= upper)).all()


def test_order_and_gain():
    constraints = jnp.array([[-1, 0], [2, 3], [-5, 1], [np.nan, -1]])
    assert_array_equal(total_violation(constraints), [0, 5, 1, np.inf])
    new = Score.of(jnp.array([1, 9, 9, 1, np.nan, -np.inf]), jnp.array([0, 0, 1, 0, 0, 0.0]))
    old = Score.of(jnp.array([3, 1, 1, np.nan, 1, 1]), jnp.array([0, 2, 4, 0, 0, 0.0]))
    assert_array_equal(better(new, old), [True, True, True, True, False, True])
    assert_array_equal(gain(new, old), [2, 2, 3, 0, 0, 0])


def test_huge_gains_and_infinite_values_stay_out_of_the_adaptation():
    used = Controls(jnp.array([0.5, 1.0]), jnp.array([0.2, 0.4]))
    means = Controls(jnp.asarray(0.6), jnp.asarray(0.8))
    assert_allclose(learn_means(means, used, jnp.full(2, 1.7e308), 1.0), [1.25 / 1.5, 0.3])
    assert_allclose(learn_means(means, used, jnp.zeros(2), 1.0), means)
    score = Score(jnp.array([1, 2, np.inf, 3, 4.0]))
    assert_array_equal(find_outliers(score, rank(score), 1.0), [0, 0, 1, 0, 0])


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 4095), (np.float64, 6e7)])
def test_vectorized_trigonometry_matches_the_library(name, dtype, limit):
    fast = jax.jit(jax.vmap({"sin": trigonometry.sine, "cos": trigonometry.cosine}[name]))
    rng, most = np.random.default_rng(0), int(limit / (math.pi / 2))
    near_zeros = np.r_[np.arange(10_000) % most, rng.integers(most, size=10_000)] * (math.pi / 2)
    for x in [near_zeros, *(rng.uniform(-1, 1, 20_000) * top for top in (1e-9, 7, limit, 1e30))]:
        exact = getattr(np, name)(x.astype(dtype).astype(float))
        found = np.asarray(fast(x.astype(dtype)))
        assert found.dtype == dtype
        assert (np.abs(found - exact) <= 3 * np.spacing(np.abs(exact).astype(dtype))).all()
    special = np.resize([0.0, np.nan], 20_000).astype(dtype)
    assert_array_equal(fast(special), getattr(np, name)(special))
    assert np.isnan(fast(np.full(20_000, np.inf, dtype))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("length", [0, 1, 2, 32, 33, 97, 512, 513])
def test_short_reductions_are_numpys(dtype, length):
    array = np.random.default_rng(length).integers(-99, 99, (3, length)).astype(dtype)
    assert_array_equal(total(array), array.sum(axis=1, dtype=dtype), strict=True)
    assert_array_equal(total(array.T, 0), array.sum(axis=1, dtype=dtype), strict=True)
    if length:
        if dtype != np.int32:
            array[0, -1], array[1] = np.nan, -np.inf
        assert_array_equal(largest(array), array.max(axis=1), strict=True)


@pytest.mark.parametrize("shape", [(1,), (0, 3), (1, 1), (4, 3)])
def test_writing_rows_out_changes_none(shape):
    for corner in (np.nan, -np.inf, np.inf, 2.0, np.int32(7)):
        rows, stack = np.full(shape, corner), np.full((3, *shape), corner)
        assert_array_equal(jax.jit(materialized)(rows), rows, strict=True)
        assert_array_equal(jax.jit(jax.vmap(materialized))(stack), stack, strict=True)


@pytest.mark.parametrize("transform", [jax.jit, lambda f: jax.jit(jax.vmap(f))])
def test_arrays_that_are_written_together_keep_their_bits(transform):
    reals = np.float32([[np.nan, -np.inf, np.inf, -0.0], [0.0, -3e38, 1e-30, 2]])
    whole = np.int32([[-(2**31), 2**31 - 1, 0, -1]] * 2)
    arrays = {"reals": reals, "whole": whole, "unsigned": whole.view("u4"), "signs": whole < 0}
    for given_arrays in (arrays, reals):
        found = jax.tree.leaves(transform(lambda tree: together((tree, tree)))(given_arrays))
        for each, expected in zip(found, 2 * jax.tree.leaves(given_arrays), strict=True):
            assert_array_equal(each, expected, strict=True)
            assert_array_equal(np.signbit(each)[each == 0], np.signbit(expected)[expected == 0])


@given(corner=st.floats())
def test_a_mask_that_waits_for_an_array_is_the_same_mask(corner):
    mask = np.array([True, False])
    assert_array_equal(after(np.full((2, 3), corner), mask), mask)


@pytest.mark.parametrize("lengths", [(6,), (2,), (2, 3), (2, 4)])
def test_overwritten_rows(lengths):
    rng = np.random.default_rng(0)
    rows, *parts = (rng.random((length, 3)) for length in (6, *lengths))
    assert_array_equal(overwritten(rows, *parts), np.vstack([*parts, rows[sum(lengths) :]]))
