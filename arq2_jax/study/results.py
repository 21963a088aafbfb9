"""A study's results: its cells, and the checks that they were run with the same settings."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from arq2_jax.methods import METHODS
from arq2_jax.storage import formula_fingerprint
from arq2_jax.study.statistics import Summary, summarize

Setup = dict[str, Any]


class Protocol(NamedTuple):
    """What all the cells of a study share."""

    seeds: tuple[int, ...]
    budget: int
    history: int

    def describe(self, name: str) -> str:
        if name != "seeds":
            return f"{name} {getattr(self, name):,}"
        first, count = self.seeds[0], len(self.seeds)
        if count > 2 and self.seeds == tuple(range(first, first + count)):
            return f"seeds {first} to {self.seeds[-1]}"
        return f"seed{'s' * (count > 1)} {', '.join(map(str, self.seeds))}"

    def __str__(self) -> str:
        runs = len(self.seeds)
        return f"{runs} run{'s' * (runs > 1)} of {self.budget:,} evaluations"


@dataclass(frozen=True, eq=False)
class Cell:
    """One method on one problem. Arrays have a row for each seed, except `history_nfev`.

    `x` has a column for each variable, and holds a choice as the place of its option.
    `values` is +inf for a run that found no finite, feasible value. `seconds` is the wall time of
    all the runs, without compilation, and `cpu_seconds` their processor time; it is None if they
    ran on an accelerator or called Python. `setup` describes the "method" and the "problem".
    """

    method: str
    problem: str
    values: np.ndarray = field(repr=False)
    x: np.ndarray = field(repr=False)
    nfev: np.ndarray = field(repr=False)
    history: np.ndarray = field(repr=False)
    history_nfev: np.ndarray = field(repr=False)
    info: dict[str, np.ndarray] = field(repr=False)
    seconds: float
    cpu_seconds: float | None
    setup: dict[str, Setup] = field(repr=False)
    versions: dict[str, str] = field(repr=False)

    @property
    def summary(self) -> Summary:
        """Best, mean, median, standard deviation, worst and success rate."""
        return summarize(self.values)

    @property
    def seconds_per_run(self) -> float:
        """Processor time where it is known: it depends less on the cores than wall time does."""
        return (self.cpu_seconds or self.seconds) / len(self.values)


class Study:
    """Methods × problems × seeds, as `run` and `load` return it.

    `cells` and `failures` are keyed by (method, problem), and `study[method, problem]` is a cell.
    `requested` lists the keys of the call that returned it; its folder may hold more.
    """

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.methods: list[str] = []
        self.problems: list[str] = []
        self.cells: dict[tuple[str, str], Cell] = {}
        self.failures: dict[tuple[str, str], str] = {}
        self.requested: list[tuple[str, str]] = []
        self._planned: dict[tuple[str, str], None] = {}
        self._setups: dict[tuple[str, str], Setup] = {}

    def __getitem__(self, key: tuple[str, str]) -> Cell:
        return self.cells[key]

    def __repr__(self) -> str:
        counts = {
            "finished": len(self.cells),
            "failed": len(self.failures),
            "pending": len(self.pending),
        }
        states = ", ".join(f"{count} {state}" for state, count in counts.items() if count)
        grid = f"{len(self.methods)} × {len(self.problems)} (methods × problems)"
        return f"Study of {grid}, {self.protocol} each: {states or 'empty'}"

    @property
    def pending(self) -> list[tuple[str, str]]:
        """The cells that were asked for and have neither finished nor failed."""
        return [key for key in self._planned if key not in self.cells and key not in self.failures]

    def cells_of(self, problem: str) -> list[Cell]:
        """The finished cells of one problem, in the order of `methods`."""
        return [self[method, problem] for method in self.methods if (method, problem) in self.cells]

    def plan(self, methods: Iterable[str], problems: Iterable[str]) -> None:
        """Note that these cells are wanted. Names keep the order in which they first came."""
        for problem in problems:
            for method in methods:
                self._planned[method, problem] = None
                if method not in self.methods:
                    self.methods.append(method)
            if problem not in self.problems:
                self.problems.append(problem)

    def add(self, cell: Cell) -> None:
        """Add a finished cell, unless its names already stand for other settings."""
        for kind, label in (("method", cell.method), ("problem", cell.problem)):
            self.check(kind, label, cell.setup[kind])
            self._setups.setdefault((kind, label), cell.setup[kind])
        self.plan([cell.method], [cell.problem])
        self.cells[cell.method, cell.problem] = cell
        self.failures.pop((cell.method, cell.problem), None)

    def check(self, kind: str, label: str, setup: Setup) -> None:
        """Refuse a "method" or "problem" that differs from the one with results under its name."""
        stored = self._setups.get((kind, label))
        if stored is None:
            return
        # A file that does not mention these had none.
        stored = dict.fromkeys(("variables", "x0", "scale", "batch")) | stored
        if (
            kind == "method" and setup["name"] in METHODS
        ):  # A default that a later release changed is no difference.
            revised = METHODS[setup["name"]].first_defaults.keys()
            unchosen = revised - {*stored["changed"], *setup["changed"]}
            settings = {name: x for name, x in stored["settings"].items() if name not in unchosen}
            stored = stored | {"settings": {"optimizer": None} | settings}
        difference = _difference(stored, setup)
        if difference:
            raise name_conflict(kind, label, difference)

    def doubts(self, label: str, setup: Setup) -> list[str]:
        """Warnings about what `check` could not compare, for a problem with stored results."""
        stored = self._setups.get(("problem", label))
        if stored is None:
            return []
        return formula_fingerprint.doubts(stored.get("formulas") or {}, setup["formulas"] or {})


def name_conflict(kind: str, label: str, difference: str) -> ValueError:
    return ValueError(
        f"the study holds results for another {kind} named {label!r} ({difference}); "
        "use another name or another folder"
    )


def _difference(stored: Setup, new: Setup) -> str | None:
    # A setting that only one side has was added by a later version, and is not a change.
    for name in stored:
        if name not in new or name in ("best_known", "changed", "fingerprints"):
            continue
        before, now = stored[name], new[name]
        if name == "probe":
            if before and now and not _same_values(before, now):
                return "the function gives other values now"
        elif name == "formulas":
            if found := formula_fingerprint.differences(before or {}, now or {}):
                return f"it differs in {found[0]}"
        elif isinstance(before, dict) and isinstance(now, dict):
            if inner := _difference(before, now):
                return inner
        elif name == "catalogue" and before != now:
            return "only one of them is the catalogue's"
        elif before != now:
            is_long = isinstance(before, list) or isinstance(now, list)
            return f"{name} differs" if is_long else f"{name} was {before}, not {now}"
    return None


def _same_values(before: list[str], now: list[str]) -> bool:
    return len(before) == len(now) and all(
        old == new or math.isclose(float(old), float(new), rel_tol=1e-9)
        for old, new in zip(before, now, strict=True)
    )
