"""The engine for a CPU under a callback, which must see the runs after every batch.

A call from Python costs many cheap batches. So a run goes a few milliseconds ahead, and leaves a
trail of what callbacks mostly read. If more is wanted, or the run is stopped, the same program
takes it from the start of the trail to that batch again.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from arq2_jax.engines import loop
from arq2_jax.engines.cores import CoreLanes
from arq2_jax.engines.programs import Program, compiled
from arq2_jax.run.job import Status
from arq2_jax.run.options import jax_settings
from arq2_jax.run.steps import Run

_SECONDS_AHEAD = 0.005
_LONGEST, _MOST_NUMBERS = 256, 2**16  # of a trail: batches, and coordinates
_NEXT = np.arange(1, 24)  # the batches that are foreseen


class _Trail(NamedTuple):
    length: int
    notes: dict[str, np.ndarray]  # after 0 to `length` batches
    end: Run
    goes_on: bool  # after its end
    replay: Callable[[int], Run]


def _standing(run: Run) -> _Trail:
    return _Trail(0, {}, run, int(run.status) == Status.RUNNING, lambda _: run)


class _Places:
    """Each run as a number of batches along its trail. It serves as a list of runs."""

    def __init__(self, places: list[tuple[_Trail, int]]) -> None:
        self.places = places

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, lane: int) -> Run:
        trail, place = self.places[lane]
        if place < trail.length:
            self.places[lane] = trail, _ = _standing(trail.replay(place)), 0
        return trail.end

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, range(len(self)))

    def __setitem__(self, lane: int, run: Run) -> None:
        self.places[lane] = _standing(run), 0

    def copy(self) -> "_Places":
        return _Places(self.places.copy())


class TrailLanes(CoreLanes):
    """It advances one batch at a time, whatever it is asked for."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._workers, self.threads = self.threads, 1
        self._ahead, self._may_repeat = 1, not any(each.callbacks for each in self.scorer.formulas)

    def _advancing(self, *given: Any, keep: tuple[str, ...]) -> Program:
        self._room = int(np.clip(_MOST_NUMBERS // len(given[0].lower), 1, _LONGEST))
        return compiled(loop.advance_noting, *given, keep=keep, room=self._room)

    @property
    def runs(self) -> Any:
        return self._runs

    @runs.setter
    def runs(self, runs: Iterable[Run]) -> None:
        is_list = isinstance(runs, list)
        self._runs: Any = _Places([(_standing(run), 0) for run in runs]) if is_list else runs

    def unfinished(self, lane: int) -> bool:
        trail, place = self._runs.places[lane]
        return bool(place < trail.length or trail.goes_on)

    def started(self, lane: int) -> bool:
        return bool(self._runs.places[lane][1]) or super().started(lane)

    def advance(self, lane: int, evaluations: int) -> None:
        places = self._runs.places
        if not self.started(lane):
            super().advance(lane, evaluations)
            return
        if places[lane][1] == places[lane][0].length:
            self._go_ahead()
        places[lane] = places[lane][0], places[lane][1] + 1

    def glimpse(self, name: str) -> np.ndarray | None:
        if name not in loop.NOTED:
            return None
        places = self._runs.places
        for lane, (trail, _) in enumerate(places):
            if not trail.notes:
                with jax_settings(self.job.lower.dtype):  # It may be read after the call.
                    places[lane] = self._trail_from(trail.end, 0), 0
        return np.array([trail.notes[name][place] for trail, place in places])

    def foresee(self, name: str) -> np.ndarray:
        """Always as many, to keep one shape. At the end of its trail a run is taken to stand."""
        coming = [
            trail.notes[name][np.minimum(at + _NEXT, trail.length)]
            for trail, at in self._runs.places
        ]
        return np.stack(coming, axis=1)

    def _go_ahead(self) -> None:
        """Lay a new trail for each run that is at the end of its own."""
        places = self._runs.places
        due = [n for n, (trail, at) in enumerate(places) if at == trail.length and trail.goes_on]
        due = list(filter(self.started, due))

        def lay(lane: int) -> None:
            with jax_settings(self.job.lower.dtype):
                places[lane] = self._trail_from(places[lane][0].end, self._ahead), 0

        began, workers = time.monotonic(), min(self._workers, len(due))
        if workers > 1:
            with ThreadPoolExecutor(workers, thread_name_prefix="arq2") as pool:
                list(pool.map(lay, due))
        else:
            list(map(lay, due))
        seconds = (time.monotonic() - began) * workers / len(due)
        if self._may_repeat:
            affordable = self._ahead * _SECONDS_AHEAD / max(seconds, 1e-6)
            self._ahead = int(np.clip(affordable, 1, min(2 * self._ahead, self._room)))

    def _trail_from(self, start: Run, batches: int) -> _Trail:
        job = self.job

        def replay(batches: int) -> Run:
            self._ahead = 1  # The callback may want as much every time.
            return self._advance(job, self.scorer, start, np.int32(batches))[0]

        end, notes, length = self._advance(job, self.scorer, start, np.int32(batches))
        notes = {name: np.asarray(column) for name, column in notes.items()}
        return _Trail(int(length), notes, end, int(end.status) == Status.RUNNING, replay)
