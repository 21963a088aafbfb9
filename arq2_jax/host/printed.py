"""Reads the value from a program's output."""

import re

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
_QUOTED = 200  # characters


def compiled_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    if not isinstance(getattr(pattern, "pattern", pattern), str):
        raise TypeError(f"command: pattern must be a regular expression, got {pattern!r}")
    try:
        compiled = re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    except re.error as error:
        raise ValueError(f"command: pattern {pattern!r} cannot be read: {error}") from None
    if compiled.groups != 1:
        raise ValueError(
            r"command: pattern must have one group, around the value, as in 'MISFIT = (\S+)'; "
            f"'{compiled.pattern}' has {compiled.groups}"
        )
    return compiled


def value_in(output: str, pattern: re.Pattern[str] | None = None) -> float:
    """The number that ends the last line, or the group of the pattern's last match."""
    lines = _COLOURS.sub("", output).splitlines()
    if pattern is None:
        if not (line := next(filter(None, map(str.strip, reversed(lines))), "")):
            raise ValueError("printed nothing")
        value = _number(_SEPARATORS.split(line)[-1])
        if value is None or _PARTS.search(line[-_QUOTED:]):
            raise ValueError(
                f"printed {line[-_QUOTED:]!r} last, which does not end in one plain number such "
                "as 1234.5; if the value stands elsewhere, give a pattern"
            )
        return value
    text = "\n".join(lines) + "\n"
    if not (matches := list(pattern.finditer(text))):
        raise ValueError(f"printed nothing that matches the pattern '{pattern.pattern}'")
    match = matches[-1]
    if (value := _number(match[1] or "")) is None:
        line = text[text.rfind("\n", 0, match.start()) + 1 : text.find("\n", match.end() - 1)]
        raise ValueError(
            f"printed {line.strip()[-_QUOTED:]!r}, in which {match[1]!r} is not one plain number "
            "such as 1234.5"
        )
    return value


def _number(text: str) -> float | None:
    if not _NUMBER.fullmatch(text := text.strip().replace("\N{MINUS SIGN}", "-")):
        return None
    return float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", text))
