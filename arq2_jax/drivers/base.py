"""What every driver does: hold the runs of a call, advance them, and give or take a snapshot."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from arq2_jax.compile.programs import compiled
from arq2_jax.operators.terms import Terms
from arq2_jax.run import steps
from arq2_jax.run.job import Job, Status
from arq2_jax.run.steps import Report, Run, Snapshot


class Control(NamedTuple):
    """What the supervisor asks of a driver while it advances."""

    deadline: float  # by `time.monotonic`; it may be infinite
    between: Callable[[], None] = lambda: None  # to call often, for the progress and the saves
    after_batch: Callable[[], None] | None = None  # to call whenever all runs have had a batch


class Driver(abc.ABC):
    """The runs of a call, in groups that advance independently. By default a group is one run.

    A group is replaced, never changed, so it can be read at any time while others advance.
    """

    recorder: Any = None  # A driver that calls Python has one, for the journal and the log.

    def __init__(self, job: Job, keys: np.ndarray) -> None:
        job, self.count = jax.device_put(job), len(keys)
        begin = compiled(steps.begin, job, keys[0])
        self.runs: list[Run] = [begin(job, key) for key in keys]
        self.job = job.once_begun()
        self._report = compiled(steps.report, self.job, self.runs[0])

    @abc.abstractmethod
    def prepare(self, *, fully: bool) -> None:
        """Compile what `advance` needs at first, or all that it may."""

    @abc.abstractmethod
    def advance(self, control: Control) -> None:
        """Take steps until every run has ended, or the time is up."""

    def snapshot(self) -> Snapshot:
        return Snapshot(self.gathered())

    def restore(self, snapshot: Snapshot) -> None:
        self.runs = self._split(snapshot.runs)

    def report(self) -> Report:
        return self._join([self._report(self.job, run) for run in self.runs])

    def only_report(self) -> Report | None:
        """That of the only run, as it is on the device, if the driver has it in that form."""
        return None

    def halt(self, status: Status, chosen: Any = True) -> None:
        """End those of the chosen runs that are still going."""
        old = self.gathered(lambda run: run.status)
        new = np.where((old == Status.RUNNING) & chosen, np.int32(status), old)
        statuses = zip(self.runs, self._split(new), strict=True)
        self.runs = [run._replace(status=status) for run, status in statuses]

    def hurry(self) -> None:
        """End the search, so that the next `advance` takes only the closing measurements."""
        self.job = dataclasses.replace(self.job, hurried=jax.device_put(np.True_))

    @property
    def running(self) -> bool:
        return any(map(self.unfinished, range(len(self.runs))))

    def unfinished(self, group: int) -> bool:
        return bool((np.asarray(self.runs[group].status) == Status.RUNNING).any())

    def started(self, group: int) -> bool:
        return bool(np.asarray(self.runs[group].state.nfev).any())

    def gathered(self, part: Callable[[Run], Any] = lambda run: run) -> Any:
        """A part of every run, in NumPy arrays with the runs on the first axis."""
        return self._join([part(run) for run in self.runs])

    def _join(self, parts: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.array([np.asarray(x) for x in leaves]), *parts)

    def _split(self, whole: Any) -> list[Any]:
        return [jax.tree.map(lambda x, run=run: x[run], whole) for run in range(self.count)]

    # Only a driver that calls Python has work to do in these.

    def resize(self, sizes: dict[str, int]) -> None:  # noqa: B027
        """Give the runs room for these numbers of terms."""

    def uncounted(self) -> int:
        """How many evaluations have finished that are not yet in the runs."""
        return 0

    def count_all(self) -> None:  # noqa: B027
        """Put those in the runs. A snapshot that is taken after this cannot be resumed."""

    def close(self) -> None:  # noqa: B027
        """End the workers."""

    def warn_of_failures(self) -> None:  # noqa: B027
        """Report the evaluations that failed without ending the call."""

    def terms(self) -> Terms:
        """Those that Python gave for each run's best point."""
        return Terms()

    def aux(self) -> list[Any]:
        """What Python gave beside the value of each run's best point."""
        return []
