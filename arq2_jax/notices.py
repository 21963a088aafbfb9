"""Warnings that point at the user's own line, however deep in the package they arise."""

import itertools
import sys
import traceback
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(sys._getframe()))
    ours = itertools.takewhile(lambda name: name.startswith(("arq2_jax.", "contextlib")), modules)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))
