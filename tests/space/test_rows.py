"""The mapping between the user's values, rows, and the coordinates that methods search."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from arq2_jax.space.bounds import make_space
from arq2_jax.space.forms.choosing import natural_dtype
from arq2_jax.space.variables import Choice, Integer, Real

F32, F64 = np.dtype(np.float32), np.dtype(np.float64)
quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
OPTIONS = ["rbf", "poly", None, 1, 1.0, True, (64, 64), (8,), {"depth": 2}, math.sin]


def space_of(lower, upper=None, x0=None, integer=None, dtype=F64, scale=None):
    return make_space(lower, upper, x0, integer, dtype, scale)


class Pair:
    """A leaf of a space, and a value that it may take."""

    def __init__(self, declared, value):
        self.declared, self.value = declared, value


@st.composite
def pairs(draw):
    kind = draw(st.sampled_from([Real, Integer, Choice, None]))
    if kind is None:
        return Pair(*[draw(st.sampled_from(["off", 3, 0.5, len]))] * 2)
    if kind is Choice:
        places = draw(st.lists(st.sampled_from(range(len(OPTIONS))), min_size=1, unique=True))
        return Pair(Choice([OPTIONS[at] for at in places]), OPTIONS[draw(st.sampled_from(places))])
    log, shape = draw(st.booleans()), draw(st.sampled_from([(), (), (2,), (2, 3)]))
    numbers = st.integers if kind is Integer else st.floats
    low = draw(numbers(1 if log else -100, 100))
    high = low + draw(st.sampled_from([0, 1, 1000]))
    values = [draw(numbers(low, high)) for _ in range(math.prod(shape))]
    return Pair(
        kind(low, high, log=log, shape=shape), np.reshape(values, shape) if shape else values[0]
    )


forests = st.recursive(
    pairs(),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "b", "a.b", "0"]), inner, min_size=1, max_size=3)
    ),
    max_leaves=6,
)


@quick
@given(forests)
def test_a_point_comes_back_from_its_row_and_from_its_names(forest):
    forest = {"first": Pair(Real(0, 1), 0.25), "rest": forest}
    declared = jax.tree.map(lambda pair: pair.declared, forest)
    space = space_of(declared, x0=jax.tree.map(lambda pair: pair.value, forest))
    layout, (row,) = space.layout, space.x0
    values = jax.tree.structure(forest).flatten_up_to(layout.unflatten(row))
    for pair, value in zip(jax.tree.leaves(forest), values, strict=True):
        assert type(value) is type(pair.value)
        assert value is pair.value or np.allclose(value, pair.value, rtol=0, atol=1e-300)

    named = layout.by_name(row)
    assert list(named) == layout.columns and len(set(named)) == len(layout.columns)
    several = layout.unflatten(np.stack([row] * 3))
    assert_array_equal(space_of(declared, x0=several).x0, [row] * 3)
    assert layout == space_of(declared).layout and hash(layout) == hash(space_of(declared).layout)


@jax.jit
def snapped(region, shares):
    box = region.box()
    return region.snap(box.lower + shares * box.width), region.snap(
        region.coordinates(region.start)
    )


@quick
@given(
    st.floats(-30, 29),
    st.floats(0.01, 60),
    st.floats(0, 1),
    st.integers(1, 50),
    st.integers(0, 9999),
)
def test_every_point_of_the_box_is_a_point_of_the_space(exponent, decades, share, least, more):
    low, high = 10**exponent, 10 ** min(exponent + decades, 30.0)
    declared = [
        Real(low, high, log=True),
        Integer(least, least + more, log=True),
        Choice(["a", "b", "c"]),
    ]
    start = [min(max(low ** (1 - share) * high**share, low), high), least, "b"]
    space = space_of(declared, x0=start, dtype=F32)
    shares = np.linspace(0, 1, 9, dtype=np.float32)[:, None] * np.ones(5, np.float32)
    rows, again = snapped(space.region, shares)
    assert_array_equal(again, space.x0[0])
    assert_array_equal(np.asarray(rows)[0, :2], space.lower[:2])
    assert (rows >= space.lower).all() and (rows <= space.upper).all()
    assert_allclose(rows[:, 0], np.geomspace(low, high, 9), rtol=2e-4)
    assert rows[-1, 1] == least + more and (rows[:, 1] % 1 == 0).all()
    assert_array_equal(rows[:, 2:].sum(axis=1), 1)


def test_uniform_coordinates_favour_no_option_and_no_whole_number():
    space = space_of([Choice([10, 20, 30]), Integer(0, 3), Integer(1, 99, log=True)], dtype=F32)
    box = space.region.box()
    assert_array_equal(box.choice, [0, 0, 0, -1, -1])
    assert_array_equal(box.whole, [False, False, False, True, False])
    shares = np.random.default_rng(0).random((30_000, 5), np.float32)
    option, whole, wide = space.layout.unflatten(space.region.snap(box.lower + shares * box.width))
    assert_allclose([np.mean(option == each) for each in (10, 20, 30)], 1 / 3, atol=0.01)
    assert_allclose(np.bincount(whole) / len(whole), 1 / 4, atol=0.01)
    assert np.mean(wide < 10) == pytest.approx(math.log(9.5 / 0.5) / math.log(99.5 / 0.5), abs=0.01)


def test_names():
    declared = {"net": [{"w": Real(0, 1, shape=(1, 2))}], "k": Choice(["a", "b"]), "cache": "off"}
    layout = space_of(declared).layout
    assert layout.by_name([0, 1, 0.5, 0.25]) == {
        "k": "b",
        "net[0].w[0,0]": 0.5,
        "net[0].w[0,1]": 0.25,
    }
    assert space_of([0, 0], 1).layout.columns == ["x[0]", "x[1]"]
    assert space_of(0, 1).layout.columns == ["x"]


def test_the_points_of_a_discrete_space_are_counted():
    declared = [Integer(0, 4, shape=2), Choice([1, 1, 1.0]), Real(2, 2), "text"]
    assert space_of(declared).count_points() == len(
        list(itertools.product(range(5), range(5), "ab"))
    )
    assert space_of([Integer(0, 4), Real(0, 1)]).count_points() is None
    assert space_of([0, 0], 4, integer=True).count_points() is None


def test_which_leaves_of_a_start_are_searched():
    def searched(x0, lower=None, upper=None):
        return space_of(lower, upper, x0).layout.columns

    assert searched([0, 0]) == searched(np.zeros(2, int)) == ["x[0]", "x[1]"]
    assert searched({"a": 0.5, "w": jnp.ones(1), "n": 3, "f": len, "on": True}) == ["a", "w[0]"]
    assert searched({"w": np.ones(1), "sizes": (3, 4), "steps": np.arange(2)}) == ["w[0]"]
    assert searched({"a": 0.5, "n": 1}, -1, 1) == ["a", "n"]  # A finite box takes every number.
    assert searched({"a": 0.5, "f": len}, -1, 1) == ["a"]
    with pytest.warns(UserWarning, match=r"x0\['a'\] holds whole numbers"):
        assert searched({"a": 0, "b": 1.5}) == ["b"]


def test_bounds_and_scales_of_a_start_may_cover_a_branch_or_be_missing():
    x0 = {"net": {"w": np.ones(2), "b": 1.0}, "noise": 0.5, "name": "text"}
    space = space_of({"net": None, "noise": 0}, None, x0, scale={"net": 0.1, "noise": None})
    assert space.layout.columns == ["net.b", "net.w[0]", "net.w[1]", "noise"]
    assert_array_equal(space.lower, [-np.inf] * 3 + [0])
    assert_array_equal(space.scale, [0.1] * 3 + [1])
    space = space_of([0, None, 0], [None, 5, 5], [1, 1, 1])
    assert_array_equal([space.lower, space.upper], [[0, -np.inf, 0], [np.inf, 5, 5]])
    assert_array_equal(space.scale, [1, 1, np.inf])


def test_a_start_of_mixed_precision_keeps_it():
    x0 = [jnp.ones(2, jnp.bfloat16), jnp.ones(2)]
    space = space_of(None, None, x0, dtype=natural_dtype(None, None, x0))
    assert [leaf.dtype for leaf in space.layout.unflatten(space.x0[0])] == [jnp.bfloat16, F32]


TOO_FINE = [
    {"lower": [1700000010], "upper": [1700000050]},
    {"lower": np.array([1.7e9]), "upper": np.array([1.7e9 + 1000])},
    {"lower": 1, "upper": 1 + 1e-6},
    {"lower": 1e-50, "upper": 2e-50},
    {"lower": Real(1700000010, 1700000050)},
    {"lower": Real(1e-50, 1, log=True)},
    {"lower": Integer(0, 2**24 + 1)},
    {"lower": Integer(2**24 + 1, 2**24 + 1)},
    {"lower": -(2**31), "upper": 0, "integer": True},
    {"lower": None, "x0": 1700000010.0},
    {"lower": None, "x0": 1.0, "scale": 1e-9},
    {"lower": None, "x0": 1e300, "scale": 1e299},
    {"lower": Integer(0, None), "x0": 2**24 + 1},
]


@pytest.mark.parametrize("call", TOO_FINE, ids=str)
def test_what_float32_cannot_resolve_is_refused(call):
    with pytest.raises(ValueError, match=r"float32.*dtype=jnp\.float64"):
        space_of(**call, dtype=F32)
    assert space_of(**call, dtype=F64).valid


def test_what_float32_can_resolve_is_not():
    for lower, upper in [
        (0.1, 0.1),
        (0.3, 0.1 + 0.2),
        (1, 1.001),
        (np.float32(1), np.float32(1 + 2e-7)),
    ]:
        space = space_of(lower, upper, dtype=F32)
        assert_allclose([space.lower[0], space.upper[0]], [lower, upper], rtol=2e-7)
    assert space_of(Integer(2**24 - 1, 2**24), dtype=F32).count_points() == 2
    assert space_of(None, x0=1e6, dtype=F32).valid


def test_traced_input_that_is_bad_is_marked():
    @jax.jit
    def checked(low, high, scale, start):
        return [
            space_of(low, high, dtype=F32).valid,
            space_of(Real(start - 1, 9, log=True), dtype=F32).valid,
            space_of(None, x0=start, scale=scale, dtype=F32).valid,
            space_of(Choice([2.0, 3.0]), x0=start, dtype=F32).valid,
        ]

    assert all(checked(10, 50, 1.0, 2.0))
    assert not any(checked(1700000010, 1700000050, 1e-9, 1.0))
