"""Extra points for workers that the method's batch leaves idle.

They come from a small asynchronous search in NumPy. It makes trials of differential evolution from
the best points so far, and a fitted quadratic picks one of them.
"""

import numpy as np

from arq2_jax.operators.box import Box

_PARENTS_PER_VARIABLE, _FEWEST_PARENTS, _MOST_PARENTS = 4, 20, 100
_ELITE_SHARE = 0.2  # of the parents, towards one of which a trial moves
_STEPS = 0.4, 1.0  # the range of F
_TRIALS = 24  # among which the model chooses
_MIXED_TERMS_UP_TO, _MODEL_UP_TO = 12, 60  # variables
_POINTS_PER_TERM = 2
_RIDGE = 1e-6


class Spares:
    """`table` has a line for each of the best points, in order: violation, value, then the row."""

    def __init__(self, dim: int, table: np.ndarray | None = None) -> None:
        self.table = np.zeros((0, 2 + dim)) if table is None else table
        self._parents = int(np.clip(_PARENTS_PER_VARIABLE * dim, _FEWEST_PARENTS, _MOST_PARENTS))
        self._pairs = np.triu_indices(dim) if dim <= _MIXED_TERMS_UP_TO else (np.arange(dim),) * 2
        self._terms = 1 + dim + len(self._pairs[0]) if dim <= _MODEL_UP_TO else 0

    def learn(self, rows: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        new = np.column_stack([violations, values, rows])
        new = new[np.isfinite(new).all(axis=1)]
        table = np.concatenate([self.table, new])
        table = table[np.lexsort((table[:, 1], table[:, 0]))]
        # Equal scores would let one cell of a discrete space, or a plateau, fill the table.
        table = table[np.diff(table[:, :2], axis=0, prepend=np.nan).any(axis=1)]
        self.table = table[: max(self._parents, _POINTS_PER_TERM * self._terms)]

    def row(self, box: Box, rng: np.random.Generator) -> np.ndarray:
        lower, upper = np.asarray(box.lower, float), np.asarray(box.upper, float)
        dtype, parents = box.lower.dtype, self.table[: self._parents, 2:]
        if len(parents) >= _FEWEST_PARENTS // 2:
            with np.errstate(all="ignore"):
                own, trials = _trials(parents, rng)
                trials = np.where(trials >= lower, trials, own / 2 + lower / 2)
                trials = np.where(trials <= upper, trials, own / 2 + upper / 2)
                row = np.clip(trials[self._choice(trials)], lower, upper).astype(dtype)
            if not (row == self.table[:, 2:]).all(axis=1).any():
                return row
            self.table = self.table[:0]  # It has converged, and starts afresh.
        centre = lower / 2 + upper / 2 if box.centre is None else np.asarray(box.centre, float)
        anywhere = centre + (rng.random(len(lower)) - 0.5) * np.asarray(box.width, float)
        return np.clip(anywhere, lower, upper).astype(dtype)

    def _choice(self, trials: np.ndarray) -> int:
        """The index of the trial with the lowest predicted value, or 0 if there is no model."""
        values, rows = self.table[:, 1], self.table[:, 2:]
        if not self._terms or self.table[:, 0].any():
            return 0
        centre, spread = rows.mean(axis=0), rows.std(axis=0)

        def terms(points: np.ndarray) -> np.ndarray:
            z = (points - centre) / np.where(spread > 0, spread, 1)
            squares = z[:, self._pairs[0]] * z[:, self._pairs[1]]
            return np.column_stack([np.ones(len(z)), z, squares])

        known, heights = terms(rows), (values - values.mean()) / values.std()
        ridge = _RIDGE if len(rows) > self._terms else 1
        gram = known.T @ known + ridge * np.eye(self._terms)
        if not (np.isfinite(gram).all() and np.isfinite(heights).all()):
            return 0
        return int((terms(trials) @ np.linalg.solve(gram, known.T @ heights)).argmin())


def _trials(parents: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Some parents, and a trial of current-to-pbest/1/bin from each."""
    count, dim = parents.shape
    own, one, other = parents[rng.random((_TRIALS, count)).argsort(axis=1)[:, :3].T]
    leader = parents[rng.integers(int(_ELITE_SHARE * count), size=_TRIALS)]
    mutants = own + rng.uniform(*_STEPS, (_TRIALS, 1)) * (leader - own + one - other)
    draws = rng.random((_TRIALS, dim))
    rates = np.maximum(rng.uniform(0, 2, (_TRIALS, 1)), draws.min(axis=1, keepdims=True))
    return own, np.where(draws <= rates, mutants, own)
