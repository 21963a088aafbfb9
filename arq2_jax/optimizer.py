"""Ask and tell, for experiments that run outside Python."""

import os
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from arq2_jax import options
from arq2_jax.methods import METHODS, Method, resolve
from arq2_jax.result import Result, from_report
from arq2_jax.runners import checkpoint, memory, search
from arq2_jax.runners.host import violations
from arq2_jax.runners.host_loop import Stepper, real_points
from arq2_jax.runners.job import Status
from arq2_jax.runners.layout import Layout
from arq2_jax.runners.programs import compiled, default_device
from arq2_jax.runners.tracing import is_tracing
from arq2_jax.seeds import as_seeds
from arq2_jax.space import checked_dtype, make_space


class Optimizer:
    """One run, driven by hand. The arguments are those of `minimize`; the default type is float64.

    >>> optimizer = Optimizer([-5, -5], [5, 5], budget=3000)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(((points - 1) ** 2).sum(axis=1))
    >>> optimizer.result.x.round(1).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        lower: Any,
        upper: Any,
        *,
        method: str | Method = "arq2",
        budget: int = 150_000,
        seed: Any = 0,
        x0: Any = None,
        dtype: Any = None,
        target: float | None = None,
        tol: float | None = None,
        history: int = 0,
        integer: Any = None,
        noisy: bool = False,
    ) -> None:
        if is_tracing():
            raise ValueError(
                "Optimizer cannot work under jit or vmap; use a method's init/ask/tell"
            )
        seeds = as_seeds(seed)
        if seeds.batched:
            raise ValueError("seed must be one seed: an Optimizer is one run")
        self._method = resolve(method)
        self._dtype = checked_dtype(np.float64 if dtype is None else dtype)
        with options.jax_settings(self._dtype):
            space = make_space(lower, upper, x0, integer, self._dtype)
            # Whether `tell` will bring constraints is not known yet; without, all are feasible.
            job = options.make_job(
                space,
                self._method,
                budget=budget,
                target=target,
                tol=tol,
                history=history,
                constrained=True,
                noisy=noisy,
                polish=False,
            )
            memory.runs_at_once(job, None, 1, default_device())
            self._layout, self._job = space.layout, jax.device_put(job.once_begun())
            run = compiled(search.begin, job, seeds.keys[0])(job, seeds.keys[0])
            self._stepper = Stepper(self._job, run)
            self._asked = self._stepper.ask(self._job, run)
        self._awaiting_values = False
        self._constrained: bool | None = None

    @property
    def done(self) -> bool:
        """The budget is used, or `target` or `tol` has ended the run."""
        return int(self._asked.run.status) != Status.RUNNING

    def ask(self) -> Any:
        """The points to evaluate, along a leading axis: the same until `tell`, none when done."""
        self._awaiting_values = True
        return self._layout.unflatten(real_points(self._asked))

    def tell(self, values: ArrayLike, constraints: ArrayLike | None = None) -> None:
        """Take a value for each point of `ask`, and a row of constraint values if there are any.

        NaN stands for a failed experiment. A call that is refused changes nothing.
        """
        if self.done:
            raise ValueError("tell: the run is done, and takes no more values")
        if not self._awaiting_values:
            raise ValueError("tell: call ask() first; each batch is told once")
        count = len(real_points(self._asked))
        values = _rows("values", values, count)
        if values.shape[1] != 1:
            raise ValueError(f"tell: values must have shape ({count},), got {values.shape}")
        if self._constrained not in (None, constraints is not None):
            raise ValueError("tell: constraints must be given with every batch, or with none")
        violation: Any = (
            [] if constraints is None else violations(_rows("constraints", constraints, count))
        )
        with options.jax_settings(self._dtype):
            self._asked = self._stepper.tell(self._job, self._asked, values[:, 0], violation)
        self._awaiting_values, self._constrained = False, constraints is not None

    @property
    def result(self) -> Result:
        """The result so far, in NumPy arrays."""
        with options.jax_settings(self._dtype):
            run = self._asked.run
            report = compiled(search.report, self._job, run)(self._job, run)
        report = report if self._constrained else report._replace(violation=None)
        report = jax.tree.map(lambda field: np.array(field)[None], report)
        return from_report(report, self._layout, batched=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, in one step. A batch that was asked for stays open."""
        job, layout = self._job, self._layout
        places = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
        described = {
            "method": self._method.name,
            "settings": self._method.settings(),
            "dtype": self._dtype.name,
            "tree": _tree_as_json(places),
            "shapes": layout.shapes,
            "budget": int(job.budget),
            "history": len(job.marks),
            "noisy": job.noisy,
            "constrained": self._constrained,
            "awaiting_values": self._awaiting_values,
        }
        given = {
            name: getattr(job, name) for name in ("lower", "upper", "integer", "target", "tol")
        }
        arrays = {name: array for name, array in given.items() if array is not None}
        arrays |= checkpoint.named_leaves(self._asked.run)
        contents = checkpoint.Contents({"optimizer": described}, arrays)
        checkpoint.write(checkpoint.as_path("path", path), contents)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: Any = None) -> Self:
        """Continue a saved run.

        Args:
            path: A file from `save`.
            like: A pytree with the structure of the bounds. It is needed only if they hold classes
                of your own, such as named tuples: a file names no code to run.
        """
        file = checkpoint.as_path("path", path)
        contents = checkpoint.read(file)
        saved, arrays = contents.header.get("optimizer"), contents.arrays
        if saved is None:
            raise ValueError(f"{file} was written by minimize; repeat that call to resume it")
        try:
            method = METHODS[saved["method"]](**saved["settings"])
            shapes = [tuple(shape) for shape in saved["shapes"]]
            flat = [arrays["lower"], arrays["upper"], arrays.get("integer")]
            given = {name: saved[name] for name in ("budget", "dtype", "history", "noisy")}
            tree, constrained, awaiting = (
                saved["tree"],
                saved["constrained"],
                saved["awaiting_values"],
            )
        except (KeyError, TypeError) as error:
            raise checkpoint.damaged(file, f"{type(error).__name__}: {error}") from error
        structure: Any = jax.tree.structure(_tree_from_json(tree) if like is None else like)
        if structure.num_leaves != len(shapes):
            raise ValueError(f"like must have {len(shapes)} leaves, got {structure.num_leaves}")

        # Flat bounds rebuild the job; the layout then gives the points their structure back.
        lower, upper, integer = flat
        stops: dict[str, Any] = {name: arrays.get(name) for name in ("target", "tol")}
        optimizer = cls(lower, upper, method=method, integer=integer, **stops, **given)
        optimizer._layout = Layout(structure, tuple(shapes), optimizer._dtype)
        run = checkpoint.stored_runs(file, contents, optimizer._asked.run)
        with options.jax_settings(optimizer._dtype):
            optimizer._asked = optimizer._stepper.ask(optimizer._job, run)
        optimizer._constrained, optimizer._awaiting_values = constrained, awaiting
        return optimizer


def _rows(name: str, given: ArrayLike, count: int) -> np.ndarray:
    """One row of numbers for each point."""
    array = np.asarray(given)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"tell: {name} must be real numbers (NaN for a failure), got {array.dtype}")
    if np.atleast_1d(array).shape[0] != count:
        raise ValueError(
            f"tell: ask() gave {count} points, but {name} has shape {array.shape}; "
            "pass one entry for each point, with NaN for a failure"
        )
    return array.reshape(count, -1)


def _tree_as_json(node: Any) -> Any:
    """Dictionaries, lists and tuples as JSON; any other class by its name alone."""
    if node is None or isinstance(node, int):
        return node
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _tree_as_json(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_tree_as_json(child) for child in node]}
    return {"class": type(node).__name__}


def _tree_from_json(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, children),) = node.items()
    if kind == "class":
        raise ValueError(f"the saved bounds hold a {children}; pass load(path, like=lower)")
    if kind == "dict":
        return {key: _tree_from_json(child) for key, child in children}
    return (list if kind == "list" else tuple)(map(_tree_from_json, children))
