"""The options of a call, each declared once, and the job that they make."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from arq2_jax.compile.outputs import Objectives
from arq2_jax.compile.tracing import is_tracing
from arq2_jax.methods import Method, resolve
from arq2_jax.notices import warn
from arq2_jax.operators.optax_rule import UpdateRule
from arq2_jax.operators.terms import Terms
from arq2_jax.run import checks, known
from arq2_jax.run.job import Job
from arq2_jax.run.seeds import as_seeds
from arq2_jax.space.bounds import Space, checked_dtype
from arq2_jax.space.trees import array_module, is_traced

WIDEST_BATCH = 2**16
LONGEST_HISTORY = 10**7
_LONGEST_TRACED_HISTORY = 46_340  # Its square fits in 32 bits.

Check = Callable[[str, Any], Any]


def _option(
    default: Any,
    check: Check = lambda name, value: value,
    *,
    recorded: Callable[[Job], Any] | None = None,
    needs_python: bool = False,
) -> Any:
    """An option that may be None if that is its default.

    `recorded` gives what a checkpoint stores of it, to refuse a different call. If checkpoints of
    an earlier release lack the option, `recorded` must give None for its default.
    """
    rules = {"check": check, "recorded": recorded, "needs_python": needs_python}
    return dataclasses.field(default=default, metadata=rules)


def _or_traced(check: Check) -> Check:
    return lambda name, value: (checks.traced_scalar if is_traced(value) else check)(name, value)


def _as_args(name: str, args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def _parallel(name: str, parallel: Any) -> str | Mesh:
    if isinstance(parallel, Mesh):
        return Mesh(parallel.devices.ravel(), ("runs",))
    if not isinstance(parallel, str) or parallel not in ("auto", "map", "vmap"):
        error = ValueError if isinstance(parallel, str) else TypeError
        raise error(f'{name} must be "auto", "map", "vmap" or a Mesh, got {parallel!r}')
    return parallel


def _noisy(name: str, noisy: Any) -> bool | str:
    if isinstance(noisy, bool | np.bool_):
        return bool(noisy)
    if not isinstance(noisy, str) or noisy != "shared":
        error = ValueError if isinstance(noisy, str) else TypeError
        raise error(f'{name} must be True or False, or "shared", got {noisy!r}')
    return noisy


def _polish(name: str, polish: Any) -> bool | UpdateRule:
    is_optimizer = isinstance(polish, UpdateRule) or hasattr(polish, "init")
    if not (is_optimizer or isinstance(polish, bool | np.bool_)):
        raise TypeError(f"{name} must be True or False, or an optax optimizer, got {polish!r}")
    return UpdateRule.of(name, polish) if is_optimizer else bool(polish)


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _stated_scale(job: Job) -> Any:
    return job.region.scale if job.region.vast is None else None  # Otherwise x0 implies it.


@dataclasses.dataclass(frozen=True, kw_only=True)
class CallOptions:
    """The checked keyword arguments of `minimize`, which documents them."""

    method: Any = _option(None, lambda name, method: resolve(method))
    budget: Any = _option(
        150_000, _or_traced(partial(checks.count, least=1)), recorded=lambda job: int(job.budget)
    )
    batch: int | None = _option(
        None, partial(checks.count, least=8, most=WIDEST_BATCH), recorded=lambda job: job.batch
    )
    seed: Any = _option(0, lambda name, seed: as_seeds(seed))
    args: Any = _option((), _as_args)
    x0: Any = _option(None, recorded=lambda job: job.x0)
    f0: Any = _option(None, recorded=lambda job: job.f0 and (job.f0, job.salt))
    scale: Any = _option(None, recorded=_stated_scale)
    dtype: Any = _option(None, lambda name, dtype: checked_dtype(dtype))
    target: Any = _option(None, _or_traced(checks.number), recorded=lambda job: _text(job.target))
    tol: Any = _option(
        None, _or_traced(partial(checks.number, least=0)), recorded=lambda job: _text(job.tol)
    )
    max_time: Any = _option(None, partial(checks.number, least=0), needs_python=True)
    history: int = _option(
        0, partial(checks.count, least=0, most=LONGEST_HISTORY), recorded=lambda job: len(job.marks)
    )
    parallel: Any = _option("auto", _parallel)
    constraints: Any = _option(None, checks.function)
    equalities: Any = _option(None, checks.function)
    equality_tol: Any = _option(1e-6, checks.tolerances, recorded=lambda job: job.equality_tol)
    integer: Any = _option(None, recorded=lambda job: job.integer)
    noisy: Any = _option(False, _noisy, recorded=lambda job: "shared" if job.shared else job.noisy)
    polish: Any = _option(False, _polish, recorded=lambda job: _text(job.polisher) or job.polish)
    has_aux: bool = _option(False, checks.flag)
    maximize: bool = _option(False, checks.flag, recorded=lambda job: job.maximized or None)
    least_squares: bool = _option(
        False, checks.flag, recorded=lambda job: job.sizes.residuals is not None or None
    )
    objectives: Objectives | None = _option(None)  # for `pareto`
    progress: bool = _option(False, checks.flag, needs_python=True)
    callback: Any = _option(None, checks.function, needs_python=True)
    checkpoint: Any = _option(None, checks.file, needs_python=True)
    log: Any = _option(None, checks.file, needs_python=True)
    earlier: known.EarlierResult | None = _option(None)  # the run that was given as `x0`

    def __post_init__(self) -> None:
        if isinstance(self.x0, known.EarlierResult):
            vars(self).update(vars(self.starting_at(self.x0)))
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) is not None or field.default is not None:
                object.__setattr__(self, field.name, field.metadata["check"](field.name, value))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `locals()`."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def but(self, **changes: Any) -> Self:
        """A copy with these values, which are checked already."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def starting_at(self, x0: Any) -> Self:
        if isinstance(x0, known.EarlierResult):
            return self.but(earlier=(best := x0.best()), x0=best.x)
        return self.but(earlier=None, x0=x0)

    def method_for(self, space: Space) -> Method:
        """The method that was named, if it can serve the space, or else the default."""
        if self.method is None:
            return resolve("arq2+")
        if space.is_open and self.method.returns_set:
            raise ValueError(f"{self.method.name} searches a whole box, so it needs finite bounds")
        if space.is_open and not self.method.can_travel:
            raise ValueError(
                f"{self.method.name} cannot travel far from x0, so it needs finite bounds and no "
                'scale; use method="arq2+"'
            )
        return self.method

    def needing_python(self) -> list[str]:
        """The options in use that act between batches."""
        fields = (field for field in dataclasses.fields(self) if field.metadata["needs_python"])
        return [field.name for field in fields if getattr(self, field.name) is not field.default]

    @classmethod
    def recorded(cls, job: Job) -> dict[str, Any]:
        rules = ((field.name, field.metadata["recorded"]) for field in dataclasses.fields(cls))
        return {name: record(job) for name, record in rules if record}


