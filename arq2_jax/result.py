"""What `minimize` returns."""

import collections
import dataclasses
import html
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.operators.order import total_violation
from arq2_jax.operators.terms import Terms
from arq2_jax.run.job import Status
from arq2_jax.run.known import EarlierResult
from arq2_jax.run.steps import Report
from arq2_jax.space.kinds import LeafKind, Options
from arq2_jax.space.layout import Layout
from arq2_jax.space.trees import array_module, is_array, is_traced

MESSAGES = {
    Status.RUNNING: "running",
    Status.BUDGET_USED: "budget used",
    Status.TARGET_REACHED: "target reached",
    Status.CONVERGED: "converged",
    Status.OUT_OF_TIME: "out of time",
    Status.STOPPED_BY_USER: "stopped by the user",
    Status.NO_FINITE_VALUE: "no finite value",
    Status.NO_FEASIBLE_POINT: "no feasible point",
    Status.INVALID_INPUT: "invalid input",
    Status.ALL_POINTS_TRIED: "all points tried",
    Status.ALL_VALUES_EQUAL: "all values were equal: a plateau, or too small a change for {dtype}",
    Status.OUT_OF_PRECISION: "the values underflow {dtype}, or differ only in its last digits",
}
_FAILURES = (Status.NO_FINITE_VALUE, Status.NO_FEASIBLE_POINT, Status.INVALID_INPUT)
_POINTS = ("x", "population")
_MOST_FAILURES = 6  # of constraints in a summary
_MOST_LINES = 24  # of variables in a summary


