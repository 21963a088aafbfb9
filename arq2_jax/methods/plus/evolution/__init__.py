"""The search `evolution`: a DE after Stanovov and Semenkin's L-SRTDE, shrinking over its turn.

Its first turn is long, and follows the objective's global trend. Later turns look for basins that
the trend hides: most are short and greedy, near the best point, and the others are classic DE.
"""

from arq2_jax.methods.plus.evolution.search import SEARCH

__all__ = ["SEARCH"]
