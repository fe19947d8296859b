"""Markdown tables."""

import math
from collections.abc import Iterable, Sequence
from typing import Any


def _cell(entry: Any) -> str:
    if not isinstance(entry, float):
        return str(entry)
    if math.isnan(entry):
        return "–"
    return f"{entry:.0f}" if 100 <= abs(entry) < 1e6 else f"{entry:#.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table with floats to three figures, and a dash for NaN."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)
