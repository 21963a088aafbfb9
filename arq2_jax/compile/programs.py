"""Compiling functions ahead of time, with options that suit a CPU, and caching the programs."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import NamedSharding

from arq2_jax.compile import jax_internals
from arq2_jax.compile.cache.entries import Entry, entry_for
from arq2_jax.compile.formula import Formula

# Two passes of XLA that we turn off. The first splits an operation over the cores, but the runs
# already fill them, and an iteration's arrays are too small to split.
SPLIT_OVER_CORES = "cpu-parallel-task-assigner"
# The second keeps long sums accurate, but stops a short one from fusing with what it sums.
PAIRWISE_SUMS = "tree_reduction_rewriter"

# Per program, never in the user's environment. One that XLA no longer knows is dropped.
CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": f"{SPLIT_OVER_CORES},{PAIRWISE_SUMS}",
    # Calling a library for a small reduction costs more than the reduction.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


def passes_for(formulas: list[Formula]) -> tuple[str, ...]:
    return (PAIRWISE_SUMS,) if any(each.has_long_sum for each in formulas) else ()


def on_default_device(tree: Any) -> Any:
    """Move all arrays there, even those that are committed to another device."""
    return jax.device_put(tree, default_device())


_forked = False


def _note_fork() -> None:
    global _forked
    _forked = jax_internals.has_started_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    if _forked:
        raise RuntimeError(
            "this process was forked from one that had used JAX, and JAX would hang in it. Start "
            'workers afresh, with multiprocessing.get_context("spawn").Pool() or "forkserver"'
        )


class Program:
    """A function that is compiled or loaded in the background, while Python traces the next."""

    def __init__(self, outputs: Any, make: Callable[[], Any], entry: Entry | None = None) -> None:
        """`outputs` has the outputs' shapes. `make` gives the executable, which `entry` stores."""
        self.outputs = outputs
        thread = ThreadPoolExecutor(1, thread_name_prefix="arq2-compile")
        self.wait = thread.submit(make).result
        if entry is not None:
            thread.submit(lambda: entry.store(self.wait(), outputs))
        thread.shutdown(wait=False)

    def __call__(self, *args: Any) -> Any:
        return self.wait()(*args)


_unfinished: set[object] = set()  # a token for each program that is being traced or compiled


def is_compiling() -> bool:
    return bool(_unfinished)


@contextlib.contextmanager
def _at_work() -> Iterator[None]:
    _unfinished.add(token := object())
    try:
        yield
    finally:
        _unfinished.remove(token)


def compilations() -> int:
    return _compile.cache_info().misses


def compiled(
    function: Callable[..., Any],
    *args: Any,
    keep: tuple[str, ...] = (),
    quickly: bool = False,
    **static: Any,
) -> Program:
    """`function(*args, **static)` as a program for arguments like these, from any thread.

    JAX's settings are per thread, so a plain `jit` would trace again in each worker. `keep` names
    those of the two passes above that this program wants after all. `quickly` is for one that
    runs too little to repay LLVM's optimizations on a CPU. It rounds differently.
    """
    refuse_if_forked()
    leaves, structure = jax.tree.flatten(args)
    return _compile(
        function, structure, tuple(map(_type_of, leaves)), _context(), keep, quickly, **static
    )


def _type_of(leaf: Any) -> tuple[Any, Any]:
    """A leaf's abstract type and sharding, in a form that is quick to make and to compare."""
    placed = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    if placed and not isinstance(placed, NamedSharding) and placed.device_set == {default_device()}:
        placed = None  # It would go there anyway, and the cache on disk keeps only such programs.
    return jax.typeof(leaf), placed


def _context() -> tuple[Any, ...]:
    names = "enable_x64 default_device default_matmul_precision threefry_partitionable"
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in names.split())


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


@jax_internals.cache_of_traces(160)
def _compile(
    function: Callable[..., Any],
    structure: Any,
    types: tuple[tuple[Any, Any], ...],
    context: tuple[Any, ...],  # only a part of the cache's key
    keep: tuple[str, ...],
    quickly: bool,
    **static: Any,
) -> Program:
    specs = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=place, weak_type=aval.weak_type)
        for aval, place in types
    ]
    placed = (device for spec in specs if spec.sharding for device in spec.sharding.device_set)
    device, options = next(placed, default_device()), {}
    if device.platform == "cpu":
        passes = ",".join(name for name in (SPLIT_OVER_CORES, PAIRWISE_SUMS) if name not in keep)
        options = CPU_OPTIONS | {"xla_disable_hlo_passes": passes}
        options |= {"xla_backend_optimization_level": 0} if quickly else {}
    entry = entry_for(function, structure, specs, device, [*options.items()], [*static.items()])
    if entry is not None and (loaded := entry.load()) is not None:
        return Program(loaded[0], lambda: loaded[1])
    bound = functools.wraps(function)(functools.partial(function, **static))
    with _at_work(), jax_internals.embedding_constants():
        lowered = jax.jit(bound).lower(*jax.tree.unflatten(structure, specs))
    outputs = jax.tree.map(
        lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype, weak_type=out.weak_type),
        lowered.out_info,
    )
    return Program(outputs, functools.partial(_compile_lowered, lowered, options), entry)


@_at_work()
def _compile_lowered(lowered: Any, options: dict[str, Any]) -> Callable[..., Any]:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile({name: on for name, on in options.items() if _is_known(name, on)})


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x + 1).lower(0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
