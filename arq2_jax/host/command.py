"""A program as an objective: a point goes into its arguments, and it prints the value."""

import contextlib
import dataclasses
import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np

from arq2_jax.host.children import Alarm, Children, Unusable, how_it_ended, status_of
from arq2_jax.host.folders import Folders
from arq2_jax.host.printed import check_groups, value_in, values_in

_OUTPUT_BYTES = 2**20  # of the end of the output, in which the last line is sought
_QUOTED_LINES, _QUOTED_BYTES = 10, 2000

_BRACES = re.compile(r"\{\{([^{}]+)\}\}|\{([^{}]+)\}")
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.-]*(\[[\d, ]+\][\w.]*)*")


class CommandFailed(RuntimeError):
    """A program ended badly, or gave no value."""


@dataclasses.dataclass(frozen=True)
class Command:
    arguments: tuple[str, ...]
    timeout: float | None
    pattern: re.Pattern[str] | None = None
    seeded: bool = False  # It gets the pair of a point and a seed, for which `{seed}` stands.
    several: bool = False  # It prints the objectives of a Pareto front.

    @property
    def __name__(self) -> str:
        """The name by which a checkpoint recognizes the command."""
        read_by = f" (pattern {self.pattern.pattern})" if self.pattern else ""
        return shlex.join(self.arguments) + read_by

    def __call__(self, x: Any, *, isolated: bool = False) -> Any:
        with contextlib.ExitStack() as closing:
            folders = closing.enter_context(contextlib.closing(Folders())) if isolated else None
            children = closing.enter_context(contextlib.closing(Children()))
            return self.run(folders, children, x)[0]

    def run(
        self, folders: Folders | None, children: Children, x: Any, label: Any = None
    ) -> tuple[Any, float]:
        """The value and the seconds. Without `folders`, it runs in the current folder."""
        call = functools.partial(self._run_in, children, self.filled(x)[0])
        return call(None) if folders is None else folders.run(call)

    def _run_in(
        self, children: Children, arguments: list[str], folder: str | None
    ) -> tuple[Any, float]:
        started = time.perf_counter()
        place = {"cwd": folder, "env": os.environ | {"PWD": folder}} if folder else {}
        # Files, not pipes: a pipe fills up, and a process that the program left keeps it open.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                process = children.start(
                    arguments, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, **place
                )
            except OSError as error:
                raise Unusable(f"{arguments[0]} could not be started: {error}") from error
            try:
                with Alarm(children, process, self.timeout):
                    status = status_of(process)
            finally:
                children.end(process)
            try:
                if status:
                    raise ValueError(how_it_ended(status))
                printed = _tail(output, sys.maxsize if self.pattern else _OUTPUT_BYTES)
                read = values_in if self.several else value_in
                return read(printed, self.pattern), time.perf_counter() - started
            except ValueError as error:
                said = _quoted("error output", errors) or _quoted("output", output)
                raise CommandFailed(f"{shlex.join(arguments)} {error}{said}") from None

    def filled(self, x: Any) -> tuple[list[str], set[str]]:
        """The arguments for a point, and the names that they use."""
        values = dict(named_parts(x[0] if self.seeded else x))
        if self.seeded:
            if "seed" in values:
                raise ValueError(
                    'command: noisy="shared" needs the name seed; rename that variable'
                )
            values["seed"] = x[1]
        used = set()

        def known(name: str) -> str | None:
            return next((each for each in (name, name.replace(" ", "")) if each in values), None)

        def text(match: re.Match[str]) -> str:
            if match[1] is not None:
                return f"{{{match[1]}}}" if _LIKE_A_NAME.fullmatch(match[1]) else match[0]
            if (name := known(match[2])) is not None:
                used.add(name)
                return _as_text(name, values[name])
            if _LIKE_A_NAME.fullmatch(match[2]) and not match.string[: match.start()].endswith("$"):
                raise ValueError(
                    f"command: {match[0]} names no variable; there are "
                    f"{', '.join(list(values)[:20])}. Write {{{match[0]}}} for the text itself."
                )
            return match[0]

        arguments: list[str] = []
        for argument in self.arguments:
            name = known(argument[1:-1]) if argument[:1] + argument[-1:] == "{}" else None
            if name is not None and isinstance(values[name], np.ndarray):
                used.add(name)
                arguments.extend(_as_text(name, each) for each in values[name].flat)
            else:
                arguments.append(_BRACES.sub(text, argument))
        return arguments, used

    def check(self, x: Any, variables: list[str]) -> None:
        """Check that the program exists, and gets every variable of a point like `x`."""
        check_groups(self.pattern, several=self.several)
        arguments, used = self.filled(x)
        for variable in variables + ["seed"] * self.seeded:
            if not any(re.match(rf"{re.escape(name)}($|[.\[])", variable) for name in used):
                raise ValueError(
                    f"command: no argument holds {{{variable}}}, so the program would never see it"
                )
        if shutil.which(program := arguments[0]) is None:
            cause = "was not found"
            if os.path.isfile(program):
                bare = not os.path.dirname(program)
                cause = f"is not on the PATH; write ./{program}" if bare else "is not executable"
            raise FileNotFoundError(f"command: the program {program!r} {cause}")


def named_parts(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Every part of a point, as "rate", "wing.span" or "w[0,1]". What has no name is "x"."""
    fields = getattr(value, "_asdict", None)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = lambda: vars(value)  # noqa: E731
    if isinstance(value, Mapping) or fields:
        if name:
            yield name, value
        for key, part in (fields() if fields else value).items():
            yield from named_parts(part, f"{name}.{key}" if name else str(key))
        return
    yield (name := name or "x"), value
    if isinstance(value, list | tuple):
        for index, part in enumerate(value):
            yield from named_parts(part, f"{name}[{index}]")
    elif isinstance(value, np.ndarray) and value.ndim:
        for place in np.ndindex(value.shape):
            yield f"{name}[{','.join(map(str, place))}]", value[place]


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim:
        raise ValueError(
            f"command: {{{name}}} is an array, so it must be an argument of its own; "
            f"inside another, name one element, such as {{{name}[{','.join('0' * value.ndim)}]}}"
        )
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    return str(value).lower() if isinstance(value, bool) else str(value)


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
    return file.read().decode(errors="replace")


def _quoted(name: str, file: IO[bytes]) -> str:
    lines = _tail(file, _QUOTED_BYTES).strip().splitlines()[-_QUOTED_LINES:]
    return f". Its {name} ends:\n" + "\n".join(lines) if lines else ""
