"""A traced objective on the rows of a batch."""

import contextlib
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from arq2_jax.compile.tracing import Scorer
from arq2_jax.methods.base import Batch, State
from arq2_jax.operators.control import materialized
from arq2_jax.operators.order import Score, total_violation
from arq2_jax.operators.terms import Terms, combined
from arq2_jax.run.job import Job

_LARGEST_BLOCK = 24
_WIDE_BLOCK = 128  # the most rows at once, where no batch has padding
_MOST_RESIDUALS = 2**19  # in a block, so that it stays in the cache
_MOST_REVERSE_PASSES = 256


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def noise_key(state: State, purpose: str, number: Array) -> Array:
    return jax.random.fold_in(_as_key(state.source.fork(purpose).bits(2)), number)


def _at_point(job: Job, objective: Scorer, point: Array, key: Array | None) -> tuple[Score, Terms]:
    """XLA drops the terms that nobody reads."""
    terms = objective.terms_at(point, key)
    if terms.residuals is not None:
        value = (terms.residuals**2).sum()
    else:
        value = (
            objective.value(point, key) if terms.objectives is None else combined(terms.objectives)
        )
    return Score.of(value, _violation(job, objective, point, terms)), terms


def _violation(job: Job, objective: Scorer, point: Array, terms: Terms) -> Array | None:
    parts = list(map(total_violation, terms.as_inequalities(job.equality_tol).values()))
    if objective.violation is not None and not job.method.detailed_rows(len(point)):
        parts[0] = objective.violation(point, None)  # It sums in the constraints' own type.
    return functools.reduce(jnp.add, parts) if parts else None


def keys_for(state: State, draws: Array | None) -> Array | None:
    """The data of the keys with these numbers, from `steps.draws`."""
    if draws is None:
        return None
    key = functools.partial(noise_key, state, "noise")
    return jax.random.key_data(jax.vmap(key)(draws) if draws.ndim else key(draws))


def scores(
    job: Job, objective: Scorer, points: Array, keys: Array | None, detailed: int
) -> tuple[Score, Terms]:
    """With one key for all points, what depends on it alone, such as a minibatch, is made once."""

    def at_point(point: Array, words: Array | None) -> tuple[Score, Terms]:
        score, terms = _at_point(job, objective, point, None if words is None else _as_key(words))
        return score, terms if detailed else Terms()

    return jax.vmap(at_point, (0, None if keys is None or keys.ndim == 1 else 0))(points, keys)


def blank(job: Job, rows: int, block: int, detailed: int) -> tuple[Score, Terms]:
    """Room for a batch's results. Residuals beyond the `detailed` rows share that of one block."""
    dtype, counts = job.lower.dtype, (min(rows, detailed + block), rows, rows, rows)
    tables = (
        None if size is None or not detailed else jnp.full((count, size), jnp.nan, dtype)
        for count, size in zip(counts, job.sizes, strict=True)
    )
    unknown = jnp.full(rows, jnp.inf, dtype)
    return Score(unknown, unknown if job.constrained else None), Terms(*tables)


def all_rows(
    job: Job, objective: Scorer, state: State, batch: Batch, detailed: int, draws: Array | None
) -> tuple[Score, Terms]:
    """Padding and all, in one piece: the form for `vmap`."""
    return scores(
        job, objective, job.snap(materialized(batch.rows)), keys_for(state, draws), detailed
    )


def real_rows(
    job: Job, objective: Scorer, state: State, batch: Batch, detailed: int, draws: Array | None
) -> tuple[Score, Terms]:
    """Little more than the real rows, a block at a time: the form for a CPU core.

    The loop also keeps XLA from fusing the making of trials into the objective, where it would be
    repeated for every use of x.
    """
    rows, usual = len(batch.rows), job.method.usual_count(state.dim)

    def with_block(
        found: tuple[Score, Terms], first: Array | int, size: int
    ) -> tuple[Score, Terms]:
        def written(whole: Array, part: Array) -> Array:
            # What would lie beyond the end is cut off, or else moved back until it fits.
            part = part[: max(len(whole) - first, 0)] if isinstance(first, int) else part
            return lax.dynamic_update_slice_in_dim(
                whole, part, first, 0, allow_negative_indices=False
            )

        block = lax.dynamic_slice_in_dim(batch.rows, first, size, allow_negative_indices=False)
        own = draws
        if draws is not None and draws.ndim:
            own = lax.dynamic_slice_in_dim(draws, first, size, allow_negative_indices=False)
        scored = scores(job, objective, job.snap(block), keys_for(state, own), detailed)
        return jax.tree.map(written, found, scored)

    size = job.method.block_rows(state.dim)
    if job.method.fills_batches:
        size = -(-rows // -(-rows // _WIDE_BLOCK))
    elif any(each.has_light_loop if size else each.has_loop for each in objective.formulas):
        # Each turn of the objective's own loop has a price, which a wide block pays once.
        short = usual if usual < rows else rows // 2
        found = with_block(blank(job, rows, 0, detailed), 0, short)
        return lax.cond(
            batch.count > short, lambda: with_block(found, short, rows - short), lambda: found
        )
    size = block_size(usual, rows) if size is None else min(size, rows)
    size = max(min(size, _MOST_RESIDUALS // (job.sizes.residuals or 1)), 1)
    if job.method.fills_batches and size == rows:
        return all_rows(job, objective, state, batch, detailed, draws)
    return lax.while_loop(
        lambda carry: carry[0] < batch.count,
        lambda carry: (
            carry[0] + size,
            with_block(carry[1], jnp.minimum(carry[0], rows - size), size),
        ),
        (jnp.int32(0), blank(job, rows, size, detailed)),
    )[1]


def jacobian(job: Job, objective: Scorer, state: State, batch: Batch) -> Array | None:
    """That of an `Evaluation`, if the method ever wants one."""
    if (wanted := job.method.wants_jacobian(state)) is None:
        return None

    def flat_terms(row: Array) -> Array:
        point = job.snap(row)
        head, *rest = objective.terms_at(point, None, differentiable=True)
        head = objective.value(point, None, differentiable=True) if head is None else head
        return jnp.hstack([head, *(part for part in rest if part is not None)])

    def computed() -> Array:
        for differentiate in (jax.jacfwd, jax.jacrev)[: 1 + (width <= _MOST_REVERSE_PASSES)]:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                return differentiate(flat_terms)(batch.rows[0]).T
        return unknown()  # Differences take over.

    width = (job.sizes.residuals is None) + sum(size or 0 for size in job.sizes)
    unknown = functools.partial(jnp.full, (state.dim, width), jnp.nan, state.dtype)
    return lax.cond(wanted, computed, unknown)


def block_size(usual: int, rows: int) -> int:
    """The block that wastes least on the usual and the full batch; a turn costs about a row."""

    def cost(size: int) -> int:
        return sum(-(-count // size) * (size + 1) for count in (min(usual, rows), rows))

    return min(range(min(rows, _LARGEST_BLOCK), 0, -1), key=cost)


def with_gradient(
    job: Job, objective: Scorer, state: State, point: Array, descent: Array
) -> tuple[Score, Array]:
    """Under noise, one descent sees one draw of it: a smooth function that it can follow."""
    key = noise_key(state, "descent", descent) if job.noisy else None
    value, gradient = objective.value_and_gradient(point, key)
    return Score.of(
        value, _violation(job, objective, point, objective.terms_at(point, key))
    ), gradient
