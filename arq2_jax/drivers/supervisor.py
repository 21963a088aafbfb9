"""What happens around any driver's steps: the clock, progress, the callback and checkpoints."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from arq2_jax.drivers.base import Control, Driver
from arq2_jax.drivers.progress import progress_bar
from arq2_jax.run.job import Status


def supervise(
    driver: Driver,
    *,
    max_time: float | None,
    progress: bool,
    should_stop: Callable[[], Any] | None,
    checkpoint: Any,
) -> None:
    """Drive the runs to their end. `should_stop` answers for all runs or for each.

    However the search ends, it is saved first, and then counts every finished evaluation.
    """

    def ask_user() -> None:
        if np.any(stop := should_stop and should_stop()):
            driver.halt(Status.STOPPED_BY_USER, stop)

    def between() -> None:
        show_progress()
        if checkpoint is not None:
            checkpoint.save_if_due(since=began)

    with contextlib.closing(driver):
        if driver.running:
            driver.prepare(fully=max_time is not None)  # The clock does not count compilation.
        began = time.monotonic()
        deadline = began + (math.inf if max_time is None else max_time)
        with contextlib.ExitStack() as ending:
            ending.callback(driver.count_all)
            if checkpoint is not None:
                ending.callback(checkpoint.save)
            show_progress = ending.enter_context(progress_bar(driver, shown=progress))
            driver.advance(Control(deadline, between, None if should_stop is None else ask_user))
        if driver.job.closes and driver.running:  # After the save: a resumed run goes on searching.
            driver.hurry()
            try:
                driver.advance(Control(deadline))
            finally:
                driver.count_all()
    driver.halt(Status.OUT_OF_TIME)