@contextlib.contextmanager
def jax_settings(dtype: np.dtype) -> Iterator[None]:
    """The JAX settings that drivers rely on, for this thread and this call only."""
    with (
        jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        contextlib.nullcontext() if is_tracing() else jax.set_mesh(None),
    ):
        yield


def _budget(budget: Any) -> tuple[Any, Any]:
    if not is_traced(budget):
        return np.int32(budget), np.True_
    whole = budget.astype(jnp.int32)
    valid = (whole >= 1) & (whole == budget)
    return jnp.where(valid, whole, 1), valid


def _threshold(value: Any, least: float, dtype: np.dtype) -> tuple[Any, Any]:
    if value is None:
        return None, np.True_
    if is_traced(value):
        return value.astype(dtype), value >= least
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype), np.True_


def _marks(budget: Any, length: int) -> Any:
    """ceil(k·budget/H) for k = 1..H."""
    if not is_traced(budget):
        steps = np.arange(1, length + 1, dtype=np.int64)
        return (-(-steps * int(budget) // max(length, 1))).astype(np.int32)
    if length > _LONGEST_TRACED_HISTORY:
        raise ValueError(f"with a traced budget, history can be at most {_LONGEST_TRACED_HISTORY}")
    steps = np.arange(1, length + 1, dtype=np.int32)
    whole, rest = jnp.divmod(budget, max(length, 1))
    return steps * whole - (-steps * rest // max(length, 1))


def _batch(method: Method, space: Space, options: CallOptions) -> int | None:
    """The call's `batch`, or else the method's, widened to hold all of `x0`."""
    if options.batch is not None:
        return options.batch or None  # It is 0 for a stored run that had none.
    planned, dim = None if is_traced(options.budget) else options.budget, space.layout.dim
    batch = method.default_batch(planned, dim, noisy=bool(options.noisy))
    given = 0 if space.x0 is None else len(space.x0)
    if not batch:
        return given if method.returns_set and given > method.size(dim) else None
    may_widen = options.f0 is None and not method.settings()["population_size"]
    return max(batch, given) if may_widen else batch


def make_job(
    space: Space,
    options: CallOptions,
    *,
    constrained: bool,
    counts_failures: bool = False,
    from_python: bool = False,
    own_data: bool = False,
    violation0: Any = None,
) -> Job:
    """The job of a call. `from_python` is whether the objective is a host function.

    Under constraints, `violation0` holds the violations that go with `f0`.
    """
    dtype, method = space.layout.search_dtype, options.method_for(space)
    if method.returns_set:  # It never narrows very wide bounds to x0.
        space = space._replace(scale=None, vast=None)
    batch, dim = _batch(method, space, options), space.layout.dim
    method = method if batch is None else method.with_batch(batch)
    size = method.size(dim)
    skips_repeats = from_python and not options.noisy and not method.needs_repeats
    points = space.count_points() if skips_repeats else None
    f0 = salt = None
    if options.f0 is not None:
        x0 = space.x0
        space, f0 = known.best_first(space, options.f0, violation0, size, maximize=options.maximize)
        salt = known.salt(x0)
        points = points and points - len(np.unique(x0, axis=0))
    elif options.earlier is not None:
        space = known.with_population(space, options.earlier, size)
    if space.x0 is not None and len(space.x0) > size:
        raise ValueError(
            f"x0 has {len(space.x0)} points, but the population has room for {size}; "
            f"pass fewer, raise {'batch' if options.batch else 'population_size'}, or give their "
            "values as f0"
        )
    budget, budget_valid = _budget(
        options.budget if points is None else min(options.budget, points)
    )
    target = -options.target if options.maximize and options.target is not None else options.target
    target, target_valid = _threshold(target, -math.inf, dtype)
    tol, tol_valid = _threshold(options.tol, 0, dtype)
    valid = [space.valid, budget_valid, target_valid, tol_valid]
    if is_traced(options.equality_tol):
        valid.append((options.equality_tol >= 0).all())
    if is_traced(method):
        valid.append(method.is_valid())
    shared = options.noisy == "shared"
    return Job(
        method=(method.under_noise(dim, shared=shared) if options.noisy else method).with_dtype(
            dtype
        ),
        region=space.region,
        x0=space.x0,
        given=np.int32(0 if space.x0 is None else len(space.x0)),  # type: ignore[arg-type]
        f0=f0,
        salt=salt,
        budget=budget,
        target=target,
        tol=tol,
        equality_tol=None if options.equalities is None else options.equality_tol.astype(dtype),
        marks=_marks(budget, options.history),
        valid=array_module(valid).asarray(valid).all(),
        hurried=np.False_,  # type: ignore[arg-type]
        constrained=constrained,
        sizes=Terms(),
        batch=batch,
        noisy=bool(options.noisy),
        shared=shared,
        own_data=own_data,
        polish=bool(options.polish),
        polisher=options.polish if isinstance(options.polish, UpdateRule) else None,
        counts_failures=counts_failures,
        maximized=options.maximize,
        without_repeats=points is not None,
        exhaustive=points is not None and points <= options.budget,
    )


class NoSearchWarning(UserWarning):
    """The budget ends before the method has begun to search."""


def warn_if_no_search(job: Job) -> None:
    least = job.method.least_budget(len(job.lower))
    least -= 0 if job.f0 is None else int(job.given)
    if is_traced(job.budget) or job.budget >= least or job.exhaustive:
        return
    remedy = "" if job.method.name == "arq2+" else 'method="arq2+", a smaller population_size or '
    remedy = "a smaller batch or " if job.batch else remedy
    warn(
        f"budget={job.budget} is too small for {job.method.name}, which spends most or all of it "
        f"on its first, random points; for a search, use {remedy}a budget well above {least}",
        NoSearchWarning,
    )
