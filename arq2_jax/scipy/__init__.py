"""ARQ2 behind SciPy's interfaces: change the import, and nothing else."""

from arq2_jax.scipy._evolution import differential_evolution
from arq2_jax.scipy._minimizer import arq2

__all__ = ["arq2", "differential_evolution"]
