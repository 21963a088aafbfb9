"""Table 1 of the paper, and the counts that follow from it."""

import dataclasses

from jax import Array

from arq2_jax.methods.settings import Settings, ceil_share, floor_share, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters(Settings):
    """The fields of `ARQ2`, which documents them."""

    population_size: int = setting(100, 5, static=True, why="IDE draws four other members")
    elite_fraction: float = setting(0.12, 0, 1, static=True, above_low=True)
    update_fraction: float = setting(0.6, 0, 1, static=True, above_low=True)
    initial_scale: float = setting(0.6, 0, 2, above_low=True)
    initial_crossover: float = setting(0.85, 0, 1)
    min_scale: float = setting(0.05, 0, above_low=True)
    max_scale: float = setting(1.4, 0, above_low=True)
    smoothing: float = setting(0.1, 0, 1)
    archive_rate: float = setting(1.5, 0, static=True)
    tournament_size: int = setting(14, 1, static=True)
    quarantine_fence: float = setting(1.0, 0)
    quarantine_fraction: float = setting(0.08, 0, 1, static=True)
    quarantine_spread: float = setting(0.1, 0)
    restart_fraction: float = setting(0.08, 0, 1, static=True)
    restart_spread: float = setting(0.18, 0)
    stagnation_limit: int = setting(24, 1)
    base_credit: float = setting(2.0, 0)
    reset_threshold: float = setting(0.1, 0, 0.5)
    bootstrap: int = setting(2, 0)
    phase_threshold: float = setting(0.5, 0, 1)
    patience: int | None = setting(None, 1, whole=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.min_scale, self.max_scale
        if isinstance(low, float) and isinstance(high, float) and low > high:
            raise ValueError(f"ARQ2: min_scale ({low}) must not exceed max_scale ({high})")

    def is_valid(self) -> Array:
        return super().is_valid() & (self.min_scale <= self.max_scale)

    @property
    def _elite_count(self) -> int:
        return max(2, ceil_share(self.elite_fraction, self.population_size))

    @property
    def _target_count(self) -> int:
        """m: the trials of an ARQ iteration."""
        return max(1, ceil_share(self.update_fraction, self.population_size))

    @property
    def _archive_capacity(self) -> int:
        return floor_share(self.archive_rate, self.population_size)

    @property
    def _restart_count(self) -> int:
        return max(1, floor_share(self.restart_fraction, self.population_size))

    @property
    def _rescue_capacity(self) -> int:
        """The most rows that quarantine and micro-restart can add to a batch."""
        return floor_share(self.quarantine_fraction, self.population_size) + self._restart_count

    @property
    def batch_rows(self) -> int:
        return max(self.population_size, self._target_count + self._rescue_capacity)
