"""The order of a study's cells: shared between processes, and compiled several at a time."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from arq2_jax.study import store

Key = tuple[str, str]

_POLL_SECONDS = 0.1


def turns(
    keys: Iterable[Key],
    *,
    root: Path | None,
    deadline: float,
    width: int,
    program: Callable[[Key], Hashable],
    compile_cell: Callable[[Key], object],
) -> Generator[Key, None, None]:
    """Yield each cell that this process has claimed, until the `time.monotonic` deadline.

    Runs fill every core, but a compilation only one. So up to `width` cells that need different
    `program`s are compiled together, and then run one after another, with nothing beside them to
    disturb their times.
    """
    queue = deque(keys)
    traced: set[str] = set()
    while queue and time.monotonic() < deadline:
        with contextlib.ExitStack() as claims:
            group: list[Key] = []
            for _ in range(len(queue)):
                key = queue[0]
                # Two threads that trace one function at once get two traces, and one is wasted.
                untraced = key[1] not in traced and any(key[1] == other[1] for other in group)
                if len(group) == width or untraced or program(key) in map(program, group):
                    break
                if root is None or claims.enter_context(store.claim(root, *key)):
                    group.append(queue.popleft())
                    if root is not None and store.has_cell(root, *key):
                        yield group.pop()  # Another process has finished it.
                else:
                    queue.rotate(-1)
            _compile_together(group, compile_cell)
            for key in group:
                if key != group[0] and time.monotonic() >= deadline:
                    return
                traced.add(key[1])
                yield key
        if queue and not group:
            time.sleep(_POLL_SECONDS)


def _compile_together(group: list[Key], compile_cell: Callable[[Key], object]) -> None:
    """Compile on threads. Errors are dropped: a cell raises its own again when it runs."""
    if len(group) > 1:
        with ThreadPoolExecutor(len(group)) as pool:
            for key in group:
                pool.submit(compile_cell, key)
