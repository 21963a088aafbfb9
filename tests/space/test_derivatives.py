"""Derivatives of `result.fun` and `result.x`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arq2_jax as aj
from arq2_jax.call import Call
from arq2_jax.drivers import traced
from arq2_jax.run.options import CallOptions

JDE = aj.METHODS["jde"](population_size=20)
A = np.array([[2.0, 1.0], [1.0, 3.0]])


def bowl(x, b):
    return 0.5 * x @ A @ x - b @ x


def closed_form(b, upper):
    """For an upper bound that can hold only the second coordinate."""
    inside = jnp.linalg.solve(A, b)
    on_face = jnp.stack([(b[0] - A[0, 1] * upper[1]) / A[0, 0], upper[1]])
    x = jnp.where(inside[1] < upper[1], inside, on_face)
    return x, bowl(x, b)


def test_both_modes_inside_and_on_a_face_under_jit_and_vmap():
    def searched(b, upper):
        run = aj.minimize(lambda x: bowl(x, b), -5, upper, method=JDE, budget=3000)
        return run.x, run.fun

    b, upper = (
        jnp.array([[1.0, 2.0], [1.0, 2.0], [1.0, 9.0]]),
        jnp.array([[5, 5], [5, 0.61], [5, 1.0]]),
    )
    expected = jax.vmap(jax.jacfwd(closed_form, (0, 1)))(b, upper)
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(mode(searched, (0, 1))))(b, upper)
        jax.tree.map(lambda *pair: assert_allclose(*pair, atol=3e-3), found, expected)


@pytest.mark.x64
def test_a_search_as_the_inner_step_of_a_model_with_a_space_and_aux():
    def gain(p, a):
        miss = (jnp.log(p["rate"]) - jnp.sin(a)) ** 2 + (p["capped"] - 9) ** 2
        return jnp.sin(a) * p["n"] - miss, p["rate"] ** 2

    @jax.jit
    def inner(a):
        space = {"rate": aj.Real(1e-3, 1e3, log=True), "n": aj.Integer(1, 3)}
        space |= {"capped": aj.Real(0.01, a**2, log=True), "name": "text"}
        return aj.maximize(gain, space, args=a, method=JDE, budget=4000, has_aux=True, seed=[0, 1])

    def searched(a):
        best = inner(a).best()
        return jnp.stack([best.x["rate"], best.x["capped"], best.fun, best.aux])

    def exact(a):
        rate = jnp.exp(jnp.sin(a))
        return jnp.stack([rate, a**2, 3 * jnp.sin(a) - (a**2 - 9) ** 2, rate**2])

    assert_allclose(jax.jit(jax.jacrev(searched))(0.5), jax.jacrev(exact)(0.5), rtol=1e-4)


@pytest.fixture
def found_at(monkeypatch):
    """`minimize` on [-5, 5]ᴰ with the search left out, for the many cases that need none."""

    def solve(x, fun, a, **options):
        def search(jobs, scorer, keys, *_, **__):
            shapes = jax.eval_shape(lambda: real(jobs, scorer, keys, "map"))
            blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return blank._replace(x=jnp.array([x], jobs.serial.lower.dtype))

        monkeypatch.setattr(traced, "search", search)
        return Call(fun, [-5] * len(x), 5, CallOptions(args=(a,), method=JDE, **options)).solve()

    real = traced.search
    return solve


def shifted(x, a):
    return jnp.sum((x - a) ** 2) + a**3


def test_second_derivatives(found_at):
    def result(a):
        return found_at([0.5 ** (1 / 3)], lambda x, a: x[0] ** 4 / 4 - a * x[0], a)

    assert jax.jit(jax.hessian(lambda a: result(a).fun))(0.5) == pytest.approx(
        -(0.5 ** (-2 / 3)) / 3, 1e-5
    )


def test_a_search_that_ends_short_of_a_bound_or_just_inside_one(found_at):
    def slope(x, a):
        return jax.jit(jax.jacfwd(lambda a: found_at([x], shifted, a).x[0]))(a)

    assert slope(4.99, 7.0) == 0 and float(slope(4.99, 4.99)) == pytest.approx(1)


@jax.custom_vjp
def reverse_only(z):
    return z**2


reverse_only.defvjp(lambda z: (reverse_only(z), z), lambda z, g: (2 * z * g,))


def forward_only(z):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * z), (0, 1.0))[1]


@pytest.mark.parametrize(
    ("square", "modes"), [(reverse_only, [jax.jacfwd, jax.jacrev]), (forward_only, [jax.jacfwd])]
)
def test_an_objective_with_one_mode(square, modes, found_at):
    def solve(a):
        run = found_at([2.0], lambda x, a: square(x[0] - 2 * a) + a**3, a)
        return jnp.stack([run.x[0], run.fun])

    for mode in modes:
        assert_allclose(jax.jit(mode(solve))(1.0), [2, 3])


@pytest.mark.parametrize(
    ("x", "fun", "of_x", "of_fun"),
    [
        ([0.25], lambda x, a: jnp.abs(x[0] - a), np.nan, np.nan),
        ([0.25], lambda x, a: jnp.where(x[0] < a, 1e6, x[0] ** 2), np.nan, np.nan),
        # The kink of a lasso does not move, so the value still has its derivative.
        ([0.0], lambda x, a: (x[0] - a) ** 2 + jnp.abs(x[0]), np.nan, 0.5),
        ([0.1, 0.5], lambda x, a: (0.7 * x[0] + 0.36 * x[1] - a) ** 2 + a, np.nan, 1),
        ([2.0], lambda x, a: x[0] ** 4 / 4 - a * x[0], np.nan, -2),
        ([0.25], lambda x, a: (x[0] - a) ** 2 + jnp.abs(x[0] + 1) * 0, 1, 0),
    ],
    ids=["kink", "cliff", "lasso", "valley", "far", "smooth"],
)
def test_where_the_conditions_fail_a_compiled_derivative_is_nan(x, fun, of_x, of_fun, found_at):
    mode = jax.jacfwd if len(x) > 1 else jax.jacrev

    def solve(a):
        run = found_at(x, fun, a)
        return jnp.stack([run.x[0], run.fun])

    assert_allclose(jax.jit(mode(solve))(0.25), [of_x, of_fun], atol=1e-6)


@pytest.mark.slow
def test_outside_jit_it_raises_if_it_is_needed(found_at):
    def lasso(a):
        return found_at([0.0], lambda x, a: (x[0] - a) ** 2 + jnp.abs(x[0]), a)

    assert jax.grad(lambda a: lasso(a).fun + 0 * lasso(a).x[0])(0.25) == 0.5
    with pytest.raises(ValueError, match=r"result.x has no derivative.*kink"):
        jax.grad(lambda a: lasso(a).x[0])(0.25)
    with pytest.raises(ValueError, match=r"result.fun has no derivative.*kink"):
        jax.jvp(lambda a: found_at([0.25], lambda x, a: jnp.abs(x[0] - a), a).fun, [0.25], [1.0])


def opaque(x, a):
    return jax.pure_callback(
        np.sum, jax.ShapeDtypeStruct((), x.dtype), x * a, vmap_method="sequential"
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("fun", "options", "cause"),
    [
        (shifted, {"constraints": lambda x, a: x - a}, "constraints cannot be differentiated"),
        (lambda x, key, a: shifted(x, a), {"noisy": True}, "noisy=True cannot be differentiated"),
        (opaque, {}, "JAX has no derivative of fun"),
        (aj.host(shifted), {}, "aj.host.*cannot be differentiated"),
    ],
    ids=["constraints", "noisy", "callback", "host"],
)
def test_where_there_is_none_the_error_says_so(fun, options, cause, mode, found_at):
    for field in ("x", "fun"):
        with pytest.raises((TypeError, ValueError), match=cause):
            mode(lambda a, field=field: getattr(found_at([1.0], fun, a, **options), field))(1.0)


@pytest.mark.slow
def test_what_has_no_derivative_does_no_harm_unless_it_is_used(found_at):
    def constant(a):
        run = found_at([2.0], shifted, a, constraints=lambda x, a: x - a)
        return a * jax.lax.stop_gradient(run.x[0])

    assert jax.grad(constant)(1.0) == 2

    def spread(a):
        return found_at([1.0], shifted, a).population_fun.sum()

    with pytest.raises(TypeError, match="depend on the course of the search"):
        jax.grad(spread)(1.0)
    assert np.isnan(jax.jacfwd(spread)(1.0))

    def each(a):
        return jax.lax.map(lambda a: found_at([1.0], shifted, a), a).fun.sum()

    assert_array_equal(jax.jit(jax.grad(each))(jnp.ones(2)), [3, 3])
