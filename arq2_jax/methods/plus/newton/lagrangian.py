"""The model of sequential quadratic programming: linear constraints, and BFGS on the Lagrangian.

Each constraint is divided by its gradient's norm, so its units do not matter. If the linear ones
cannot all be met, the step lowers their violation instead (Fletcher's Sℓ₁QP). Residuals give their
own part of the Hessian, as in Gauss and Newton's method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from arq2_jax.methods.plus.newton.models import Plan, Site
from arq2_jax.methods.plus.tuning import NewtonTuning
from arq2_jax.operators.control import chosen
from arq2_jax.operators.products import product
from arq2_jax.operators.projection import project
from arq2_jax.operators.terms import Terms


class Memory(NamedTuple):
    hessian: Array  # what BFGS has learned
    updates: Array
    stretch: Array  # S, with S·Sᵀ the inverse of the whole Hessian over `scale`
    scale: Array  # the size of the objective's gradient and curvature
    norms: Array  # of the constraints' gradients
    multipliers: Array
    weights: Array  # of the violations in the merit
    old_weights: Array  # at the last site
    old_slope: Array  # the Lagrangian's gradient there
    restoring: Array  # as in `Plan`


class Lagrangian(NamedTuple):
    tuning: NewtonTuning
    sizes: Terms

    @property
    def _head(self) -> int:
        return 1 if self.sizes.residuals is None else self.sizes.residuals

    def blank(self, dim: int, dtype: Any) -> Memory:
        square, one = jnp.zeros((dim, dim), dtype), jnp.ones((), dtype)
        each = jnp.zeros((self.sizes.constraints or 0) + (self.sizes.equalities or 0), dtype)
        no = jnp.bool_(False)
        return Memory(square, jnp.int32(0), square, one, each, each, each, each, square[0], no)

    def _value(self, terms: Array) -> Array:
        head = terms[: self._head]
        return head[0] if self.sizes.residuals is None else product(head, head)

    def _gradient(self, site: Site) -> Array:
        gradients, head = site.gradients[:, : self._head], site.terms[: self._head]
        return gradients[:, 0] if self.sizes.residuals is None else 2 * product(gradients, head)

    def _learned_gradient(self, memory: Memory, site: Site) -> Array:
        """The gradient of the part of the Lagrangian whose Hessian BFGS learns."""
        gradient = product(site.gradients[:, self._head :], memory.multipliers)
        return gradient + site.gradients[:, 0] if self.sizes.residuals is None else gradient

    def _limits(self, site: Site, margin: Array) -> tuple[Array, Array]:
        """The range of each constraint and equality, narrowed by a margin as far as it can be."""
        count = self.sizes.constraints or 0
        band = jnp.maximum((0 if site.tolerance is None else site.tolerance) - margin[count:], 0)
        return jnp.append(jnp.full(count, -jnp.inf, band.dtype), -band), jnp.append(
            -margin[:count], band
        )

    def _excess(self, site: Site, terms: Array) -> Array:
        own = terms[self._head :]
        lower, upper = self._limits(site, jnp.zeros_like(own))
        return jnp.maximum(jnp.maximum(own - upper, lower - own), 0)

    def refit(self, memory: Memory, site: Site, step: Array) -> Memory:
        eye, eps = jnp.eye(len(step), dtype=step.dtype), jnp.finfo(step.dtype).eps
        steepness = jnp.abs(self._gradient(site)).max()
        plain = jnp.where(steepness > 0, steepness, 1) / self.tuning.sqp_first_step * eye
        plain *= 1 if self.sizes.residuals is None else 1e-2
        learns = (step != 0).any() & ~memory.restoring
        hessian = jnp.where(memory.updates > 0, memory.hessian, plain)
        change = self._learned_gradient(memory, site) - memory.old_slope
        hessian = jnp.where(learns, _bfgs(hessian, step, change), hessian)

        whole = hessian
        if self.sizes.residuals is not None:
            whole += 2 * product(site.gradients[:, : self._head], site.gradients[:, : self._head].T)
        diagonal = jnp.diag(whole)
        scale = jnp.maximum(steepness, 1e-3 * diagonal.max())
        factor = jnp.linalg.cholesky((whole + 30 * eps * diagonal * eye) / scale)
        sound = jnp.isfinite(factor).all()
        return memory._replace(
            hessian=hessian,
            updates=sound * (memory.updates + learns),
            stretch=solve_triangular(jnp.where(sound, factor, eye), eye, lower=True).T,
            scale=jnp.where(sound, scale, plain[0, 0]),
            norms=_norms(site.gradients[:, self._head :]),
        )

    def plan(
        self, memory: Memory, site: Site, radius: Array, error: Array, correcting: Array
    ) -> tuple[Memory, Plan]:
        tuning, eps, dim = self.tuning, jnp.finfo(radius.dtype).eps, len(site.low)
        gradients, error = site.gradients[:, self._head :], error[self._head :]
        # Aim a little inside the constraints, so that rounding leaves the point feasible.
        rounding = 4 * eps * product(site.size, jnp.abs(gradients))
        margin = rounding + tuning.sqp_margin * jnp.abs(error)
        norms = jnp.where(memory.norms > 0, memory.norms, 1)
        lower, upper = (
            (limit - site.terms[self._head :] - error) / norms
            for limit in self._limits(site, margin)
        )
        # A correction may exceed the radius a little, or a step on its edge could not have one.
        reach = jnp.where(correcting, tuning.sqp_correction_reach, 1) * radius
        low, high = jnp.maximum(site.low, -reach), jnp.minimum(site.high, reach)
        gradient = self._gradient(site)
        price = eps**-tuning.sqp_price_power * jnp.maximum(radius, 1)
        nearest = project(
            -product(gradient / memory.scale, memory.stretch),
            jnp.vstack([product((gradients / norms).T, memory.stretch), memory.stretch]),
            jnp.append(lower, low),
            jnp.append(upper, high),
            jnp.append(jnp.full_like(lower, price), jnp.full_like(low, jnp.inf)),
        )
        step = jnp.clip(product(memory.stretch, nearest.point), low, high)
        multipliers = nearest.multipliers[:-dim] * memory.scale / norms
        restoring = nearest.broken.any() & ~self.is_feasible(site, site.terms)

        least = tuning.sqp_least_weight * jnp.abs(gradient).max() / norms
        weights = tuning.sqp_weight * jnp.abs(multipliers) + least
        weights = jnp.maximum(weights, tuning.sqp_weight_decay * memory.old_weights)
        weights = jnp.where(restoring | (weights.max(initial=0) == 0), 1 / norms, weights)
        planned = memory._replace(multipliers=multipliers, weights=weights, restoring=restoring)
        memory = chosen(correcting, memory, planned)

        forecast = site.terms + product(step, site.gradients)
        promise = product(weights, self._excess(site, site.terms) - self._excess(site, forecast))
        fall = -product(gradient, step) - 0.5 * memory.scale * product(nearest.point, nearest.point)
        promise += jnp.where(restoring, 0, fall)
        return memory, Plan(step, promise, jnp.abs(step).max(), memory.restoring)

    def accept(self, memory: Memory, site: Site) -> Memory:
        return memory._replace(
            old_weights=jnp.where(memory.restoring, 0, memory.weights),
            old_slope=self._learned_gradient(memory, site),
        )

    def merit(self, memory: Memory, site: Site, terms: Array) -> Array:
        excess = self._excess(site, terms)
        merit = product(memory.weights, excess) + ~memory.restoring * self._value(terms)
        # A constraint with a zero gradient cannot be repaired, so violating it more is refused.
        walled = (memory.norms == 0) & (excess > self._excess(site, site.terms))
        return jnp.where(walled.any(), jnp.inf, merit)

    def is_feasible(self, site: Site, terms: Array) -> Array:
        return (self._excess(site, terms) == 0).all()

    def needs_correction(self, site: Site, plan: Plan, terms: Array, kept: Array) -> Array:
        hopeful = ~plan.restoring | (kept < self.tuning.sqp_correct_below)
        return hopeful & ~self.is_feasible(site, terms)


def _norms(columns: Array) -> Array:
    largest = jnp.abs(columns).max(axis=0)  # Their squares might overflow.
    return jnp.where(largest > 0, largest * jnp.linalg.norm(columns / largest, axis=0), 0)


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep the Hessian positive definite."""
    expected = product(hessian, step)
    assumed, found = product(step, expected), product(step, change)
    trust = jnp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1)
    change = trust * change + (1 - trust) * expected
    gained = jnp.outer(change, change / product(step, change))
    return hessian + gained - jnp.outer(expected, expected / assumed)
