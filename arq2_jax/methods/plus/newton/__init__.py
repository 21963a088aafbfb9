"""Newton-type descents on the Jacobian of the residuals and constraints. Begin at search.py."""

from arq2_jax.methods.plus.newton.jacobian import wants_jacobian
from arq2_jax.methods.plus.newton.search import search
from arq2_jax.methods.plus.newton.starts import closing_room
from arq2_jax.methods.plus.newton.state import NAME, Setup, batch_size

__all__ = ["NAME", "Setup", "batch_size", "closing_room", "search", "wants_jacobian"]
