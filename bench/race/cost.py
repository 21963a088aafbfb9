"""Print the processor time of one run of arq2 and of arq2+ on the three speed problems."""

from bench.rivals import cpu_seconds
from bench.workloads import WORKLOADS

if __name__ == "__main__":
    for workload in WORKLOADS:
        plain, plus = cpu_seconds(["arq2", "arq2+"], workload, rounds=6)
        print(f"{workload.name}: {plain:.3f} s and {plus:.3f} s, {plus / plain:.2f} times as long")
