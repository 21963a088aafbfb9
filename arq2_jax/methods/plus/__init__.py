"""ARQ2+: several searches that take turns on one budget. docs/arq2-plus.md describes them."""

from arq2_jax.methods.plus.method import ARQ2Plus

__all__ = ["ARQ2Plus"]
