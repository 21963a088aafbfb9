"""What `minimize` returns."""

import collections
import dataclasses
import html
from typing import Any

import jax
import numpy as np

from arq2_jax.runners.job import Status
from arq2_jax.runners.layout import Layout
from arq2_jax.runners.search import Report
from arq2_jax.space import array_module, is_traced

_MESSAGES = {
    Status.RUNNING: "running",
    Status.BUDGET_USED: "budget used",
    Status.TARGET_REACHED: "target reached",
    Status.CONVERGED: "converged",
    Status.OUT_OF_TIME: "out of time",
    Status.STOPPED_BY_USER: "stopped by the user",
    Status.NO_FINITE_VALUE: "no finite value",
    Status.NO_FEASIBLE_POINT: "no feasible point",
    Status.INVALID_INPUT: "invalid input",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """One run, or several along the leading axis of every field. An immutable pytree.

    The fields are JAX arrays. They are NumPy arrays for a host objective, and for a float64
    search while JAX's x64 mode is off, where a JAX array would lose its precision when used.

    Attributes:
        x, fun: The best point, shaped like the bounds, and its value.
        nfev, nit: Evaluations charged to the budget, and iterations.
        status: A code of `Status`; `message` has it in words.
        success: A finite value at a feasible point was found, and any `target` was reached.
        history, history_nfev: The best feasible value after those numbers of evaluations.
        population, population_fun: The final population, usable as `x0`, and its values.
        violation: Under `constraints`, that of `x`. Otherwise None.
        stderr: Under `noisy`, the standard error of `fun`. Otherwise None.
        info: The method's diagnostics by name; over the run if `history` is on.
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

    @property
    def message(self) -> Any:
        """The status in words: a string, or a list with one for each run."""
        words = np.array([_MESSAGES[status] for status in Status])
        return words[np.asarray(self.status)].tolist()

    def best(self) -> "Result":
        """The best run: the least violation, then the lowest value."""
        shape = np.shape(self.fun)
        if not shape:
            return self
        xp = array_module(self.fun, self.violation)
        keys = [xp.asarray(key).ravel() for key in (self.fun, self.violation) if key is not None]
        index = xp.unravel_index(xp.lexsort(keys)[0], shape)
        return jax.tree.map(lambda field: field[index], self)

    def summary(self) -> str:
        """A few lines of text: the values, the evaluations, and how the runs ended."""
        title, rows = self._table()
        return "\n".join([title, *(f"  {name:<12} {text}" for name, text in rows.items())])

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence, or without a history the final values. Returns the axes.

        It needs matplotlib, which the `plot` extra installs.
        """
        from arq2_jax import plotting

        return plotting.plot_result(self, ax)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(fun={self.fun!r}, ...)"
        return self.summary()

    def _repr_html_(self) -> str:
        title, rows = self._table()
        left = 'style="text-align: left"'
        cells = (
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<table><caption {left}>{title}</caption>{''.join(cells)}</table>"

    def _table(self) -> tuple[str, dict[str, str]]:
        result = jax.device_get(self)
        best, values, nfev = result.best(), np.ravel(result.fun), np.ravel(result.nfev)
        digits = 10 if values.dtype == np.float64 else 7
        error = "" if best.stderr is None else f" ± {best.stderr:.2g}"
        rows = {"best": f"{best.fun:.{digits}g}{error}"}
        if best.violation is not None:
            rows["violation"] = f"{best.violation:.4g}"
        counted = values[np.isfinite(values) & (np.ravel(result.status) < Status.NO_FINITE_VALUE)]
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
        rows["best x"] = _describe_point(best.x)
        return f"Result of {len(values)} run{'s' * (len(values) > 1)}", rows


def _describe_point(point: Any) -> str:
    def describe(path: Any, leaf: Any) -> str:
        name, flat = jax.tree_util.keystr(path, simple=True, separator="."), np.ravel(leaf)
        text = ", ".join(f"{float(x):.6g}" for x in flat[:6]) + ", ..." * (len(flat) > 6)
        return f"{name}{' = ' if name else ''}{f'[{text}]' if np.ndim(leaf) else text}"

    leaves = jax.tree.leaves_with_path(point)
    return "; ".join(describe(*leaf) for leaf in leaves[:4]) + "; ..." * (len(leaves) > 4)


def from_report(report: Report, layout: Layout, *, batched: bool) -> Result:
    """The result of a report with the runs on its first axis."""
    if not batched:
        report = jax.tree.map(lambda field: field[0], report)
    points = {name: layout.unflatten(getattr(report, name)) for name in ("x", "population")}
    return Result(**(report._asdict() | points))
