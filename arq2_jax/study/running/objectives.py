"""The problems of a study: names from the catalogue, functions in files, and the user's own."""

import codecs
import contextlib
import dataclasses
import re
import sys
import types
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import arq2_jax as aj
import problems_jax
from arq2_jax.call import Call
from arq2_jax.host.function import Host
from arq2_jax.notices import warn
from arq2_jax.run.options import CallOptions
from arq2_jax.study.running.labels import check_label

MODULE_NAME = "_arq2_objective"  # under which a user's file is loaded


@dataclass(frozen=True, eq=False)
class Objective:
    """A function and its box, space or start, under the name that tables and figures show.

    The other fields are passed to `minimize`. `best_known` only sets the origin of the
    convergence figure.
    """

    name: str
    fun: Callable[..., Any]
    lower: Any = dataclasses.field(default=None, repr=False)
    upper: Any = dataclasses.field(default=None, repr=False)
    _: KW_ONLY
    x0: Any = dataclasses.field(default=None, repr=False)
    scale: Any = dataclasses.field(default=None, repr=False)
    args: tuple[Any, ...] = dataclasses.field(default=(), repr=False)
    constraints: Callable[..., Any] | None = None
    integer: Any = None
    noisy: bool | str = False
    best_known: float | None = None

    def __post_init__(self) -> None:
        check_label(self.name, "an objective")
        if not isinstance(self.args, tuple) or hasattr(self.args, "_fields"):
            object.__setattr__(self, "args", (self.args,))  # As `minimize` reads it.
        if not callable(self.fun):
            raise TypeError(f"fun must be callable, not {type(self.fun).__name__}")

    @property
    def in_catalogue(self) -> bool:
        """Whether this is a problem of `problems_jax.get`, unchanged."""
        fun = self.fun
        return (
            isinstance(fun, problems_jax.Problem)
            and fun.name in problems_jax.NAMES
            and self.name == _label(fun)
            and fun is problems_jax.get(fun.name, fun.dim)
            and np.array_equal(self.lower, fun.lower)
            and np.array_equal(self.upper, fun.upper)
            and self.constraints is None
            and self.integer is None
            and self.x0 is None
        )

    @property
    def on_host(self) -> bool:
        """Whether a function is wrapped in `aj.host`, so that any call of it may be costly."""
        return isinstance(self.fun, Host) or isinstance(self.constraints, Host)

    def compile(self, **options: Any) -> bool:
        """Compile what `minimize` needs for these options. False if it calls Python instead."""
        if not self.on_host:
            self.call(**options).compile()
        return not self.on_host

    def call(self, **options: Any) -> Call:
        """The call of `minimize` on this objective, in float64."""
        names = "args", "x0", "scale", "constraints", "integer", "noisy"
        given = {name: getattr(self, name) for name in names} | options
        return Call(self.fun, self.lower, self.upper, CallOptions(dtype=np.float64, **given))

    def minimize(self, **options: Any) -> aj.Result:
        return self.call(**options).solve()


@dataclass(frozen=True, eq=False)
class FileObjective(Objective):
    """A function from a file. It is wrapped in `aj.host` if JAX cannot trace it."""

    hosting: dict[str, Any] | None = None  # options of `aj.host`; with any, it is always wrapped

    def compile(self, **options: Any) -> bool:
        if self.hosting or self.on_host:
            return False
        call = self.call(**options)
        if traced := not isinstance(call.fun, Host):
            call.compile()
        return traced

    def call(self, **options: Any) -> Call:
        fun, hosting = self.fun, self.hosting or {}
        if isinstance(fun, Host):
            own = {name: value for name, value in vars(fun).items() if name != "fun"}
            fun, hosting = fun.fun, own | hosting
        if not hosting:
            with contextlib.suppress(aj.NotTraceableError):
                return super().call(**options)
        return Objective(self.name, aj.host(fun, **hosting), self.lower, self.upper).call(**options)

    def minimize(self, **options: Any) -> aj.Result:
        call = self.call(**options)
        if isinstance(call.fun, Host) and not (self.hosting or self.on_host):
            warn(
                f"JAX cannot trace {self.name}, so it is called from Python, a point at a "
                "time; written with jax.numpy it would run much faster",
            )
        return call.solve()


