"""ARQ2+: five kinds of search that take turns, with more of the budget for those that pay."""

from arq2_jax.methods.plus.method import ARQ2Plus

__all__ = ["ARQ2Plus"]
