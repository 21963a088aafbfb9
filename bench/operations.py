"""What can be counted without an accelerator: operations per iteration, and wasted rows."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import arq2_jax as aj
from arq2_jax.runners.loop import STRIDE
from bench.harness import print_setting, print_table
from bench.workloads import BUDGET, RUNS, WORKLOADS, Workload

_NOT_WORK = {"constant", "return", "while", "parameter", "tuple", "get-tuple-element", "bitcast"}


def _vmapped(work: Workload, fun: Any = None) -> Any:
    """The program of an accelerator, which under `jit` is also what a CPU gets."""
    return jax.jit(
        lambda seeds: aj.minimize(fun or work.fun, *work.box, seed=seeds, parallel="vmap")
    )


def _operations(parent: Any, functions: dict[str, Any]) -> Iterator[Any]:
    """The operations inside `parent`, through calls and loops but not through reducers."""
    for operation in (each for region in parent.regions for block in region for each in block):
        if operation.operation.name == "func.call":
            yield from _operations(functions[operation.attributes["callee"].value], functions)
        elif operation.operation.name in ("stablehlo.while", "stablehlo.case"):
            if len(operation.regions) > 1:  # A choice by platform is left with one branch.
                yield operation
            yield from _operations(operation, functions)
        else:
            yield operation


def exported_counts(work: Workload, platform: str) -> tuple[int, int, int]:
    """In one iteration: StableHLO operations, inner loops or branches, and calls to the host."""
    from jax.extend.mlir import ir
    from jax.interpreters.mlir import make_ir_context

    program = jax.jit(lambda seeds: _vmapped(work)(seeds).fun)
    text = jax.export.export(program, platforms=[platform])(np.arange(RUNS)).mlir_module()
    module = ir.Module.parse(text, make_ir_context())
    functions = {function.name.value: function for function in module.body}
    everything = _operations(functions["main"], functions)
    # The first loop tests whether the runs have ended; the second makes the iterations.
    loop = [each for each in everything if each.operation.name == "stablehlo.while"][1]
    names = [each.operation.name.partition(".")[2] for each in _operations(loop, functions)]
    work_done = sum(name not in _NOT_WORK for name in names)
    return work_done, names.count("while") + names.count("case"), text.count("callback")


def fused_kernels(work: Workload) -> int:
    """What XLA's CPU compiler fuses one iteration to. A GPU's compiler will differ."""
    text = _vmapped(work).lower(np.arange(RUNS)).compile().as_text()
    body = re.search(rf'body=%([\w.-]+).*known_trip_count":{{"n":"{STRIDE}"', text)[1]
    lines = re.search(rf"^%{re.escape(body)} \(.*?^}}", text, re.M | re.S)[0]
    return sum(name not in _NOT_WORK for name in re.findall(r"[})\]] ([a-z-]+)\(", lines))


def rows_per_evaluation(work: Workload, parallel: str) -> float:
    counts: list[int] = []

    def count(corner: np.ndarray) -> np.ndarray:
        counts.append(corner.size)
        return np.zeros_like(corner)

    def counted(x: jax.Array) -> jax.Array:
        return work.fun(x) + jax.pure_callback(count, x[0], x[0], vmap_method="expand_dims")

    if parallel == "vmap":
        runs = _vmapped(work, counted)(np.arange(RUNS))
    else:
        runs = work._replace(fun=counted).solve(seed=range(6))
    evaluations = len(np.asarray(runs.fun)) * BUDGET
    return sum(counts) / evaluations


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print_table(
        f"One iteration of {RUNS} runs under vmap",
        ["", "platform", "StableHLO operations", "inner loops and branches", "host callbacks"],
        [[w.name, name, *exported_counts(w, name)] for w in WORKLOADS for name in ("cuda", "tpu")],
    )
    print_table(
        "Kernels after fusion, and objective rows per evaluation counted",
        ["", "kernels (vmap, CPU compiler)", "rows, vmap", "rows, map (6 seeds)"],
        [
            [w.name, fused_kernels(w), *(rows_per_evaluation(w, path) for path in ("vmap", "map"))]
            for w in WORKLOADS
        ],
    )


if __name__ == "__main__":
    main()
