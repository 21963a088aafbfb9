"""A digest of this package's code as it was imported, which is a part of every cache key."""

import hashlib
import sys
import types
from pathlib import Path
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_digest = ""
_named: dict[str, Any] = {}  # our classes and functions
_members: dict[Any, list[Any]] = {}  # of each module and class


def source_digest(packages: list[Path]) -> str:
    """A hash of the packages' files that does not depend on their location or line endings."""
    files = {
        path.relative_to(package.parent).as_posix(): path
        for package in packages
        for path in package.rglob("[!.]*")
        if "__pycache__" not in path.parts and path.is_file()
    }
    whole = hashlib.sha256()
    for name in sorted(files):
        whole.update(name.encode() + b"\0" + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return whole.hexdigest()[:10]


def take_note() -> None:
    """Record the digest and the members, right after the import: files may be edited later."""
    global _digest
    folder = Path(__file__).parents[2]
    if _members or not (folder / "__init__.py").is_file():
        return
    _digest = source_digest([folder])
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{_PACKAGE}."):
            own = [x for x in vars(module).values() if getattr(x, "__module__", None) == name]
            _named.update({_name(x): x for x in own if isinstance(x, type | types.FunctionType)})
            for owner in (module, *(each for each in own if isinstance(each, type))):
                _members[owner] = _members_of(owner)


def digest() -> str | None:
    """The digest, or None once a patch or a reload has replaced a function or a constant."""
    for owner, before in _members.items():
        now = _members_of(owner)
        if len(now) != len(before) or any(a is not b for a, b in zip(now, before, strict=True)):
            return None
    return _digest or None


def name_of(thing: Any) -> str:
    """The qualified name of one of our classes or functions. Any other raises a KeyError."""
    if _named[_name(thing)] is not thing:
        raise KeyError(thing)
    return _name(thing)


def _name(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _members_of(owner: Any) -> list[Any]:
    """Its functions, classes and constants. A module's lower-case variables are only state."""
    return [
        member.__code__ if isinstance(member, types.FunctionType) else member
        for name, member in list(vars(owner).items())
        if not name.startswith("__")
        and (isinstance(owner, type) or name.isupper() or callable(member))
    ]
