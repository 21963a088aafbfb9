"""Copies of the current folder, so that calls that run at once do not share their files.

A copy is brought up to date before each call, and what the call wrote is moved back after it.
"""

import collections
import contextlib
import filecmp
import itertools
import os
import shutil
import stat
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from arq2_jax.host.children import Unusable
from arq2_jax.notices import warn

T = TypeVar("T")

_PREFIX = ".arq2-worker-"
# Beyond these limits, subfolders and files are linked. A small file is always copied.
_MOST_ENTRIES, _MOST_BYTES, _SMALL_BYTES = 5000, 2**28, 2**16
# Folders of tools are linked too. They are known by their own name, or by one inside them.
_TOOLS = {".git", ".hg", ".svn", "node_modules", "__pycache__"}
_TOOLS_MARKS = {"pyvenv.cfg", "conda-meta", "CACHEDIR.TAG"}

_LOCK = threading.RLock()  # so that no copy is made while a call's files are being moved back


class _Stamp(NamedTuple):
    size: int
    modified: int
    inode: int


class _Entry(NamedTuple):
    kind: str  # "folder", "copy" or "link"
    stamp: _Stamp | None = None  # of the original, if that is a regular file


def _stamp(path: str) -> _Stamp | None:
    with contextlib.suppress(OSError):
        if stat.S_ISREG((status := os.stat(path)).st_mode):
            return _Stamp(status.st_size, status.st_mtime_ns, status.st_ino)
    return None


def _listing(folder: str | Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not entry.name.startswith(_PREFIX)]


