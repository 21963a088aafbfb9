"""Exit statuses, notes on stderr, strict JSON and plots."""

import contextlib
import json
import math
import sys
from pathlib import Path
from typing import Any

from arq2_jax import plotting

OK = 0
FAILED = 1
USAGE = 2
UNFINISHED = 3
INTERRUPTED = 130


def note(text: str) -> None:
    print(f"arq2: {text}", file=sys.stderr)


def print_json(content: Any) -> None:
    """Print one JSON document, with null for the numbers that JSON lacks."""
    print(json.dumps(_strict(content), allow_nan=False, default=str))


def _strict(content: Any) -> Any:
    if hasattr(content, "tolist"):
        return _strict(content.tolist())
    if isinstance(content, dict):
        return {key: _strict(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_strict(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def users_prints_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """Send what an objective prints to stderr, so that it stays out of the JSON."""
    return contextlib.redirect_stdout(sys.stderr)


def check_plot(name: str) -> None:
    """Check that the plot can be saved, before the runs rather than after them."""
    plotting.require()
    path = Path(name)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf, not {name!r}")
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}")


def save_plot(figure: Any, name: str) -> None:
    figure.savefig(name, dpi=130)
    note(f"wrote {name}")
