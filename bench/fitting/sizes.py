"""How the time of a warm fit grows with its number of residuals."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import arq2_jax as aj
from bench.harness import median_seconds, print_setting, print_table

SIZES = 10**5, 10**6


def residuals(x: Any, t: Any, y: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * t) + x[2] - y


def main() -> None:
    fits = []
    for size in SIZES:
        t = np.linspace(0, 5, size)
        y = 2 * np.exp(-t) + 0.3 + np.random.default_rng(0).normal(0, 0.1, size)
        box = [0, 0, -1], [5, 5, 1]
        fits.append(partial(aj.least_squares, residuals, *box, args=(t, y), budget=300))
    print_setting()
    median_seconds(*fits, repeats=1)
    seconds = median_seconds(*fits, repeats=3)
    rows = [[f"{n:,}", each, each / seconds[0]] for n, each in zip(SIZES, seconds, strict=True)]
    print_table("A fit with 300 evaluations", ["residuals", "seconds", "ratio"], rows)


if __name__ == "__main__":
    main()