class Reading(NamedTuple):
    """What a result's arrays do not say about themselves."""

    outline: Layout | None = None  # of points that hold more than floating arrays
    python: bool = False  # They hold what a host objective gets.
    maximized: bool = False
    method: str = ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(EarlierResult):
    """One run, or several along the leading axis of every field. An immutable pytree.

    The fields are JAX arrays. They are NumPy arrays for a host objective, and for a float64
    search while JAX's x64 mode is off, where a JAX array would lose its precision when used.

    Attributes:
        x, fun: The best point, as `fun` gets it, and its value.
        nfev, nit: Evaluations charged to the budget, and iterations.
        status: A code of `Status`; `message` has it in words.
        success: The status is no failure, and any `target` was reached.
        history, history_nfev: The best feasible value after those numbers of evaluations.
        population, population_fun: The final population, and its values.
        violation: Under `constraints` or `equalities`, that of `x`. Otherwise None.
        violations: Its parts: under each of those two names, by how much each one fails.
        residuals, x_stderr: From `least_squares`, the flat residuals at `x`, and the standard
            errors in the structure of `x`. Otherwise None.
        stderr: Under `noisy`, the standard error of `fun`. Otherwise None.
        info: The method's diagnostics by name; over the run if `history` is on.
        aux: Under `has_aux`, what `fun` returned beside its value at `x`. Otherwise None.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    history: Any
    history_nfev: Any
    population: Any
    population_fun: Any
    violation: Any
    stderr: Any
    info: dict[str, Any]
    aux: Any = None
    violations: dict[str, Any] | None = None
    residuals: Any = None
    x_stderr: Any = None
    _reading: Reading | None = None

    @property
    def maximized(self) -> bool:
        """Whether it comes from `maximize`, so that higher values are better."""
        return self._reading is not None and self._reading.maximized

    @property
    def method(self) -> str:
        """The name of the method that ran."""
        return (self._reading or Reading()).method

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one for each run."""
        dtype = np.asarray(self.fun).dtype
        words = np.array([MESSAGES[status].format(dtype=dtype) for status in Status])
        return words[np.asarray(self.status)].tolist()

    def best(self) -> "Result":
        """The best run: the least violation, then the best value."""
        shape = np.shape(self.fun)
        if not shape:
            return self
        xp = array_module(self.fun, self.violation)
        loss = -self.fun if self.maximized else self.fun
        keys = [xp.asarray(key).ravel() for key in (loss, self.violation) if key is not None]
        index = xp.unravel_index(xp.lexsort(keys)[0], shape)
        best: Result = jax.tree.map(lambda field: field[index], self)
        outline, python, *_ = self._reading or Reading()
        if outline is not None and python:
            return dataclasses.replace(best, x=outline.as_python(best.x))
        return best

    def summary(self) -> str:
        """A few lines of text: the values, the evaluations, and how the runs ended."""
        title, rows = self._table()
        return "\n".join([title, *(f"  {name:<12} {text}" for name, text in rows)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence, or without a history the final values. Returns the axes.

        It needs matplotlib, which the `plot` extra installs.
        """
        from arq2_jax import plotting

        return plotting.plot_result(self, ax)

    def __repr__(self) -> str:
        if is_traced(self.fun) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        return self.summary()

    def _repr_html_(self) -> str:
        title, rows = self._table()
        left = 'style="text-align: left"'
        cells = (
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in rows
        )
        return f"<table><caption {left}>{html.escape(title)}</caption>{''.join(cells)}</table>"

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        result = jax.device_get(dataclasses.replace(self, aux=None))
        best, values, nfev = result.best(), np.ravel(result.fun), np.ravel(result.nfev)
        digits = 10 if values.dtype == np.float64 else 7
        error = "" if best.stderr is None else f" ± {best.stderr:.2g}"
        rows = {"best": f"{best.fun:.{digits}g}{error}"}
        if best.violation is not None:
            rows["violation"] = f"{best.violation:.4g}"
        if failing := _describe_failures(best):
            rows["failing"] = failing
        counted = values[np.isfinite(values) & ~np.isin(np.ravel(result.status), _FAILURES)]
        if len(values) > 1 and len(counted):
            among = f" (of {len(counted)} runs)" if len(counted) < len(values) else ""
            with np.errstate(over="ignore"):
                rows["mean"] = f"{counted.mean(dtype=float):.{digits}g}{among}"
                rows["median"] = f"{np.median(counted):.{digits}g}"
                if len(counted) > 1:
                    rows["sd"] = f"{counted.std(ddof=1, dtype=float):.4g}"
        fewest = f"{nfev.min():,} to " if nfev.min() < nfev.max() else ""
        rows["evaluations"] = f"{fewest}{nfev.max():,}" + " per run" * (len(values) > 1)
        endings = collections.Counter(np.ravel(result.message).tolist())
        counts = ", ".join(f"{ending} ({count})" for ending, count in endings.items())
        rows["ended"] = counts if len(values) > 1 else str(best.message)
        variables = _describe_point(best)
        title = f"Result of {len(values)} run{'s' * (len(values) > 1)} of {self.method}"
        return title, [*rows.items(), *variables]


_FIELDS = [field.name for field in dataclasses.fields(Result) if field.name != "_reading"]


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], Reading | None]:
    """A point's strings and functions are static, so that a result can leave `jit`."""
    children = {name: getattr(result, name) for name in _FIELDS}
    if result._reading is not None and (outline := result._reading.outline) is not None:
        children |= {name: outline.dynamic_leaves(children[name]) for name in _POINTS}
    return [(jax.tree_util.GetAttrKey(name), children[name]) for name in _FIELDS], result._reading


def _unflatten(reading: Reading | None, children: Any) -> Result:
    fields = dict(zip(_FIELDS, children, strict=True))
    if reading is not None and reading.outline is not None:
        fields |= {name: reading.outline.from_dynamic_leaves(fields[name]) for name in _POINTS}
    return Result(**fields, _reading=reading)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def _outline(result: Result) -> Layout:
    if result._reading is not None and result._reading.outline is not None:
        return result._reading.outline
    leaves, structure = jax.tree.flatten(result.x)
    return Layout(structure, tuple(map(np.shape, leaves)), np.dtype(float))


def _variables(result: Result) -> list[tuple[str, LeafKind, Any]]:
    """The label, the kind and the value of each leaf of `x` that was searched."""
    outline = _outline(result)
    every = zip(
        outline.labels, outline.parts, outline.structure.flatten_up_to(result.x), strict=True
    )
    return [(label, part.kind, leaf) for label, part, leaf in every if math.prod(part.shape)]


def points_as_numbers(runs: Result) -> np.ndarray:
    """A row for the `x` of each run, with a choice as the place of its option."""
    columns = (
        list(map(kind.find, leaf)) if isinstance(kind, Options) else leaf
        for _, kind, leaf in _variables(jax.device_get(runs))
    )
    return np.hstack([np.asarray(each, float).reshape(len(runs.fun), -1) for each in columns])


def _describe_point(run: Result) -> list[tuple[str, str]]:
    """A few plain arrays share a line. Otherwise each variable has its own."""
    outline = _outline(run)
    texts = [
        (label, _describe_option(leaf) if isinstance(kind, Options) else _describe(leaf))
        for label, kind, leaf in _variables(run)
    ]
    for at, error in enumerate(leaf for leaf in jax.tree.leaves(run.x_stderr) if np.size(leaf)):
        if not np.isnan(error).all():
            texts[at] = texts[at][0], f"{texts[at][1]} ± {_describe(error, digits=2)}"
    if len(texts) <= 4 and not outline.kinds:
        named = (text if not outline.parts[0].path else f"{name} = {text}" for name, text in texts)
        return [("best x", "; ".join(named))]
    lines = [f"{name} = {text}" for name, text in texts[:_MOST_LINES]]
    lines += [f"and {len(texts) - _MOST_LINES} more"] * (len(texts) > _MOST_LINES)
    return [("" if number else "best x", line) for number, line in enumerate(lines)]


def _describe_failures(run: Result) -> str:
    """The constraints that fail, the worst first."""
    failing = [
        (float(excess[at]), f"{name}[{at}]")
        for name, excess in (run.violations or {}).items()
        for at in np.flatnonzero(excess > 0)
    ]
    failing.sort(key=lambda failure: -failure[0])
    texts = [f"{name} by {excess:.4g}" for excess, name in failing[:_MOST_FAILURES]]
    return ", ".join(
        texts + [f"and {len(failing) - len(texts)} more"] * (len(failing) > len(texts))
    )


def _describe(leaf: Any, digits: int = 6) -> str:
    flat = np.ravel(leaf)
    shown = (str(x) if flat.dtype.kind in "biuc" else f"{float(x):.{digits}g}" for x in flat[:6])
    text = ", ".join(shown) + ", ..." * (len(flat) > 6)
    return f"[{text}]" if np.ndim(leaf) else text


def _describe_option(option: Any) -> str:
    if (is_array(option) or isinstance(option, np.generic)) and option.dtype.kind not in "OSU":
        return _describe(option)
    text = " ".join((getattr(option, "__name__", None) or repr(option)).split())
    return text if len(text) <= 80 else f"{text[:77]}..."


def from_report(
    report: Report,
    layout: Layout,
    terms: Terms,
    tolerance: Any,
    *,
    method: str,
    batched: bool,
    python: bool = True,
    maximized: bool = False,
) -> Result:
    """The result of a report, and of the terms at its `x`, with the runs on their first axis.

    With `python`, points in NumPy are as a host objective gets them. Otherwise they are arrays.
    """
    if not batched:
        report, terms = jax.tree.map(lambda field: field[0], (report, terms))
    fields = report._asdict() | {"residuals": terms.residuals}
    if report.violation is not None:
        fields["violations"] = _violations(report.violation, terms, tolerance)
    if report.x_stderr is not None:
        fields["x_stderr"] = layout.per_variable(report.x_stderr)
    python = python and isinstance(report.x, np.ndarray)
    fields |= {name: layout.unflatten(fields[name], arrays=not python) for name in _POINTS}
    if maximized:  # Subtracting from 0 never gives -0.0.
        fields |= {name: 0 - fields[name] for name in ("fun", "history", "population_fun")}
    reading = Reading(layout.outline() if layout.kinds else None, python, maximized, method)
    return Result(**fields, _reading=reading)


def _violations(total: Any, terms: Terms, tolerance: Any) -> dict[str, Any]:
    """NaN counts as +inf, and the run's own verdict stands if rounding should tell another."""
    xp = array_module(total, terms, tolerance)
    return {
        name: xp.where(total[..., None] > 0, total_violation(part[..., None]), 0)
        for name, part in terms.as_inequalities(tolerance).items()
    }
