"""A script that ends a parent's process groups if the parent dies without doing so.

It reads a group's number when the group starts, and the negative when it has ended.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time

GRACE_SECONDS = 1.0  # between the request to end and the kill


def signal_group(group: int, number: int) -> bool:
    """Send a signal, and return whether the group still exists."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
        return True
    return False


def kill_tree(process: int) -> None:
    """For Windows, which cannot signal a group."""
    subprocess.run(["taskkill", "/F", "/T", "/PID", str(process)], capture_output=True)


def _watch(parent: int) -> set[int]:
    groups: set[int] = set()
    rest = b""
    while True:
        if os.name == "posix" and not select.select([0], [], [], 0.5)[0]:
            if os.getppid() != parent:  # A fork of the parent may hold the pipe open.
                return groups
        elif news := os.read(0, 65536):
            *lines, rest = (rest + news).split(b"\n")
            for number in map(int, lines):
                (groups.add if number > 0 else groups.discard)(abs(number))
        else:
            return groups


def _main(parent: int) -> None:
    groups = _watch(parent)
    if os.name != "posix":
        for group in groups:
            kill_tree(group)
        return
    groups = {group for group in groups if signal_group(group, signal.SIGTERM)}
    deadline = time.monotonic() + GRACE_SECONDS
    while groups and time.monotonic() < deadline:
        time.sleep(0.02)
        groups = {group for group in groups if signal_group(group, 0)}
    for group in groups:
        signal_group(group, signal.SIGKILL)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
