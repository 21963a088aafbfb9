"""A space from a TOML file. docs/cli.md describes it."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

from arq2_jax.space.variables import Choice, Integer, Real, is_variable
from arq2_jax.storage.text import folded, read_text, readings

MOST_BYTES = 10**6
_KEYS = {
    "lower": ("lower", "low", "min", "minimum", "lowerbound"),
    "upper": ("upper", "high", "max", "maximum", "upperbound"),
    "bounds": ("bounds", "range"),
    "options": ("options", "choices", "values"),
    "type": ("type", "kind"),
    "integer": ("integer",),
    "log": ("log", "logscale"),
    "shape": ("shape",),
    "step": ("step", "stepsize", "increment"),
    "remark": ("description", "comment", "unit", "units"),
}
_KEY_OF = {spelling: key for key, spellings in _KEYS.items() for spelling in spellings}
_TYPES = {
    **dict.fromkeys(("real", "float", "continuous"), Real),
    **dict.fromkeys(("integer", "int"), Integer),
    **dict.fromkeys(("choice", "categorical"), Choice),
}
_WRAPPERS = ("space", "variables", "variable", "parameters")
_STRING_OR_COMMENT = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
# Repairs of typos that have one reading. Commas inside a list separate entries, and are left alone.
_TYPOS = {
    r"[“„][^“”\n]*[”“]|‘[^’\n]*’": lambda text: f'"{text[1:-1]}"',
    r"[\u00a0\u202f\u3000]": lambda text: " ",
    r"[−–]": lambda text: "-",
    r"\b(?i:true|false)\b(?!\s*=)": str.lower,
    r"=[ \t]*[-+−]?\d+,\d+(?:[eE][-+]?\d+)?(?![\w.]|\s*=)": lambda text: f'= "{text[1:].strip()}"',
    r"(?<![\w.\"'])\.\d": lambda text: f"0{text}",
    r"\d\.(?=[eE][-+]?\d|[\s,\]}]|$)": lambda text: f"{text}0",
    r";(?=[ \t]*(?:\n|$))": lambda text: "",
    r"```\w*": lambda text: "",
    r";": lambda text: ",",
    r",(?=[ \t]*\})": lambda text: "",
}


class _BadEntry(Exception):
    """A bad entry. The arguments are the keys that lead to it, and the cause."""


def read_space(path: Path) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", read_text(path, MOST_BYTES))
    try:
        table = _parsed(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        line = int(place[1]) if place else text.rstrip().count("\n") + 1
        cause, shown = str(error).partition(" (at ")[0], text.split("\n")[line - 1].strip()[:80]
        raise ValueError(f"{path}, line {line}: this is not TOML ({cause}): {shown}") from None
    try:
        space = _group(_unwrapped(table), ())
    except _BadEntry as error:
        keys, cause = error.args
        raise ValueError(f"{path}, line {_line_of(keys, text)}: {'.'.join(keys)} {cause}") from None
    if not _has_variable(space):
        raise ValueError(f"{path} has no variable, such as: rate = {{ lower = 0, upper = 1 }}")
    return space


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        repairs = list(_TYPOS.values())
        typos = "|".join([_STRING_OR_COMMENT, *(f"({typo})" for typo in _TYPOS)])
        repaired = re.sub(
            typos, lambda m: repairs[m.lastindex - 1](m[0]) if m.lastindex else m[0], text
        )
        # A title: first lines that are only words.
        title = re.match(r"(?:[^=\[\]{}:\n]*\n)*", repaired)
        assert title is not None
        return tomllib.loads("\n" * title[0].count("\n") + repaired[title.end() :])


def _line_of(keys: tuple[str, ...], text: str) -> int:
    at = 0
    for key in keys:
        name = rf"""["']?{re.escape(key)}["']?"""
        place = re.compile(rf"^[^#\n]*?(?<![\w-])(?:{name}\s*[=.\]]|name\s*=\s*{name})", re.M)
        at = found.start() if (found := place.search(text, at)) else at
    return text.count("\n", 0, at) + 1


def _unwrapped(table: dict[str, Any]) -> dict[str, Any]:
    """Lift out the variables that stand under [variables], or in a list [[variables]]."""
    entries: list[tuple[str, Any]] = []
    for key, content in table.items():
        is_wrapper = folded(key) in _WRAPPERS
        if is_wrapper and isinstance(content, dict) and not _is_one_variable(content):
            entries += content.items()
        elif is_wrapper and isinstance(content, list) and all(isinstance(c, dict) for c in content):
            for entry in content:
                name = next((each for each in entry if folded(each) == "name"), None)
                if name is None:
                    raise _BadEntry((key,), "has an entry without a name")
                entries.append((str(entry.pop(name)), entry))
        else:
            entries.append((key, content))
    seen = set()
    for name, _ in entries:
        if name in seen:
            raise _BadEntry((name,), "is declared twice")
        seen.add(name)
    return dict(entries)


def _is_one_variable(table: dict[str, Any]) -> bool:
    """Whether a table is one variable, and not a group with members named "max" or "type"."""
    plain = (key for key, content in table.items() if not isinstance(content, dict))
    has_tables = any(isinstance(content, dict) for content in table.values())
    return not has_tables or any(_KEY_OF.get(folded(key)) in ("lower", "upper") for key in plain)


def _has_variable(node: Any) -> bool:
    return any(map(_has_variable, node.values())) if isinstance(node, dict) else is_variable(node)


def _group(table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: _entry(content, (*keys, key)) for key, content in table.items()}


def _entry(content: Any, keys: tuple[str, ...]) -> Any:
    if isinstance(content, dict):
        return _variable(content, keys) if _is_one_variable(content) else _group(content, keys)
    if not isinstance(content, list):
        return content
    if len(content) == 2 and not any(isinstance(each, str | bool) for each in content):
        raise _BadEntry(
            keys,
            f"could be a range or two options; write {{ lower = {content[0]}, upper = "
            f"{content[1]} }} or {{ options = {content} }}",
        )
    return _choice(content, keys)


def _variable(table: dict[str, Any], keys: tuple[str, ...]) -> Any:
    given: dict[str, Any] = {}
    for spelling, content in table.items():
        if (key := _KEY_OF.get(folded(spelling))) is None:
            raise _BadEntry(
                (*keys, spelling),
                "is unknown; the keys are lower, upper, type, log, step, shape and options",
            )
        if key in given and key != "remark":
            raise _BadEntry((*keys, spelling), f"gives {key} a second time")
        given[key] = content
    given.pop("remark", None)
    kind: Any = Choice if "options" in given else Real
    if "integer" in given:
        kind = Integer if _flag(given["integer"], (*keys, "integer")) else Real
    if "type" in given:
        named = _TYPES.get(folded(str(given["type"])))
        if named is None:
            raise _BadEntry(
                (*keys, "type"), f'is {given["type"]!r}, not "real", "integer" or "choice"'
            )
        if "integer" in given and named is not kind:
            raise _BadEntry(keys, "has a type and an integer that disagree")
        kind = Choice if "options" in given else named
    given.pop("type", None)
    given.pop("integer", None)
    if kind is not Choice and "options" not in given:
        return _range(kind, given, keys)
    if set(given) != {"options"}:
        raise _BadEntry(
            keys, "is a choice, so it needs options, and can have no bounds, log, step or shape"
        )
    return _choice(given["options"], keys)


def _choice(options: Any, keys: tuple[str, ...]) -> Choice:
    if (
        not isinstance(options, list)
        or not options
        or any(isinstance(o, list | dict) for o in options)
    ):
        raise _BadEntry(
            keys, 'needs a list of words or numbers as options, such as ["fast", "exact"]'
        )
    return Choice(options)


def _range(kind: Any, given: dict[str, Any], keys: tuple[str, ...]) -> Any:
    if "bounds" in given:
        pair = given["bounds"]
        if "lower" in given or "upper" in given or not isinstance(pair, list) or len(pair) != 2:
            raise _BadEntry(keys, "needs either bounds = [lower, upper], or lower and upper")
        given["lower"], given["upper"] = pair
    for end in ("lower", "upper"):
        if end not in given:
            raise _BadEntry(keys, f"has no {end}")
    low, high = (_number(given[end], (*keys, end)) for end in ("lower", "upper"))
    log, shape = _flag(given.get("log", False), (*keys, "log")), given.get("shape", [])
    shape = shape if isinstance(shape, list) else [shape]
    if low > high:
        raise _BadEntry(keys, f"has its lower, {low}, above its upper, {high}")
    if log and low <= 0:
        raise _BadEntry(keys, f"has log = true, so its lower must be above 0, not {low}")
    if kind is Integer and (low % 1 or high % 1):
        raise _BadEntry(keys, f"is an integer, so its ends must be whole, not {low} and {high}")
    if not all(type(size) is int and size > 0 for size in shape) or math.prod(shape) > 10**5:
        raise _BadEntry(
            (*keys, "shape"),
            "must be a whole number or a list of them, with at most 100,000 in all",
        )
    if "step" not in given:
        return kind(low, high, log=log, shape=tuple(shape))
    step = _number(given["step"], (*keys, "step"))
    if step <= 0 or (kind is Integer and step % 1):
        wanted = "whole number" if kind is Integer else "number"
        raise _BadEntry((*keys, "step"), f"must be a {wanted} above 0, not {step}")
    return kind(low, high, log=log, shape=tuple(shape), step=step)


def _number(content: Any, keys: tuple[str, ...]) -> float:
    if isinstance(content, str):
        found = readings(content)
        if "," not in content and "." in found:
            content = found["."]
        elif len(meanings := sorted(set(found.values()), key=abs)) == 2:
            raise _BadEntry(
                keys,
                f"is {content}, which could be {meanings[0]:g} or {meanings[1]:.0f}",
            )
        elif meanings:
            content = meanings[0]
    if type(content) not in (int, float) or not abs(content) < 1e308:
        raise _BadEntry(keys, f"is {content!r}, which is not a finite number")
    number: float = content
    return number


def _flag(content: Any, keys: tuple[str, ...]) -> bool:
    word = folded(str(content))
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise _BadEntry(keys, f"is {content!r}, not true or false")
    return word in ("true", "yes", "1")
