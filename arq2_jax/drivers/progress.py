"""A progress bar over all runs, for a terminal or a notebook."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from arq2_jax.drivers.base import Driver
from arq2_jax.run.job import Status

_INTERVAL = 0.1


@contextlib.contextmanager
def progress_bar(driver: Driver, *, shown: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that brings the bar up to date, and that is cheap to call often."""
    if not shown:
        yield lambda: None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # The text bar works there too.
        from tqdm.auto import tqdm

    budget = int(driver.job.budget)
    total, next_look = driver.count * budget, 0.0

    def look() -> tuple[int, str]:
        nfev, status, best, typical, found = driver.gathered(
            lambda run: (
                run.state.nfev,
                run.status,
                run.state.best.score,
                run.noise and run.noise.typical,
                run.state.memory.found if driver.job.method.returns_set else None,
            )
        )
        if typical is not None:  # The best single value is mostly luck.
            best = best._replace(value=np.where(typical < np.inf, typical, best.value))
        done = np.where(status == Status.RUNNING, nfev, budget).sum(dtype=np.int64)
        feasible = True if best.violation is None else best.violation == 0
        least = best.value.min(initial=np.inf, where=feasible)
        least = 0 - least if driver.job.maximized else least
        text = f"best {least:.8g}" if typical is None else f"typical {least:.5g}"
        text = text if found is None else f"{found.max()} found"
        return min(int(done) + driver.uncounted(), total), text

    def update(*, last: bool = False) -> None:
        nonlocal next_look
        if last or (started := time.monotonic()) >= next_look:
            done, best = look()
            bar.set_postfix_str(best, refresh=False)
            bar.update(done - bar.n)
            if not last:
                now = time.monotonic()
                next_look = now + max(_INTERVAL, 20 * (now - started))

    with tqdm(total=total, initial=look()[0], unit=" evals", unit_scale=True) as bar:
        try:
            yield update
        finally:
            update(last=True)
