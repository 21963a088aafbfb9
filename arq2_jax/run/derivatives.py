"""Derivatives of a result, from the conditions that hold at a minimum and not from the search.

With data θ, and g the gradient in x, the value moves by ∂f/∂θ·dθ, plus g·d(bound) for coordinates
that a bound holds (the envelope theorem). Those coordinates follow their bound, and the others
move so that their g stays zero (the implicit function theorem).
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from arq2_jax.compile.formula import Formula, all_equations
from arq2_jax.compile.tracing import Scorer, Traced
from arq2_jax.run.job import Job
from arq2_jax.run.steps import Report
from arq2_jax.run.undefined_tangents import doubted, undefined_tangent
from arq2_jax.space.region import Region

_NEAR = 0.05  # A bound this close, relative to the coordinate's size, is tested for being active.
_KINKS = {"abs", "max", "min", "clamp", "select_n", "cond", "reduce_max", "reduce_min", "sort"}
_KINKS |= {"sqrt", "pow", "cbrt", "sign", "top_k"}
_CLOSE = 0.01  # A point this close to its minimum, relative to the coordinate's size, counts as it.
_LARGEST_HESSIAN = 4096  # rows
_NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)
_REMEDY = "apply jax.lax.stop_gradient to the result if it is to count as a constant"
_NOT_SMOOTH = "the search failed, or ended on a kink or a jump of fun"
_UNTRUSTED_FUN = f"result.fun has no derivative that can be trusted here: {_NOT_SMOOTH}"
_UNTRUSTED_X = (
    f"result.x has no derivative that can be trusted here: {_NOT_SMOOTH}; or the minimum is not "
    "isolated; or the search ended far from it, and needs a larger budget"
)
_OF_THE_SEARCH = ("history", "population", "population_fun", "x_stderr", "info")


class Problem(NamedTuple):
    """All that a minimum depends on."""

    data: list[Array]
    region: Region


def attach(report: Report, job: Job, scorer: Scorer) -> Report:
    """The report of several runs, with derivatives for `x` and `fun`, and for nothing else."""
    if job.method.returns_set:
        message = f"the result of {job.method.name} cannot be differentiated; {_REMEDY}"
        return _without_derivative(message, True, report, (job.region, scorer))
    if job.constrained or job.noisy:
        cause = "constraints" if job.constrained else "noisy=True"
        message = f"a search with {cause} cannot be differentiated; {_REMEDY}"
        return _without_derivative(message, True, report, (job.region, scorer))
    formula, problem = scorer.value.formula, Problem(scorer.value.data, job.region)
    found = jnp.isfinite(report.fun) & job.valid
    x = jax.vmap(partial(_minimizer, formula), (None, 0, 0))(problem, report.x, found)
    fun = jax.vmap(partial(_minimum, formula), (None, 0, 0, 0))(problem, x, found, report.fun)
    message = (
        "the history, the population, x_stderr and the info of a result cannot be differentiated, "
        "since they depend on the course of the search; only x, fun, residuals and aux can"
    )
    rest = {name: getattr(report, name) for name in _OF_THE_SEARCH}
    return report._replace(x=x, fun=fun, **_without_derivative(message, False, rest, problem))


def _with_rule(*static: int) -> Callable[[Callable[..., Any]], Any]:
    return partial(jax.custom_jvp, nondiff_argnums=static)


@_with_rule(0, 1)
def _without_derivative(message: str, strict: bool, outputs: Any, inputs: Any) -> Any:
    return outputs


@partial(_without_derivative.defjvp, symbolic_zeros=True)
def _refuse(message: str, strict: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs = _without_derivative(message, strict, *primals)
    undefined = partial(undefined_tangent, moving=_moving(tangents), message=message, strict=strict)
    return outputs, jax.tree.map(undefined, outputs)


@_with_rule(0)
def _minimum(formula: Formula, problem: Problem, x: Array, found: Array, value: Array) -> Array:
    return value


@partial(_minimum.defjvp, symbolic_zeros=True)
def _envelope(formula: Formula, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, x, found, _), value = primals, _minimum(formula, *primals)
    with _lenient():
        local = _Local(formula, problem, tangents[0])
        if local.error:
            return value, local.refusal(value, tangents)
        wrt_x, sensitivity = local.gradients(x, local.moving)
        held = local.held(x)
        following = held.tangent(tangents[0].region)
        trusted = found & local.is_smooth(x, held, in_x=False)
        change = jnp.vdot(jnp.where(trusted & held.any, wrt_x, 0), following)
        for gradient, tangent in zip(sensitivity, local.tangents, strict=True):
            change += jnp.sum(jnp.where(trusted, gradient, 0) * tangent).real
        change = change.astype(value.dtype)
        return value, doubted(
            change, trusted, _moving(tangents[0]), message=_UNTRUSTED_FUN, strict=True
        )


@_with_rule(0)
def _minimizer(formula: Formula, problem: Problem, x: Array, found: Array) -> Array:
    return x


@partial(_minimizer.defjvp, symbolic_zeros=True)
def _implicit(formula: Formula, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, _, found), x = primals, _minimizer(formula, *primals)
    with _lenient():
        local = _Local(formula, problem, tangents[0])
        if local.error:
            return x, local.refusal(x, tangents)
        if len(x) > _LARGEST_HESSIAN:
            message = (
                f"result.x cannot be differentiated with over {_LARGEST_HESSIAN:,} variables, as "
                "that takes their Hessian; result.fun can"
            )
            return x, undefined_tangent(x, _moving(tangents), message=message, strict=False)
        held = local.held(x)
        following = held.tangent(tangents[0].region)
        try:
            along = _linearized(local.gradient, x, local.moving)
        except _NO_DERIVATIVE as error:
            message = (
                "result.x cannot be differentiated, as JAX has no second derivative of fun; "
                f"result.fun needs only the first. JAX said: {error}"
            )
            return x, undefined_tangent(x, _moving(tangents), message=message, strict=False)
        free = local.smooth & ~held.any
        still = [jnp.zeros_like(each) for each in local.moving]

        def curvature(step: Array) -> Array:
            return jnp.where(free, along(jnp.where(free, step, 0), still), step)

        solve, isolated = _inverse(curvature, x)
        trusted = found & isolated & local.is_smooth(x, held, in_x=True)
        trusted &= local.has_arrived(x, free, solve)
        pull = jnp.where(free, along(following, local.tangents), 0)
        step = lax.custom_linear_solve(
            curvature, -pull, lambda _, right: solve(right), symmetric=True
        )
        tangent = jnp.where(free, step, following)
        return x, doubted(tangent, trusted, _moving(tangents), message=_UNTRUSTED_X, strict=False)


def _inverse(product: Callable[[Array], Array], like: Array) -> tuple[Callable[..., Array], Array]:
    """The inverse of a symmetric linear function, and whether that is clearly positive definite."""
    identity = jnp.eye(len(like), dtype=like.dtype)
    matrix = lax.stop_gradient(lax.map(product, identity, batch_size=min(len(like), 32)))
    factor = jnp.linalg.cholesky(matrix)
    # A pivot that is all rounding error may still be positive.
    definite = (factor.diagonal() ** 2 > 16 * jnp.finfo(like.dtype).eps * matrix.diagonal()).all()
    factor = jnp.where(definite, factor, identity)
    return partial(jax.scipy.linalg.cho_solve, (factor, True)), definite


def _lenient() -> Any:
    """JAX's default promotion rules, since a JVP rule may run later under the caller's own."""
    stack = contextlib.ExitStack()
    stack.enter_context(jax.numpy_rank_promotion("allow"))
    stack.enter_context(jax.numpy_dtype_promotion("standard"))
    return stack


def _moving(tangents: Any) -> list[Array]:
    return [each for each in jax.tree.leaves(tangents) if _moves(each)]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


class _Held(NamedTuple):
    """The coordinates whose lower or upper bound is active."""

    below: Array
    above: Array

    @property
    def any(self) -> Array:
        return self.below | self.above

    def tangent(self, region: Region) -> Array:
        """How they move, given the tangent of the region."""
        total = jnp.zeros(self.below.shape, region.lower.dtype)
        for holds, tangent in ((self.below, region.lower), (self.above, region.upper)):
            total = total + jnp.where(holds, tangent, 0) if _moves(tangent) else total
        return total


class _Local:
    """The objective near its minimum, as a function of x and of the data that move."""

    def __init__(self, formula: Formula, problem: Problem, tangent: Problem) -> None:
        self.formula, self.data, self.region = formula, problem.data, problem.region
        self.places = [at for at, each in enumerate(tangent.data) if _moves(each)]
        self.moving = [jnp.asarray(problem.data[at]) for at in self.places]
        self.tangents = [jnp.asarray(tangent.data[at]) for at in self.places]
        self.smooth = ~problem.region.discrete()
        self.error = ""
        # A `custom_vjp` has only reverse mode, and a `while_loop` only forward mode.
        for differentiate in (jax.grad, jax.jacfwd):
            self._differentiate: Any = differentiate
            try:
                jax.eval_shape(self.gradients, self.region.lower, self.moving)
                self.error = ""
                break
            except _NO_DERIVATIVE as error:
                self.error = self.error or str(error)

    def value(self, x: Array, moving: list[Array]) -> Array:
        data = list(self.data)
        for at, each in zip(self.places, moving, strict=True):
            data[at] = each
        return Traced(self.formula, data)(x, None, differentiable=True)

    def gradients(self, x: Array, moving: list[Array]) -> tuple[Array, list[Array]]:
        return self._differentiate(self.value, (0, 1))(x, moving)

    def gradient(self, x: Array, moving: list[Array]) -> Array:
        return self._differentiate(self.value)(x, moving)

    def refusal(self, output: Array, tangents: Any) -> Array:
        message = (
            f"the result cannot be differentiated, as JAX has no derivative of fun; {_REMEDY}. "
            f"JAX said: {self.error}"
        )
        return undefined_tangent(output, _moving(tangents), message=message, strict=True)

    def _size(self, x: Array) -> Array:
        size = jnp.minimum(self.region.upper - self.region.lower, jnp.maximum(jnp.abs(x), 1))
        return size if self.region.log is None else jnp.where(self.region.log, x, size)

    def held(self, x: Array) -> _Held:
        """A search may end just short of a bound, so the test is made on the bound itself."""
        x, moving, size = lax.stop_gradient((x, self.moving, self._size(x)))
        lower, upper = lax.stop_gradient((self.region.lower, self.region.upper))
        gradient = self.gradient(x, moving)
        falls = (gradient > 0) | ((gradient == 0) & (lower == upper))
        wall = jnp.where(falls, lower, upper)
        pushed = self.smooth & ((gradient != 0) | (lower == upper))

        def still_pushed(_: Any, held: Array) -> Array:
            there = self.gradient(jnp.where(held, wall, x), moving)
            return held & ((lower == upper) | jnp.where(falls, there > 0, there < 0))

        eps = jnp.finfo(x.dtype).eps
        held = lax.fori_loop(0, 3, still_pushed, pushed & (jnp.abs(wall - x) <= _NEAR * size))
        here, there = jax.vmap(self.value, (0, None))(
            jnp.stack([x, jnp.where(held, wall, x)]), moving
        )
        touching = pushed & (jnp.abs(wall - x) <= 256 * eps * size)
        held = jnp.where(there <= here + 256 * eps * jnp.abs(here), held, touching)
        return _Held(held & falls, held & ~falls)

    def has_arrived(self, x: Array, free: Array, solve: Callable[[Array], Array]) -> Array:
        """Whether Newton's step from x is short, or else ends at a minimum inside the bounds."""
        x, moving, size = lax.stop_gradient((x, self.moving, self._size(x)))
        lower, upper = lax.stop_gradient((self.region.lower, self.region.upper))

        def newton(start: Array) -> tuple[Array, Array]:
            step = solve(jnp.where(free, self.gradient(start, moving), 0))
            return start - step, jnp.where(free, jnp.abs(step) / size, 0).max()

        end, first = newton(x)
        inside = ((lower <= end) & (end <= upper)).all()
        return (first <= _CLOSE) | (inside & (newton(end)[1] <= _CLOSE * first))

    def is_smooth(self, x: Array, held: _Held, *, in_x: bool) -> Array:
        return ~(self._is_at_a_cliff(x, held) | self._has_kink(x, held, in_x=in_x))

    def _is_at_a_cliff(self, x: Array, held: _Held) -> Array:
        """Whether the gradient at x is steady, yet a small step downhill jumps up or gives NaN."""
        x, moving, size = lax.stop_gradient((x, self.moving, self._size(x)))
        lower, upper = lax.stop_gradient((self.region.lower, self.region.upper))
        eps, gradient = float(jnp.finfo(x.dtype).eps), self.gradient(x, moving)
        free = self.smooth & ~held.any
        down = jnp.where(free, -jnp.sign(gradient) * max(8 * eps**0.5, 1e-5) * size, 0)
        points = jnp.clip(jnp.stack([x, x + down, x - down / 64]), lower, upper)
        here, below, _ = jax.vmap(self.value, (0, None))(points, moving)
        falls = jnp.where(free, jax.vmap(self.gradient, (0, None))(points, moving) * down, 0)
        steady = jnp.abs(falls[2] - falls[0]) < 0.25 * jnp.abs(falls[0])
        explained = 2 * jnp.abs(falls[:2]).sum() + 256 * eps * jnp.abs(here)
        return steady.any() & ~(below <= here + explained)

    def _has_kink(self, x: Array, held: _Held, *, in_x: bool) -> Array:
        """Whether a gradient jumps at x. A smooth one changes in proportion to the step."""
        if not any(each.primitive.name in _KINKS for each in self.formula.equations):
            return jnp.asarray(False)
        x, moving, size = lax.stop_gradient((x, self.moving, self._size(x)))
        lower, upper = lax.stop_gradient((self.region.lower, self.region.upper))
        free = self.smooth & ~held.any
        step = max(256 * float(jnp.finfo(x.dtype).eps), 1e-6) * jnp.maximum(size, jnp.abs(x))
        # No two coordinates move alike, so that the probes cross a kink in any direction.
        step = jnp.where(free, step * (1 + np.sqrt(np.arange(len(x)) + 2) * 37 % 1), 0)
        points = jnp.clip(x + np.array([[-1], [1], [-4], [4]]) * step, lower, upper).astype(x.dtype)
        gradients, others = jax.vmap(self.gradients, (0, None))(points, moving)
        parts = [jnp.where(free, gradients, 0)] * in_x + [each.reshape(4, -1) for each in others]
        kinked = jnp.asarray(False)
        for part in parts:
            short, long = jnp.abs(part[1] - part[0]), jnp.abs(part[3] - part[2])
            jump, rounding = short.max(initial=0), 1e-3 * jnp.abs(part).max(initial=0)
            kinked |= (jump > 0.6 * long.max(initial=0)) & (jump > rounding)
        return kinked


def _linearized(function: Callable[..., Array], *primals: Any) -> Callable[..., Array]:
    """The derivative as a linear function that both of JAX's modes can pass through."""

    def forward(*tangents: Any) -> Array:
        return jax.jvp(function, primals, tangents)[1]

    def by_transposing(*tangents: Any) -> Array:
        output, backward = jax.vjp(function, *primals)
        return jax.linear_transpose(backward, output)(tangents)[0]

    with contextlib.suppress(*_NO_DERIVATIVE):
        if _runs_forward(forward, primals):
            return forward
    if not _runs_forward(by_transposing, primals):
        raise TypeError("a custom_vjp rule cannot be differentiated again")
    return by_transposing


def _runs_forward(linear: Callable[..., Array], like: Any) -> bool:
    """Forward mode meets a `custom_vjp` without error, and fails only when it is run."""
    equations = all_equations(jax.make_jaxpr(linear)(*like).jaxpr)
    return all(each.primitive.name != "custom_lin" for each in equations)
