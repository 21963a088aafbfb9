"""Where the calls of a host function run: in this thread, in our processes, or on an executor.

The process pool is our own because one crash in loky fails the other running calls too, while
Pebble cannot send a lambda, needs a main guard to spawn, and leaves a call's child processes
running after a timeout. Both leave a busy worker running when the parent is killed.
"""

import abc
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from arq2_jax.host import remote
from arq2_jax.host.children import (
    POSIX,
    Alarm,
    Children,
    Process,
    Unusable,
    how_it_ended,
    wait_for,
)
from arq2_jax.host.folders import Folder, Folders
from arq2_jax.host.payload import Payload

Label = tuple[int, ...]  # identifies a call
# Gets a call's output, its error if it has one, and its seconds, in whichever thread it ended.
Done = Callable[[Any, BaseException | None, float], None]

_EXIT_SECONDS = 2.0  # for an idle worker to run its exit handlers


class Crash(RuntimeError):
    """A worker died in a call."""


class Workers(abc.ABC):
    size: int | None  # how many calls run at once, if that is known

    @abc.abstractmethod
    def start(self, x: Any, label: Label, done: Done) -> None: ...

    def refresh(self) -> None:  # noqa: B027
        """Called between batches, since a callback may have changed the function's data."""

    def close(self) -> None:  # noqa: B027
        """End the calls that can be ended, and every process."""


def _report(call: Callable[[], tuple[Any, float]], done: Done, started: float) -> None:
    try:
        output, seconds = call()
    except BaseException as error:
        done(None, error, time.perf_counter() - started)
    else:
        done(output, None, seconds)


class InThisThread(Workers):
    size = 1

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._fun, self._args = fun, args

    def start(self, x: Any, label: Label, done: Done) -> None:
        started, output, failure = time.perf_counter(), None, None
        try:
            output = self._fun(x, *self._args)
        except Exception as error:
            failure = error
        done(output, failure, time.perf_counter() - started)


class Threads(Workers):
    """Threads that each wait for a child process. `isolated` calls have folders of their own."""

    def __init__(
        self,
        call: Callable[[Folders | None, Children, Any, Label], tuple[Any, float]],
        threads: int | Executor,
        *,
        isolated: bool,
    ) -> None:
        self._call, self._children = call, Children()
        self._folders = Folders() if isolated else None
        self._own = isinstance(threads, int)
        self._threads = (
            ThreadPoolExecutor(threads, "arq2-worker") if isinstance(threads, int) else threads
        )
        self.size = size_of(self._threads)

    def start(self, x: Any, label: Label, done: Done) -> None:
        def unless_ended(output: Any, error: BaseException | None, seconds: float) -> None:
            if error is None or not self._children.closed:
                done(output, error, seconds)

        def unless_run(future: Future[Any]) -> None:
            if future.cancelled() or future.exception():  # such as by a pool that has broken
                _report(future.result, unless_ended, started)

        started = time.perf_counter()
        call = functools.partial(self._call, self._folders, self._children, x, label)
        self._threads.submit(_report, call, unless_ended, started).add_done_callback(unless_run)

    def close(self) -> None:
        self._children.close()
        if self._own:
            self._threads.shutdown(cancel_futures=True)
        if self._folders is not None:
            self._folders.close()


class Processes(Threads):
    """Python processes with one call each, so that a crash or a timeout costs only that call."""

    def __init__(
        self, payload: Payload, size: int, timeout: float | None, *, isolated: bool
    ) -> None:
        super().__init__(self._on_worker, size, isolated=isolated)
        self._payload, self._timeout = payload, timeout
        self._idle: list[_Worker] = []
        self._packed = b""
        self._pack(payload.find_generators)
        self.refresh()

    def refresh(self) -> None:
        if (packed := self._pack(self._payload.packed)) != self._packed:
            self._packed = packed

    def _pack(self, step: Callable[[], Any]) -> Any:
        try:
            return step()
        except Exception as error:
            raise pickle.PicklingError(
                f"the function or its args cannot be sent to a worker process ({error}). Make that "
                "object inside the function, or use a ThreadPoolExecutor as workers."
            ) from error

    def _on_worker(
        self, folders: Folders | None, children: Children, x: Any, label: Label
    ) -> tuple[Any, float]:
        while True:
            worker = self._begin(cloudpickle.dumps((self._payload.seeds(label), x)))
            try:
                with Alarm(children, worker.process, self._timeout):
                    reply = worker.reply()
                is_valid = worker.folder is None or worker.folder.collect()
            except (EOFError, BrokenPipeError):
                raise Crash(f"the worker {worker.end()} in the call") from None
            except BaseException:
                worker.end()
                raise
            self._idle.append(worker)
            if is_valid:
                answer: tuple[Any, float] = _unpacked(reply)
                return answer

    def _begin(self, request: bytes) -> "_Worker":
        """Return a worker that has begun the call. One that died while idle is replaced."""
        while True:
            try:
                worker, fresh = self._idle.pop(), False
            except IndexError:
                worker, fresh = _Worker(self._children, self._folders), True
            try:
                _unpacked(worker.request(self._packed, request))
            except Exception as error:
                ending = worker.end()
                cause = f"it {ending}" if isinstance(error, EOFError | BrokenPipeError) else error
                if fresh:
                    raise Unusable(f"a worker could not load the function: {cause}") from error
            else:
                return worker

    def close(self) -> None:
        idle = list(self._idle)
        try:
            for worker in idle:
                worker.ask_to_exit()
            wait_for([worker.process for worker in idle], _EXIT_SECONDS)
        finally:
            super().close()
            while self._idle:
                self._idle.pop().end()
            if self._folders is not None:  # Again, for what the workers wrote as they ended.
                self._folders.close()


