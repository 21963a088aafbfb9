"""Levenberg and Marquardt's model of a sum of squares: linear residuals, in a ball and the box.

Its corrections are Transtrum and Sethna's geodesic acceleration, with the trial as the probe.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.methods.plus.newton.models import Plan, Site
from arq2_jax.methods.plus.tuning import NewtonTuning
from arq2_jax.operators.products import product
from arq2_jax.operators.projection import project

_MOST_WEIGHT = 30  # of a probe's change


class Memory(NamedTuple):
    scale: Array  # divides the residuals, whose fourth powers might overflow
    singular: Array  # the singular values of the Jacobian
    axes: Array  # its right singular vectors, as rows
    damping: Array  # λ


class GaussNewton(NamedTuple):
    tuning: NewtonTuning

    def blank(self, dim: int, dtype: Any) -> Memory:
        one = jnp.ones((), dtype)
        return Memory(one, jnp.zeros(dim, dtype), jnp.zeros((dim, dim), dtype), one)

    def refit(self, memory: Memory, site: Site, step: Array) -> Memory:
        scale = jnp.maximum(jnp.abs(site.gradients).max(), jnp.finfo(step.dtype).tiny)
        gradient = product(site.gradients, site.terms)
        blocked = jnp.where(gradient > 0, site.low, site.high) == 0
        jacobian = jnp.where(blocked, 0, site.gradients.T / scale)
        jacobian = jnp.pad(jacobian, ((0, max(len(step) - len(jacobian), 0)), (0, 0)))
        _, singular, axes = jnp.linalg.svd(jnp.linalg.qr(jacobian, mode="r"))
        return Memory(scale, singular, jnp.where(blocked, 0, axes), memory.damping)

    def plan(
        self, memory: Memory, site: Site, radius: Array, error: Array, correcting: Array
    ) -> tuple[Memory, Plan]:
        scale, squares = memory.scale, memory.singular**2
        pull = -product(memory.axes, product(site.gradients, (site.terms + error) / scale) / scale)
        damping = jnp.where(correcting, memory.damping, _damping(squares, pull, radius))
        root = lax.rsqrt(squares + damping)
        stretch = memory.axes.T * root
        # Stop short of a bound: a zero rate or amplitude often zeroes other variables' gradients.
        low, high = (
            jnp.where(jnp.abs(way) > self.tuning.fit_near_bound, self.tuning.fit_to_bound, 1) * way
            for way in (site.low, site.high)
        )
        nearest = project(pull * root, stretch, low, high, jnp.full_like(low, jnp.inf))
        step = jnp.clip(product(stretch, nearest.point), low, high)
        change = product(step, site.gradients)
        promise = -product(change, 2 * site.terms + change)
        plan = Plan(step, promise, jnp.linalg.norm(step), jnp.bool_(False))
        return memory._replace(damping=damping), plan

    def accept(self, memory: Memory, site: Site) -> Memory:
        return memory

    def merit(self, memory: Memory, site: Site, terms: Array) -> Array:
        return product(terms, terms)

    def is_feasible(self, site: Site, terms: Array) -> Array:
        return jnp.bool_(True)

    def needs_correction(self, site: Site, plan: Plan, terms: Array, kept: Array) -> Array:
        return kept < self.tuning.fit_correct_below


def explained(memory: Memory, site: Site, probes: Array) -> Array:
    """The decrease of the sum of squares, if each probe's change were one more Jacobian column.

    The other columns absorb what the variables could make up for, such as a wrong amplitude. So a
    peak in the right place, or a wave of the right frequency, stands out in a single evaluation.
    """
    changes = (probes - site.terms) / memory.scale
    vectors = jnp.vstack([site.terms / memory.scale, changes])
    singular = jnp.hypot(memory.singular, jnp.finfo(probes.dtype).eps ** 0.4)
    along = product(product(vectors, site.gradients.T) / memory.scale, memory.axes.T) / singular
    slope = product(changes, vectors[0]) - product(along[1:], along[0])
    whole = (changes**2).sum(axis=1)
    bend = jnp.maximum(
        whole - (along[1:] ** 2).sum(axis=1), jnp.finfo(probes.dtype).eps ** 0.5 * whole
    )
    weight = jnp.clip(-slope / bend, 0, _MOST_WEIGHT)
    return -weight * (2 * slope + weight * bend)


def _damping(squares: Array, pull: Array, radius: Array) -> Array:
    """The least λ whose step is within the radius, by Newton's method on 1/length from below."""

    def improved(_: int, damping: Array) -> Array:
        step = pull / (squares + damping)
        length = jnp.linalg.norm(step)
        slope = ((step / length) ** 2 / (squares + damping)).sum()
        return damping + jnp.where(length > radius, (length / radius - 1) / slope, 0)

    least = jnp.finfo(pull.dtype).eps ** 2
    return lax.fori_loop(0, 5, improved, (jnp.abs(pull) / radius - squares).max(initial=least))
