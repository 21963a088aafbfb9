"""Reads the value, or several objectives, from a program's output."""

import re
from typing import Any

_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_NUMBER = re.compile(
    r"[-+]?(?:nan|inf(?:inity)?"
    # Fortran leaves the letter out of an exponent of three digits.
    r"|\d*\.\d+[-+]\d{3}"
    r"|(?:\d+(?:_\d+)*(?:\.(?:\d+(?:_\d+)*)?)?|\.\d+)(?:[edq][-+]?\d+)?)",
    re.IGNORECASE | re.ASCII,
)
_SEPARATORS = re.compile(r"[ \t=:,;|>]")
# Endings whose last digits are only a part: of 12:30, of 1,5 or 1,234.5, and of 1.5E 03.
_PARTS = re.compile(
    r"(?<![\w.])\d+:[\d.]+$"
    r"|(?<![\w.,])(\d+,\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+,\d+)([ed][-+]?\d+)?$"
    r"|\.\d*[ed] [-+]?\d+$",
    re.IGNORECASE,
)
_NAME = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*[=:]")
_QUOTED = 200  # characters


def compiled_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    if not isinstance(getattr(pattern, "pattern", pattern), str):
        raise TypeError(f"command: pattern must be a regular expression, got {pattern!r}")
    try:
        compiled = re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    except re.error as error:
        raise ValueError(f"command: pattern {pattern!r} cannot be read: {error}") from None
    check_groups(compiled, several=compiled.groups > 1)
    return compiled


def check_groups(pattern: re.Pattern[str] | None, *, several: bool) -> None:
    if pattern is not None and (pattern.groups < 2 if several else pattern.groups != 1):
        wanted = "a group for each objective" if several else "one group, around the value"
        raise ValueError(
            rf"command: pattern must have {wanted}, as in 'MISFIT = (\S+)'; "
            f"'{pattern.pattern}' has {pattern.groups}"
        )


def value_in(output: str, pattern: re.Pattern[str] | None = None) -> float:
    """The number that ends the last line, or the group of the pattern's last match."""
    if pattern is not None:
        return _groups(output, pattern)[0]
    line = _last_line(output)
    value = _number(_SEPARATORS.split(line)[-1])
    if value is None or _PARTS.search(line[-_QUOTED:]):
        raise ValueError(
            f"printed {line[-_QUOTED:]!r} last, which does not end in one plain number such "
            "as 1234.5; if the value stands elsewhere, give a pattern"
        )
    return value


def values_in(output: str, pattern: re.Pattern[str] | None = None) -> Any:
    """The numbers that make up the last line, or the pattern's groups. Named ones give a dict."""
    if pattern is not None:
        values, names = _groups(output, pattern), list(pattern.groupindex)
    else:
        line = _last_line(output)
        names = _NAME.findall(line)
        bare = _NAME.sub("", line).strip("[]() ")
        # One kind of separator alone, or 1,5 2,5 would pass for four numbers.
        separator = next((each for each in ";," if each in bare), None)
        values = list(map(_number, bare.split(separator)))  # type: ignore[arg-type]
        if None in values or (names and len(set(names)) != len(values)):
            raise ValueError(
                f"printed {line[-_QUOTED:]!r} last, which is not plain numbers such as 1.5 20, or "
                "mass=1.5 sag=20; if the objectives stand elsewhere, give a pattern"
            )
    return dict(zip(names, values, strict=True)) if len(names) == len(values) else values


def _last_line(output: str) -> str:
    lines = _COLOURS.sub("", output).splitlines()
    if not (line := next(filter(None, map(str.strip, reversed(lines))), "")):
        raise ValueError("printed nothing")
    return line


def _groups(output: str, pattern: re.Pattern[str]) -> list[float]:
    text = "\n".join(_COLOURS.sub("", output).splitlines()) + "\n"
    if not (matches := list(pattern.finditer(text))):
        raise ValueError(f"printed nothing that matches the pattern '{pattern.pattern}'")
    match, values = matches[-1], []
    for group in match.groups():
        if (value := _number(group or "")) is None:
            line = text[text.rfind("\n", 0, match.start()) + 1 : text.find("\n", match.end() - 1)]
            raise ValueError(
                f"printed {line.strip()[-_QUOTED:]!r}, in which {group!r} is not one plain number "
                "such as 1234.5"
            )
        values.append(value)
    return values


def _number(text: str) -> float | None:
    if not _NUMBER.fullmatch(text := text.strip().replace("\N{MINUS SIGN}", "-")):
        return None
    return float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", text))
