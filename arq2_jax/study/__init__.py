"""Methods × problems × seeds: run them, store them, and report with statistics and figures.

from arq2_jax import study

results = study.run(["arq2", "jso"], ["eld2", "levy@50"], folder="my-study")
print(study.tables(results)["summary"])
study.report("my-study")
"""

from arq2_jax.study import figures, statistics
from arq2_jax.study.comparison import compare
from arq2_jax.study.objectives import Objective
from arq2_jax.study.paper import reproduce
from arq2_jax.study.reporting import report, tables
from arq2_jax.study.results import Cell, Study
from arq2_jax.study.running import run
from arq2_jax.study.store import load
from arq2_jax.study.summaries import ranking
from arq2_jax.study.table import Table

__all__ = [
    "Cell",
    "Objective",
    "Study",
    "Table",
    "compare",
    "figures",
    "load",
    "ranking",
    "report",
    "reproduce",
    "run",
    "statistics",
    "tables",
]
