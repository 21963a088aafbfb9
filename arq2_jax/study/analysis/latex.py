"""Any text as a LaTeX `tabular` that compiles without a package."""

import re
import unicodedata
from collections.abc import Sequence

_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, these two would be read as arguments of the line break before.
    "[": "{[}",
    "*": "{*}",
    "†": r"\dag{}",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_MATHEMATICS = {
    **{
        sign: "o" if name == "-" else "\\" + name
        for sign, name in zip("αβγδεζηθικλμνξοπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
    },
    **{"−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"},
}


def tabular(rows: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    """The first row is the header, and `numeric` columns are aligned to the right."""
    head, *body = (" & ".join(map(_escaped, row)) + r" \\" for row in rows)
    alignment = "".join("r" if each else "l" for each in numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body]
    lines += [r"\hline", r"\end{tabular}"]
    if foreign := sorted({sign for line in lines for sign in line if not sign.isascii()}):
        lines = [r"\begingroup", *_stand_ins(foreign), *lines[:-1], lines[-1] + r"\endgroup"]
    return "\n".join([*lines, ""])


def _escaped(text: str) -> str:
    signs = (
        " " if unicodedata.category(sign) == "Cc" else _ESCAPES.get(sign, sign)
        for sign in unicodedata.normalize("NFC", text)
    )
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(signs))  # TeX would merge these pairs.


def _stand_ins(signs: list[str]) -> list[str]:
    """Fallbacks for signs that would stop pdfLaTeX. The document's own definitions win."""
    provide = r"\expandafter\providecommand\csname u8:\detokenize{%s}\endcsname{%s}%%"
    return [
        "% For pdfLaTeX: stand-ins for the signs that this document has not set up.",
        r"\def\TextSymbolUnavailable#1{\texttt{\string#1}}%",
        *(provide % (sign, _stand_in(sign)) for sign in signs),
    ]


def _stand_in(sign: str) -> str:
    if sign in _MATHEMATICS:
        return rf"\ensuremath{{{_MATHEMATICS[sign]}}}"
    return {"Zs": "~", "Cf": ""}.get(unicodedata.category(sign), f"{{[U+{ord(sign):04X}]}}")