class _Worker:
    def __init__(self, children: Children, folders: Folders | None) -> None:
        self._children, self._packed = children, b""
        self.folder = None if folders is None else Folder(folders)
        # Its own standard output carries the replies, so it is told where to print instead.
        shared = []
        with contextlib.suppress(OSError):
            shared = [os.dup(2 if sys.stdout is sys.stderr else 1)] if POSIX else []
        try:
            self.process: Process = children.start(
                [sys.executable, "-P", remote.__file__, str(shared[0] if shared else 2)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=shared,
                # Or each worker that meets a JAX array would take 75% of a GPU's memory.
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ},
            )
        except OSError as error:
            raise Unusable(f"a worker could not be started: {error}") from error
        finally:
            for descriptor in shared:
                os.close(descriptor)
        assert self.process.stdin is not None and self.process.stdout is not None
        self.requests, self.replies = self.process.stdin, self.process.stdout

    def request(self, packed: bytes, request: bytes) -> bytes:
        if not self._packed:
            if remote.GREETING not in self.replies:  # Python's start may print before it.
                raise EOFError
            remote.send(self.requests, pickle.dumps((sys.path, sys.argv, self.folder is not None)))
        remote.send(self.requests, b"" if packed is self._packed else packed)
        remote.send(self.requests, request)
        self._packed = packed
        return remote.receive(self.replies)

    def reply(self) -> bytes:
        while (reply := remote.receive(self.replies)) == remote.FOLDER_WANTED:
            assert self.folder is not None
            remote.send(self.requests, os.fsencode(self.folder.enter()))
        return reply

    def ask_to_exit(self) -> None:
        with contextlib.suppress(OSError):
            self.requests.close()

    def end(self) -> str:
        """End the process, and say how it ended."""
        self.ask_to_exit()
        wait_for([self.process], _EXIT_SECONDS)
        self._children.end(self.process)
        self.replies.close()
        if self.folder is not None:
            self.folder.close()
        return how_it_ended(self.process.wait())


class _RemoteTraceback(Exception):
    """Where an error arose on its worker."""


def _unpacked(reply: bytes) -> Any:
    succeeded, contents = pickle.loads(reply)
    if succeeded:
        return contents
    packed, traceback = contents
    raise pickle.loads(packed) from _RemoteTraceback(f"\n{traceback}")


class _TimedCall:
    """`remote.timed_call`, pickled by value, so that a worker need not import this package."""

    __call__ = staticmethod(remote.timed_call)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_timed_call_by_value(),)


@functools.cache
def _timed_call_by_value() -> bytes:
    cloudpickle.register_pickle_by_value(remote)
    packed: bytes = cloudpickle.dumps(remote.timed_call)
    return packed


class OnExecutor(Workers):
    """A user's executor, which copies the function in its own way, and stays open."""

    def __init__(self, payload: Payload, executor: Executor) -> None:
        self._payload, self._executor = payload, executor
        self._futures: set[Future[Any]] = set()
        self._closed = False
        self.size = size_of(executor)
        if not isinstance(executor, ThreadPoolExecutor):
            with contextlib.suppress(Exception):  # The executor may not need to pickle.
                payload.find_generators()

    def refresh(self) -> None:
        self.size = size_of(self._executor)

    def start(self, x: Any, label: Label, done: Done) -> None:
        payload, started = self._payload, time.perf_counter()
        seeded = list(zip(payload.generators, payload.seeds(label), strict=True))
        # Dask would compute equal calls once, and a noisy point needs each of its repeats.
        options = {"pure": False} if _is_dask(self._executor) else {}
        call: Any = (_TimedCall(), seeded, payload.fun, x, *payload.args)
        future = self._executor.submit(*call, **options)

        def finished(future: Future[Any]) -> None:
            self._futures.discard(future)
            if not self._closed:
                _report(future.result, done, started)

        self._futures.add(future)
        future.add_done_callback(finished)

    def close(self) -> None:
        self._closed = True
        for future in list(self._futures):
            future.cancel()


def _is_dask(executor: Executor) -> bool:
    return type(executor).__module__.startswith("distributed.")


def size_of(executor: Executor) -> int | None:
    if _is_dask(executor):
        return max(sum(executor._client.nthreads().values()), 1)  # type: ignore[attr-defined]
    sizes = (getattr(executor, name, None) for name in ("num_workers", "_max_workers"))
    return next((size for size in sizes if isinstance(size, int) and size > 0), None)
