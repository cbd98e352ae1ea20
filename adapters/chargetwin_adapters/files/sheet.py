"""Any table file as named columns of cells, each row knowing its place in the file."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from chargetwin import InputError, suggest
from chargetwin.history import HistoryRequest

from .options import FileOptions

SEPARATORS = ("\t", ";", "|", ",")
"""In order of preference: a comma is the likeliest to stand inside a cell."""

LINES_SAMPLED = 60
MISSING_MARKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--")


@dataclass(frozen=True)
class Sheet:
    """`cells` is indexed by line number. Text is trimmed, and a missing value is `None` or NaN."""

    cells: pd.DataFrame
    request: HistoryRequest
    options: FileOptions

    def error(self, text: str, line: Any = None) -> InputError:
        return InputError(f"{self.request.file}{'' if line is None else f', line {line}'}: {text}")

    def setting(self, key: str) -> str:
        """How to write one of this history's settings."""
        return f"histories.{self.request.name}.{key}"


def read_sheet(request: HistoryRequest, options: FileOptions) -> Sheet:
    file = request.file
    if file.suffix.lower() == ".parquet":
        cells = _parquet(file)
    else:
        rows = _workbook_rows(request, options) if file.suffix.lower() == ".xlsx" else _text_rows(file)
        cells = _below_header(rows, file)
    cells = pd.DataFrame({name: _trimmed(cells[name]) for name in cells}).dropna(how="all")
    if cells.empty:
        raise InputError(f"{file} holds no rows of data.")
    return Sheet(cells, request, options)


def split_unit(header: str) -> tuple[str, str]:
    """`Energy (Wh)` is (`energy`, `wh`), and so is `energy_wh`. The unit is empty if none is known."""
    words = re.findall(r"[^\W_]+|%", header.casefold())
    if len(words) > 1 and words[-2] in ("eur", "chf", "per"):  # The unit of a price.
        return "_".join(words), ""
    if words and words[-1] in ("w", "kw", "mw", "wh", "kwh", "mwh", "hz", "%", "percent"):
        return "_".join(words[:-1]), words[-1]
    return "_".join(words), ""


def _parquet(file: Path) -> pd.DataFrame:
    try:
        cells = pd.read_parquet(file)
    except (ValueError, OSError, NotImplementedError) as error:
        raise InputError(f"{file} is not a readable Parquet file: {error}") from None
    if isinstance(cells.index, pd.DatetimeIndex) or cells.index.name is not None:
        cells = cells.reset_index(names=cells.index.name or "time")
    return cells.set_axis(range(1, len(cells) + 1)).rename(columns=str)


def _workbook_rows(request: HistoryRequest, options: FileOptions) -> dict[int, Sequence[Any]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_path(request.file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
        }
    except (CalamineError, OSError) as error:
        raise InputError(f"{request.file} is not a readable Excel workbook: {error}") from None
    filled = [name for name, rows in sheets.items() if rows]
    name = options.sheet or (filled[0] if len(filled) == 1 else "")
    if name not in filled:
        key = f"histories.{request.name}.options.sheet"
        raise InputError(f"{request.file}: set {key} to the sheet with the data. {suggest(name, filled)}")
    return dict(enumerate(sheets[name], 1))


def _text_rows(file: Path) -> dict[int, Sequence[Any]]:
    text = _decode(file.read_bytes())
    if "\0" in text:
        raise InputError(f"{file} is not a text file.")
    sample = [line for line in text[:200_000].splitlines() if line.strip()][:LINES_SAMPLED]
    separator = max(SEPARATORS, key=lambda mark: sum(mark in re.sub(r'"[^"]*"', "", line) for line in sample))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        return dict((reader.line_num, row) for row in reader if row and not row[0].startswith("#"))  # noqa: C402
    except csv.Error as error:
        raise InputError(f"{file}, line {reader.line_num}: {error}. Is a quote left open?") from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if raw[:200].count(0) > len(raw[:200]) // 3:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8-sig").rstrip("\x1a")
    except UnicodeDecodeError:  # Times and numbers read the same in every Windows code page.
        return raw.decode("cp1252", errors="replace")


def _filled(row: Iterable[Any]) -> list[Any]:
    return [cell for cell in row if str(cell).strip()]


def _is_data(row: Sequence[Any]) -> bool:
    """Data rows hold a number or a time. A title has one cell, and a header has only words."""
    cells = _filled(row)
    return len(cells) > 1 and any(
        re.match(r"\s*[-+]?\d[\d\s.,:/TZ+-]*([AP]M|UTC)?\s*$", str(c)) for c in cells
    )


def _below_header(rows: dict[int, Sequence[Any]], file: Path) -> pd.DataFrame:
    """The table whose header is the widest row of words above the data."""
    header_line, width = 0, 1
    for line, row in rows.items():
        if not _is_data(row) and len(_filled(row)) > width:
            header_line, width = line, len(_filled(row))
        elif header_line and _is_data(row):
            break
        if line > LINES_SAMPLED:
            break
    above = [line for line in range(1, header_line) if _is_data(rows.get(line, ()))]
    if not header_line or (above and len(_filled(rows[above[-1]])) >= width and len(above) > 5):
        raise InputError(f"{file} has no header row over two or more columns, such as: time,value")
    header = [" ".join(str(cell).split()) for cell in rows[header_line]]
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{file}, line {header_line}: two columns are called {repeated[0]!r}.")
    body = {line: row for line, row in rows.items() if line > header_line}
    cells = pd.DataFrame(list(body.values()), index=list(body), dtype=object)
    for position in cells.columns[len(header) :]:
        if len(extra := _trimmed(cells[position]).dropna()):
            raise InputError(
                f"{file}, line {extra.index[0]}: more cells than the header's {len(header)}. "
                "If the decimal mark is a comma, separate the columns with semicolons."
            )
    return pd.DataFrame(
        {name: cells.get(position) for position, name in enumerate(header) if name}, cells.index
    )


def _trimmed(column: "pd.Series[Any]") -> "pd.Series[Any]":
    if column.dtype != object:
        return column
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    cells = [None if isinstance(c, str) and len(c) < 5 and c.lower() in MISSING_MARKS else c for c in cells]
    return pd.Series(cells, column.index, dtype=object, name=column.name)
