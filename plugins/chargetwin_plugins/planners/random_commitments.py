"""Stands in for a reserve market, as in Čičić et al. (CDC 2023). A real site publishes what it has sold."""

from collections.abc import Iterable
from datetime import time
from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, ValidationInfo, model_validator

from chargetwin import Context, Output, Planner, PluginConfig, Site, StationId, day_span
from chargetwin.fleets import DownCommitment, UpCommitment


class RandomCommitments(Planner):
    """Commits stations a day ahead to hourly reserves that are drawn at random, up and down."""

    publishes = (UpCommitment, DownCommitment)

    class Config(PluginConfig):
        period_s: PositiveFloat = 3600
        stations: tuple[StationId, ...]
        """The stations that are committed."""
        most_kw: NonNegativeFloat
        """Each hour's reserve is drawn evenly between 0 and this."""

        @model_validator(mode="after")
        def _check_size(self, info: ValidationInfo) -> Self:
            for name in self.stations if isinstance(info.context, Site) else ():
                if self.most_kw > (limit_kw := info.context.stations[name].limit_kw):  # type: ignore[union-attr]
                    raise ValueError(
                        f"most_kw is {self.most_kw:g}, which no price can meet: {name} has {limit_kw:g} kW."
                    )
            return self

    config: Config

    def step(self, context: Context) -> Iterable[Output]:
        for day in context.days_due(UpCommitment, next(iter(self.config.stations), ""), deadline=time(12)):
            start, end = day_span(day, context.site.timezone)
            hours = round((end - start).total_seconds() / 3600)
            # Drawn for every station, so that one's draws do not depend on which others take part.
            for name in context.site.stations:
                for kind in (UpCommitment, DownCommitment):
                    values = tuple(context.rng.uniform(0, self.config.most_kw, hours))
                    if name in self.config.stations:
                        yield kind(station=name, start=start, step_s=3600, values=values)
