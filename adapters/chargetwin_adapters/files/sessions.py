"""A table of charging sessions: the EPFL workbook, or any file with the plain column names."""

from typing import Any

import pandas as pd

from chargetwin.history import FrameSource, session_frame

from .numbers import read_numbers
from .sheet import Sheet, split_unit
from .times import read_times

HEADERS = {
    "id": ("id", "session", "session_id"),
    "arrival": ("arrival",),
    "departure": ("departure",),
    "energy_kwh": ("energy", "wanted"),
    "plug": ("plug", "ccs"),
    "vehicle": ("vehicle",),
    "peak_kw": ("peak", "pmax"),
    "soc_arrival": ("soc_arrival",),
    "soc_departure": ("soc_departure",),
    "capacity_kwh": ("capacity", "energy_capacity"),
    "stated_departure": ("stated_departure",),
}
"""Each column's accepted headers, in lower case and without their units."""

REQUIRED = ("arrival", "departure", "energy_kwh")
UNITS = {"_kwh": {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}, "_kw": {"w": 1e-3, "kw": 1.0, "mw": 1e3}}


def read_sessions(sheet: Sheet) -> FrameSource:
    by_name = {split_unit(str(header))[0]: str(header) for header in sheet.cells}
    headers = {
        column: by_name[found[0]]
        for column, accepted in HEADERS.items()
        if (found := [name for name in accepted if name in by_name])
    }
    if missing := [column for column in REQUIRED if column not in headers]:
        raise sheet.error(
            f"sessions need the columns {', '.join(REQUIRED)}, and {missing[0]} is missing. "
            f"The file has: {', '.join(map(str, sheet.cells))}."
        )
    rows = pd.DataFrame({column: _column(sheet, column, header) for column, header in headers.items()})
    lines = pd.Series([f"line {line}" for line in rows.index], rows.index)
    notes = []
    for reason, skipped in {
        "have no arrival, departure or energy": rows[list(REQUIRED)].isna().any(axis=1),
        "do not leave after they arrive": rows["departure"] <= rows["arrival"],
        "have negative energy": rows["energy_kwh"] < 0,
        "repeat an earlier row": rows.duplicated() & ("id" in rows or "plug" in rows),
    }.items():
        if len(index := rows.index.intersection(skipped.index[skipped])):
            notes.append(f"{len(index)} rows were skipped: they {reason}. The first is line {index[0]}.")
            rows = rows.drop(index)
    if rows.empty:
        raise sheet.error(f"no session is left. {' '.join(notes)}")
    rows["id"] = rows["id"].fillna(lines) if "id" in rows else lines
    return FrameSource(session_frame({str(name): rows[name] for name in rows}), sheet.request.zone, notes)


def _column(sheet: Sheet, column: str, header: str) -> "pd.Series[Any]":
    if column in ("arrival", "departure", "stated_departure"):
        return read_times(sheet, header, in_order=False)
    if column in ("id", "plug", "vehicle"):
        return sheet.cells[header].map(_label, na_action="ignore").astype(object)
    numbers, unit = read_numbers(sheet, header), split_unit(header)[1]
    if column.startswith("soc"):
        fractions = numbers / 100 if unit or numbers.max() > 1 else numbers
        if len(odd := numbers[(fractions < 0) | (fractions > 1)]):
            raise sheet.error(f"{header} is {odd.iloc[0]:g}, expected 0 to 100 %.", odd.index[0])
        return fractions
    suffix = column[column.rindex("_") :]
    if unit not in UNITS[suffix]:
        raise sheet.error(f"the header {header} does not give its unit. Call it {column}, or add the unit.")
    return numbers * UNITS[suffix][unit]


def _label(cell: Any) -> str:
    """A workbook stores the id 278 as 278.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