class Folders:
    """The copies of one search. Files are known by the absolute paths of their originals."""

    def __init__(self) -> None:
        self.home = os.getcwd()
        self.rewritten: set[str] = set()  # by calls, so they are copied whatever their size
        self._idle: list[Folder] = []
        self._closed = self._warned = False
        # Two calls that both make a file may mean to replace it, or to add to it. The later
        # version is held until a call that finds the file shows which.
        self._held: dict[str, list[str]] = collections.defaultdict(list)

    def run(self, call: Callable[[str], T]) -> T:
        """`call(path)`, with a copy that no other call has."""
        with _LOCK:
            folder = self._idle.pop() if self._idle else Folder(self)
        try:
            while True:
                try:
                    value = call(folder.enter())
                except Exception:
                    if folder.collect():
                        raise
                else:
                    if folder.collect():
                        return value
        finally:
            with _LOCK:
                self._idle.append(folder)
                if self._closed:
                    self.close()

    def close(self) -> None:
        with _LOCK:
            self._closed = True
            while self._idle:
                self._idle.pop().close()
            while self._held:
                path, versions = self._held.popitem()
                names = (f"{path}.{number}" for number in itertools.count(1))
                for version in versions:
                    if os.path.isfile(path) and filecmp.cmp(version, path, shallow=False):
                        os.remove(version)
                    else:
                        os.rename(version, next(itertools.filterfalse(os.path.lexists, names)))

    def warn(self, shared: str) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"the workers share {shared}, so calls must not write files of one name there",
                RuntimeWarning,
            )

    def plan(self) -> dict[str, _Entry]:
        """What a copy should hold now, with each folder before its contents."""
        plan: dict[str, _Entry] = {}
        entries, room = _MOST_ENTRIES, _MOST_BYTES
        waiting, seen = collections.deque([self.home]), set()
        while waiting:
            folder = waiting.popleft()
            try:
                listing, status = _listing(folder), os.stat(folder)
            except OSError:
                continue
            if folder != self.home:
                if (status.st_dev, status.st_ino) in seen or any(
                    entry.name in _TOOLS_MARKS for entry in listing
                ):
                    continue
                in_use = (path.startswith(folder + os.sep) for path in self.rewritten)
                if len(listing) > entries and not any(in_use):
                    self.warn(f"{folder} and any other folder beyond {_MOST_ENTRIES:,} files")
                    continue
                plan[folder], entries = _Entry("folder"), entries - len(listing)
            seen.add((status.st_dev, status.st_ino))
            for entry in listing:
                stamp = _stamp(path := entry.path)
                if stamp and (
                    path in self.rewritten
                    or (stamp.size <= max(room // 4, _SMALL_BYTES) and not entry.is_symlink())
                ):
                    plan[path], room = _Entry("copy", stamp), room - stamp.size
                    continue
                plan[path] = _Entry("link", stamp)
                if not stamp and entry.name not in _TOOLS and os.path.isdir(path):
                    waiting.append(path)
        return plan

    def publish(self, copy: str, path: str, size_before: int) -> None:
        """Apply a call's changes in a copied file to the original: replace it, or append."""
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if os.path.lexists(path):
            self.rewritten.add(path)
        if not os.path.isfile(path):
            shutil.move(copy, path)
        elif not os.path.getsize(path):
            _overwrite(copy, path)
        elif not size_before:
            handle, version = tempfile.mkstemp(prefix=_PREFIX, dir=os.path.dirname(path))
            os.close(handle)
            self._held[path].append(shutil.move(copy, version))
        elif os.path.getsize(copy) < size_before or not _start_alike(copy, path, size_before):
            for version in self._held.pop(path, ()):
                os.remove(version)
            _overwrite(copy, path)
        elif os.path.getsize(copy) > size_before:
            for version in self._held.pop(path, ()):
                _append(version, path, 0)
                os.remove(version)
            _append(copy, path, size_before)


def _overwrite(copy: str, path: str) -> None:
    shutil.move(copy, os.path.realpath(path))


def _start_alike(first: str, second: str, size: int) -> bool:
    with open(first, "rb") as one, open(second, "rb") as other:
        lengths = (min(size - start, 2**20) for start in range(0, size, 2**20))
        return all(one.read(length) == other.read(length) for length in lengths)


def _append(source: str, target: str, start: int) -> None:
    with open(source, "rb") as added, open(target, "ab") as file:
        added.seek(start)
        shutil.copyfileobj(added, file)


class Folder:
    """One copy, which is made when it is first entered.

    Its parents link to the contents of the original's parents, so that "../data" is found. It is
    kept inside the original, where the other nodes of an MPI job can see it.
    """

    def __init__(self, folders: Folders) -> None:
        self._folders, self._home = folders, folders.home
        self._root, self._anchor = "", Path(self._home).anchor
        self._entries: dict[str, _Entry] = {}
        self._copies: dict[str, _Stamp | None] = {}
        self._entered = self._shared = False

    def _inside(self, path: str | Path) -> str:
        return os.path.join(self._root, str(path)[len(self._anchor) :])

    def enter(self) -> str:
        """Bring the copy up to date, and return its path."""
        try:
            with _LOCK:
                if not (self._root or self._shared):
                    self._make()
                if self._shared:
                    return self._home
                self._update(self._folders.plan())
        except OSError as error:
            raise Unusable(f"{self._home} could not be copied for a worker: {error}") from error
        self._entered = True
        return self._inside(self._home)

    def _make(self) -> None:
        place = self._home if os.access(self._home, os.W_OK) else None
        self._root = tempfile.mkdtemp(prefix=_PREFIX, dir=place)
        os.makedirs(self._inside(self._home), exist_ok=True)
        try:
            os.symlink(self._home, probe := os.path.join(self._root, _PREFIX))
        except OSError:  # Windows allows links only in Developer Mode.
            self.close()
            self._shared = True
            return self._folders.warn(f"{self._home}, where no symbolic link can be made")
        os.remove(probe)
        for above in Path(self._home).parents:
            with contextlib.suppress(OSError):
                for entry in _listing(above):
                    with contextlib.suppress(FileExistsError):
                        os.symlink(entry.path, self._inside(entry.path))

    def _update(self, plan: dict[str, _Entry]) -> None:
        os.makedirs(self._inside(self._home), exist_ok=True)
        for path, entry in list(self._entries.items()):
            if plan.get(path) != entry:
                self._remove(path)
        for path, entry in plan.items():
            if path in self._entries:
                continue
            copy = self._inside(path)
            _delete(copy)  # A process that the last call left may have made it.
            if entry.kind == "folder":
                os.mkdir(copy)
            elif entry.kind == "link":
                os.symlink(path, copy)
            else:
                try:
                    shutil.copy2(path, copy)
                except (FileNotFoundError, PermissionError):  # It has gone, or is another user's.
                    _delete(copy)
                    continue
                self._copies[path] = _stamp(copy)
            self._entries[path] = entry

    def _remove(self, path: str) -> None:
        del self._entries[path]
        self._copies.pop(path, None)
        _delete(self._inside(path))

    def collect(self) -> bool:
        """Move a call's files to the original. False if the call must be made again.

        That is when a linked file has changed, since other calls may have written it too.
        """
        if not self._entered:
            return True
        self._entered = False
        try:
            with _LOCK:
                links = (item for item in self._entries.items() if item[1].kind == "link")
                changed = {path for path, link in links if link.stamp not in (None, _stamp(path))}
                self._folders.rewritten |= changed
                intact = set(self._collect(self._home))
                self._entries = {p: entry for p, entry in self._entries.items() if p in intact}
                for above in Path(self._home).parents:
                    self._collect_above(above)
        except OSError as error:
            root, self._root, self._entries = self._root, "", {}
            raise Unusable(f"a call's files could not be moved out of {root}: {error}") from error
        return not changed

    def _collect(self, folder: str) -> Iterator[str]:
        """Move the changed files to the original, and yield the paths of the unchanged ones."""
        for entry in _listing(self._inside(folder)):
            path = os.path.join(folder, entry.name)
            kind, before = self._entries.get(path, (None, None))
            before = self._copies[path] if kind == "copy" else before
            if entry.is_symlink():
                if kind == "link" and os.readlink(entry.path) == path:
                    yield path
                    continue
                if not os.path.lexists(path):  # A link never takes the place of data.
                    os.symlink(os.readlink(entry.path).replace(self._root, "", 1), path)
            elif entry.is_dir() and entry.name != "__pycache__":
                if kind != "folder":
                    os.makedirs(path, exist_ok=True)
                yield from self._collect(path)
                if kind == "folder":
                    yield path
                    continue
            elif stamp := _stamp(entry.path):
                if stamp == before:
                    yield path
                    continue
                self._folders.publish(entry.path, path, before.size if before else 0)
            _delete(entry.path)

    def _collect_above(self, above: Path) -> None:
        """Move what a call wrote in a parent folder to the real one, and link to it."""
        for entry in _listing(self._inside(above)):
            path = above / entry.name
            if not (entry.is_symlink() or Path(self._home).is_relative_to(path)):
                if entry.is_dir():
                    os.makedirs(path, exist_ok=True)
                    list(self._collect(str(path)))
                else:
                    self._folders.publish(entry.path, str(path), 0)
                _delete(entry.path)
                os.symlink(path, entry.path)

    def close(self) -> None:
        self._entered = bool(self._root)  # A worker's exit handlers may have written too.
        self.collect()
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)
        self._root, self._entries = "", {}


def _delete(path: str) -> None:
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.remove(path)
