"""Tables that read well both as plain text and as Markdown."""

import re
from collections.abc import Iterable, Sequence

# An underscore inside a word, as in "grad_norm", means nothing to Markdown.
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")


class Table(str):
    """A table as aligned Markdown text. Print it, or let a notebook display it."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return str(self)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Table:
    """Lay out rows, with the first column to the left and the others to the right."""
    cells = [[_MARKUP.sub(r"\\\g<0>", str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return Table("\n".join(f"| {' | '.join(line)} |" for line in lines))
