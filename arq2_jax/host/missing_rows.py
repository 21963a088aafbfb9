"""Residuals that are masked, or NaN, in some rows."""

import threading

import numpy as np

from arq2_jax.compile.outputs import some_of

_POINTS_WITH_NAN = 20  # points with the same NaN rows, after which the data are to blame


class BadData(ValueError):
    """The outputs cannot be used at any point, so it always ends the search."""


class MissingRows:
    """Tells missing observations, which are the same at every point, from a model's failures."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._missing: np.ndarray | None = None  # the first point's mask
        self._nan: np.ndarray | None = None
        self._points: set[bytes] | None = set()  # None once the NaN rows have differed

    def filled(self, point: np.ndarray, residuals: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The residuals, with 0 for a missing observation and NaN for any other masked row."""
        if mask.all():
            return np.full(mask.shape, np.nan)
        residuals = np.where(mask, 0, residuals)
        with self._lock:
            if self._missing is None and np.isfinite(residuals).any():
                self._missing = mask
            self._check_nan_rows(point, np.isnan(residuals), mask)
        missing = self._missing
        if missing is None or missing.shape != mask.shape or not np.isfinite(residuals).any():
            return np.where(mask, np.nan, residuals)
        if (missing & ~mask).any():
            raise BadData(
                f"the residuals were masked in {_rows(missing & ~mask)} at the first point and "
                "not at this one, so their sums cannot be compared. Mask missing observations "
                "only, and return NaN where the model has no value"
            )
        return np.where(mask & ~missing, np.nan, residuals)

    def _check_nan_rows(self, point: np.ndarray, nan: np.ndarray, mask: np.ndarray) -> None:
        if self._points is None or (nan | mask).all():
            return
        if not nan.any() or (self._nan is not None and not np.array_equal(nan, self._nan)):
            self._points = None
            return
        self._nan = nan
        self._points.add(point.tobytes())
        if len(self._points) >= _POINTS_WITH_NAN:
            raise BadData(
                f"the residuals are NaN in {_rows(nan)} (counted from 0) at each of the first "
                f"{_POINTS_WITH_NAN} points, so the data seem to hold NaN there. Leave those rows "
                "out, or mask them with np.ma.masked_invalid(data)"
            )


def _rows(chosen: np.ndarray) -> str:
    return f"row{'s' * int(chosen.sum() > 1)} {some_of(np.flatnonzero(chosen))}"
