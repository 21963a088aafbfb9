"""From an engine's report to the result that the caller sees."""

import collections
import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np

from arq2_jax.engines.lanes import Lanes
from arq2_jax.engines.programs import PAIRWISE_SUMS, compiled
from arq2_jax.engines.python import HostLanes
from arq2_jax.engines.transfers import Transfers, on_device
from arq2_jax.objective import auxiliary
from arq2_jax.objective.tracing import Scorer
from arq2_jax.operators.terms import Terms
from arq2_jax.result import Result, deferred, from_report
from arq2_jax.run.job import Job
from arq2_jax.run.options import Options, jax_settings
from arq2_jax.run.steps import Report
from arq2_jax.space.layout import Layout


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a call's results are made with."""

    options: Options
    job: Job
    layout: Layout
    scorer: Scorer
    aux: Any  # the traced function that gives it, if there is one
    dtype: Any
    dtype_fits: bool
    on_host: bool
    transfers: dict[str, Transfers] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(Transfers)
    )

    def so_far(self, lanes: Lanes) -> Result:
        """Its fields are made when they are read: a whole result costs many cheap batches."""
        if isinstance(lanes, HostLanes):
            return self.whole(lanes.report(), lanes)
        return deferred(partial(self._fields, lanes.as_now()))

    def _fields(self, lanes: Lanes, name: str) -> dict[str, Any]:
        """That field of the result, or all of them."""
        plain = not self.layout.kinds and self.job.integer is None
        if (field := lanes.glimpse(name) if name != "x" or plain else None) is None:
            with jax_settings(self.dtype):
                return vars(self.whole(lanes.report(), lanes))
        if name == "x":
            field = field if self.options.seed.batched else field[0]
            field = self.layout.unflatten(field, arrays=True)
            return {name: on_device(field) if self.dtype_fits else field}

        def as_shown(numbers: np.ndarray) -> Any:
            numbers = 0 - numbers if name == "fun" and self.job.maximized else numbers
            return numbers if self.options.seed.batched else numbers.T[0]

        field = as_shown(field)
        if self.dtype_fits:
            field = self.transfers[name].of(field, lambda: as_shown(lanes.foresee(name)))
        return {name: field}

    def whole(self, report: Report, lanes: Lanes | None) -> Result:
        """There are no lanes inside a trace."""
        batched = self.options.seed.batched
        result = from_report(
            report,
            self.layout,
            self._terms(report, lanes),
            self.job.equality_tol,
            batched=batched,
            python=self.on_host,
            maximized=self.job.maximized,
        )
        if self.options.has_aux:
            result = dataclasses.replace(result, aux=self._aux(report, lanes))
        in_jax = lanes is not None and self.dtype_fits and not self.on_host
        return jax.device_put(result) if in_jax else result

    def _aux(self, report: Report, lanes: Lanes | None) -> Any:
        batched, noisy = self.options.seed.batched, self.job.noisy
        if self.aux is None:
            assert isinstance(lanes, HostLanes)
            return auxiliary.stacked(lanes.aux()) if batched else lanes.aux()[0]
        leaves = self._at_best(self.aux.leaves, report, lanes, noisy=noisy)
        return self.aux.structure.unflatten([leaf if batched else leaf[0] for leaf in leaves])

    def _terms(self, report: Report, lanes: Lanes | None) -> Terms:
        """A traced function's are worked out once more, as its aux is."""
        terms = lanes.terms() if isinstance(lanes, HostLanes) else Terms()
        for name, part in self.scorer.traced_terms._asdict().items():
            if part is not None:
                noisy = self.job.noisy and name == "residuals"
                terms = terms._replace(**{name: self._at_best(part, report, lanes, noisy=noisy)[0]})
        return terms

    def _at_best(self, function: Any, report: Report, lanes: Lanes | None, *, noisy: bool) -> Any:
        given = function, report.x, report.fun
        if lanes is None:
            return auxiliary.traced_leaves(*given, noisy=noisy)
        program = compiled(auxiliary.traced_leaves, *given, keep=(PAIRWISE_SUMS,), noisy=noisy)
        return jax.device_get(program(*given))
