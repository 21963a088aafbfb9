"""The code that runs on a worker. It imports nothing of this package, which a cluster may lack.

As a script it is a worker process: requests come on the standard input, and replies leave on the
standard output.
"""

import contextlib
import os
import pickle
import random
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import IO, Any

GREETING = b"arq2-jax worker\n"
FOLDER_WANTED = b""  # The answer is the path of the worker's own copy of the current folder.


def timed_call(seeded: list[tuple[Any, int]], fun: Callable[..., Any], *args: Any) -> Any:
    """`fun(*args)` and its seconds, once each generator has its seed for this call."""
    for generator, seed in seeded:
        reseed(generator, seed)
    started = time.perf_counter()
    return fun(*args), time.perf_counter() - started


def reseed(generator: Any, seed: int) -> None:
    """`generator` is the object, or "module:name" for one that a module makes on import."""
    if isinstance(generator, str):
        module, name = generator.split(":")
        generator = getattr(sys.modules.get(module), name, None)
    if isinstance(generator, random.Random):
        generator.seed(seed)
        return
    import numpy as np

    if isinstance(generator, np.random.RandomState):
        kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
        generator.set_state(kind(seed).state)
    elif isinstance(generator, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)(seed).state
        if isinstance(bits.seed_seq, np.random.SeedSequence):  # which `spawn` draws on
            bits.seed_seq.__init__(seed)  # type: ignore[misc]


def send(channel: IO[bytes], message: bytes) -> None:
    channel.write(len(message).to_bytes(8))
    channel.write(message)
    channel.flush()


def receive(channel: IO[bytes]) -> bytes:
    size = int.from_bytes(header := channel.read(8))
    if len(header) < 8 or len(message := channel.read(size)) < size:
        raise EOFError
    return message


def _failure(error: BaseException) -> bytes:
    import cloudpickle

    try:
        pickle.loads(packed := cloudpickle.dumps(error))
    except Exception:  # Not every exception can be rebuilt from its arguments.
        packed = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return pickle.dumps((False, (packed, "".join(traceback.format_exception(error)))))


class _Mover:
    """Moves the worker to its own folder when the function first writes here or starts a program.

    A function that does neither costs no copy. The worker stays, for programs that outlive a call.
    """

    def __init__(self, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._requests, self._replies = requests, replies
        self._home, self._process = os.getcwd(), os.getpid()
        self._lock = threading.RLock()
        self._watching = self._moved = False
        sys.addaudithook(self._notice)

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        if self._moved:
            self._move()
        self._watching = not self._moved
        try:
            yield
        finally:
            with self._lock:
                self._watching = False

    def _notice(self, event: str, details: tuple[Any, ...]) -> None:
        if self._watching and _may_write_here(event, details) and os.getpid() == self._process:
            with self._lock:
                if self._watching and not self._moved and os.getcwd() == self._home:
                    self._move()
                    self._watching = False

    def _move(self) -> None:
        self._moved = True
        send(self._replies, FOLDER_WANTED)
        os.environ["PWD"] = folder = os.fsdecode(receive(self._requests))
        os.chdir(folder)


def _may_write_here(event: str, details: tuple[Any, ...]) -> bool:
    if event == "subprocess.Popen":
        return details[2] is None or _is_relative(details[2])
    if event == "open":
        return bool(details[2] & (os.O_WRONLY | os.O_RDWR)) and _is_relative(details[0])
    if event in ("os.mkdir", "os.chdir"):
        return _is_relative(details[0])
    return event in ("os.system", "os.posix_spawn", "os.spawn")


def _is_relative(path: Any) -> bool:
    return isinstance(path, str | bytes | os.PathLike) and not os.path.isabs(path)


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Each request has two replies: that the call begins, and how it ended."""
    import cloudpickle

    sys.path[:], sys.argv[:], isolated = pickle.loads(receive(requests))
    payload, mover = b"", _Mover(requests, replies) if isolated else None
    while True:
        payload, request = receive(requests) or payload, receive(requests)
        try:
            # Unpacked for each call, so that none sees what another did to its arguments.
            generators, fun, args = pickle.loads(payload)
            seeds, x = pickle.loads(request)
            send(replies, pickle.dumps((True, None)))
            with mover.call() if mover else contextlib.nullcontext():
                answer = timed_call(list(zip(generators, seeds, strict=True)), fun, x, *args)
            reply = cloudpickle.dumps((True, answer))
        except (Exception, KeyboardInterrupt) as error:
            reply = _failure(error)
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()
        send(replies, reply)


def _main(output: int) -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(output, 1)

    def close_pipes() -> None:  # A fork that kept the pipes open would hide this process's death.
        os.dup2(nothing, requests.fileno())
        os.dup2(nothing, replies.fileno())

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=close_pipes)
    replies.write(b"\n" + GREETING)
    replies.flush()
    with contextlib.suppress(EOFError, BrokenPipeError):
        _serve(requests, replies)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
