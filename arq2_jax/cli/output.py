"""Exit statuses, notes on stderr and strict JSON."""

import json
import math
import sys
from typing import Any

OK = 0
FAILED = 1
USAGE = 2
UNFINISHED = 3
INTERRUPTED = 130


def note(text: str) -> None:
    print(f"arq2: {text}", file=sys.stderr)


def print_json(content: Any) -> None:
    """Print one JSON document, with null for the numbers that JSON lacks."""
    print(json.dumps(_strict(content), allow_nan=False))


def _strict(content: Any) -> Any:
    if hasattr(content, "tolist"):
        return _strict(content.tolist())
    if isinstance(content, dict):
        return {key: _strict(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_strict(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
