"""The fingerprint of a Python function or a program, and of all that it visibly reads.

A changed fingerprint only causes an evaluation, in `storage/recheck.py`. So it may change without
cause, and a function that cannot be inspected has none.
"""

import dataclasses
import functools
import hashlib
import os
import pickle
import re
import shutil
import sys
import sysconfig
import types
from typing import Any, NamedTuple

from arq2_jax.compile.formula import digest_of
from arq2_jax.host.command import Command
from arq2_jax.host.function import Host

_WORD = re.compile(r"[\w./\\:~+-]*[^\W\d][\w./\\:~+-]*")
_LARGEST_SCRIPT, _LARGEST_READ = 2**18, 2**26  # bytes; beyond, a file's size and time stand for it
_MOST_PATHS = 10**5  # that are looked up


class Fingerprint(NamedTuple):
    objects: str  # the code, and the values that it reaches
    surroundings: str  # the files and environment variables that those name


def of(function: Any) -> Fingerprint | None:
    function = function.fun if isinstance(function, Host) else function
    content = hashlib.sha256()
    walker = _Walker(types.SimpleNamespace(write=content.update), protocol=5)
    walker.texts = set()
    try:
        if isinstance(function, Command):
            function = dataclasses.replace(function, timeout=None)
            walker.texts.add(shutil.which(function.arguments[0]) or "")
        walker.dump(function)
        return Fingerprint(content.hexdigest(), _surroundings(walker.texts))
    except Exception:  # It reaches a connection, say, whose other end may have changed.
        return None


class _Walker(pickle.Pickler):
    """A pickler whose output is only hashed. It writes code by content, and not by name."""

    texts: set[str]

    def persistent_id(self, value: Any) -> Any:
        """A stable form of texts and sets, whose pickles differ from one process to the next."""
        if isinstance(value, str | os.PathLike):
            self.texts.add(os.fsdecode(value))
            return os.fsencode(value)
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        return None

    def reducer_override(self, value: Any) -> Any:
        if value is str or (parts := _parts(value)) is None:
            return NotImplemented
        return str, (), parts  # As a state, the parts may refer to the value itself.


def _parts(value: Any) -> Any:
    """The parts that stand for code or a class. It is None for plain data."""
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        known, code = value.__globals__, value.__code__
        stamp = _library_stamp(known.get("__name__", ""))
        read = stamp or [(name, known[name]) for name in _names(code) if name in known]
        return code, read, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)
    if isinstance(value, types.CellType):
        return [value.cell_contents]
    if isinstance(value, types.ModuleType):
        return _library_stamp(value.__name__) or _members(value)
    if isinstance(value, type):
        stamp = _library_stamp(value.__module__)
        return value.__qualname__.encode(), stamp or (value.__bases__, _members(value))
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):  # `jit`, or a cache
        return [value.__wrapped__, *_members(value)]
    return repr(value) if type(value).__module__ == "itertools" else None


def _names(code: types.CodeType) -> list[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return sorted(set(code.co_names).union(*inner))


def _members(holder: Any) -> list[tuple[str, Any]]:
    """The attributes of a module or a class, without Python's own bookkeeping."""
    return [
        (name, value)
        for name, value in vars(holder).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
    ]


def _library_stamp(name: str) -> str | None:
    """What stands for an installed or compiled module. None is for the user's own Python."""
    if name == "__main__" or name not in sys.modules:
        return None
    file = getattr(sys.modules[name], "__file__", None)
    if file is None or name.partition(".")[0] == "arq2_jax":
        return f"<{name}>"
    installed = file.startswith(sysconfig.get_path("stdlib")) or "-packages" in file
    return f"<{name} {os.path.getmtime(file)}>" if installed or not file.endswith(".py") else None


def _surroundings(texts: set[str]) -> str:
    """A digest of the files and environment variables that any word in these texts names.

    The words of a file that is found count too, since a script names its input.
    """
    words, folders = set[str](), {os.getcwd()}
    tried, found = set[str](), dict[str, bytes]()
    while texts:
        words |= {text for text in texts if "\n" not in text}
        words.update(word for text in texts for word in _WORD.findall(text))
        if len(words) * len(folders) > _MOST_PATHS:
            raise OverflowError
        folders |= {os.path.abspath(word) for word in words if os.path.isdir(word)}
        names = words | {word.replace(".", os.sep) + ".py" for word in words}  # for an import
        paths = {os.path.abspath(os.path.join(at, name)) for at in folders for name in names}
        texts = set()
        for path in filter(os.path.isfile, paths - tried):
            content = _content(path)
            found[path] = hashlib.sha256(content).digest()
            if len(content) <= _LARGEST_SCRIPT and b"\0" not in content:
                texts.add(content.decode(errors="replace"))
                folders.add(os.path.dirname(path))
        tried |= paths
    variables = sorted(f"{name}={value}" for name, value in os.environ.items() if name in words)
    return digest_of([*sorted(found.values()), *map(os.fsencode, variables)])


def _content(path: str) -> bytes:
    if (status := os.stat(path)).st_size > _LARGEST_READ or not status.st_size:
        return b"%d %d" % (status.st_size, status.st_mtime_ns)
    with open(path, "rb") as file:
        return file.read()
