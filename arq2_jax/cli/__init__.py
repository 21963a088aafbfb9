"""The `arq2` command."""

import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from arq2_jax.cli import arguments, cache, commands, run
from arq2_jax.cli.output import FAILED, INTERRUPTED, note
from arq2_jax.compile import notice
from arq2_jax.host.command import CommandFailed
from arq2_jax.study.running.objectives import MODULE_NAME

__all__ = ["main"]

_COMMANDS = {
    "run": run.run_command,
    "list": commands.list_command,
    "compare": commands.compare_command,
    "study": commands.study_command,
    "report": commands.report_command,
    "reproduce": commands.reproduce_command,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # Windows-1252, for one, has no Greek letters.
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = arguments.parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    notice.LOGGER.disabled = getattr(options, "quiet", False)
    try:
        with cache.kept(wanted=not getattr(options, "no_cache", True)), warnings.catch_warnings():
            warnings.showwarning = _warning_printer()
            status = _COMMANDS[options.command](options)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        resumable = options.command != "report" and getattr(options, "folder", None)
        note("interrupted" + ("; the same command resumes" if resumable else ""))
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if options.traceback:
            raise
        note(f"error: {_describe(error)}")
        return FAILED


def _warning_printer() -> Callable[..., None]:
    shown = set()

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            note(f"note: {message}")

    return show


def _describe(error: Exception) -> str:
    """The error's first line, and where it came from if that is the user's file."""
    if isinstance(error, CommandFailed):  # It ends with what the program said.
        return str(error)
    text = next(iter(str(error).strip().splitlines()), "")
    places = [
        f"{Path(frame.f_code.co_filename).name}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == MODULE_NAME
    ]
    if places or not text or not isinstance(error, ValueError | TypeError | OSError | ImportError):
        text = f"{type(error).__name__}: {text}"
    return f"{text} ({places[-1]})" if places else text
