"""Time 30 runs of 150,000 evaluations beside pygmo, minionpy, SciPy and evosax."""

import argparse
import contextlib
import statistics
from typing import NamedTuple

from bench import contenders
from bench.harness import fresh_process, peak_mib, print_setting, print_table
from bench.workloads import WORKLOADS, Workload

OURS, ALONE = "arq2-jax", "objective alone"


class Figures(NamedTuple):
    compile_seconds: float | None
    seconds: float
    peak_mib: float
    mean: float | None
    to_reach: str | None = None  # our time to this peer's mean


def measure(work: Workload, peers: list[str], device: str, repeats: int) -> dict[str, Figures]:
    timers = {OURS: contenders.arq2, ALONE: contenders.objective_alone}
    timers |= {name: contenders.PEERS[name] for name in peers}
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(fresh_process()) for name in timers}
        # One at a time and by turns, so that a change in the machine's speed affects them all.
        rounds, compilations = [], []
        for turn in range(repeats):
            with fresh_process() as cold:
                compilations.append(cold.submit(contenders.arq2_compilation, work, device).result())
            rounds.append(
                {
                    name: processes[name].submit(timer, work, turn, device).result()
                    for name, timer in timers.items()
                }
            )
        figures = {}
        for name, process in processes.items():
            values = [value for timings in rounds for value in timings[name].values]
            figures[name] = Figures(
                statistics.median(compilations)
                if name == OURS
                else rounds[0][name].compile_seconds,
                statistics.median(timings[name].seconds for timings in rounds),
                process.submit(peak_mib).result(),
                statistics.fmean(values) if values else None,
            )
        for name in peers:
            target = figures[name].mean + 1e-8  # The minima are 0, which rounding may hide.
            chase = processes[OURS].submit
            tries = [chase(contenders.arq2_to_target, work, target).result() for _ in range(3)]
            taken, reached = statistics.median_low(tries)
            figures[name] = figures[name]._replace(to_reach=f"{taken:.3g} ({reached} runs)")
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu, gpu or tpu: for ours and evosax")
    parser.add_argument(
        "--repeats", type=int, default=5, help="timings, of which the median counts"
    )
    parser.add_argument("--peers", nargs="+", choices=contenders.PEERS, default=[*contenders.PEERS])
    parser.add_argument("--method", default="arq2", help="ours")
    options = parser.parse_args()
    with fresh_process() as process:
        if error := process.submit(contenders.use_jax_on, options.device).exception():
            parser.error(f"--device {options.device}: {error}")
    print_setting(*(name.lower() for name in options.peers))
    print(f"Device: {options.device}. Medians of {options.repeats}. {contenders.NOTES}")

    ratios: dict[str, list[float]] = {name: [] for name in (*options.peers, ALONE)}
    for work in WORKLOADS:
        figures = measure(
            work._replace(method=options.method), options.peers, options.device, options.repeats
        )
        header = ["", "compile (s)", "run (s)", "peak (MiB)", "mean value", "our time to it (s)"]
        print_table(work.name, header, [[name, *row] for name, row in figures.items()])
        for name, column in ratios.items():
            ratio = figures[name].seconds / figures[OURS].seconds
            column.append(1 / ratio if name == ALONE else ratio)
    labels = {name: f"{name} / ours" for name in options.peers} | {ALONE: f"ours / {ALONE}"}
    print_table(
        "Ratios of run times",
        ["", *(work.name for work in WORKLOADS), "geometric mean"],
        [[labels[name], *row, statistics.geometric_mean(row)] for name, row in ratios.items()],
    )


if __name__ == "__main__":
    main()
