"""Bad input is refused before any evaluation, with its cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import arq2_jax as aj
from tests.support import LOWER, UPPER, minimize_arq2, sphere

pytestmark = pytest.mark.x64


def never(x, *args):
    raise AssertionError("the objective was called")


BAD_ARGUMENTS = [
    ({"lower": [0, 0], "upper": [1, np.inf]}, r"finite.*coordinate 1"),
    ({"lower": [0, 0], "upper": [np.nan, 1]}, r"finite.*coordinate 0"),
    ({"lower": [0, 1], "upper": [1, -1]}, r"lower must not exceed upper.*coordinate 1"),
    ({"lower": {"w": [[0, 0], [3, 0]]}, "upper": 2}, r"x\['w'\]\[1, 0\]"),
    ({"lower": [0, 0], "upper": [1, 1, 1]}, r"shape \(2,\).*shape \(3,\)"),
    ({"lower": {"a": [0]}, "upper": {"a": [1, 1]}}, r"lower\['a'\] has shape"),
    ({"lower": {"a": 0}, "upper": {"b": 1}}, "same tree structure.*'a'.*'b'"),
    ({"lower": [], "upper": []}, "empty"),
    ({"lower": None}, "lower must be given"),
    ({"lower": ["a", "b", "c"]}, "lower.*real numbers"),
    ({"upper": UPPER + 1j}, "upper.*real numbers"),
    ({"lower": [1e300], "upper": [1e301], "dtype": np.float32}, "beyond the range of float32"),
    ({"x0": [3, 0, 0]}, "x0 must lie inside.*coordinate 0"),
    ({"x0": [0, np.nan, 0]}, "x0 must lie inside.*nan.*coordinate 1"),
    ({"x0": [0, 0]}, r"x0 has shape \(2,\)"),
    ({"x0": np.zeros((101, 3))}, "x0 has 101 points.*100"),
    ({"x0": [0.5, 0, 0], "integer": True}, "x0 is 0.5 at coordinate 0"),
    ({"integer": [True]}, "integer must be booleans shaped like the bounds"),
    ({"integer": [0, 1, 2]}, "not indices"),
    ({"lower": [0.2], "upper": [0.8], "integer": True}, "coordinate 0.*no whole number"),
    ({"budget": 0}, "budget must be at least 1"),
    ({"budget": 10.5}, "budget must be a whole number"),
    ({"budget": 2**31}, "budget must be a whole number"),
    ({"budget": "many"}, "budget must be a number"),
    ({"seed": 1.5}, "seed must be an integer"),
    ({"seed": None}, "seed must be an integer"),
    ({"seed": []}, "seed is empty"),
    ({"seed": [[1, 2], [3, 4]]}, "seed must be.*one axis"),
    ({"method": "arq3"}, "unknown method 'arq3'.*arq2"),
    ({"method": aj.ARQ2}, r"aj.ARQ2\(\)"),
    ({"dtype": int}, "dtype must be a floating type"),
    ({"target": np.nan}, "target must be a number"),
    ({"tol": -1}, "tol must be at least 0"),
    ({"history": -1}, "history must be at least 0"),
    ({"noisy": "yes"}, "noisy must be True or False"),
    ({"lower": np.zeros(10**6), "upper": 1, "method": aj.ARQ2(population_size=10**6)}, "GiB"),
]


@pytest.mark.parametrize(("arguments", "cause"), BAD_ARGUMENTS, ids=[c for _, c in BAD_ARGUMENTS])
@pytest.mark.parametrize("entry", ["jax", "host", "optimizer"])
def test_bad_arguments(entry, arguments, cause):
    arguments = {"lower": LOWER, "upper": UPPER, "method": "arq2", **arguments}
    with pytest.raises((ValueError, TypeError), match=cause):
        if entry == "optimizer":
            aj.Optimizer(**arguments)
        else:
            traced = sphere if cause == "GiB" else never
            minimize_arq2(aj.host(never) if entry == "host" else traced, **arguments)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fun": 3}, "fun must be a function"),
        ({"constraints": [never]}, "constraints must be a function"),
        ({"parallel": "threads"}, "parallel must be"),
        ({"max_time": -1}, "max_time must be at least 0"),
        ({"checkpoint": 3, "fun": sphere}, "checkpoint must be a path"),
        ({"fun": aj.host(never), "polish": True}, r"polish=True.*aj\.host"),
        ({"fun": sphere, "constraints": lambda x: x > 0}, "booleans"),
        (
            {"fun": sphere, "lower": np.zeros(10**5), "upper": 1, "seed": range(10**5)},
            "fewer seeds",
        ),
    ],
)
def test_bad_arguments_of_minimize_alone(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        minimize_arq2(**{"fun": never, "lower": LOWER, "upper": UPPER, **arguments})


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_tiny_population_is_refused_with_the_reason(size):
    with pytest.raises(
        ValueError, match=rf"at least 5 \(IDE draws four other members\), got {size}"
    ):
        aj.ARQ2(population_size=size)


@pytest.mark.parametrize("name", aj.ARQ2().settings())
@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "1", True])
def test_every_setting_is_validated(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        aj.ARQ2(**{name: value})


def test_the_defaults_are_table_1():
    assert list(aj.ARQ2().settings().values()) == [
        *(100, 0.12, 0.6, 0.6, 0.85, 0.05, 1.4, 0.1, 1.5, 14),
        *(1.0, 0.08, 0.1, 0.08, 0.18, 24, 2, 0.1, 2, 0.5, None),
    ]


@pytest.mark.parametrize("wrap", [lambda fun: fun, aj.host], ids=["jax", "host"])
@pytest.mark.parametrize(
    ("fun", "received"),
    [
        (lambda x: x[:2], r"shape \(2,\)"),
        (lambda x: (x[0], x[1]), r"shape \(2,\)"),
        (lambda x: (x[0], x), "tuple"),
        (lambda x: None, "NoneType"),
        (lambda x: x[0] * 1j, "complex"),
    ],
)
def test_an_output_that_is_not_one_number(wrap, fun, received):
    with pytest.raises((ValueError, TypeError), match=f"one real number.*{received}"):
        minimize_arq2(wrap(fun), LOWER, UPPER)


@pytest.mark.slow
def test_an_output_of_size_one_or_of_integers_is_accepted():
    for output in (
        lambda x: x[:1],
        lambda x: [x[0]],
        lambda x: int(x[0] > 0),
        lambda x: x[:1, None],
    ):
        run = minimize_arq2(aj.host(output), LOWER, UPPER, budget=200)
        assert run.fun == np.ravel(output(run.x))[0]
    run = minimize_arq2(lambda x: jnp.round(3 * x[:1]).astype(int), LOWER, UPPER, budget=200)
    assert run.fun == -3 and run.fun.shape == ()


def assigns(x):
    x[0] = 1


def fills_an_array(x):
    np.zeros(1)[0] = x[0]


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1.0 if x[0] > 0 else 0.0,
        lambda x: math.sin(x[0]),
        lambda x: np.sin(x).sum(),
        lambda x: x[x > 0].sum(),
        assigns,
        fills_an_array,
    ],
)
def test_an_untraceable_objective_points_to_host(fun):
    with pytest.raises(
        aj.NotTraceableError, match=r"(?s)^JAX cannot trace fun.*aj\.host.*JAX said"
    ):
        minimize_arq2(fun, LOWER, UPPER)
