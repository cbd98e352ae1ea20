"""A history as a table of days."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def whole_days(past: "pd.Series[float]", times: pd.DatetimeIndex, zone: ZoneInfo) -> NDArray[np.float64]:
    """A row for each past day, oldest first, that has a value at the local clock time of all `times`."""
    if past.empty:
        return np.zeros((0, len(times)))
    local, wanted = (
        pd.DatetimeIndex(index).tz_convert(zone).tz_localize(None) for index in (past.index, times)
    )
    table = past.groupby([local.normalize(), local - local.normalize()]).mean().unstack()
    return np.asarray(table.reindex(columns=wanted - wanted.normalize()).dropna(), float)
