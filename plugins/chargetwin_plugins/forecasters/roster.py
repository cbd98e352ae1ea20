"""A commercial fleet's sessions, from its shifts: section 4.3.4 and Table 22 of the EPFL report."""

from collections.abc import Iterable
from datetime import time, timedelta
from typing import Self

from pydantic import Field, PositiveFloat, ValidationInfo, model_validator

from chargetwin import (
    Context,
    Forecast,
    Forecaster,
    Output,
    Site,
    StationId,
    Table,
    day_span,
    local_time,
    suggest,
)
from chargetwin.ensembles import ForecastSession, SessionEnsemble, session_power

from .settings import DayAheadConfig, mean_of


class Shift(Table):
    """The hours of each day in which a vehicle is away from its plug."""

    start: time
    """The local time at which it leaves."""
    end: time
    """The local time at which it is back."""
    energy_kwh: PositiveFloat
    """What it must charge before its next shift."""


class Roster(Forecaster):
    """Forecasts a fleet whose vehicles each have a plug, and are on it except during their daily shift."""

    publishes = (SessionEnsemble, Forecast)

    class Config(DayAheadConfig):
        station: StationId
        """The station at which the fleet parks."""
        shifts: dict[str, Shift] = Field(min_length=1)
        """By plug."""

        @model_validator(mode="after")
        def _check_plugs(self, info: ValidationInfo) -> Self:
            if isinstance(info.context, Site):
                plugs = info.context.stations[self.station].plugs
                for name in self.shifts.keys() - plugs.keys():
                    raise ValueError(f"shifts names {name}, which is not a plug. {suggest(name, plugs)}")
            return self

    config: Config

    def step(self, context: Context) -> Iterable[Output]:
        config, zone = self.config, context.site.timezone
        plugs = context.site.stations[config.station].plugs
        for day in context.days_due(SessionEnsemble, config.station, deadline=config.at):
            start, end = day_span(day, zone)
            cars = []
            for plug, shift in config.shifts.items():
                leaves_on = day + timedelta(days=shift.start <= shift.end)
                stay = (local_time(day, shift.end, zone), local_time(leaves_on, shift.start, zone))
                arrival_s, departure_s = ((moment - start).total_seconds() for moment in stay)
                cars.append(
                    ForecastSession(plug, arrival_s, departure_s, shift.energy_kwh, plugs[plug].max_kw)
                )
            days = (tuple(cars),)
            power = session_power(days, config.step_s, int((end - start).total_seconds() // config.step_s))
            ensemble = SessionEnsemble(
                asset=config.station,
                start=start,
                step_s=config.step_s,
                values=tuple(power[0]),
                days=days,
                departures_stated=True,
                basis="the roster",
            )
            yield from (ensemble, mean_of(ensemble))
