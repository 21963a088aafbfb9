"""A table, rendered as text, CSV, Markdown, LaTeX or HTML, with its text escaped for each."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from arq2_jax.study.analysis import latex


class Number(NamedTuple):
    """A number with its own count of significant digits, or marked as quoted from the paper."""

    value: float
    digits: int = 10
    quoted: bool = False


Value = str | int | float | Number | None

QUOTED_MARK = "†"
_NOTE_WIDTH = 80


@dataclass(frozen=True)
class Table:
    """Rows under column names. `print` aligns it for a terminal; a notebook shows its HTML."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Value]]
    note: str = ""

    def records(self) -> list[dict[str, str | float | None]]:
        """One dictionary for each row, which `pandas.DataFrame` accepts."""
        return [dict(zip(self.columns, map(_plain, row), strict=True)) for row in self.rows]

    def to_csv(self) -> str:
        """Numbers in full. With quoted numbers, a last column names the columns that hold them."""
        grid: list[list[Value]] = [list(self.columns), *map(list, self.rows)]
        quoted = [
            "; ".join(
                column
                for column, value in zip(self.columns, row, strict=True)
                if isinstance(value, Number) and value.quoted
            )
            for row in self.rows
        ]
        if any(quoted):
            for row, names in zip(grid, ["quoted from the paper", *quoted], strict=True):
                row.append(names)
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerows([map(_for_spreadsheet, row) for row in grid])
        return stream.getvalue()

    def to_markdown(self) -> str:
        """A pipe table."""
        head, *body = ([_for_markdown(text) for text in row] for row in self._texts())
        rule = ["---:" if numeric else "---" for numeric in self._numeric()]
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""
        return latex.tabular(self._texts(), self._numeric())

    def to_html(self) -> str:
        """A `<table>` with the title as its caption, followed by the note."""
        styles = [' class="number"' if numeric else "" for numeric in self._numeric()]

        def line(row: list[str], tag: str) -> str:
            cells = zip(styles, map(html.escape, row), strict=True)
            return f"<tr>{''.join(f'<{tag}{style}>{text}</{tag}>' for style, text in cells)}</tr>\n"

        head, *body = self._texts()
        note = f'<p class="note">{html.escape(self.note)}</p>' if self.note else ""
        return (
            f"<table><caption>{html.escape(self.title)}</caption>\n<thead>{line(head, 'th')}"
            f"</thead><tbody>\n{''.join(line(row, 'td') for row in body)}</tbody></table>{note}"
        )

    def __str__(self) -> str:
        texts = self._texts()
        widths = [max(map(_width, column)) for column in zip(*texts, strict=True)]
        lines = [
            "  ".join(
                (text.rjust if numeric else text.ljust)(width + len(text) - _width(text))
                for text, width, numeric in zip(row, widths, self._numeric(), strict=True)
            ).rstrip()
            for row in texts
        ]
        return "\n".join([self.title, *lines, *textwrap.wrap(self.note, _NOTE_WIDTH)])

    __repr__ = __str__
    _repr_html_ = to_html

    def _texts(self) -> list[list[str]]:
        return [list(self.columns), *([_text(value) for value in row] for row in self.rows)]

    def _numeric(self) -> list[bool]:
        return [
            not any(isinstance(row[index], str) for row in self.rows)
            for index in range(len(self.columns))
        ]


def _plain(value: Value) -> str | float | None:
    plain = value.value if isinstance(value, Number) else value
    return None if isinstance(plain, float) and math.isnan(plain) else plain


def _text(value: Value) -> str:
    if _plain(value) is None:
        return ""
    if isinstance(value, Number):
        return f"{value.value:.{value.digits}g}" + QUOTED_MARK * value.quoted
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _width(text: str) -> int:
    """The columns that a terminal gives it: two for an ideograph, none for an accent or joiner."""
    shown = (sign for sign in text if unicodedata.category(sign) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(sign) in "WF" else 1 for sign in shown)


def _for_spreadsheet(value: Value) -> str | float | None:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return _plain(value)


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(text, quote=False))
