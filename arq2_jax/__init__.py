"""Derivative-free global optimization in JAX: many seeded runs in one call.

The public interface is the names below, and the modules `scipy`, `evosax`, `study` and `extend`.
"""

from arq2_jax.compile.cache import code as _code
from arq2_jax.compile.tracing import NotTraceableError
from arq2_jax.host.function import command, host
from arq2_jax.log_reading import plot_log, read_log
from arq2_jax.methods import METHODS
from arq2_jax.methods.arq2 import ARQ2
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.optimizer import Optimizer
from arq2_jax.own_loop import ask_tell
from arq2_jax.result import Result
from arq2_jax.run.job import Status
from arq2_jax.set_result import SetResult
from arq2_jax.sets import minima, pareto
from arq2_jax.solve import least_squares, maximize, minimize
from arq2_jax.space.variables import Choice, Integer, Real
from arq2_jax.storage.checkpoint import ResumeNotice

__version__ = "0.3.0"

__all__ = [
    "ARQ2",
    "METHODS",
    "ARQ2Plus",
    "Choice",
    "Integer",
    "NotTraceableError",
    "Optimizer",
    "Real",
    "Result",
    "ResumeNotice",
    "SetResult",
    "Status",
    "ask_tell",
    "command",
    "host",
    "least_squares",
    "maximize",
    "minima",
    "minimize",
    "pareto",
    "plot_log",
    "read_log",
]

_code.take_note()
