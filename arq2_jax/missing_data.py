"""Data with NaN in them, refused before the budget is spent on them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from arq2_jax.call import Call
from arq2_jax.compile.data import masks_in
from arq2_jax.compile.outputs import some_of
from arq2_jax.compile.tracing import Traced
from arq2_jax.probes import has_numbers, outputs_at, probe_points
from arq2_jax.run.options import jax_settings
from arq2_jax.space.trees import is_traced


def refuse_missing_data(call: Call) -> None:
    """Raise if NaN or infinite data leave the function without a value wherever it is probed.

    A function may deal with such data itself, or have no value for reasons of its own. So it is
    refused only if it does have a value once those data are replaced.
    """
    function, options = call.scorer.residuals or call.scorer.value, call.options
    if not isinstance(function, Traced) or is_traced(function.data, call.job.region):
        return
    gaps = list(map(_gaps, function.data))
    if not any(each.any() for each in gaps) or function.formula.callbacks:
        return
    filled: list[Any] = [
        np.where(each, np.ones((), data.dtype), data) if each.any() else data
        for each, data in zip(gaps, function.data, strict=True)
    ]
    with jax.core.eval_context(), jax_settings(call.dtype):
        points = probe_points(call.job.region)
        as_given, mended = (
            np.isfinite(outputs_at(each, points, keyed=options.noisy)).any(axis=0)
            for each in (function, dataclasses.replace(function, data=filled))
        )
    if not (lost := mended & ~as_given).any():
        return
    rows = some_of(np.unique(np.concatenate([each.nonzero()[0] for each in gaps])))
    effect = (
        f"residuals {some_of(lost.nonzero()[0])} have" if options.least_squares else "fun has"
    ) + " no finite value"
    if masks_in((call.fun, options.args)):
        raise ValueError(
            f"the data are masked, NaN or infinite in rows {rows}, so {effect}. A mask leaves out "
            "only the residuals in its own rows; pass the other rows alone, as y[~y.mask]"
        )
    raise ValueError(
        f"the data are NaN or infinite in rows {rows}, so {effect}; leave those rows out"
        + ", or mask them with numpy.ma.masked_invalid" * options.least_squares
    )


def _gaps(data: Any) -> np.ndarray:
    return (
        ~np.isfinite(np.asarray(data)) if has_numbers(data) and np.ndim(data) else np.zeros(1, bool)
    )
