"""ARQ2, as in Charilogis, Tsoulos and Gianni, Symmetry 18(5):844, 2026."""

from arq2_jax.methods.arq2.method import ARQ2

__all__ = ["ARQ2"]
