"""Derivative-free global optimization in JAX: many seeded runs in one call.

The public interface is the names below, and the modules `scipy`, `evosax` and `study`.
"""

from arq2_jax.methods import METHODS
from arq2_jax.methods.arq2 import ARQ2
from arq2_jax.methods.plus import ARQ2Plus
from arq2_jax.optimizer import Optimizer
from arq2_jax.result import Result
from arq2_jax.runners.checkpoint import ResumeNotice
from arq2_jax.runners.host import host
from arq2_jax.runners.job import Status
from arq2_jax.runners.tracing import NotTraceableError
from arq2_jax.solve import minimize

__version__ = "0.1.0"

__all__ = [
    "ARQ2",
    "METHODS",
    "ARQ2Plus",
    "NotTraceableError",
    "Optimizer",
    "Result",
    "ResumeNotice",
    "Status",
    "host",
    "minimize",
]
