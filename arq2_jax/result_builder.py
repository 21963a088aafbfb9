"""From a driver's report to the result that the caller sees."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from arq2_jax import set_result
from arq2_jax.compile.programs import PAIRWISE_SUMS, compiled
from arq2_jax.compile.tracing import Scorer
from arq2_jax.drivers.base import Driver
from arq2_jax.host import auxiliary
from arq2_jax.operators.terms import Terms
from arq2_jax.result import Reading, Result, from_report
from arq2_jax.run.job import Job
from arq2_jax.run.options import CallOptions
from arq2_jax.run.steps import Report
from arq2_jax.space.layout import Layout


@dataclasses.dataclass(frozen=True)
class ResultBuilder:
    """Turns flat reports into results in the user's structure, with their terms and aux."""

    options: CallOptions
    job: Job
    layout: Layout
    scorer: Scorer
    aux: Any  # the traced function that gives it, if there is one
    dtype_fits: bool
    on_host: bool

    def so_far(self, driver: Driver) -> Any:
        """The result for a callback. Copying it to NumPy and back would cost many cheap batches."""
        options, layout = self.options, self.layout
        as_reported = layout.is_flat and layout.dtype == layout.search_dtype and self.dtype_fits
        as_reported &= not (
            options.seed.batched
            or options.has_aux
            or options.maximize
            or self.job.method.returns_set
        )
        if as_reported and self.job.sizes == Terms() and (report := driver.only_report()):
            return Result(**report._asdict(), _reading=Reading(method=self.job.method.name))
        return self.build(driver.report(), driver)

    def build(self, report: Report, driver: Driver | None) -> Any:
        """There is no driver inside a trace."""
        batched = self.options.seed.batched
        in_jax = driver is not None and self.dtype_fits and not self.on_host
        if self.job.method.returns_set:
            objectives = self.options.objectives
            names = None if objectives is None else objectives.names
            listed = set_result.from_report(
                report, self.layout, names, batched=batched, python=self.on_host
            )
            return jax.device_put(listed) if in_jax else listed
        result = from_report(
            report,
            self.layout,
            self._terms(report, driver),
            self.job.equality_tol,
            method=self.job.method.name,
            batched=batched,
            python=self.on_host,
            maximized=self.job.maximized,
        )
        if self.options.has_aux:
            result = dataclasses.replace(result, aux=self._aux(report, driver))
        return jax.device_put(result) if in_jax else result

    def _aux(self, report: Report, driver: Driver | None) -> Any:
        batched, noisy = self.options.seed.batched, self.job.noisy
        if self.aux is None:
            assert driver is not None
            return auxiliary.stacked(driver.aux()) if batched else driver.aux()[0]
        leaves = self._at_best(self.aux.leaves, report, driver, noisy=noisy)
        return self.aux.structure.unflatten([leaf if batched else leaf[0] for leaf in leaves])

    def _terms(self, report: Report, driver: Driver | None) -> Terms:
        """The residuals and constraints at `x`, for which a traced function is evaluated again."""
        terms = Terms() if driver is None else driver.terms()
        for name, part in self.scorer.traced_terms._asdict().items():
            if part is not None:
                noisy = self.job.noisy and name == "residuals"
                (found,) = self._at_best(part, report, driver, noisy=noisy)
                terms = terms._replace(**{name: found})
        return terms

    def _at_best(self, function: Any, report: Report, driver: Driver | None, *, noisy: bool) -> Any:
        given = function, report.x, report.fun
        if driver is None:
            return _outputs_at_best(*given, noisy=noisy)
        program = compiled(_outputs_at_best, *given, keep=(PAIRWISE_SUMS,), noisy=noisy)
        return jax.device_get(program(*given))


def _outputs_at_best(function: Any, x: Array, fun: Array, *, noisy: bool) -> list[Array]:
    """A traced function's, at each run's `x`. A noisy one's key depends on that run alone."""

    def of_run(x: Array, fun: Array) -> list[Array]:
        key = None
        if noisy:
            bits = jax.lax.stop_gradient(fun).astype(np.float32).view(np.uint32)
            key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), bits)
        return jax.tree.leaves(function(x, key, differentiable=True))

    return jax.vmap(of_run)(x, fun)
