"""The classes and functions for writing your own method, or a search for `ARQ2Plus`."""

from arq2_jax.methods.base import Batch, Method, State
from arq2_jax.methods.plus.search import Claim, Kind, Search, Standing, Told, Turn
from arq2_jax.methods.settings import setting
from arq2_jax.operators.box import Box
from arq2_jax.operators.order import Score, better, gain
from arq2_jax.operators.population import Population
from arq2_jax.operators.random import Stream
from arq2_jax.operators.ranking import rank

__all__ = [
    "Batch",
    "Box",
    "Claim",
    "Kind",
    "Method",
    "Population",
    "Score",
    "Search",
    "Standing",
    "State",
    "Stream",
    "Told",
    "Turn",
    "better",
    "gain",
    "rank",
    "setting",
]
