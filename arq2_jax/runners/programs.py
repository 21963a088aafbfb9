"""Compile once, with the options that suit a CPU."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

# The runs already fill the cores, and an iteration's arrays are too small to split.
SPLIT_OVER_CORES = "cpu-parallel-task-assigner"
# It keeps long sums accurate, but stops a short one from fusing with what it sums.
PAIRWISE_SUMS = "tree_reduction_rewriter"

# Per program, never in the user's environment. One that XLA no longer knows is dropped.
CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": f"{SPLIT_OVER_CORES},{PAIRWISE_SUMS}",
    # Handing a small reduction to a library costs more than the reduction.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters compile in half the time, and their loops are no slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # A closer look at what is alive spares an iteration some of its copies.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


class Program:
    """A traced function that XLA compiles in the background, while Python traces the next."""

    def __init__(self, lowered: Any, options: dict[str, Any]) -> None:
        self.outputs = jax.tree.map(
            lambda out: jax.ShapeDtypeStruct(out.shape, out.dtype, weak_type=out.weak_type),
            lowered.out_info,
        )
        thread = ThreadPoolExecutor(1, thread_name_prefix="arq2-compile")
        self.wait = thread.submit(_finish, lowered, options).result
        thread.shutdown(wait=False)

    def __call__(self, *args: Any) -> Any:
        return self.wait()(*args)


def compiled(
    function: Callable[..., Any], *args: Any, keep: tuple[str, ...] = (), **static: Any
) -> Program:
    """`function(*args, **static)` as a program for arguments like these, from any thread.

    JAX's settings are per thread, so a plain `jit` would trace again in each worker. `keep` names
    those of the two passes above that this program wants after all.
    """
    leaves, structure = jax.tree.flatten(args)
    return _compile(function, structure, tuple(map(_kind, leaves)), _context(), keep, **static)


def _kind(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind = jax.typeof(leaf)
    placed = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    weak = getattr(kind, "weak_type", False)
    return jax.ShapeDtypeStruct(np.shape(leaf), kind.dtype, sharding=placed, weak_type=weak)


def _context() -> tuple[Any, ...]:
    names = ("jax_enable_x64", "jax_default_device", "jax_default_matmul_precision")
    return tuple(getattr(jax.config, name) for name in names)


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen)[0]
        if chosen is None or isinstance(chosen, str)
        else chosen
    )


@functools.lru_cache(maxsize=96)
def _compile(
    function: Callable[..., Any],
    structure: Any,
    kinds: tuple[jax.ShapeDtypeStruct, ...],
    context: tuple[Any, ...],
    keep: tuple[str, ...],
    **static: Any,
) -> Program:
    bound = functools.wraps(function)(functools.partial(function, **static))
    lowered = jax.jit(bound).lower(*jax.tree.unflatten(structure, kinds))
    placed = (device for kind in kinds if kind.sharding for device in kind.sharding.device_set)
    if next(placed, default_device()).platform != "cpu":
        return Program(lowered, {})
    passes = ",".join(name for name in (SPLIT_OVER_CORES, PAIRWISE_SUMS) if name not in keep)
    return Program(lowered, CPU_OPTIONS | {"xla_disable_hlo_passes": passes})


def _finish(lowered: Any, options: dict[str, Any]) -> Callable[..., Any]:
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
