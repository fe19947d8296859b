"""Rows on disk, written one at a time so that an interrupted benchmark can resume."""

import csv
import pathlib
import typing
from collections.abc import Collection
from typing import Any

from benchmarks._timing import platform_line

RESULTS = pathlib.Path("results")


def publish(benchmark: str, part: str, text: str) -> None:
    """Print one part of a report with the platform that it belongs to, and keep a copy."""
    text = f"{text}\n\n{platform_line()}\n"
    (RESULTS / benchmark).mkdir(parents=True, exist_ok=True)
    (RESULTS / benchmark / f"{part}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


class Store:
    """A folder with a CSV file for each solver and a line for each problem.

    Separate files let two processes fill in different solvers at once. The columns are the fields
    of `row_type`, a NamedTuple of strings, numbers and booleans with a field `problem`.
    """

    def __init__(self, folder: pathlib.Path, row_type: Any) -> None:
        self.folder, self._row_type = folder, row_type

    def _path(self, solver: str) -> pathlib.Path:
        return self.folder / f"{solver}.csv"

    def read(self, solver: str) -> dict[str, Any]:
        """The solver's rows, by problem."""
        path = self._path(solver)
        if not path.exists():
            return {}
        header, *lines = csv.reader(path.read_text().splitlines())
        types = typing.get_type_hints(self._row_type)
        if header != list(types):
            raise ValueError(f"{path} has other columns than this benchmark writes: delete it.")
        parsers = [(lambda text: text == "True") if t is bool else t for t in types.values()]
        rows = [
            self._row_type(*(parse(text) for parse, text in zip(parsers, line, strict=True)))
            for line in lines
        ]
        return {row.problem: row for row in rows}

    def add(self, solver: str, row: Any) -> None:
        self._write(solver, self.read(solver) | {row.problem: row})

    def drop(self, solver: str, problems: Collection[str]) -> None:
        rows = self.read(solver)
        self._write(solver, {name: row for name, row in rows.items() if name not in problems})

    def _write(self, solver: str, rows: dict[str, Any]) -> None:
        """Replace the file in one step, so that an interruption never leaves half a row."""
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self._path(solver).with_suffix(".draft")
        with draft.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [self._row_type._fields, *rows.values()]
            )
        draft.replace(self._path(solver))
