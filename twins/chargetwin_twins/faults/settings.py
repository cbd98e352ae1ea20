"""The `[[twin.faults]]` tables."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from chargetwin import PCC, Duration, Fraction, Site, Table

Length = Annotated[Duration, Field(gt=timedelta())]


class Timed(Table):
    at: Duration = timedelta()
    """From the start of the period. It may be negative, to reach the planning before it."""
    lasts: Length | None = None
    """By default to the end."""
    every: Length | None = None

    def on(self, seconds: float) -> bool:
        since_s = seconds - self.at.total_seconds()
        if since_s < 0 or self.lasts is None:
            return since_s >= 0
        return (since_s % self.every.total_seconds() if self.every else since_s) < self.lasts.total_seconds()


class OnDevice(Timed):
    device: str

    def valid(self, site: Site) -> list[str]:
        """The devices that can have this fault."""
        return [PCC, "grid", *site.assets, *site.pmus]


class Lost(OnDevice):
    kind: Literal["lost"]
    messages: Literal["readings", "setpoints", "both"] = "both"
    share: Fraction = 1.0


class Late(OnDevice):
    kind: Literal["late"]
    messages: Literal["readings", "setpoints", "both"] = "both"
    by_s: PositiveFloat


class Stuck(OnDevice):
    """A meter repeats its last reading, with new time stamps."""

    kind: Literal["stuck"]


class Biased(OnDevice):
    kind: Literal["biased"]
    kw: float = 0.0
    scale: float = 1.0

    def valid(self, site: Site) -> list[str]:
        return [PCC, *site.assets]


class Derated(OnDevice):
    """A battery gives at most this share of its rating, and tells nobody. A trip leaves it none."""

    kind: Literal["trip", "derated"]
    share: Fraction = 0.5

    def valid(self, site: Site) -> list[str]:
        return list(site.batteries)


class Deaf(OnDevice):
    """A station charges at its full limit, whatever it is told."""

    kind: Literal["deaf"]

    def valid(self, site: Site) -> list[str]:
        return list(site.stations)


class NoForecast(Timed):
    """What forecasters publish does not arrive."""

    kind: Literal["no-forecast"]


class FrequencyEvent(Timed):
    kind: Literal["frequency"]
    deviation_hz: Annotated[float, Field(ge=-5, le=5)] = -0.2


Fault = Annotated[
    Lost | Late | Stuck | Biased | Derated | Deaf | NoForecast | FrequencyEvent, Field(discriminator="kind")
]
