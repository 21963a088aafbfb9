"""Telling a person who is waiting that the wait is a compilation."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Iterator

LOGGER = logging.getLogger("arq2_jax")
PATIENCE = 2.0  # seconds


@contextlib.contextmanager
def announcing(is_compiling: Callable[[], bool]) -> Iterator[None]:
    """On a terminal or in a notebook, say once if a compilation lasts for `PATIENCE` or longer."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (in_notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield
        return
    ended = threading.Event()

    def watch() -> None:
        looks = 0
        while looks < 4 and not ended.wait(PATIENCE / 4):
            looks = looks + 1 if is_compiling() else 0
        if looks == 4:
            LOGGER.warning("arq2-jax is compiling. Later calls of this shape reuse the programs.")

    threading.Thread(target=watch, name="arq2-notice", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
