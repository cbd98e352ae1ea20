"""A `time,value` table as intervals."""

from typing import Any

import numpy as np
import pandas as pd

from chargetwin import suggest
from chargetwin.history import FrameSource

from .numbers import read_numbers
from .sheet import Sheet, split_unit
from .times import read_times

TIME_HEADERS = ("time", "timestamp", "datetime", "date", "date_time", "start", "time_utc", "day")
KW_PER_UNIT = {"": 1.0, "kw": 1.0, "w": 1e-3, "mw": 1e3}
SKY_CLASSES = ("sunny", "cloudy", "overcast")
FREQUENCY_RANGE_HZ = (45, 65)

LONGEST_REGULAR_STEP = 1.5
"""In usual steps. It allows a logger's jitter and a day of 25 hours, but not one missing row."""


def read_series(sheet: Sheet) -> FrameSource:
    headers = [str(header) for header in sheet.cells]
    time_header = next((h for h in headers if split_unit(h)[0] in TIME_HEADERS), headers[0])
    values = _values(sheet, _value_header(sheet, [h for h in headers if h != time_header]))
    times = read_times(sheet, time_header, in_order=True)
    if times.isna().any():
        raise sheet.error(f"{time_header} is empty.", times.index[times.isna()][0])
    rows = pd.DataFrame({"time": times, "value": values}).sort_values("time", kind="stable")
    notes = []
    if repeats := int(rows.duplicated().sum()):
        notes.append(f"{repeats} rows repeat an earlier one, and count once.")
        rows = rows.drop_duplicates()
    if (clash := rows["time"].duplicated()).any():
        raise sheet.error(f"a second value for {rows['time'][clash].iloc[0]}.", rows.index[clash][0])
    if len(rows) < 2:
        raise sheet.error("one row does not tell how long a value holds. Give two or more.")

    frame = _intervals(sheet, rows).dropna().reset_index(drop=True)
    if frame.empty:
        raise sheet.error("every value is missing.")
    if missing := len(rows) - len(frame):
        notes.append(f"{missing} rows have no value.")
    following = frame["start"].shift(-1)
    held = (following > frame["end"]) & (following - frame["end"] <= sheet.options.hold_gaps)
    if held.any():
        frame.loc[held, "end"] = following[held]
        notes.append(f"{held.sum()} gaps were filled with the value before them.")
    return FrameSource(frame, sheet.request.zone, notes)


def _value_header(sheet: Sheet, headers: list[str]) -> str:
    wanted = sheet.request.spec.column
    if wanted is None:
        matches = [header for header in headers if sheet.cells[header].notna().any()] or headers
        matches = [header for header in matches if header.casefold() == "value"] or matches
    else:
        matches = [h for h in headers if h == wanted] or [
            h for h in headers if wanted.casefold() in h.casefold()
        ]
    if len(matches) != 1:
        choices = suggest(wanted or "", headers) if not matches else f"Choose from: {', '.join(matches)}."
        raise sheet.error(f"set {sheet.setting('column')} to the one column that holds the values. {choices}")
    return matches[0]


def _values(sheet: Sheet, header: str) -> "pd.Series[Any]":
    kind, cells = sheet.request.kind, sheet.cells[header]
    if kind == "sky":
        classes = cells.astype(str).str.casefold().where(cells.notna())
        if len(odd := cells[classes.notna() & ~classes.isin(SKY_CLASSES)]):
            hint = suggest(str(odd.iloc[0]), SKY_CLASSES)
            raise sheet.error(f"{header} is {odd.iloc[0]!r:.60}, not a sky class. {hint}", odd.index[0])
        return classes
    numbers = read_numbers(sheet, header)
    if kind == "frequency" and len(odd := numbers[numbers.notna() & ~numbers.between(*FREQUENCY_RANGE_HZ)]):
        raise sheet.error(f"{header} is {odd.iloc[0]:g}, expected a grid frequency in Hz.", odd.index[0])
    if kind == "power":
        unit = split_unit(header)[1]
        if unit not in KW_PER_UNIT:
            raise sheet.error(f"{header} is not in W, kW or MW. A power history holds power.")
        return numbers * KW_PER_UNIT[unit]
    return numbers


def _intervals(sheet: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    times = rows["time"]
    step = pd.Timedelta(np.quantile(times.diff().dropna().to_numpy(), 0.5, method="lower"))
    sign = 1 if sheet.options.stamps == "start" else -1
    neighbour, usual = times.shift(-sign), times + sign * step
    if step == pd.Timedelta(days=1):  # A local day can have 23 or 25 hours.
        local = times.dt.tz_convert(sheet.request.zone)
        if (local.dt.hour == 0).all():
            clock = local.dt.tz_localize(None) + sign * step
            usual = clock.dt.tz_localize(sheet.request.zone, ambiguous="NaT", nonexistent="shift_forward")
            usual = usual.dt.tz_convert("UTC")
    other = neighbour.where((neighbour - times).abs() <= LONGEST_REGULAR_STEP * step, usual)
    start, end = (times, other) if sign > 0 else (other, times)
    return pd.DataFrame({"start": start, "end": end, "value": rows["value"]})
