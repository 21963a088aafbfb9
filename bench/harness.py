"""Timing, isolation and printing."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seconds(work: Callable[..., Any], *args: Any, **options: Any) -> float:
    started = time.perf_counter()
    work(*args, **options)
    return time.perf_counter() - started


def median_seconds(*works: Callable[[], Any], repeats: int) -> list[float]:
    """Median times. The calls alternate, so that a change in machine speed affects them all."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_mib() -> float:
    """This process's largest resident size so far."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def fresh_process(cache: str | None = None) -> ProcessPoolExecutor:
    """A process whose peak memory is its own, with nothing compiled but what is in `cache`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use_cache, (cache,))


def _use_cache(folder: str | None) -> None:
    os.environ.update(ARQ2_NO_CACHE="0" if folder else "1", ARQ2_CACHE_DIR=folder or "")


def print_setting(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    print(f"{cores()} cores of {next(names, platform.processor())}; {versions}\n")


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """In Markdown, which the docs quote as it is."""
    cells = [list(header), *([_text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"{title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e9 else f"{cell:.3g}"
    return "" if cell is None else str(cell)
