import numpy as np
import pytest

from arq2_jax.study import Cell, Study, store
from arq2_jax.study.results import Protocol


def _cell(method, problem, values, *, budget, catalogue):
    values = np.asarray(values, float)
    runs, steps = len(values), np.arange(1, 5)
    name, _, assignment = method.partition(":")
    setting, _, value = assignment.partition("=")
    changed = {setting: [float(value), 2]} if assignment else {}
    dim = int(problem.partition("@")[2] or 2)
    return Cell(
        method=method,
        problem=problem,
        values=values,
        x=np.zeros((runs, dim)),
        nfev=np.full(runs, budget),
        history=values[:, None] + [100.0, 10.0, 1.0, 0.0],
        history_nfev=steps * budget // 4,
        info={
            "arq_iterations": np.tile([10, 15, 15, 20], (runs, 1)),
            "ide_iterations": np.tile([0, 5, 15, 20], (runs, 1)),
            "resets": np.tile([0, 0, 1, 3], (runs, 1)),
        },
        seconds=0.3 * dim * runs,
        cpu_seconds=0.5 * dim * runs,
        setup={
            "method": {"name": name, "settings": {"size": 9}, "changed": changed},
            "problem": {"dim": dim, "catalogue": catalogue, "best_known": None},
        },
        versions={"numpy": np.__version__},
    )


@pytest.fixture
def made_up():
    """Build a study from {(method, problem): final values}, with no optimizer and no compiler."""

    def build(values, *, folder=None, budget=1000, catalogue=False):
        runs = len(next(iter(values.values())))
        study = Study(Protocol(tuple(range(runs)), budget, 4))
        for (method, problem), finals in values.items():
            study.add(_cell(method, problem, finals, budget=budget, catalogue=catalogue))
        if folder is not None:
            store.create_or_load(folder, study.protocol)
            store.save_plan(folder, study.methods, study.problems)
            for cell in study.cells.values():
                store.save_cell(folder, cell, study.protocol)
        return study

    return build