def as_objective(problem: Any) -> Objective:
    """Accept an `Objective`, a `problems_jax.Problem`, or a text that `find` understands."""
    if isinstance(problem, Objective):
        return problem
    if isinstance(problem, str):
        return find(problem)
    if isinstance(problem, problems_jax.Problem | problems_jax.NoisyProblem):
        return Objective(
            _label(problem),
            problem,
            problem.lower,
            problem.upper,
            noisy=isinstance(problem, problems_jax.NoisyProblem),
            best_known=problem.best_known,
        )
    raise TypeError(
        f"a problem must be a name or a study.Objective(name, fun, lower, upper), "
        f"not {type(problem).__name__}"
    )


def _label(problem: problems_jax.Problem | problems_jax.NoisyProblem) -> str:
    name = problem.name
    resized = name in problems_jax.NAMES and problem.dim != problems_jax.get(name).dim
    return f"{name}@{problem.dim}" if resized else name


def names_a_file(text: str) -> bool:
    return ":" in text or text.lower().endswith(".py")


def find(
    text: str,
    *,
    dim: int | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    space: Any = None,
    hosting: dict[str, Any] | None = None,
) -> Objective:
    """The objective that `name` or `file.py:function` stands for; `@50` after it sets `dim`."""
    suffix = re.fullmatch(r"(.+)@(\d+)", text)
    if suffix:
        text, dim = suffix[1], int(suffix[2])
    if dim is not None and dim < 1:
        raise ValueError(f"the dimension must be at least 1, not {dim}")
    if names_a_file(text):
        path, _, function = text.rpartition(":")
        if not path or not function.isidentifier():
            raise ValueError(f"name the function too, as in file.py:function, not {text!r}")
        if space is None and (lower is None or upper is None):
            raise ValueError(f"{text} needs its bounds: give --lower and --upper")
        label = f"{Path(path).name}:{function}" + (f"@{dim}" if suffix else "")
        low, high = box(lower, upper, dim) if space is None else (space, None)
        fun = _load_function(Path(path), function)
        return FileObjective(label, fun, low, high, hosting=hosting)
    if hosting or space:
        raise ValueError(
            "--workers, --space, --log and the flags for slow calls are for file.py:function or a "
            f"program; {text} is compiled, and uses every core as it is"
        )
    problem = problems_jax.get(text, dim)
    known = as_objective(problem)
    if lower is None and upper is None:
        return known
    lower, upper = (
        known.lower if lower is None else lower,
        known.upper if upper is None else upper,
    )
    return Objective(known.name, problem, *box(lower, upper, problem.dim))


def box(lower: Any, upper: Any, dim: int | None) -> tuple[np.ndarray, np.ndarray]:
    bounds = {"--lower": np.asarray(lower, float), "--upper": np.asarray(upper, float)}
    if dim is None:
        dim = max(bound.size for bound in bounds.values())
        if dim == 1:
            raise ValueError("give the number of variables with --dim")
    for flag, bound in bounds.items():
        if bound.size not in (1, dim):
            raise ValueError(f"{flag} has {bound.size} numbers, but there are {dim} variables")
    return np.full(dim, bounds["--lower"]), np.full(dim, bounds["--upper"])


def _load_function(path: Path, name: str) -> Callable[..., Any]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    source = path.read_bytes()
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"{path} is in UTF-16, which Python cannot read; save it as UTF-8")
    module = types.ModuleType(MODULE_NAME)
    module.__file__ = str(path.resolve())
    # As for a script, its neighbours can be imported; but they shadow no installed package.
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    # Dataclasses look the module up as it loads. Later it must not be found, so that worker
    # processes are sent the function itself and not its name.
    sys.modules[MODULE_NAME] = module
    try:
        with jax.enable_x64(True):
            exec(compile(source, module.__file__, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[MODULE_NAME]
    function = getattr(module, name, None)
    if not callable(function):
        raise ValueError(f"{path} has no function named {name!r}")
    return function
