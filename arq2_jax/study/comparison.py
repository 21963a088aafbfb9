"""Every method on one problem."""

from typing import Any

import arq2_jax as aj
from arq2_jax.study.results import Study
from arq2_jax.study.running import run


def compare(problem: Any, *, methods: Any = None, **options: Any) -> Study:
    """Run `methods`, by default all, on one problem. The `options` are those of `run`.

    `ranking(study)` then gives the ranked table, and `figures.convergence(study)` the plot.
    """
    return run(list(aj.METHODS) if methods is None else methods, [problem], **options)
