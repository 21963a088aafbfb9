"""Reads text files, and the numbers in them, as people type and save them."""

import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer

_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]  # likeliest first
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBER = re.compile(r"([-+]?)([\d.,' ]*\d[.,]?)(?:[eEdD]([-+]?\d+))?", re.ASCII)


def read_text(path: Path, most_bytes: int) -> str:
    return decoded(path, read_bytes(path, most_bytes))


def read_bytes(path: Path, most_bytes: int) -> bytes:
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise ValueError(f"{path} is larger than the limit of {most_bytes // 10**6} MB")
    if data.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive; save it as plain text, such as CSV")
    return data


def decoded(path: Path, data: bytes) -> str:
    found = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False
    )
    if not found:
        raise ValueError(f"{path} is not text in a known encoding; save it as UTF-8")
    # Its own ranking judges prose, and reads a table with one "Δ" in UTF-8 as cp1252.
    best = min(found, key=lambda each: ("\0" in str(each)[:20], _ENCODINGS.index(each.encoding)))
    return str(best).lstrip("\ufeff").rstrip("\x1a\0")


def folded(name: str) -> str:
    """A name without what people vary: case, spaces, underscores and invisible characters."""
    return re.sub(
        r"[\s_\u200b-\u200d\ufeff]+|(?<=\w)-(?=[^\W\d])",
        "",
        unicodedata.normalize("NFKC", name).casefold(),
    )


def readings(text: str) -> dict[str, float]:
    """What a number means with "." and with "," as its decimal mark, where it means anything."""
    text = unicodedata.normalize("NFKC", text) if not re.search("[²³¹⁰-⁹]", text) else text
    text = text.translate(_PLAIN).strip()
    text = re.sub(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2", text)  # as accountants write
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return dict.fromkeys(".,", -math.inf if text.startswith("-") else math.inf)
    if not (match := _NUMBER.fullmatch(text)):
        return {}
    sign, digits, exponent = match[1], match[2].strip(), match[3]
    found = {}
    for mark, other in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        # Nobody groups the thousands of a number with an exponent, or of one that starts with 0.
        grouped = not exponent and re.fullmatch(
            rf"[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\1\d{{3}})*", whole
        )
        if (grouped or re.fullmatch(r"\d*", whole)) and re.fullmatch(r"\d*", fraction):
            found[mark] = float(f"{sign}{re.sub('[^0-9]', '', whole)}.{fraction}e{exponent or 0}")
    return found


_PLAIN = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": "", "\u200e": "", "\ufeff": ""})
