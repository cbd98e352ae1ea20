"""The settings that settle what a file leaves open: `[histories.NAME.options]`."""

from datetime import timedelta
from typing import Literal

from chargetwin import Duration, Table


class FileOptions(Table):
    date_order: Literal["day-first", "month-first"] | None = None
    """How to read a date such as 01/02/2024."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234."""
    stamps: Literal["start", "end"] = "start"
    """Which end of its interval a time stamp marks."""
    hold_gaps: Duration = timedelta()
    """A gap up to this long is filled with the value before it."""
    sheet: str | None = None
    """The sheet of a workbook that has several."""
