"""Result files: written in one form, and read in the forms that spreadsheets turn it into."""

import codecs
import csv
import io
import itertools
import math
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxcg._storage import replacing
from jaxcg.bench._run import Case, Run

FORMAT = "jaxcg-bench-1"
# The version stands in every row, to survive sorting, and last, to show that the row is whole.
COLUMNS = (*Run._fields, "format")
# A file may lack these counts, and a row may leave them empty. A reader that does not know them
# skips them like any added column, so they need no new version.
_OPTIONAL = tuple(Run._field_defaults)
_REQUIRED = tuple(name for name in COLUMNS if name not in _OPTIONAL)

_KINDS = Run.__annotations__ | dict.fromkeys(_OPTIONAL, int)
_TRUTH = {"1": True, "true": True, "0": False, "false": False}
# A spreadsheet would run these as formulas (some split cells at semicolons), or take them for
# numbers or dates. An apostrophe keeps them text; one that is there already is doubled.
_NEEDS_GUARD = re.compile(r"""(^|;)(?=[\s"]*[=+\-@]|')|^(?=[\d.][\d.,:/%eE+\- ]*$)""")
_GUARD = re.compile(r"(^|;)'")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|average|mean):?", re.IGNORECASE)
_NO_FIGURE = ("", "-", "n/a", "n.a.", "na", "#n/a")


def write(path: Path, runs: Iterable[Run]) -> None:
    """Replace the file in one step, so that an interruption leaves the old one or the new."""
    runs = list(runs)
    has_counts = any(getattr(run, name) is not None for run in runs for name in _OPTIONAL)
    _replace(path, _contents(runs, COLUMNS if has_counts else _REQUIRED))


def _replace(path: Path, contents: bytes) -> None:
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(contents)


def prepare_to_append(path: Path, runs: Sequence[Run]) -> None:
    """Bring the file that holds `runs` into the form that `append` continues."""
    found, wanted = path.read_bytes() if path.exists() else b"", _contents(runs)
    if found == wanted:
        return
    torn = found.startswith(wanted) and b"\n" not in found[len(wanted) :]
    if found and not torn and found != _contents(runs, _REQUIRED):
        # It was edited, and may hold notes that are not ours to drop.
        backups = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
        shutil.copyfile(path, next(backup for backup in backups if not backup.exists()))
    _replace(path, wanted)


def append(path: Path, run: Run) -> None:
    """Add one row."""
    with path.open("ab") as file:
        file.write(_line(_cells(run)))


def _contents(runs: Iterable[Run], columns: Sequence[str] = COLUMNS) -> bytes:
    # Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
    return codecs.BOM_UTF8 + b"".join(map(_line, [columns, *(_cells(r, columns) for r in runs)]))


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _cells(run: Run, columns: Sequence[str] = COLUMNS) -> list[str]:
    return [*(_cell(getattr(run, name), _KINDS[name]) for name in columns[:-1]), FORMAT]


def _cell(value: Any, kind: type) -> str:
    if value is None:
        return ""
    if kind is str:
        return _NEEDS_GUARD.sub(r"\1'", value)
    return repr(float(value)).replace("-inf", "'-inf") if kind is float else str(int(value))


def read(path: Path) -> list[Run]:
    """The runs in a result file."""
    text = _decode(path)
    records = list(_records(text, path))
    if records and not text.endswith(("\n", "\r")):
        line, last = records[-1]
        if last["format"] != FORMAT and FORMAT.startswith(last["format"]) and not _is_total(last):
            warnings.warn(f"{path}, line {line}: left out a row that is cut short.", stacklevel=3)
            records.pop()
    records = [(line, record) for line, record in records if not _is_total(record)]
    reals = (row[name] for _, row in records for name in _KINDS if _KINDS[name] is float)
    decimal_mark = "." if any(re.search(r"\d\.|\.\d", cell) for cell in reals) else ","
    runs, lines = [], dict[tuple[Case, str], int]()
    for line, record in records:
        try:
            run = _parse(record, decimal_mark)
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
        first = lines.setdefault((run.case, run.method), line)
        if first != line:
            raise ValueError(
                f"{path}, lines {first} and {line}: both hold {run.method!r} on {run.problem!r} "
                f"(n = {run.n}, start {run.start}). Delete one."
            )
        runs.append(run)
    return runs


def _is_total(record: dict[str, str]) -> bool:
    """Whether this is a row of totals that someone has added, which has no format and no status."""
    labelled = any(_TOTAL.fullmatch(cell) for cell in record.values())
    return labelled and not (record["format"] or record["status"])


def _decode(path: Path) -> str:
    # An interrupted write may have cut the last character in two.
    text = path.read_bytes().decode("utf-8-sig", errors="replace")
    if "\0" in text or "\N{REPLACEMENT CHARACTER}" in text[:-1]:
        raise ValueError(f'{path} is not text in UTF-8. Save it as "CSV UTF-8".')
    return text.replace("\N{NO-BREAK SPACE}", " ")


def _records(text: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The line number and the cells, by column, of each row below the header."""
    missing = list(_REQUIRED)
    for delimiter in ",;\t|":
        rows = _rows(text, delimiter, path)
        for _, row in rows:
            header = [cell.lower().replace(" ", "_") for cell in row]
            missing = min(missing, [name for name in _REQUIRED if name not in header], key=len)
            if missing:
                continue
            if repeated := [name for name in COLUMNS if header.count(name) > 1]:
                raise ValueError(f"{path} has two columns called {repeated[0]}. Rename one.")
            for line, cells in rows:
                if any(cells) and cells != row:
                    yield line, dict(itertools.zip_longest(header, cells, fillvalue=""))
            return
    raise ValueError(
        f"{path} is not a result file of jaxcg.bench: its header lacks {', '.join(missing)}."
    )


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip().lstrip("\ufeff") for cell in row]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: this is not CSV ({error}).") from None


def _parse(record: dict[str, str], decimal_mark: str) -> Run:
    found = record["format"]
    if found != FORMAT and re.fullmatch(r"jaxcg-bench-\d+", found):
        raise ValueError(f"the format is {found}, and this jaxcg reads {FORMAT}. Upgrade jaxcg.")
    if found != FORMAT:
        raise ValueError(f"this is not a run: format is {found!r}, not {FORMAT}. Delete the row.")
    return Run._make(_value(name, record.get(name, ""), decimal_mark) for name in Run._fields)


def _value(column: str, cell: str, decimal_mark: str) -> Any:
    kind, text = _KINDS[column], _GUARD.sub(r"\1", cell)
    if kind is str and text:
        return text
    if kind is bool and (truth := re.sub(r"[.,]0+$", "", text.lower())) in _TRUTH:
        return _TRUTH[truth]
    # "1.000" is refused: it is one in some countries and a thousand in others.
    if kind is int and (whole := re.fullmatch(r"(\d+)([.,]00?)?", text)):
        return int(whole[1])
    if column in ("seconds", *_OPTIONAL) and text.lower() in _NO_FIGURE:
        return math.nan if kind is float else None
    if kind is float and not text:  # It is how pandas writes NaN.
        return math.nan
    if kind is float:
        try:
            return float(text.replace(decimal_mark, ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            pass
    wanted = {str: "a name", bool: "1 or 0", int: "plain digits", float: "a plain number"}[kind]
    raise ValueError(f"{column} is {cell!r}. Write {wanted} there.")
