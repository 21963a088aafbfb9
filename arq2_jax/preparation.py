"""Prepares the functions of a call: each is traced by JAX, or gets a `Caller` for Python."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, tree
from jax.tree_util import Partial

from arq2_jax.compile.data import masks_in, zero_where_masked
from arq2_jax.compile.outputs import Objectives, parts_of, traced_terms, traced_value
from arq2_jax.compile.tracing import NotTraceableError, Scorer, Traced, is_data, trace
from arq2_jax.host.auxiliary import AuxCaller, split
from arq2_jax.host.caller import Caller
from arq2_jax.host.command import Command
from arq2_jax.host.function import Host, host
from arq2_jax.operators.terms import Terms, combined
from arq2_jax.space.layout import Layout


def prepare(
    fun: Any,
    constraints: Any,
    args: tuple[Any, ...],
    layout: Layout,
    *,
    noisy: bool | str,
    polish: bool,
    has_aux: bool = False,
    maximize: bool = False,
    least_squares: bool = False,
    equalities: Any = None,
    objectives: Objectives | None = None,
) -> Scorer:
    """A traced `fun` returns the value to minimize. A `Caller` returns the user's own value."""

    def traced(role: str, function: Any, **how: bool) -> Traced:
        if masks_in((function, args)) and (isinstance(fun, Host) or not least_squares):
            raise NotTraceableError(
                f"the data of {role} have a mask, which JAX would drop. Pass the other rows alone, "
                f"as y[~y.mask]; or use least_squares, which leaves masked rows out; or pass "
                f"aj.host({role})."
            )
        return trace(role, function, args, layout, **how)

    def prepared(role: str, function: Any) -> Caller | Traced | None:
        if function is None:
            return None
        if isinstance(function, Host):
            return Caller(role, function, args, layout)
        try:
            return traced(role, function, keyed=False, each=role == "equalities")
        except NotTraceableError:
            if not isinstance(fun, Host):
                raise
            return prepared(role, host(function))

    if isinstance(fun, Host):
        if has_aux and isinstance(fun.fun, Command):
            raise ValueError(
                "has_aux=True cannot work with aj.command, whose program gives one number"
            )
        if least_squares and isinstance(fun.fun, Command):
            raise ValueError(
                "least_squares cannot work with aj.command, whose program gives one number; run "
                "the program in a function that returns the residuals, and wrap that in aj.host"
            )
        role = "residuals" if least_squares else "objectives" if objectives else "fun"
        kind = AuxCaller if has_aux else Caller
        scorer = Scorer(
            kind(role, fun, args, layout, seeded=noisy == "shared", objectives=objectives)
        )
    else:
        scorer, loss, noisy = Scorer(None), fun, bool(noisy)
        if least_squares:
            residuals = Partial(_first, fun) if has_aux else fun
            if masks := masks_in((fun, args)):
                residuals = Partial(_without_masked, residuals, masks)
            scorer = Scorer(None, residuals=traced("residuals", residuals, keyed=noisy, each=True))
            loss = Partial(_sum_of_squares, residuals)
        elif objectives:
            flat = Partial(partial(_objectives, objectives), fun)
            scorer = Scorer(None, objectives=traced("objectives", flat, keyed=False, each=True))
            loss = Partial(_combined, flat)
        elif has_aux or maximize:
            loss = Partial(_loss, fun, has_aux, maximize)
        scorer = scorer._replace(
            value=traced("fun", loss, keyed=noisy),
            value_and_gradient=traced("gradient", loss, keyed=noisy) if polish else None,
        )
    violation = prepared("constraints", constraints)
    if isinstance(violation, Traced):
        each = traced("constraints", constraints, keyed=False, each=True)
        scorer = scorer._replace(constraints=each)
    return scorer._replace(violation=violation, equalities=prepared("equalities", equalities))


def sizes_of(scorer: Scorer) -> Terms:
    """The numbers of terms. A `Caller`'s is unknown before its first call, and counts as 1."""
    traced = scorer.traced_terms._asdict().items()
    sizes = {name: part.formula.jaxpr.outvars[0].aval.size for name, part in traced if part}
    roles = (part.role for part in scorer if isinstance(part, Caller))
    return Terms(**sizes | {role: 1 for role in roles if role != "fun"})


def _first(fun: Any, *inputs: Any) -> Any:
    return split(fun(*inputs))[0]


def _without_masked(residuals: Any, masks: list[Array], *inputs: Any) -> list[Array]:
    parts = parts_of("residuals", residuals(*inputs))
    return [zero_where_masked(jnp.asarray(part), masks) for part in parts]


def _sum_of_squares(residuals: Any, *inputs: Any) -> Array:
    terms = traced_terms("residuals", residuals(*inputs))
    return (terms.astype(jnp.result_type(terms, 0.0)) ** 2).sum()


def _objectives(objectives: Objectives, fun: Any, *inputs: Any) -> Array:
    values = traced_terms("objectives", output := fun(*inputs))
    objectives.note(output, len(values))
    return values.astype(jnp.result_type(values, 0.0))


def _combined(objectives: Any, *inputs: Any) -> Array:
    return combined(objectives(*inputs))


def _loss(fun: Any, has_aux: bool, maximize: bool, *inputs: Any) -> Array:
    output = fun(*inputs)
    value = traced_value(split(output)[0] if has_aux else output)
    return -value.astype(jnp.result_type(value, 0.0)) if maximize else value


class TracedAux(NamedTuple):
    """The aux of a JAX objective. The search leaves it out, and it is computed once, at the end."""

    leaves: Any  # a `Traced`
    structure: Any


def prepare_aux(fun: Any, args: tuple[Any, ...], layout: Layout, *, noisy: bool) -> TracedAux:
    structures = []

    def leaves_of(fun: Any, *inputs: Any) -> list[Array]:
        leaves, structure = tree.flatten(split(fun(*inputs))[1])
        structures.append(structure)
        for leaf in leaves:
            if not (is_data(leaf) or isinstance(leaf, int | np.generic)):
                raise TypeError(
                    f"the aux of a JAX objective must hold arrays, got {type(leaf).__name__}; "
                    "that of aj.host(fun) may be anything"
                )
        return list(map(jnp.asarray, leaves))

    return TracedAux(
        trace("aux", Partial(leaves_of, fun), args, layout, keyed=noisy), structures[0]
    )
