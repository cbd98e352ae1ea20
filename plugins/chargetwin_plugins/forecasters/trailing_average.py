"""The simplest forecast worth having: each time of day as it was on recent days of the same type."""

from collections.abc import Iterable
from datetime import time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import PositiveFloat, PositiveInt

from chargetwin import Context, Forecast, Forecaster, Notice, Output, PluginConfig, Pv, day_span

LONGEST_LOOK_BACK_DAYS = 366


def trailing_average(
    past: "pd.Series[float]", times: pd.DatetimeIndex, zone: ZoneInfo, *, by_day_type: bool
) -> NDArray[np.float64]:
    """For each of `times`, the mean of `past` at the same local time of day. NaN where there is none.

    With `by_day_type`, weekdays and weekends are kept apart wherever the past has the type needed.
    """
    clock, weekend = _clock_and_weekend(pd.DatetimeIndex(past.index), zone)
    wanted_clock, wanted_weekend = _clock_and_weekend(times, zone)
    any_day = past.groupby(clock).mean().reindex(wanted_clock).to_numpy(dtype=float)
    if not by_day_type:
        return np.asarray(any_day, float)
    same_type = past.groupby(2 * clock + weekend).mean().reindex(2 * wanted_clock + wanted_weekend)
    return np.where(same_type.isna(), any_day, same_type)


def _clock_and_weekend(
    times: pd.DatetimeIndex, zone: ZoneInfo
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    local = times.tz_convert(zone).tz_localize(None)
    return (local - local.normalize()).seconds.to_numpy(), local.dayofweek.to_numpy() >= 5


def recent_past(context: Context, history: str, days: int, step_s: int) -> "pd.Series[float]":
    """The last `days` of a history that were logged, looking back past gaps to find them."""
    zone = context.site.timezone
    today = context.now.astimezone(zone).date()
    wanted = days * 86400 // step_s
    for back in (days + 1, days + LONGEST_LOOK_BACK_DAYS):
        start = day_span(today - timedelta(days=back), zone)[0]
        past = context.history.mean(history, start, context.now, step_s).dropna()
        if len(past) >= wanted:
            break
    return past.iloc[-wanted:]


class TrailingAverage(Forecaster):
    """Forecasts each load, PV plant and station as the mean of its recent days."""

    publishes = (Forecast,)

    class Config(PluginConfig):
        period_s: PositiveFloat = 900
        days: PositiveInt = 21
        """How many logged days to average. It looks back past gaps to find them."""
        step_s: PositiveInt = 900
        """The length of the forecast's intervals."""
        at: time = time(23, 45)
        """The local time at which it forecasts tomorrow."""

    config: Config

    def step(self, context: Context) -> Iterable[Output]:
        zone, step_s = context.site.timezone, self.config.step_s
        for name, asset in context.site.assets.items():
            history = getattr(asset, "history", None)
            if history is None or history not in context.history:
                continue
            for day in context.days_due(Forecast, name, deadline=self.config.at):
                start, end = day_span(day, zone)
                times = pd.date_range(start, end, freq=f"{step_s}s", inclusive="left")
                past = recent_past(context, history, self.config.days, step_s)
                values = trailing_average(past, times, zone, by_day_type=not isinstance(asset, Pv))
                if np.isnan(values).any():
                    yield Notice(
                        text=f"{history} has less than a day of history before {day}: forecast as 0 kW."
                    )
                values = np.nan_to_num(values) * context.site.history_share(name)
                yield Forecast(asset=name, start=start, step_s=step_s, values=tuple(values))
