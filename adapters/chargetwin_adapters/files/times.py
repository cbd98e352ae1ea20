"""A column of cells as UTC times."""

from typing import Any

import numpy as np
import pandas as pd

from .sheet import Sheet

EPOCH_UNITS = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}
"""Unix time had these sizes in 2001, and has not yet reached four times them."""

OFFSET = r":\d\d(?:[.,]\d+)?\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
YEAR_LAST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4})\b,?"

Times = pd.Series


def read_times(sheet: Sheet, header: str, *, in_order: bool) -> "Times[pd.Timestamp]":
    """Missing cells are NaT. Times without an offset are local to the history's zone.

    The hour that the clock shows twice is told apart by the order of rows, if they are `in_order`.
    Otherwise it is taken as the first.
    """
    cells = sheet.cells[header].dropna()
    times: Times[pd.Timestamp]
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        times = cells.dt.tz_convert("UTC")
    elif pd.api.types.is_datetime64_dtype(cells):
        times = _localise(sheet, header, cells, in_order)
    elif len(cells) and (numbers := pd.to_numeric(cells.iloc[:1].astype(str), errors="coerce")).iloc[0] > 1e8:
        times = _from_epoch(sheet, header, cells, numbers.iloc[0])
    else:
        times = _from_text(sheet, header, cells.astype(str), in_order)
    return times.dt.as_unit("ns").reindex(sheet.cells.index)


def _refuse_unread(sheet: Sheet, header: str, times: "Times[Any]") -> None:
    unread = times.isna() | (times.dt.year < 1970) | (times.dt.year > 2200)
    if unread.any():
        line = times.index[unread][0]
        shown = f"{str(sheet.cells[header][line])!r:.60}"
        raise sheet.error(f"{header} is {shown}, expected a time such as 2024-03-01T12:00:00+01:00.", line)


def _from_epoch(sheet: Sheet, header: str, cells: "Times[Any]", first: float) -> "Times[pd.Timestamp]":
    numbers = pd.to_numeric(cells, errors="coerce")
    unit: Any = next((unit for unit, size in EPOCH_UNITS.items() if first < 4 * size), "ns")
    size = EPOCH_UNITS[unit]
    times: Times[pd.Timestamp] = pd.to_datetime(
        numbers.where(numbers.between(size / 2, 4 * size)), unit=unit, utc=True
    )
    _refuse_unread(sheet, header, times)
    return times


def _from_text(sheet: Sheet, header: str, text: "Times[str]", in_order: bool) -> "Times[pd.Timestamp]":
    if text.str.match(YEAR_LAST).any():
        day_first = _is_day_first(sheet, header, text)
        text = text.str.replace(YEAR_LAST, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)
    zoned = text.str.contains(OFFSET)
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    # Other spellings are taken only with the year first or the month in words, which leave no doubt.
    plain = times.isna() & text.str.contains(r"^\d{4}\D\d\d?\D\d|[A-Za-z]{3}.*\b\d{4}\b")
    plain &= ~text.str.contains(r"\d\s*(?!UTC|GMT)[A-Z]{3,5}$")
    if plain.any():
        times[plain] = pd.to_datetime(text[plain], format="mixed", utc=True, errors="coerce")
    _refuse_unread(sheet, header, times)
    if not zoned.all():
        times[~zoned] = _localise(sheet, header, times[~zoned].dt.tz_localize(None), in_order)
    return times


def _is_day_first(sheet: Sheet, header: str, text: "Times[str]") -> bool:
    if sheet.options.date_order:
        return sheet.options.date_order == "day-first"
    parts = text.str.extract(YEAR_LAST).dropna()
    first, second = parts[0].astype(int), parts[2].astype(int)
    if first.max() > 12 or second.max() > 12:
        return bool(first.max() > 12)
    if (parts[1] == ".").all() or (first == second).all():  # No country writes month.day.year.
        return True
    line = parts.index[first != second][0]
    raise sheet.error(
        f"{header} is {text[line]!r}, and no date in the file says whether the day or the month comes first. "
        f'Set {sheet.setting("options.date_order")} to "day-first" or "month-first".',
        line,
    )


def _localise(sheet: Sheet, header: str, naive: "Times[Any]", in_order: bool) -> "Times[pd.Timestamp]":
    zone = "UTC" if "utc" in header.casefold() else sheet.request.zone
    summer = np.ones(len(naive), dtype=bool)
    if in_order and len(naive):
        rising = naive if naive.iloc[0] <= naive.iloc[-1] else naive[::-1]
        # Once the clock has gone back, stamps repeat or fall behind the latest so far.
        summer = ~(rising <= rising.cummax().shift()).reindex(naive.index).to_numpy()
    times: Times[pd.Timestamp] = naive.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if times.isna().any():
        line = times.index[times.isna()][0]
        raise sheet.error(
            f"{header} is {naive[line]}, which the clock skipped in {zone}. "
            f"If the file uses another zone, such as UTC, set {sheet.setting('timezone')}.",
            line,
        )
    return times.dt.tz_convert("UTC")
