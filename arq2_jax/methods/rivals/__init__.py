"""The nine methods that the ARQ2 paper compares with, each in the version that it ran.

Several differ from the published algorithms whose names they carry. Do not cite them as those.
"""

from arq2_jax.methods.base import Method
from arq2_jax.methods.rivals.arq import ARQ
from arq2_jax.methods.rivals.clpso import CLPSO
from arq2_jax.methods.rivals.ea4eig import EA4Eig
from arq2_jax.methods.rivals.jde import JDE
from arq2_jax.methods.rivals.jso import JSO
from arq2_jax.methods.rivals.mlshaderl import MLSHADERL
from arq2_jax.methods.rivals.sade import SaDE
from arq2_jax.methods.rivals.tridentde import TridentDE
from arq2_jax.methods.rivals.ude3 import UDE3

RIVALS: tuple[type[Method], ...] = (ARQ, CLPSO, EA4Eig, JDE, JSO, MLSHADERL, SaDE, TridentDE, UDE3)

__all__ = [
    "ARQ",
    "CLPSO",
    "JDE",
    "JSO",
    "MLSHADERL",
    "RIVALS",
    "UDE3",
    "EA4Eig",
    "SaDE",
    "TridentDE",
]
